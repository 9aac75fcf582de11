"""R0 and the growth rate at draws of a posterior. Each growth rate is a run on the same noise."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._errors import EpijaxWarning, InputError, once_each
from epijax.core._tracing import float_type
from epijax.inference._problem import Problem
from epijax.inference.mle._derived import LOOSENESS, held_at, remarks_on, standing_remarks
from epijax.inference.parameters._space import ParameterSpace, Point
from epijax.models._knobs import ModelInstance
from epijax.runtime._xla import jit_unoptimised
from epijax.theory._r0 import r0
from epijax.thresholds.lyapunov._adaptive_runs import estimate_growth
from epijax.thresholds.lyapunov._linearised_system import (
    compiles_whole,
    linearise,
    linearise_compiled,
)
from epijax.thresholds.lyapunov._run_length import AccuracyTarget

_DRAWS = 400  # in all: enough for a probability to ±0.025


class Derived(NamedTuple):
    values: dict[str, np.ndarray]  # by chain and draw
    growth_stderr: float
    remarks: list[str]


@jit_unoptimised
def _held(space: ParameterSpace, base: ModelInstance, point: Point, last: float) -> tuple:
    model, initial, _ = space.case(base, point, 0)
    return held_at(model, last), initial


def derived_draws(
    problem: Problem, space: ParameterSpace, points: np.ndarray, centre: Point, key: PRNGKeyArray,
    say: Callable[[str], None],
) -> Derived:  # fmt: skip
    """At evenly spaced ones of `points`, which has the axes (chains, draws, free)."""
    base, last = problem.cases[0], float(problem.records[0].times[-1])
    points = points[:, :: max(points.shape[1] * len(points) // _DRAWS, 1)]

    def held(point: Point) -> tuple:
        return _held(space, base, point.astype(float_type(base.model)), last)

    values = {name: np.full(points.shape[:2], np.nan) for name in ("r0", "growth_rate")}
    remarks, error = standing_remarks(base.model), np.nan
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", EpijaxWarning)
        try:
            cases = {place: held(points[place]) for place in np.ndindex(points.shape[:2])}
            for place, case in cases.items():
                values["r0"][place] = r0(*case)
            system = linearise(*held(centre))
            remarks += remarks_on(held(centre)[0], system)
            found = estimate_growth(system, key, AccuracyTarget(), None, looseness=LOOSENESS)
            error = float(found.stderr) * system.is_random
            linearised = linearise_compiled if compiles_whole(held(centre)[0]) else linearise
            for done, (place, case) in enumerate(cases.items()):
                say(f"growth rates, {done / len(cases):.0%}")
                values["growth_rate"][place] = np.mean(found.on_same_noise(linearised(*case)))
        except InputError as reason:
            remarks.append(str(reason))
    remarks += [str(w.message) for w in caught if issubclass(w.category, EpijaxWarning)]
    remarks += ["They are those of the first series."] * (len(problem.cases) > 1)
    return Derived(values, error, once_each(remarks))
