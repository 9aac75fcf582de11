"""The times of a forecast, and the step between them."""

import math
from typing import Any

import numpy as np

from epijax.core._calendar import Calendar
from epijax.core._checks import check_positive
from epijax.core._errors import InputError, warn
from epijax.inference._problem import Problem
from epijax.inference._work import refusal
from epijax.inference.observations._alignment import MONTHS_DIFFER, AlignedSeries
from epijax.inference.observations._spans import later_months, reporting_interval
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.solve._default_step import default_step
from epijax.solve.checks._whole_steps import FILTERING
from epijax.solve.checks._workload import MANY_STEPS, MOST_STEPS, exceeds, explain_steps

MAX_TIMES = 100_000
_USUAL_HORIZON = 4  # reporting intervals


def forecast_times(
    record: AlignedSeries, calendar: Calendar, origin: float, horizon: Any, every: Any
) -> np.ndarray:
    own_every, own_horizon = every is None, horizon is None
    gaps = [
        reporting_interval(
            column.times, column.starts[0].min() if cells.observation_map.flows else 0
        )
        for column, cells in zip(record.columns, record.cells, strict=True)
    ]
    totals = [
        gap for gap, cells in zip(gaps, record.cells, strict=True) if cells.observation_map.flows
    ]
    interval = max(totals or gaps)
    every = interval if every is None else float(check_positive("every", every))
    horizon = float(
        check_positive("horizon", _USUAL_HORIZON * every if horizon is None else horizon)
    )
    if any(abs(gap / every - 1) > MONTHS_DIFFER for gap in totals):
        warn(
            f"Totals are forecast over intervals of {every:g}, which are not those of all the data."
        )
    if horizon / every > MAX_TIMES:
        raise InputError(
            f"A horizon of {horizon:g} in steps of {every:g} is past the limit of {MAX_TIMES:,} times."
        )
    count = max(math.ceil(horizon / every - 1e-6), 1)
    rows = record.columns[gaps.index(interval)].times
    months = later_months(rows, calendar, 2 * count) if own_every and rows[-1] == origin else None
    if months is None:
        return origin + every * np.arange(count + 1)
    # A horizon of 90 days is three months, whichever they are.
    count = count if own_horizon else 1 + np.searchsorted(months, origin + horizon - every / 10)
    return np.r_[origin, months[:count]]


def step_ahead(
    problem: Problem, dynamics: Dynamics, y: State, times: np.ndarray, dt: float, changed: bool
) -> float:
    """The filter's step `dt`, or a shorter one if the model has `changed` and needs it."""
    needed = math.inf
    if changed or not problem.kind.takes_steps:
        needed = float(
            default_step(dynamics, y, times[0], times[-1], problem.solver, times, FILTERING)
        )
    chosen, past = problem.dt is None or needed < dt, problem.records[0].times
    told = not needed < dt and exceeds(MANY_STEPS, past[-1], dt, len(past) - 1)
    dt = float(np.fmin(dt, needed))
    run = times[-1] - times[0], dt, len(times) - 1
    if chosen and exceeds(MANY_STEPS, *run):
        reason = explain_steps(dynamics, y, times[0], times[-1], dt)
        if problem.dt is None and exceeds(MOST_STEPS, *run):
            raise refusal(reason, MOST_STEPS)
        if not told:
            warn(reason)
    return dt
