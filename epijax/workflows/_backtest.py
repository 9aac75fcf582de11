"""`backtest`."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._calendar import spell_time
from epijax.core._checks import check_count
from epijax.core._errors import InputError, error_context, warn
from epijax.core._progress import progress
from epijax.inference._backtest import Backtest, backtest_from
from epijax.inference._forecast import PATHS_TO_A_DRAW
from epijax.inference._likelihood import DISCOUNT
from epijax.inference._problem import InitialStates, Observations, Problem, check_particles
from epijax.inference.observations._alignment import rows_at
from epijax.io._scenario import Scenario, stored_fit
from epijax.models._model import AbstractModel
from epijax.runtime._distribute import claim
from epijax.solve.random._threefry import check_key
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._data import problem_of, with_data
from epijax.workflows._forecast import MAX_PATHS
from epijax.workflows._free import first_objective, free_knobs, inputs_of

MAX_ORIGINS = 10_000
_FEWEST_ROWS = 4  # up to the first origin, for a fit and for the baseline's changes
_USUAL_ORIGINS = 20


def _origins(problem: Problem, first: Any, count: int | None, stride: int) -> list[int]:
    """Rows of the series, each of which ends one of its first column."""
    record, stride = problem.records[0], check_count("stride", stride, MAX_ORIGINS)
    times = record.columns[0].times[:-1]
    count = None if count is None else check_count("origins", count, MAX_ORIGINS)
    if first is None:
        usual = min(_USUAL_ORIGINS, max(len(times) // 2 // stride, 1))
        begin = len(times) - 1 - ((count or usual) - 1) * stride
    else:
        with error_context("first"):
            begin = int(
                np.searchsorted(times, problem.calendar.time(first) - 1e-9 * record.times[-1])
            )
    chosen = np.arange(begin, len(times), stride)[: count or MAX_ORIGINS]
    if begin + 1 < _FEWEST_ROWS or len(chosen) < (count or 1):
        possible = times[_FEWEST_ROWS - 1 :]
        ends = (
            " to ".join(spell_time(problem.calendar, x) for x in possible[[0, -1]])
            if len(possible)
            else "none"
        )
        raise InputError(
            f"An origin needs {_FEWEST_ROWS} rows up to it and one after it. These data have {len(possible)} "
            f"such: {ends}. Ask for fewer origins, or another first one."
        )
    return rows_at(record.times, times[chosen]).tolist()


@in_float64_if_whole
def backtest(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray,
    first: float | str | datetime.date | None = None,
    origins: int | None = None,
    stride: int = 1,
    horizon: float | None = None,
    paths: int = 2048,
    initial: InitialStates = None,
    observe: Observations = None,
    free: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, Any] | None = None,
    particles: int | None = None,
    dt: float | None = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    likelihood: str | None = None,
) -> Backtest:
    """Forecast from rolling origins, each fitted only to its past, and score that against a baseline.

    The arguments that it shares with `fit` and `forecast` mean the same.

    Args:
        first: the time or date from which origins are taken. Each is the end of a row.
        origins: how many. By default all from `first` on, or without that the last 20 at most.
        stride: the rows from one origin to the next.

    Returns:
        A `Backtest`, whose `scores` set the weighted interval score and coverage beside the baseline's.

    Examples:
        >>> import jax, numpy as np, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.3)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = np.arange(1, 7), [607, 368, 223, 135, 82, 50]  # synthetic: 1000 exp(−t/2)
        >>> found = ej.backtest(model, data, key=jax.random.key(0), free="recovery", horizon=1, **seen)
        >>> bool(found.scores["relative"][0] < 0.1)
        True
    """
    check_key(key)
    if isinstance(model, Scenario) and stored_fit(model):
        raise InputError(
            "A saved fit has seen the later data already. Give the scenario that it began from."
        )
    problem, document = problem_of(
        model, initial, observe, dt, None, start, time_unit, None, likelihood
    )
    problem = with_data(problem, data, document)
    if len(problem.records) > 1 or not problem.kind.takes_steps:
        raise InputError(
            "A backtest takes one series, whose data are not exact. Give each series by itself."
        )
    rows = _origins(problem, first, origins, stride)
    count = -(-check_count("paths", paths, MAX_PATHS, least=2 * PATHS_TO_A_DRAW) // PATHS_TO_A_DRAW)
    particles = None if particles is None else check_particles(particles)
    objective = first_objective(
        problem, *free_knobs(problem, document, free, (), bounds, priors), key
    )
    claim(
        inputs_of(
            "backtest", objective, particles=particles, rows=rows, horizon=horizon, count=count
        )
    )
    with progress("Backtest", len(rows)) as advance:
        found = backtest_from(objective, rows, horizon, count, particles, DISCOUNT, advance)
    for note in found.notes:
        warn(note)
    return found
