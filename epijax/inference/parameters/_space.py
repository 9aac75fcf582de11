"""The free knobs of a fit as a point u of an unconstrained space, and back.

    x = low + e^u,    x = high − e^−u,    x = low + (high − low)/(1 + e^−u),    or    x = scale · u,

by which of its ends are finite. Shares are x_k/Σx with the last held at 1 (Aitchison 1982).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, error_context, unknown, warn
from epijax.core._tracing import has_tracer
from epijax.core._types import Scalar
from epijax.models._knobs import Knob, ModelInstance, check_apart
from epijax.models._support import POSITIVE
from epijax.runtime.checkpoint._schema import stored_as

MAX_FREE = 100
_PHASE_UNITS = 6  # to a cycle: about a radian each, which matters as much as a factor of e
_MARGINS = 10  # to the data's span: a change may move one of them beyond the first or last

Point = Float[np.ndarray, " free"]
Entries = Float[np.ndarray, " entries"]


class FreeParameter(NamedTuple):
    """A knob's entries, from `first` on. If `separate`, their first axis is the series."""

    knob: Knob
    shape: tuple[int, ...]
    first: int
    separate: bool
    shares: bool  # whether they sum to 1

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))

    @property
    def names(self) -> list[str]:
        """Of each entry, as a knob would write it."""
        lead, (name, place) = int(self.separate), self.knob.entries[0]
        single = math.prod(self.shape[lead:]) == 1

        def spell(index: tuple[int, ...]) -> str:
            entry = f"{name}[{','.join(map(str, place + index[lead:]))}]"
            series = f" of series {index[0]}" if lead else ""
            return (self.knob.text if single else entry) + series

        return [spell(index) for index in np.ndindex(self.shape)]


class Limits(NamedTuple):
    """Each entry's range. One without ends moves in units of `scale`."""

    low: Any
    high: Any
    scale: Any

    def _kinds(self, numpy: Any) -> tuple[Any, Any, Any, Any]:
        floor, roof = numpy.isfinite(self.low), numpy.isfinite(self.high)
        return floor, roof, numpy.where(floor, self.low, 0), numpy.where(roof, self.high, 0)

    def constrain(self, u: Any) -> Any:
        """By a logistic between two ends, and an exponential from one."""
        numpy: Any = jnp if has_tracer((u, self)) else np
        floor, roof, low, high = self._kinds(numpy)
        both, outward = floor & roof, numpy.where(floor, u, numpy.where(roof, -u, 0))
        grown = numpy.exp(numpy.where(both, 0, outward))
        inside = low + (high - low) * numpy.exp(-numpy.logaddexp(0, -u))
        choices = [inside, low + grown, high - grown]
        return numpy.select([both, floor, roof], choices, self.scale * u)

    def unconstrain(self, x: Entries) -> Entries:
        floor, roof, low, high = self._kinds(np)
        with np.errstate(all="ignore"):
            up, down = np.log(x - low), np.log(high - x)
        bounded = np.where(floor, up, 0) - np.where(roof, down, 0)
        return np.where(floor | roof, bounded, x / self.scale)


@stored_as("parameter space", "start limits parts free")
class ParameterSpace(eqx.Module):
    """Of all the knobs' entries, those listed in `free` are a point's coordinates. The rest stay."""

    start: Entries
    limits: Limits
    parts: tuple[FreeParameter, ...] = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)

    @property
    def origin(self) -> Point:
        return self.limits.unconstrain(self.start)[list(self.free)]

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    @property
    def shown(self) -> Limits:
        """The ranges of the entries as users see them."""
        shares = np.concatenate([np.full(math.prod(p.shape), p.shares) for p in self.parts])
        return self.limits._replace(high=np.where(shares, 1, self.limits.high))

    def entries(self, point: Any) -> Any:
        numpy: Any = jnp if has_tracer((point, self)) else np
        source = np.full(len(self.start), -1)
        source[list(self.free)] = range(len(self.free))
        x = numpy.where(source < 0, self.start, self.limits.constrain(point[source]))
        parts = [x[p.span] / x[p.span].sum() if p.shares else x[p.span] for p in self.parts]
        return numpy.concatenate(parts)

    def log_jacobian(self, point: Any) -> Scalar:
        """log |∂x/∂u|, which turns a density of the free entries x into one of `point`."""
        if not any(part.shares for part in self.parts):  # each entry then follows one coordinate
            slopes = jax.jvp(self.entries, (point := jnp.asarray(point),), (jnp.ones_like(point),))[
                1
            ]
            return jnp.log(jnp.abs(slopes[np.array(self.free)])).sum()
        slopes = jax.jacfwd(lambda u: self.entries(u)[np.array(self.free)])(jnp.asarray(point))
        return jnp.linalg.slogdet(slopes)[1]

    def settings(self, entries: Any) -> dict[str, Any]:
        return {part.knob.text: entries[part.span].reshape(part.shape) for part in self.parts}

    def case(self, base: ModelInstance, point: Any, series: int | Array) -> ModelInstance:
        """A series' case at `point`, from its case at the start."""
        return self.case_of(base, self.entries(point), series)

    def case_of(self, base: ModelInstance, entries: Any, series: int | Array) -> ModelInstance:
        settings = self.settings(entries)
        for part in self.parts:
            setting = settings[part.knob.text]
            base = base.with_knob(part.knob, setting[series] if part.separate else setting)
        return base

    def part(self, text: str) -> FreeParameter:
        return find_part(self.parts, text)


def _same(text: str) -> str:
    return "".join(str(text).split())


def find_part(parts: Sequence[FreeParameter], text: str) -> FreeParameter:
    for part in parts:
        if _same(part.knob.text) == _same(text):
            return part
    raise unknown("free knob", text, [part.knob.text for part in parts])


def _natural(case: ModelInstance, knob: Knob, x: np.ndarray, span: float) -> tuple[Limits, bool]:
    """The range of a knob that starts at `x`; and whether the model itself sets that range."""
    name = knob.entries[0].name
    support = POSITIVE if knob.scales else case.support(name)
    if support.period:
        return Limits(-np.inf, np.inf, support.period / _PHASE_UNITS), True
    if support.ordered:
        times, margin = np.asarray(case.values[name]), span / _MARGINS
        return Limits(min(0, times[0] - margin), max(span, times[-1] + margin), 1), False
    size = 1 if support.high < np.inf else np.where(x == 0, 1, np.abs(x))
    return Limits(np.where(np.any(x < 0), -np.inf, 0), support.high, size), support.bounded


def _in_order(limits: Limits, knob: Knob, knobs: Sequence[Knob], case: ModelInstance) -> Limits:
    """The time of a step stays short of its neighbours, or of halfway to one that moves too."""
    name, place = knob.entries[0]
    times = np.asarray(case.values[name])
    moves = np.any([k.masks(case.values).get(name, np.zeros(len(times), bool)) for k in knobs], 0)
    halfway = (times[1:] + times[:-1]) / 2
    low = np.r_[-np.inf, np.where(moves[:-1], halfway, times[:-1])][place]
    high = np.r_[np.where(moves[1:], halfway, times[1:]), np.inf][place]
    return Limits(np.maximum(limits.low, low), np.minimum(limits.high, high), 1)


def _narrowed(limits: Limits, fixed: bool, ends: Any, x: np.ndarray) -> Limits:
    try:
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"Its bounds must be two numbers, the lower first, not {ends!r:.60}.")
    if fixed and (np.any(low < limits.low) or np.any(high > limits.high)):
        raise InputError(f"Its bounds must lie within {limits.low:g} and {limits.high:g}.")
    outside = ~((low < x) & (x < high)) & ~((x == 0) & (low >= 0) & x.any())
    if outside.any():
        raise InputError(
            f"It starts at {x[outside].flat[0]:g}, which is not strictly between its bounds {low:g} and "
            f"{high:g}. Start it inside them."
        )
    return Limits(low, high, limits.scale)


def make_space(
    cases: Sequence[ModelInstance],
    span: float,
    free: Sequence[str],
    separate: Sequence[str],
    bounds: Mapping[str, Any],
) -> ParameterSpace:
    """`span` is the time that the data cover."""
    if not free:
        raise InputError('Nothing is free. List knobs under [fit], as in free = ["transmission"].')
    knobs, parts, first = [cases[0].knob(text) for text in free], [], 0
    check_apart(knobs, cases[0].values)
    for knob in knobs:
        apart = _same(knob.text) in map(_same, separate)
        shape = (len(cases),) * apart + knob.shape(cases[0].values)
        shares = any(cases[0].support(name).shares for name, _ in knob.entries)
        if shares and (knob.scales or knob.entries[0].place or apart or knob.text in bounds):
            raise InputError(
                f"{knob.text}: shares sum to 1, so free them all, together and unbounded."
            )
        parts.append(FreeParameter(knob, shape, first, apart, shares))
        first += math.prod(shape)
    ends = {find_part(parts, text): ends for text, ends in bounds.items()}
    for text in separate:
        find_part(parts, text)

    starts, ranges, moving = [], [], []
    for part in parts:
        name, place = part.knob.entries[0]
        stated = [1.0 if part.knob.scales else np.asarray(c.values[name])[place] for c in cases]
        each = np.array(stated, float)
        with error_context(f"The free knob {part.knob.text}"):
            if not part.separate and np.any(each != each[0]):
                raise InputError("It differs between the series. List it under `separate` too.")
            x = each if part.separate else np.asarray(each[0])
            limits, fixed = _natural(cases[0], part.knob, each[0], span)
            if part in ends:
                limits = _narrowed(limits, fixed, ends[part], x)
            if cases[0].support(name).ordered and not part.knob.scales:
                limits = _in_order(limits, part.knob, knobs, cases[0])
            moves = _moving(part, x, limits, fixed, cases[0])
        starts.append((x / x[moves][-1] if part.shares else x).ravel())
        if part.shares:  # the others are measured against the last
            moves[np.flatnonzero(moves)[-1]] = False
        ranges.append([np.broadcast_to(end, x.shape).ravel() for end in limits])
        moving.append(moves.ravel())
    chosen = np.flatnonzero(np.concatenate(moving))
    if not 1 <= len(chosen) <= MAX_FREE:
        raise InputError(
            f"{len(chosen):,} values are free, and a fit takes 1 to {MAX_FREE}. A bare name frees each "
            "entry; scale:NAME frees one factor on them all."
        )
    limits = Limits(*(np.concatenate(ends).astype(float) for ends in zip(*ranges, strict=True)))
    return ParameterSpace(np.concatenate(starts), limits, tuple(parts), tuple(chosen.tolist()))


def _moving(
    part: FreeParameter, x: np.ndarray, limits: Limits, fixed: bool, case: ModelInstance
) -> np.ndarray:
    """Which entries can move: one at the end of its range cannot."""
    masks, values = part.knob.masks(case.values), case.values
    if part.knob.scales and not any(np.asarray(values[n])[mask].any() for n, mask in masks.items()):
        raise InputError("All that it scales is 0. Give those parameters values to start from.")
    moves = np.array((limits.low < x) & (x < limits.high))
    if not moves.any():
        signed = "" if fixed else " If it may be negative, give it bounds, such as [-inf, inf]."
        raise InputError(
            f"It starts at {x.flat[0]:g}, the end of its range, from where it cannot move. Give it a "
            f"value to start from.{signed}"
        )
    if not moves.all():
        warn(f"The entries of {part.knob.text} that start at 0 ({np.sum(~moves)}) are held there.")
    return moves
