"""How fine and how long a run the growth rate needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from epijax._tracing import has_tracer
from epijax.solve._default_step import round_step
from epijax.solve._walk import Scalar
from epijax.thresholds._invasion import Invasion
from epijax.thresholds._lyapunov import BLOCK, Effort, Measurement

RELATIVE_PRECISION = 1e-3
MOST_STEPS = 1_000_000  # in each half of a run
_FIRST_STEP = 0.4  # of the fastest time scale
_FEWEST_STEPS = 256
_MEMORIES = 3  # the variance of the uninfected is then within e^−6 of its limit


class Demand(NamedTuple):
    """What the caller asked for. A `dt` or `duration` that is None is ours to choose."""

    precision: Any
    dt: Any
    duration: Any


def _effort(invasion: Invasion, dt: Any, burn_in: Any, duration: Any) -> Effort:
    # NumPy, where it will do, keeps the counts known even under `jit`.
    numpy: Any = jnp if has_tracer((dt, burn_in, duration)) else np
    dt, unit = numpy.asarray(dt), BLOCK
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
        steps(burn_in, _FEWEST_STEPS),
        steps(duration / 2, BLOCK),
    )


def first_effort(invasion: Invasion, demand: Demand) -> Effort:
    """A short pilot, or the run itself if the caller has fixed it."""
    dt = round_step(_FIRST_STEP / invasion.pace) if demand.dt is None else demand.dt
    if demand.dt is not None and demand.duration is not None:
        return _effort(invasion, dt, demand.duration / 4, demand.duration)
    duration = jnp.clip(16 * invasion.memory, 2 * _FEWEST_STEPS * dt, 16 * _FEWEST_STEPS * dt)
    return _effort(invasion, dt, duration / 8, duration)


def next_effort(invasion: Invasion, demand: Demand, effort: Effort, found: Measurement) -> Effort:
    dt, duration = demand.dt, demand.duration
    values = (effort, found[1:], invasion.memory, demand.precision)
    numpy: Any = jnp if has_tracer(values) else np
    effort, (sampling, bias, trend), memory, precision = jax.tree.map(numpy.asarray, values)
    if dt is None:
        shrink = numpy.sqrt(0.6 * precision / numpy.maximum(bias, 0.6 * precision))
        dt = round_step(effort.dt * numpy.fmax(shrink, 1 / 32))
    if duration is None:
        # A rounded length stays the same when a parameter is nudged, and so does the noise.
        longer = numpy.maximum(
            (sampling / (0.8 * precision)) ** 2, numpy.where(trend > precision, 4, 1)
        )
        steps = numpy.maximum(2 * effort.half * effort.dt * longer, memory) / dt
        duration = dt * 2 ** (numpy.ceil(4 * numpy.log2(steps) - 1e-3) / 4)
    return _effort(invasion, dt, numpy.maximum(duration / 4, _MEMORIES * memory), duration)


def stderr(invasion: Invasion, found: Measurement) -> Scalar:
    """Sampling error, with an allowance for what step, burn-in and rounding may have left."""
    rounding = 8 * jnp.finfo(invasion.pace.dtype).eps * invasion.pace
    parts = jnp.stack([found.sampling, found.step_bias / 4, 2 * found.trend, rounding])
    return jnp.sqrt(jnp.sum(parts**2))


def shortcomings(
    invasion: Invasion, demand: Demand, effort: Effort, found: Measurement
) -> dict[str, Bool[Array, ""]]:
    """Each way in which a run can fall short, with its remedy, and whether this one does."""
    allowed = jnp.maximum(demand.precision, found.sampling)
    too_short = (found.trend > allowed) | (
        effort.burn * effort.dt < 0.99 * _MEMORIES * invasion.memory
    )
    return {
        "it is not finite: check that no rate is negative without infection": ~jnp.isfinite(found.value),
        "its step is too coarse: give a smaller dt": found.step_bias > allowed,
        "the run had not forgotten its start: give a longer duration": too_short,
        "its standard error is above the precision asked for: give more paths": (
            (found.sampling > demand.precision) & (demand.duration is None)
        ),
    }  # fmt: skip
