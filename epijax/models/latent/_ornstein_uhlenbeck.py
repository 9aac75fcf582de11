"""Parameters driven by the process of Uhlenbeck & Ornstein (1930), dX = −θ X dt + σ dW.

Over any time s it moves exactly (Gillespie 1996), with a standard normal z:

    X ← X exp(−θ s) + σ √((1 − exp(−2 θ s))/(2θ)) z.

Its stationary law is normal, with the variance σ²/(2θ). With θ = 0 it is a random walk, and has none.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._checks import as_array, check_values
from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none, has_tracer, safe_divide
from epijax.core._types import Vector
from epijax.models._schedules import AbstractSchedule, as_base
from epijax.models._state import Time
from epijax.models._support import POSITIVE, Support
from epijax.models.latent._base import AbstractRandomParameter

# A rate must stay positive this many standard deviations out, where X spends 3 parts in 100,000.
DEVIATIONS = 4
_SERIES_BELOW = 1e-3  # of 2θs, where (1 − e^−z)/z is taken from its series
_NEGLIGIBLE_RATE = 1e-30  # a reversion whose root can be divided by
WALK_SPAN = 1e12  # a time in which a random walk has gone anywhere
REMEDY = "Use log_ou, which stays positive, or less volatility"


class AbstractOrnsteinUhlenbeck(AbstractRandomParameter):
    reversion: Float[Array, "*#groups"]
    volatility: Float[Array, "*#groups"]
    base: Any
    initial: Float[Array, "*#groups"] | None
    _state: Vector | None = eqx.field(repr=False)

    knobs: ClassVar = ("reversion", "volatility", "initial")

    def __init__(
        self, reversion: Any, volatility: Any, base: Any = 1.0, initial: Any = None
    ) -> None:
        def numbers(part: str, value: Any) -> Array:
            return jnp.asarray(as_array(f"{self.kind}.{part}", value))

        self.reversion = numbers("reversion", reversion)
        self.volatility = numbers("volatility", volatility)
        self.initial = None if initial is None else numbers("initial", initial)
        self.base, self._state = as_base(base), None
        shapes = {x.shape for x in self._numbers} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                f"The reversion, volatility and initial value of {self.kind} must each be one number, "
                "or lists of one length, for a process in each group."
            )

    @property
    def _numbers(self) -> list[Array]:
        return [x for x in (self.reversion, self.volatility, self.initial) if x is not None]

    @property
    def _own_shape(self) -> tuple[int, ...]:
        return max(x.shape for x in self._numbers)

    @property
    def _size(self) -> int:
        return math.prod(self._own_shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape or self._own_shape

    def _supports(self) -> dict[str, Support]:
        return {"reversion": POSITIVE, "volatility": POSITIVE, "initial": Support()}

    def _profile(self, t: Time, h: Time | None) -> Array:
        x = self._without_noise() if self._state is None else self._state
        return x.reshape(()) if self._size == 1 else x

    def _spread(self, x: Any) -> Vector:
        return jnp.broadcast_to(x, (self._size,))

    def _without_noise(self) -> Vector:
        """Where X would end."""
        start = 0 * self.reversion if self.initial is None else self.initial
        return self._spread(jnp.where(self.reversion == 0, start, 0))

    def _stationary_sd(self) -> Vector:
        """0 for a random walk."""
        root = jnp.sqrt(2 * jnp.maximum(self.reversion, _NEGLIGIBLE_RATE))
        return self._spread(jnp.where(self.reversion == 0, 0, self.volatility / root))

    def _start(self, z: Vector) -> Vector:
        return self._stationary_sd() * z if self.initial is None else self._spread(self.initial)

    def _sd_after(self, s: Time) -> Vector:
        z = 2 * self.reversion * s
        series = 1 - z * (1 / 2 - z * (1 / 6 - z / 24))
        share = jnp.where(z < _SERIES_BELOW, series, safe_divide(-jnp.expm1(-z), z))
        return self._spread(self.volatility * jnp.sqrt(s * share))

    def _advance(self, x: Vector, s: Time, z: Vector) -> Vector:
        return x + x * jnp.expm1(-self.reversion * s) + self._sd_after(s) * z

    def _range(self, deviations: float, span: Time) -> tuple[Vector, Vector]:
        """The least and the most that X is likely to be within a time `span` of its start."""
        sd = jnp.where(self.reversion == 0, self._sd_after(span), self._stationary_sd())
        start, end = self._start(0 * sd), self._without_noise()
        return jnp.minimum(start, end - deviations * sd), jnp.maximum(start, end + deviations * sd)

    def _pace(self) -> Vector:
        """One over the time in which the parameter changes much."""
        return self._spread(self.reversion)

    def _check_profile(self, name: str, signed: bool) -> None:
        for part, x in zip(self.knobs, self._numbers, strict=False):
            check_values(f"{name}.{part}", x, signed=part == "initial")
        if self._size > 1 and self._own_shape != self.shape:
            raise InputError(
                f"{name} has {self._size} processes, but the parameter has the shape {self.shape}. "
                "Give single numbers, for one process that moves every entry."
            )


class LogOU(AbstractOrnsteinUhlenbeck):
    """`base` times exp(X), where dX = −reversion·X dt + volatility·dW.

    X starts at `initial`, or else from its stationary law. With a reversion of 0 it is a random walk,
    by default from 0. Lists give each group a process of its own.
    """

    kind: ClassVar = "log_ou"

    def _combine(self, base: Array, profile: Array) -> Array:
        return base * jnp.exp(profile)

    def _pace(self) -> Vector:
        return self._spread(jnp.maximum(self.reversion, self.volatility**2))


class OU(AbstractOrnsteinUhlenbeck):
    """`base` plus X, which is as in `LogOU`. The sum may be negative, which a rate may not."""

    kind: ClassVar = "ou"

    def _combine(self, base: Array, profile: Array) -> Array:
        return base + profile

    def _check_profile(self, name: str, signed: bool) -> None:
        super()._check_profile(name, signed)
        if signed or isinstance(self.base, AbstractSchedule) or has_tracer(self):
            return
        low = concrete_or_none(self.base + self._range(DEVIATIONS, WALK_SPAN)[0].squeeze())
        if low is not None and np.any(low < 0):
            raise InputError(
                f"{name} makes the parameter negative, which it cannot be: {self._how_far}. {REMEDY}."
            )

    @property
    def _how_far(self) -> str:
        if np.any((np.asarray(self.reversion) == 0) & (np.asarray(self.volatility) > 0)):
            return "a random walk reaches any value"
        return f"that is within {DEVIATIONS} standard deviations of its mean"
