"""The cycle in which a model's pulses repeat."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models.events._pulses import Timing

_MOST_IN_A_CYCLE = 2000
# Where in its own period a pulse's phase wraps round: far from any round share, so that a small change
# in its times moves no pulse across the start of a run.
_WRAP = 0.382


class PulseCycle(NamedTuple):
    length: Scalar
    # For each pulse, its times within a cycle from time 0. There are none if it does not repeat.
    times: tuple[Float[Array, " count"], ...]


def in_the_long_run(timing: Timing) -> Timing:
    """The same phase, from near time 0 on. A pulse at listed times is over before that."""
    if timing.every is None:
        return Timing(jnp.full(1, -1, timing.first.dtype), None)
    turns = jnp.floor(timing.first / timing.every + _WRAP) - 1
    return Timing(timing.first - turns * timing.every, timing.every)


def common_period(periods: list[float], precision: float = 1e-9) -> float | None:
    longest = max(periods, default=None)
    if longest and any(
        abs(longest / p - round(longest / p)) > precision * longest / p for p in periods
    ):
        raise InputError(f"The periods {periods} must each divide the longest, to make one cycle.")
    return longest


def pulse_periods(dynamics: Dynamics) -> list[float] | None:
    """Of the pulses that repeat, unless they are traced."""
    periods = [concrete_or_none(x.every) for x in dynamics.timings() if x.every is not None]
    return None if any(p is None for p in periods) else [float(str(p)) for p in periods]


def pulse_cycle(dynamics: Dynamics, period: float | None) -> PulseCycle | None:
    """None if no pulse repeats. `period` is that of the whole model, if its rates have one."""
    if not any(pulse.repeats for pulse in dynamics.structure.pulses):
        return None
    timings, known = dynamics.timings(), pulse_periods(dynamics)
    repeating = [x.every for x in timings if x.every is not None]
    if known is None:  # traced periods must all be the same
        same = jnp.all(jnp.stack(repeating) == repeating[0])
        length, counts = jnp.where(same, repeating[0], jnp.nan), [1] * len(repeating)
    else:
        longest = period or common_period(known, 8 * np.finfo(repeating[0].dtype).eps) or 0
        length = (
            jnp.asarray(period, repeating[0].dtype) if period else repeating[int(np.argmax(known))]
        )
        counts = [round(longest / p) for p in known]
    if sum(counts) > _MOST_IN_A_CYCLE:
        raise InputError(
            f"A cycle holds {sum(counts):,} pulses; the limit is {_MOST_IN_A_CYCLE:,}. Write such "
            "frequent ones as a flow."
        )
    times, left = [], iter(counts)
    for first, every in timings:
        if every is None:
            times.append(jnp.zeros(0, length.dtype))
        else:
            times.append(first % every + every * jnp.arange(next(left), dtype=length.dtype))
    return PulseCycle(length, tuple(times))
