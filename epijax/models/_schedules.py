"""Parameters that change in time. Each is a `base` value times a profile."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from epijax.core._checks import as_array, check_values, shaped
from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none
from epijax.models._state import Time
from epijax.models._support import POSITIVE, Support
from epijax.runtime.checkpoint._schema import stored_as

T = TypeVar("T")

_MOST_KNOTS = 2000  # a spline's slopes take a dense matrix
_SLACK = 1e-6  # of a covariate's span, by which rounding may carry a time past its table


class AbstractSchedule(eqx.Module):
    """Subclasses hold `base`, an array or another schedule, and `pinned`, a time or None."""

    kind: eqx.AbstractClassVar[str]
    knobs: eqx.AbstractClassVar[tuple[str, ...]]
    base: eqx.AbstractVar[Any]
    pinned: eqx.AbstractVar[Float[Array, ""] | None]
    _random: ClassVar[bool] = False  # whether it follows a process of `models/latent`, and not time

    @abc.abstractmethod
    def _profile(self, t: Time, h: Time | None) -> Array:
        """At `t`, or a second-order stand-in for its mean over the step from there to `t + h`."""

    @abc.abstractmethod
    def _check_profile(self, name: str, signed: bool) -> None: ...

    def _supports(self) -> dict[str, Support]:
        """Of those of its `knobs` that do not just share the support of the whole parameter."""
        return {}

    def _knots(self, start: Time) -> Array | None:
        """Times at which it jumps or bends: all, or if they never end, many from `start` on."""
        return getattr(self, "times", None)

    def _gaps(self) -> Array:
        """From each such time to the next."""
        return jnp.diff(getattr(self, "times", jnp.zeros(1)))

    def _knob_name(self, part: str) -> str:
        return f"{self.kind}.{part}"

    def _combine(self, base: Array, profile: Array) -> Array:
        return base * profile

    def __call__(self, t: Time, h: Time | None = None) -> Array:
        """The parameter's value at time `t`."""
        profile = self._profile(t, h) if self.pinned is None else self._profile(self.pinned, None)
        base = self.base(t, h) if isinstance(self.base, AbstractSchedule) else self.base
        return self._combine(base, profile)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape or getattr(self, "values", np.zeros(1)).shape[1:]

    def check(self, name: str, signed: bool) -> None:
        if not isinstance(self.base, AbstractSchedule):
            check_values(name, self.base, signed)
        elif any(layer.kind == self.kind for layer in layers(self.base)):
            raise InputError(f"{name} has two schedules of the kind {self.kind}. Merge them.")
        self._check_profile(f"{name}.{self.kind}", signed)


def as_base(base: Any) -> Any:
    return base if isinstance(base, AbstractSchedule) else jnp.asarray(as_array("base", base))


def _middle(t: Time, h: Time | None) -> Time:
    return t if h is None else t + h / 2


def _series(kind: str, times: Any, values: Any, extra: int) -> tuple[Array, Array]:
    times, values = as_array(f"{kind}.times", times), as_array(f"{kind}.values", values)
    if times.ndim != 1 or values.shape[:1] != (len(times) + extra,):
        rule = (
            "one more than the times: the first holds before them" if extra else "one to each time"
        )
        raise InputError(f"{kind} needs a list of times and a list of values, {rule}.")
    _check_times(kind, times)
    return jnp.asarray(times), jnp.asarray(values)


def _check_times(name: str, times: Any) -> None:
    check_values(f"{name}.times", times, signed=True)
    values = concrete_or_none(times)
    if values is not None and np.any(np.diff(values) <= 0):
        raise InputError(
            f"{name}.times must increase, but are {np.array2string(values, threshold=10)}."
        )


def _check_series(name: str, schedule: Any, signed: bool) -> None:
    _check_times(name, schedule.times)
    check_values(f"{name}.values", schedule.values, signed)
    each, shape = schedule.values.shape[1:], schedule.base.shape
    if each and shape and each != shape:
        raise InputError(
            f"Each of {name}.values must be one number or have shape {shape}, not {each}."
        )


def _weighted(weights: Float[Array, " knots"], values: Float[Array, "knots *shape"]) -> Array:
    return jnp.sum(weights.reshape(-1, *[1] * (values.ndim - 1)) * values, axis=0)


class Steps(AbstractSchedule):
    """`base` times `values[0]` before `times[0]`, times `values[1]` from then on, and so forth."""

    times: Float[Array, " changes"]
    values: Float[Array, "changes+1 *shape"]
    base: Any
    pinned: Float[Array, ""] | None

    kind: ClassVar = "steps"
    knobs: ClassVar = ("times", "values")

    def __init__(self, times: Any, values: Any, base: Any = 1.0) -> None:
        self.times, self.values = _series(self.kind, times, values, 1)
        self.base, self.pinned = as_base(base), None

    def _supports(self) -> dict[str, Support]:
        return {"times": Support(ordered=True)}

    def _profile(self, t: Time, h: Time | None) -> Array:
        # The exact mean over a step lets a change fall between steps, and gives its time a gradient.
        after = t >= self.times if h is None else jnp.clip((t - self.times) / h + 1, 0, 1)
        after = jnp.pad(after.astype(self.values.dtype), 1, constant_values=(1, 0))
        return _weighted(-jnp.diff(after), self.values)

    def _check_profile(self, name: str, signed: bool) -> None:
        _check_series(name, self, signed)


class AbstractPeriodic(AbstractSchedule):
    period: eqx.AbstractVar[float]


def fixed_period(kind: str, period: Any) -> float:
    length = concrete_or_none(as_array(f"{kind}.period", period))
    if length is None or length.shape or not 0 < length < np.inf:
        raise InputError(f"{kind}.period must be one fixed number above 0, not {period}.")
    return float(length)


def check_amplitude(name: str, value: Any) -> None:
    check_values(f"{name}.amplitude", value)
    amplitude = concrete_or_none(value)
    if amplitude is not None and amplitude > 1:
        raise InputError(
            f"{name}.amplitude is {amplitude:g}, but it is a fraction of the base value, at most 1."
        )


class Seasonal(AbstractPeriodic):
    """`base` times 1 + amplitude·cos(2π(t − peak)/period)."""

    amplitude: Float[Array, ""]
    peak: Float[Array, ""]
    period: float = eqx.field(static=True)
    base: Any
    pinned: Float[Array, ""] | None

    kind: ClassVar = "seasonal"
    knobs: ClassVar = ("amplitude", "peak")

    def __init__(self, amplitude: Any, period: float, peak: Any = 0.0, base: Any = 1.0) -> None:
        self.period = fixed_period(self.kind, period)
        self.amplitude = shaped("seasonal.amplitude", amplitude, ())
        self.peak = shaped("seasonal.peak", peak, (), signed=True)
        self.base, self.pinned = as_base(base), None

    def _supports(self) -> dict[str, Support]:
        return {"amplitude": Support(True, high=1), "peak": Support(period=self.period)}

    def _profile(self, t: Time, h: Time | None) -> Array:
        return 1 + self.amplitude * jnp.cos(2 * np.pi / self.period * (_middle(t, h) - self.peak))

    def _check_profile(self, name: str, signed: bool) -> None:
        check_amplitude(name, self.amplitude)
        check_values(f"{name}.peak", self.peak, signed=True)


class Spline(AbstractSchedule):
    """`base` times a smooth positive curve through `values` at `times`, level before and after.

    The curve's logarithm is a cubic spline with slope 0 at both ends.
    """

    times: Float[Array, " knots"]
    values: Float[Array, "knots *shape"]
    _to_slopes: Float[Array, "knots knots"] = eqx.field(repr=False)
    base: Any
    pinned: Float[Array, ""] | None

    kind: ClassVar = "spline"
    knobs: ClassVar = ("values",)

    def __init__(self, times: Any, values: Any, base: Any = 1.0) -> None:
        self.times, self.values = _series(self.kind, times, values, 0)
        self.base, self.pinned = as_base(base), None
        if not 2 <= len(self.times) <= _MOST_KNOTS:
            raise InputError(f"A spline takes 2 to {_MOST_KNOTS} times. For more, use a covariate.")
        self._to_slopes = _spline_slopes(self.times)

    def _supports(self) -> dict[str, Support]:
        return {"values": POSITIVE}

    def _profile(self, t: Time, h: Time | None) -> Array:
        return _spline(self.times, self._to_slopes, self.values, _middle(t, h))

    def _steepest(self) -> float:
        """A bound on the slope of the curve's logarithm, if the values are known."""
        times, to_slopes = np.asarray(self.times, float), np.asarray(self._to_slopes, float)
        logs = np.log(np.asarray(self.values, float)).reshape(len(times), -1)
        chords = np.diff(logs, axis=0) / np.diff(times)[:, None]
        return float(1.5 * abs(chords).max() + abs(to_slopes @ logs).max())

    def _check_profile(self, name: str, signed: bool) -> None:
        _check_series(name, self, signed=False)
        values = concrete_or_none(self.values)
        if values is not None and not values.all():
            raise InputError(f"{name}.values must be above 0. To switch something off, use steps.")


@jax.jit
def _spline_slopes(times: Float[Array, " knots"]) -> Float[Array, "knots knots"]:
    """Matching second derivatives at the inner knots makes the slopes linear in the values."""
    eye, inverse = jnp.eye(len(times)), 1 / jnp.diff(times)[:, None]
    sums, differences = inverse * (eye[1:] + eye[:-1]), 3 * inverse**2 * (eye[1:] - eye[:-1])
    left = sums[1:] + sums[:-1] + (inverse[1:] + inverse[:-1]) * eye[1:-1]
    left = jnp.concatenate([eye[:1], left, eye[-1:]])
    return jnp.linalg.solve(left, jnp.pad(differences[1:] + differences[:-1], ((1, 1), (0, 0))))


# Jitted so that a direct call compiles once, and not for each operation.
@functools.partial(jax.jit, inline=True)
def _spline(times: Array, to_slopes: Array, values: Array, t: Time) -> Array:
    times, to_slopes = lax.stop_gradient((times, to_slopes))
    k, u = _locate(times, t)
    slopes = (
        (times[k + 1] - times[k]) * u * (1 - u) * ((1 - u) * to_slopes[k] - u * to_slopes[k + 1])
    )
    knots, rise = jnp.arange(len(times)), u * u * (3 - 2 * u)
    weights = slopes + (knots == k) * (1 - rise) + (knots == k + 1) * rise
    return jnp.exp(_weighted(weights, jnp.log(values)))


def _locate(times: Float[Array, " knots"], t: Time) -> tuple[Array, Array]:
    """The interval that holds `t` or is nearest, and how far through it `t` is, from 0 to 1."""
    k = jnp.clip(jnp.searchsorted(times, t, method="scan_unrolled") - 1, 0, len(times) - 2)
    return k, jnp.clip((t - times[k]) / (times[k + 1] - times[k]), 0, 1)


class Covariate(AbstractSchedule):
    """`base` times measured `values`, joined by straight lines. `times` must cover every run."""

    times: Float[Array, " rows"]
    values: Float[Array, "rows *shape"]
    base: Any
    pinned: Float[Array, ""] | None

    kind: ClassVar = "covariate"
    knobs: ClassVar = ()

    def __init__(self, times: Any, values: Any, base: Any = 1.0) -> None:
        self.times, self.values = _series(self.kind, times, values, 0)
        self.base, self.pinned = as_base(base), None
        if len(self.times) < 2:
            raise InputError("A covariate needs values at two times or more.")

    def _profile(self, t: Time, h: Time | None) -> Array:
        times, t = lax.stop_gradient(self.times), _middle(t, h)
        k, u = _locate(times, t)
        slack = _SLACK * (times[-1] - times[0])
        # A traced run cannot be refused, so outside the table it gets NaN, and its paths fail.
        u = jnp.where((t < times[0] - slack) | (t > times[-1] + slack), jnp.nan, u)
        return (1 - u) * self.values[k] + u * self.values[k + 1]

    def _check_profile(self, name: str, signed: bool) -> None:
        _check_series(name, self, signed)


@stored_as("clock", "pinned")
class Clock(AbstractSchedule):
    """Time itself, for a model whose expressions use it, so that it too can be pinned."""

    base: float = eqx.field(default=1.0, static=True)
    pinned: Float[Array, ""] | None = None

    kind: ClassVar = "clock"
    knobs: ClassVar = ()

    def _profile(self, t: Time, h: Time | None) -> Array:
        return jnp.asarray(_middle(t, h))

    def _check_profile(self, name: str, signed: bool) -> None:
        """There is nothing that could be wrong."""


def is_schedule(leaf: Any) -> bool:
    return isinstance(leaf, AbstractSchedule)


def layers(tree: PyTree) -> list[AbstractSchedule]:
    """Every schedule and random process in `tree`, those inside others too."""
    outer = filter(is_schedule, jax.tree.leaves(tree, is_leaf=is_schedule))
    return [layer for schedule in outer for layer in (schedule, *layers(schedule.base))]


def schedules(tree: PyTree) -> list[AbstractSchedule]:
    """Those of the `layers` that follow the time."""
    return [layer for layer in layers(tree) if not layer._random]


def map_layers(change: Callable[[Any], Any], tree: T) -> T:
    """`tree` with each of its `layers` changed."""

    def visit(leaf: Any) -> Any:
        if not is_schedule(leaf):
            return leaf
        if is_schedule(leaf.base):
            leaf = eqx.tree_at(lambda s: s.base, leaf, visit(leaf.base))
        return change(leaf)

    return jax.tree.map(visit, tree, is_leaf=is_schedule)


def resolve(tree: T, t: Time, h: Time | None = None) -> T:
    """`tree` with each schedule replaced by its value at `t`, or over the step `h` from there."""
    return jax.tree.map(lambda x: x(t, h) if is_schedule(x) else x, tree, is_leaf=is_schedule)


def pin(tree: T, t: Any, which: Any = lambda schedule: True) -> T:
    """`tree` with its schedules held at time `t`. They stay schedules, so their knobs remain."""

    def hold(layer: AbstractSchedule) -> AbstractSchedule:
        if layer._random or layer.pinned is not None or not which(layer):
            return layer
        return eqx.tree_at(lambda s: s.pinned, layer, t, is_leaf=lambda x: x is None)

    return map_layers(hold, tree)


def check_covered(tree: PyTree, start: Any, end: Any) -> None:
    for layer in schedules(tree):
        if isinstance(layer, Covariate):
            span = (start, end) if layer.pinned is None else (layer.pinned, layer.pinned)
            times, first, last = (
                None if x is None else concrete_or_none(x) for x in (layer.times, *span)
            )
            if times is None or first is None or last is None:
                continue
            slack = _SLACK * (times[-1] - times[0])
            if first < times[0] - slack or last > times[-1] + slack:
                raise InputError(
                    f"A covariate covers the times {times[0]:g} to {times[-1]:g}, but is needed from "
                    f"{first:g} to {last:g}. Extend its table, or shorten the run."
                )
