"""Pulses (Lakshmikantham, Bainov & Simeonov 1989): at given times τ, an exact move

    source(τ+) = source(τ) − m,    target(τ+) = target(τ) + m,

where m is a share of the source or an amount. Paths are continuous from the left, so the state at τ
is that before the pulse. A pulse moves no more than its source holds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.core._tracing import safe_divide
from epijax.core._types import Scalar, Vector
from epijax.models._flows import Edge, Flow, GroupMatrix, PerGroup, flux
from epijax.models._state import CHANGE, State, add_to, mix, total

# A total of the pulses, by their number, that asked for more than their source held.
SHORT = "pulses cut short:"
_ROUNDING = 8  # ulps: within them a pulse is on the edge of a step, or takes just all of its source
_LOOKED_AT = 256  # times of each pulse, among which the shortest gap is sought


class Pulse(eqx.Module):
    """An exact move from `source` to `target`, either of which may be None: the outside world.

    Give a `share` of the source or an `amount`, as one number or one per group; or `between`, whose
    entry [k, j] is the share of group j that goes to group k. It falls at `first`, by default `every`,
    and then `every` so often; or else at `times`. A `name` lets it be totalled and observed.
    """

    source: str | None = eqx.field(static=True, default=None)
    target: str | None = eqx.field(static=True, default=None)
    share: PerGroup | None = None
    amount: PerGroup | None = None
    between: GroupMatrix | None = None
    every: Scalar | float | None = None
    first: Scalar | float | None = None
    times: Float[Array, " times"] | Sequence[float] | None = None
    name: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        sizes = sum(x is not None for x in (self.share, self.amount, self.between))
        faults = {
            "needs one of `share` (of its source), `amount` and `between`": sizes != 1,
            "has no source to take a share of: use `amount`": not self.source
            and self.amount is None,
            "needs both of its ends for `between`": self.between is not None and not self.target,
            "goes nowhere: give two different ends": self.source == self.target
            and self.between is None,
            "needs either `every`, with or without `first`, or `times`": (self.every is None)
            == (self.times is None)
            or (self.times is not None and self.first is not None),
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise InputError(
                f"The pulse {self.source or 'outside'} → {self.target or 'outside'} {fault}."
            )


def as_flow(pulse: Pulse) -> Flow:
    """The flow whose flux is what the pulse moves."""
    parts = pulse.source, pulse.target, pulse.share, pulse.amount
    return Flow(*parts, name=pulse.name, between=pulse.between)


class PulseOutline(NamedTuple):
    """A pulse without its numbers."""

    edge: Edge
    repeats: bool  # for ever


class Timing(NamedTuple):
    """When a pulse falls: at `first` and `every` so often, or else at the `first` alone."""

    first: Float[Array, "*times"]
    every: Scalar | None

    @staticmethod
    def of(pulse: Pulse, dtype: Any) -> "Timing":
        if pulse.every is None:
            return Timing(jnp.ravel(jnp.asarray(pulse.times, dtype)), None)
        first = pulse.every if pulse.first is None else pulse.first
        first, every = (jnp.asarray(x, dtype).reshape(()) for x in (first, pulse.every))
        return Timing(first, jnp.where(every > 0, every, jnp.nan))

    def count_before(self, t: Scalar) -> Scalar:
        t = t - _ROUNDING * jnp.finfo(t.dtype).eps * jnp.abs(t)
        if self.every is None:
            return jnp.sum(self.first < t).astype(t.dtype)
        return jnp.maximum(jnp.ceil((t - self.first) / self.every), 0)

    def upcoming(self, t: Scalar, count: int) -> Float[Array, " count"]:
        """Its next times from `t` on, which are infinite past the last."""
        numbers = self.count_before(t) + jnp.arange(count, dtype=t.dtype)
        if self.every is not None:
            return self.first + self.every * numbers
        times = jnp.append(self.first, jnp.inf)
        return times[jnp.minimum(numbers, len(self.first)).astype(jnp.int32)]


def shortest_gap(timings: Sequence[Timing], start: Scalar, end: Scalar) -> Scalar:
    """Between two pulses from `start` to `end` that do not fall together."""
    each = [x.upcoming(start, max(_LOOKED_AT, x.first.size)) for x in timings]
    times = jnp.sort(jnp.concatenate(each))
    gaps, slack = jnp.diff(times), _ROUNDING * jnp.finfo(times.dtype).eps * jnp.abs(times[1:])
    return jnp.where((gaps > slack) & (times[1:] < end), gaps, jnp.inf).min()


def apply_pulse(flow: Flow, count: Scalar, y: State) -> tuple[State, Scalar]:
    """The state after `count` pulses that each move the flux of `flow`, and 1 if they were cut short.

    More than one fall together only in a step that is too long, and are then merged roughly.
    """
    y, source = dict(y), flow.source
    factor = count if flow.rate is None else count / (1 + jnp.maximum(count - 1, 0) * flow.rate)
    leaving: Vector = jnp.where(count == 0, 0, factor * flux(flow, y))
    short = jnp.zeros_like(count)
    if source:
        held = y[source]
        asked = total(leaving) if held.size < leaving.size else leaving
        over = jnp.abs(asked) > jnp.abs(held)
        cut = jnp.where(over, jnp.abs(safe_divide(held, jnp.where(over, asked, 1))), 1)
        short = jnp.any(cut < 1 - _ROUNDING * jnp.finfo(cut.dtype).eps).astype(count.dtype)
        factor, leaving = factor * cut, leaving * cut
        y[source] = jnp.where(over, 0, held - asked)
        add_to(y, CHANGE + source, -leaving)
    arriving = leaving if flow.between is None else mix(flow.between, factor * held)  # pyright: ignore[reportPossiblyUnboundVariable]
    add_to(y, flow.target, arriving)
    add_to(y, flow.name, arriving)
    return y, short
