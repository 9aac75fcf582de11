"""How fine and how long a run the growth rate needs."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from epijax._tracing import on_host
from epijax.solve._default_step import round_step
from epijax.solve._walk import Scalar
from epijax.thresholds._invasion import Invasion
from epijax.thresholds._lyapunov import BLOCK, Effort, Measurement

RELATIVE_PRECISION = 1e-3
MOST_STEPS = 1_000_000  # in each half of a run
_FIRST_STEP = 0.4  # of the fastest time scale
_BOLD_STEP = 0.8  # likewise, for runs that need little precision
_FEWEST_STEPS = 256
_LONGEST_GLANCE = 1024  # steps in each half
_MEMORIES = 3  # the variance of the uninfected is then within e^−6 of its limit


class Demand(NamedTuple):
    """What the caller asked for. A `dt` or `duration` that is None is ours to choose."""

    precision: Any
    dt: Any
    duration: Any


def _effort(
    invasion: Invasion, dt: Any, burn_in: Any, duration: Any, least_burn: int = _FEWEST_STEPS
) -> Effort:
    numpy, (dt, burn_in, duration) = on_host((dt, burn_in, duration))
    unit = BLOCK
    if invasion.period:  # whole cycles, of whole blocks
        unit = BLOCK * numpy.clip(numpy.ceil(invasion.period / dt / BLOCK - 1e-6), 2, 2**26)
        dt = invasion.period / unit

    def steps(time: Any, fewest: int) -> Any:
        wanted = numpy.clip(numpy.nan_to_num(numpy.asarray(time) / dt), fewest, MOST_STEPS)
        return numpy.asarray(
            numpy.nan_to_num(unit * numpy.ceil(wanted / unit - 1e-6), nan=BLOCK), np.int32
        )

    return Effort(
        numpy.asarray(dt, invasion.pace.dtype),
        steps(burn_in, least_burn),
        steps(duration / 2, BLOCK),
    )


def first_effort(invasion: Invasion, demand: Demand) -> Effort:
    """A short pilot, or the run itself if the caller has fixed it."""
    dt = demand.dt
    if dt is not None and demand.duration is not None:
        return _effort(invasion, dt, demand.duration / 4, demand.duration)
    numpy, (pace, memory, dt) = on_host((invasion.pace, invasion.memory, dt))
    dt = round_step(_FIRST_STEP / pace) if dt is None else dt
    duration = numpy.clip(16 * memory, 2 * _FEWEST_STEPS * dt, 16 * _FEWEST_STEPS * dt)
    return _effort(invasion, dt, duration / 8, duration)


def sketch_effort(invasion: Invasion) -> Effort:
    """The least run that can pass every check."""
    dt = round_step(_BOLD_STEP / invasion.pace)
    burn_in = np.maximum(_FEWEST_STEPS * dt / 2, _MEMORIES * invasion.memory)
    return _effort(invasion, dt, burn_in, np.maximum(_FEWEST_STEPS * dt, burn_in), BLOCK)


def glance_effort(invasion: Invasion, size: float) -> Effort | None:
    """A run just long enough to show the sign of a rate of this size, if a short one will do."""
    dt, memory, sway = _BOLD_STEP / invasion.pace, invasion.memory, invasion.sway
    if not (size > 0 and np.isfinite(dt + sway)):
        return None
    burn_in = memory * np.log(max(sway / (0.25 * size), 1))
    effort = _effort(invasion, dt, burn_in, invasion.depth / (0.4 * size), BLOCK)
    return effort if effort.half + effort.burn / 2 <= _LONGEST_GLANCE else None


def glance_bias(invasion: Invasion, effort: Effort, found: Measurement) -> float:
    """A generous bound on what its step and its start can have done to a short run."""
    dt, memory = float(effort.dt), float(invasion.memory)
    unsettled = invasion.sway * np.exp(-effort.burn * dt / memory) if memory else 0
    start = invasion.depth / (2 * effort.half * dt) + unsettled
    return float(start + 3 * found.step_bias + found.trend)


def next_effort(invasion: Invasion, demand: Demand, effort: Effort, found: Measurement) -> Effort:
    numpy, (effort, (sampling, bias, trend), memory, (precision, dt, duration)) = on_host(
        (effort, found[1:4], invasion.memory, demand)
    )
    if dt is None:
        shrink = numpy.sqrt(0.6 * precision / numpy.maximum(bias, 0.6 * precision))
        dt = round_step(effort.dt * numpy.fmax(shrink, 1 / 32))
    if duration is None:
        # A rounded length stays the same when a parameter is nudged, and so does the noise.
        # Without noise a trend is no accident, and falls in proportion to the length.
        forgetting = numpy.where(sampling > 0, 4, numpy.maximum(4, 8 * trend / precision))
        longer = numpy.maximum(
            (sampling / (0.85 * precision)) ** 2, numpy.where(trend > precision, forgetting, 1)
        )
        steps = numpy.maximum(2 * effort.half * effort.dt * longer, memory) / dt
        duration = dt * 2 ** (numpy.ceil(4 * numpy.log2(steps) - 1e-3) / 4)
    return _effort(invasion, dt, numpy.maximum(duration / 4, _MEMORIES * memory), duration)


def stderr(invasion: Invasion, found: Measurement) -> Scalar:
    """Sampling error, with an allowance for what step, burn-in and rounding may have left."""
    numpy, (pace, (sampling, bias, trend)) = on_host((invasion.pace, found[1:4]))
    rounding = 8 * np.finfo(pace.dtype).eps * pace
    return numpy.sqrt(sampling**2 + (bias / 4) ** 2 + (2 * trend) ** 2 + rounding**2)


def shortcomings(
    invasion: Invasion, demand: Demand, effort: Effort, found: Measurement
) -> dict[str, Bool[Array, ""]]:
    """Each way in which a run can fall short, with its remedy, and whether this one does."""
    numpy, (memory, resolution, precision, effort, found) = on_host(
        (invasion.memory, invasion.resolution, demand.precision, effort, found)
    )
    allowed = numpy.maximum(precision, found.sampling)
    broken, coarse = ~numpy.isfinite(found.value), found.step_bias > allowed
    short = (found.trend > allowed) | (effort.burn * effort.dt < 0.99 * _MEMORIES * memory)
    noisy = (found.sampling > precision) & (demand.duration is None)
    return {
        "it is not finite: check that no rate is negative without infection": broken,
        "its step is too coarse: give a smaller dt": coarse,
        "its step cannot see how the rates change in a cycle: leave dt out": effort.dt
        > 1.01 * resolution,
        "the run had not forgotten its start: give a longer duration": short,
        "its standard error is above the precision asked for: give more paths": noisy,
    }
