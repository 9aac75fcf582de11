"""Telling of a step that makes very much work, before the work is done."""

from collections.abc import Sequence
from typing import Any

from epijax._errors import InputError, warn
from epijax._tracing import detach, is_eager
from epijax.inference._problem import Problem
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Case
from epijax.solve._workload import MANY_STEPS, MOST_STEPS, exceeds, explain_steps

MOST_IN_A_FIT = MOST_STEPS // 10  # which makes thousands of runs


def _longest(problem: Problem) -> int:
    return max(range(len(problem.records)), key=lambda k: problem.records[k].times[-1])


def passes(limit: int, problem: Problem, dt: float) -> bool:
    times = problem.records[_longest(problem)].times
    return not problem.exact and exceeds(limit, times[-1], dt, len(times) - 1)


def explain(problem: Problem, cases: Sequence[Case], dt: float) -> str:
    """Of the series that needs the shortest step."""
    alone = range(len(cases)) if len(cases) > 1 else ()
    k = min(alone, key=lambda k: problem.step_of(cases[k], problem.records[k]), default=0)
    dynamics = Dynamics(cases[k].model, problem.structure)
    end = problem.records[_longest(problem)].times[-1]
    return explain_steps(dynamics, cases[k].initial, 0, end, dt)


def refusal(explanation: str, limit: int) -> InputError:
    return InputError(f"{explanation} Without dt the limit is {limit:,} steps.")


def check_work(problem: Problem, cases: Sequence[Case], dt: Any, limit: int = MOST_STEPS) -> None:
    """A step that the user gave is never refused."""
    if problem.exact or not is_eager(detach((cases, dt))):
        return
    dt = float(dt)
    if problem.dt is not None:
        if passes(limit, problem, dt):
            steps = problem.records[_longest(problem)].times[-1] / dt
            warn(f"dt = {dt:g} makes {steps:,.0f} steps in each run. A longer one saves time.")
    elif passes(limit, problem, dt):
        raise refusal(explain(problem, cases, dt), limit)
    elif passes(MANY_STEPS, problem, dt):
        warn(explain(problem, cases, dt))
