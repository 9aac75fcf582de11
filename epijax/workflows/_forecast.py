"""`forecast`: from a posterior, from a fit by its normal approximation, or from a model."""

import datetime
from collections.abc import Mapping
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax.core._checks import check_count
from epijax.inference._forecast import PATHS_TO_A_DRAW, forecast_from
from epijax.inference._forecast_result import Forecast
from epijax.inference._problem import InitialStates, Observations
from epijax.io._scenario import Scenario
from epijax.models._model import AbstractModel
from epijax.solve.random._threefry import check_key, host_generator
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._fit_result import Fit, Posterior
from epijax.workflows._origin import origin_of

MAX_PATHS = 10_000_000


@in_float64_if_whole
def forecast(
    fit: Fit | Posterior | Scenario | AbstractModel,
    horizon: float | None = None,
    *,
    key: PRNGKeyArray,
    data: Any = None,
    changes: Mapping[str, Any] | None = None,
    every: float | None = None,
    paths: int = 4096,
    particles: int | None = None,
    series: int = 0,
    initial: InitialStates = None,
    observe: Observations = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    likelihood: str | None = None,
) -> Forecast:
    """Forecast `horizon` beyond the last observation; by default four reporting intervals.

    Args:
        fit: or a posterior; or a scenario or a model, whose parameters are then taken as known.
            Those need `data`, and take `initial`, `observe`, `start` and `time_unit` as
            `log_likelihood` does.
        data: to filter in place of the data that were fitted, such as a longer series.
        changes: settings by knob, which hold from the last observation on.
        every: the time between forecasts, and the interval of totals. By default the data's last.
        paths: rounded up to 16 from each draw of the parameters.
        particles: of the filter that runs for each draw. By default the fit's, or 2,000.
        series: which of several to forecast, counting from 0.
        likelihood: the filter that finds the last state. By default the fit's.

    Returns:
        A `Forecast`. `ahead["cases"]` has the axes (paths, times, groups), and `to_pandas()` gives
        quantiles with their standard errors.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = [1, 2, 3], [607, 368, 223]  # synthetic: 1000 exp(−t/2)
        >>> ahead = ej.forecast(model, 2, key=jax.random.key(0), data=data, **seen)
        >>> ahead.times.tolist(), ahead["ill"].mean(0).round(-1).ravel()[-1].item()  # 1000 exp(−2.5)
        ([4.0, 5.0], 80.0)
    """
    check_key(key)
    count = -(-check_count("paths", paths, MAX_PATHS, least=2 * PATHS_TO_A_DRAW) // PATHS_TO_A_DRAW)
    rng = host_generator(key)
    origin = origin_of(
        fit, data, count, rng, series, particles, likelihood, (initial, observe, start, time_unit)
    )
    return forecast_from(*origin, (horizon, every), changes or {}, key, rng)
