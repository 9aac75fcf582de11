"""Intervals for R0 and the growth rate, by the delta method (Oehlert 1992).

With L a factor of the estimates' covariance, a quantity q has the variance |Lᵀ∇q|², to which its own
Monte Carlo variance is added. R0 is taken in logarithms. Where profiles have shown the likelihood's true
shape, the interval is widened to the range of q over the part of the 95% region that they crossed.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax.core._errors import EpijaxWarning, InputError
from epijax.core._estimates import Z95, Interval
from epijax.core._tracing import float_type
from epijax.inference.mle._quadratic import FreeMatrix
from epijax.inference.parameters._space import Point
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.models._schedules import AbstractPeriodic, Clock, pin, schedules
from epijax.models._structure import Structure, describe
from epijax.solve.whole._restating import AS_A_DIFFUSION
from epijax.theory._long_run import what_is_left_out
from epijax.theory._r0 import r0
from epijax.thresholds.lyapunov._adaptive_runs import estimate_growth
from epijax.thresholds.lyapunov._cautions import cautions
from epijax.thresholds.lyapunov._linearised_system import LinearisedSystem, linearise
from epijax.thresholds.lyapunov._run_length import AccuracyTarget

LOOSENESS = 3  # times the usual standard error, which the fit's own uncertainty dwarfs
# The ends of weak profiles, and the ellipses along all profiles.
Explored = tuple[Sequence[Point], Sequence[tuple[Point, np.ndarray]]]

UNDEFINED = Interval(np.nan, np.nan, np.nan)


class DerivedIntervals(NamedTuple):
    r0: Interval
    growth_rate: Interval
    growth_stderr: float  # from Monte Carlo alone; the interval includes it
    remarks: list[str]


def _delta_method(
    quantity: Callable[[Point], float],
    point: Point,
    factor: FreeMatrix,
    ends: Explored,
    noise: float,
) -> Interval:
    """The delta method, widened to reach the quantity's values at `ends`."""
    value = quantity(point)
    slopes = [quantity(point + axis / 2) - quantity(point - axis / 2) for axis in factor.T]
    width = Z95 * np.linalg.norm([*slopes, noise])
    reached = [quantity(end) - value for end in ends[0]]
    below, above = (np.hypot(width, np.max([0, *(side * x for x in reached)])) for side in (-1, 1))
    gradient = np.linalg.lstsq(factor.T, np.nan_to_num(slopes))[0]
    for centre, axes in ends[1]:
        shift, reach = quantity(centre) - value, np.linalg.norm(gradient @ axes)
        below, above = np.fmax(below, reach - shift), np.fmax(above, reach + shift)
    return Interval(value, float(value - below), float(value + above))


def _is_passing(model: AbstractModel, layer: object) -> bool:
    periodic = isinstance(layer, Clock) and getattr(model, "period", None)
    return not (isinstance(layer, AbstractPeriodic) or periodic)


def held_at(model: AbstractModel, time: float) -> AbstractModel:
    """With what changes in time, other than in cycles, as it is at `time`."""
    return pin(model, np.asarray(time, float_type(model)), lambda layer: _is_passing(model, layer))


def standing_remarks(model: AbstractModel) -> list[str]:
    passing = any(_is_passing(model, layer) for layer in schedules(model))
    remarks = ["Parameters that change in time are taken at the last observation."] * passing
    return remarks + list(filter(None, [what_is_left_out(describe(model))]))


def whole_remarks(structure: Structure) -> list[str]:
    return [f"They are those of {AS_A_DIFFUSION}"] * structure.whole


def remarks_on(model: AbstractModel, system: LinearisedSystem) -> list[str]:
    remarks = cautions(model, system.cautions)
    if system.dilution:
        remarks.append(
            f"The population grows at {system.dilution:.4g} without infection. The growth rate is that of "
            "the number infected, not of their fraction."
        )
    if system.closed:
        remarks.append("The population is closed, so both are taken at the initial susceptibles.")
    return remarks


def derived_intervals(
    case_at: Callable[[Point], ModelInstance],
    last: float,
    point: Point,
    factor: FreeMatrix,
    ends: Explored,
    key: PRNGKeyArray,
) -> DerivedIntervals:
    """Parameters that change in time, other than in cycles, are held as they are at the time `last`."""

    def held(point: Point) -> tuple:
        model, initial, _ = case_at(point)
        return held_at(model, last), initial

    remarks = standing_remarks(case_at(point).model)
    reproduction, growth, error = UNDEFINED, UNDEFINED, np.nan
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", EpijaxWarning)
        try:
            logs = _delta_method(lambda u: np.log(float(r0(*held(u)))), point, factor, ends, 0)
            reproduction = Interval(*np.exp(logs).tolist())
            system = linearise(*held(point))
            remarks += remarks_on(held(point)[0], system)
            found = estimate_growth(system, key, AccuracyTarget(), looseness=LOOSENESS)
            error = float(found.stderr) * system.is_random

            def rate(point: Point) -> float:
                return float(found.on_same_noise(linearise(*held(point))).mean())

            growth = _delta_method(rate, point, factor, ends, error)
        except InputError as reason:
            remarks.append(str(reason))
    remarks += [str(w.message) for w in caught if issubclass(w.category, EpijaxWarning)]
    return DerivedIntervals(reproduction, growth, error, list(dict.fromkeys(remarks)))
