"""The positive step for noise g dW of any amplitude g(t, x), that leaves one end and reaches the other.

The step is our own. It is Milstein's step for the logarithm of each end x. With the relative noise
r = ±g/x, and c = ±(∇g·v g)/x − r²,

    x ← x exp(r ΔW − r² h/2 + F c (ΔW² − h)/2),    F = 1/(1 + (4 Σ r² h)⁴),

and the two ends are then scaled to keep their sum. For noise σSI, log(I/S) has additive noise.

The last term is an expansion in r² h, so F fades it out where that is not small, and c h is kept
within ±1. Where r² h > 1 the equation itself would cross 0. There r is limited to ±1/√h, which keeps
the factor's mean at 1, and the user is warned.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from epijax.core._tracing import safe_divide
from epijax.core._types import Flag, Scalar, Vector
from epijax.models._flows import Edge, balance, set_ends
from epijax.models._state import CHANGE, State, Time, generic_state, outlasts
from epijax.models.noise._base import AbstractEffect, Coefficients

_FADE = 4  # Milstein's term is an expansion in r² h, and is halved where that is 1/4
_FAR_FROM_LIMIT = 0.25  # r² h, of which 1 is the limit
_FAR_FROM_ZERO = 0.01  # r² times a whole run: 0 is ten deviations away
_LOUD = "loud noise"  # which is no compartment's name


def _floor(y: State) -> float:
    """A size whose cube is still a normal number."""
    return float(jnp.finfo(next(iter(y.values())).dtype).tiny) ** 0.3


def off_zero(at: Coefficients, y: State) -> Coefficients:
    """Just off zero, a noise that vanishes with a compartment has its proper ratio to it."""
    return at.with_state(jax.tree.map(lambda x: x + _floor(y), y))


def limited(r: Vector, h: Time) -> Vector:
    limit = lax.rsqrt(jnp.abs(jnp.asarray(h, r.dtype)))
    return jnp.clip(r, -limit, limit)


def log_milstein_factors(r: State, c: State, h: Time, dw: Vector) -> State:
    """For each end, whose r has been `limited`."""
    fade = 1 / (1 + (_FADE * sum(x**2 * h for x in r.values())) ** 4)
    second = {name: fade * jnp.clip(x * h, -1, 1) * (dw**2 / h - 1) / 2 for name, x in c.items()}
    return {name: jnp.exp(x * (dw - x * (h / 2)) + second[name]) for name, x in r.items()}


def scale_ends(edge: Edge, factors: State, y: State) -> None:
    """Multiply each end in `y` by its factor, and then both by what restores their sum."""
    ends = edge.ends
    old = {name: edge.held(y, name) for name in ends}
    new = {name: old[name] * factors[name] for name in ends}
    if len(ends) == 2:
        # The floor keeps the quotient's derivative finite when both ends have all but vanished.
        before, after = sum(old.values()), sum(new.values())
        scale = safe_divide(before, jnp.where(after > _floor(y), after, 0), otherwise=1)
        new = {name: value * scale for name, value in new.items()}
    one, other = next(iter(ends)), list(ends)[-1]
    moved = ends[one] * (new[one] - old[one])
    if CHANGE + one in y:  # the emptier end shows what has moved to more digits
        moved = jnp.where(old[other] < old[one], ends[other] * (new[other] - old[other]), moved)
    set_ends(edge, new, moved, y)


class AbstractLogMilstein(AbstractEffect):
    linearised: ClassVar = False

    def _relative(self, near: Coefficients) -> State:
        """r for each end."""
        g, edge = self.amplitude(near), self.edge
        return {name: sign * g / edge.held(near.y, name) for name, sign in edge.ends.items()}

    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        edge, ends, near = self.edge, self.edge.ends, off_zero(at, y)
        r = {name: limited(x, h) for name, x in self._relative(near).items()}
        slope = self.own_slope(near, self.amplitude(near))
        c = {
            name: sign * slope / edge.held(near.y, name) - r[name] ** 2
            for name, sign in ends.items()
        }
        factors = log_milstein_factors(r, c, h, dw)
        scale_ends(edge, factors, y)

    def _loudness(self, at: Coefficients, y: State) -> Vector:
        """The larger r² of the two ends."""
        return jnp.square(jnp.stack(list(self._relative(off_zero(at, y)).values()))).max(0)

    def screen(self, at: Coefficients, span: Scalar, dt: Scalar) -> dict[str, Flag]:
        """Whether it outlasts each end, and whether it is loud in any of a few extreme states."""
        y, ends = at.y, self.edge.ends
        size, growth = (sum(map(jnp.sum, x.values())) for x in (y, balance(at.flows, y)))
        full = {n: jnp.zeros_like(x) + size + span * jnp.fmax(growth, 0) for n, x in y.items()}
        states = (y, full, *(full | {end: 0 * y[end]} for end in ends))
        loudest = jnp.stack([self._loudness(at, state) for state in states]) * dt

        def amplitude(y: State) -> Vector:
            return self.amplitude(at.with_state(y))

        lasting = {end: outlasts(amplitude, generic_state(y), end) for end in ends}
        return lasting | {_LOUD: jnp.any(loudest > _FAR_FROM_LIMIT)}

    def note(self, at: Coefficients, h: Scalar, dt: Scalar, notes: Array) -> Array:
        return jnp.fmax(notes, self._loudness(at, at.y)[None])

    def doubts(self, flags: dict, notes: np.ndarray, span: float, dt: float) -> list[str]:
        label, loudest = self.place.removeprefix("the "), notes.max()
        if lasting := [end for end in self.edge.ends if flags[end]]:
            return [
                f"The noise on {label} does not vanish when {end} is empty, so the equation "
                'itself can go negative. The method "positive" weakens that noise near 0, and so '
                "simulates another process. For the equation as stated, solve `model.terms` with "
                "diffrax.Euler in diffrax.diffeqsolve, which allows negative values. For one that "
                "stays positive, make the noise proportional to both ends."
                for end in lasting
                if not loudest * span < _FAR_FROM_ZERO
            ]
        if not loudest * dt > 1:
            return []
        what, remedy = "one of its ends", ", or make the noise proportional to both ends"
        if self.flow < 0:
            what, remedy = "it", ""
        return [
            f"At a step of {dt:g}, the noise on {label} outweighs {what}, and the method "
            f'"positive" weakens it. Take a dt well below {1 / loudest:.1g}{remedy}.'
        ]
