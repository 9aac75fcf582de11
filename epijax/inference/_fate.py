"""Carrying a fit's uncertainty into R0 and the growth rate."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax._errors import EpijaxWarning, InputError
from epijax._tracing import float_type
from epijax.inference._intervals import Interval
from epijax.inference._quadratic import Square
from epijax.inference._space import Point
from epijax.models._knobs import Case
from epijax.models._model import AbstractModel
from epijax.models._schedules import Clock, Seasonal, pin, schedules
from epijax.theory._r0 import r0
from epijax.thresholds._cautions import cautions
from epijax.thresholds._effort import RELATIVE_PRECISION, Demand, stderr
from epijax.thresholds._growth_rate import PATHS, Z95, tune
from epijax.thresholds._invasion import survey
from epijax.thresholds._lyapunov import measure

_LOOSENESS = 3  # times the usual standard error, which the fit's own uncertainty dwarfs
UNDEFINED = Interval(np.nan, np.nan, np.nan)


class Fate(NamedTuple):
    r0: Interval
    growth_rate: Interval
    growth_stderr: float  # from Monte Carlo alone; the interval includes it
    remarks: list[str]


def _carried(
    quantity: Callable[[Point], float],
    point: Point,
    frame: Square,
    ends: Sequence[Point],
    noise: float,
) -> Interval:
    """The delta method, widened to reach the quantity's values at `ends`."""
    value = quantity(point)
    slopes = [quantity(point + axis / 2) - quantity(point - axis / 2) for axis in frame.T]
    width = Z95 * np.linalg.norm([*slopes, noise])
    reached = [quantity(end) - value for end in ends]
    below, above = (np.hypot(width, np.max([0, *(side * x for x in reached)])) for side in (-1, 1))
    return Interval(value, float(value - below), float(value + above))


def _is_passing(model: AbstractModel, layer: object) -> bool:
    periodic = isinstance(layer, Clock) and getattr(model, "period", None)
    return not (isinstance(layer, Seasonal) or periodic)


def held_at(model: AbstractModel, time: float) -> AbstractModel:
    """With what changes in time, other than in cycles, as it is at `time`."""
    return pin(model, np.asarray(time, float_type(model)), lambda layer: _is_passing(model, layer))


def fate(
    case_at: Callable[[Point], Case],
    last: float,
    point: Point,
    frame: Square,
    ends: Sequence[Point],
    key: PRNGKeyArray,
) -> Fate:
    """Parameters that change in time, other than in cycles, are held as they are at the time `last`."""

    def held(point: Point) -> tuple:
        model, initial, _ = case_at(point)
        return held_at(model, last), initial

    model, remarks = case_at(point).model, []
    if any(_is_passing(model, layer) for layer in schedules(model)):
        remarks.append("Parameters that change in time are taken at the last observation.")
    reproduction, growth, error = UNDEFINED, UNDEFINED, np.nan
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", EpijaxWarning)
        try:
            logs = _carried(lambda u: np.log(float(r0(*held(u)))), point, frame, ends, 0)
            reproduction = Interval(*np.exp(logs).tolist())
            invasion = survey(*held(point))
            remarks += cautions(held(point)[0], invasion.cautions)
            if invasion.dilution:
                remarks.append(
                    f"The population grows at {invasion.dilution:.4g} without infection. The growth "
                    "rate is that of the number infected, not of their fraction."
                )
            if invasion.closed:
                remarks.append(
                    "The population is closed, so both are taken at the initial susceptibles."
                )
            if invasion.is_random:
                demand = Demand(_LOOSENESS * RELATIVE_PRECISION * float(invasion.scale), None, None)
                effort, key, found = tune(invasion, demand, key, PATHS)
                assert found is not None
                error = float(stderr(invasion, found))

                def rate(point: Point) -> float:
                    return float(measure(survey(*held(point)).walker, effort, key, PATHS).value)

                growth = _carried(rate, point, frame, ends, error)
            else:
                error = 0.0
                growth = _carried(lambda u: float(survey(*held(u)).of_mean), point, frame, ends, 0)
        except InputError as reason:
            remarks.append(str(reason))
    remarks += [str(w.message) for w in caught if issubclass(w.category, EpijaxWarning)]
    return Fate(reproduction, growth, error, list(dict.fromkeys(remarks)))
