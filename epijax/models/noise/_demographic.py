"""Demographic noise, √flux dB on every flow: the diffusion limit of a jump process (Kurtz 1978).

The positive step is our own. It is Euler's, with the amount limited to what the flow's emptier end
holds:

    amount = clip(√flux ΔB, −m, m),    m = min(source, target).

Every flux is taken before the first flow's move, and m as each flow's turn comes.

The limit is the same in both directions, so the mean stays 0, and a compartment can reach exactly 0.
It binds only within one step's noise of that.

A flow between groups has such a noise for each pair of groups. They move at once, so each end is
shared out among its pairs in proportion to their amplitudes.
"""

import functools
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from epijax.core._errors import InputError
from epijax.core._tracing import safe_divide, safe_sqrt
from epijax.core._types import Flag, Scalar, Vector
from epijax.models._flows import flux, move_between, set_ends
from epijax.models._state import State, Time
from epijax.models.noise._base import AbstractEffect, Coefficients, Outline
from epijax.runtime.checkpoint._schema import stored_as

_ROUNDING = 16  # ulps that a fused multiply-add could leave, of either sign, in place of a 0
_NO_LIMIT = 8  # standard deviations, beyond which nothing is lost
# Every compartment that starts at 0 limits the noise for a few steps. That matters once a flow
# loses this share of its variance, and the variance of this many individuals' moves.
_LOST_SHARE, _LOST_MOVES = 0.25, 2.0
_MOST_GROUPS = 200  # of a flow between them, which has a Brownian motion for each pair


def _left(held: Vector, change: Vector) -> Vector:
    left = held + change
    emptied = (left < _ROUNDING * jnp.finfo(left.dtype).eps * held) & (change < 0)
    return jnp.where(emptied, 0, left)


@stored_as("demographic noise", "edge flow")
class DemographicNoise(AbstractEffect):
    smooth: ClassVar = False
    absorbing: ClassVar = True
    linearised: ClassVar = False
    when_whole: ClassVar = "chance"
    motion: ClassVar = "B"
    between: ClassVar[bool] = False

    @classmethod
    def find(cls, outline: Outline) -> list[Self]:
        if not getattr(outline.model, "demographic_noise", False):
            return []
        if any(entry.around is not None for entry in outline.noise.values()):
            raise InputError(
                "Demographic noise needs counts that stay positive, which noise around a point "
                "does not keep."
            )
        return [cls(edge, k) for k, edge in enumerate(outline.edges) if edge.between == cls.between]

    def _flux(self, at: Coefficients) -> Vector:
        return flux(at.flows[self.flow], at.y)

    def amplitude(self, at: Coefficients) -> Vector:
        return safe_sqrt(self._flux(at))

    def formula(self, at: Coefficients) -> str:
        return f"√({self._flux(at)})"

    def _emptier_end(self, at: Coefficients, y: State) -> Vector:
        return functools.reduce(jnp.minimum, (self.edge.held(y, end) for end in self.edge.ends))

    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        limit, new = self._emptier_end(at, y), {}
        amount = jnp.clip(self.amplitude(at) * dw, -limit, limit)
        for name, sign in self.edge.ends.items():
            held = self.edge.held(y, name)
            new[name] = _left(held, sign * amount)
        set_ends(self.edge, new, amount, y)

    def screen(self, at: Coefficients, span: Scalar, dt: Scalar) -> dict[str, Flag]:
        return {"always": jnp.array(True)}

    def note(self, at: Coefficients, h: Scalar, dt: Scalar, notes: Array) -> Array:
        """The variance so far, and how much of it the limit has taken."""
        rate = self._flux(at)
        # The noise comes after half a step of the flows. E[min(Z², a²)] is what a limit of a leaves.
        a = jnp.minimum(
            (self._emptier_end(at, at.y) + rate * dt / 2) / jnp.sqrt(rate * dt), _NO_LIMIT
        )
        share = (1 - a**2) * lax.erfc(a / 2**0.5) + a * jnp.exp(-(a**2) / 2) * (2 / np.pi) ** 0.5
        return notes + jnp.stack([rate * h, jnp.where(rate > 0, share * rate * h, 0)])

    def doubts(self, flags: dict, notes: np.ndarray, span: float, dt: float) -> list[str]:
        variance, lost = notes.mean(-1)
        if not np.any((lost > _LOST_SHARE * variance) & (lost > _LOST_MOVES)):
            return []
        return [
            f"At a step of {dt:g}, the demographic noise on flow {self.edge.label} often outweighs "
            'one of its ends, and the method "positive" weakens it, so spreads and chances of '
            "extinction may be off. Take a smaller dt; if that end holds only a few individuals for "
            "long, use a jump process."
        ]


@stored_as("demographic noise between groups", "edge flow")
class DemographicNoiseBetween(DemographicNoise):
    """Its entries are those of the flow's matrix, row after row."""

    between: ClassVar = True

    @property
    def size(self) -> int:
        if self.edge.size > _MOST_GROUPS:
            raise InputError(
                f"With demographic noise, the flow {self.edge.label} takes at most {_MOST_GROUPS} "
                "groups. Merge some, or leave that noise out."
            )
        return self.edge.size**2

    def _flux(self, at: Coefficients) -> Vector:
        return (at.flows[self.flow].between * at.y[self.edge.source or ""][None]).ravel()  # pyright: ignore[reportOptionalOperand]

    def move(self, amount: Vector, y: State) -> None:
        pairs = amount.reshape(self.edge.size, -1)
        move_between(self.edge, pairs.sum(0), pairs.sum(1), y)

    def _emptier_end(self, at: Coefficients, y: State) -> Vector:
        (source, target), pairs = self.edge[:2], self.amplitude(at).reshape(self.edge.size, -1)
        leaving, arriving = pairs.sum(0), pairs.sum(1)
        if source == target:
            leaving = arriving = leaving + arriving
        lent = (
            safe_divide(y[source or ""], leaving)[None],
            safe_divide(y[target or ""], arriving)[:, None],
        )
        return (pairs * jnp.minimum(*lent)).ravel()

    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        limit = self._emptier_end(at, y)
        change = self.displacement(jnp.clip(self.amplitude(at) * dw, -limit, limit), y)
        for name in y:
            y[name] = (
                _left(y[name], change[name]) if name in self.edge.ends else y[name] + change[name]
            )
