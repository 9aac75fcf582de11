"""`hidden_states`."""

import datetime
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax.core._checks import check_count
from epijax.inference._forecast import PATHS_TO_A_DRAW
from epijax.inference._hidden_states import HiddenStates, hidden_states_from
from epijax.inference._problem import InitialStates, Observations
from epijax.io._scenario import Scenario
from epijax.models._model import AbstractModel
from epijax.solve.random._threefry import check_key, host_generator
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._fit_result import Fit, Posterior
from epijax.workflows._origin import origin_of

MAX_PATHS = 1_000_000


@in_float64_if_whole
def hidden_states(
    fit: Fit | Posterior | Scenario | AbstractModel,
    *,
    key: PRNGKeyArray,
    data: Any = None,
    paths: int = 4096,
    particles: int | None = None,
    series: int = 0,
    initial: InitialStates = None,
    observe: Observations = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    likelihood: str | None = None,
) -> HiddenStates:
    """The compartments, random parameters and reproduction number at the data's times, given the data.

    The arguments are those of `forecast`.

    Returns:
        `HiddenStates`, with `filtered` draws, which know the data up to their time, and `smoothed` ones,
        which know all. `to_pandas()` gives their quantiles with standard errors.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = [1, 2, 3], [607, 368, 223]  # synthetic: 1000 exp(−t/2)
        >>> found = ej.hidden_states(model, key=jax.random.key(0), data=data, **seen)
        >>> found["R"].mean(0).round().ravel().tolist()
        [0.0, 393.0, 632.0, 777.0]
    """
    check_key(key)
    count = -(-check_count("paths", paths, MAX_PATHS, least=2 * PATHS_TO_A_DRAW) // PATHS_TO_A_DRAW)
    stated = initial, observe, start, time_unit
    origin = origin_of(fit, data, count, host_generator(key), series, particles, likelihood, stated)
    return hidden_states_from(*origin[:4], key)
