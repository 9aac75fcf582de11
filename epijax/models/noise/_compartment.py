"""Noise on a compartment, dX = σ (X − X*) dW, where X* is 0 unless it is stated.

That is geometric Brownian motion, whose exact solution (Kloeden & Platen 1992, section 4.4) is the
positive step:

    X − X* ← (X − X*) exp(σ ΔW − σ² h/2).

If σ depends on the state, the step is our own. Near X, σ = a + s, where s = X ∂σ/∂X if |σ| rises with X,
and else 0. The part a takes the step of `_log_milstein.py`. Under s X dW alone, 1/X is a Bessel process
of dimension 3 (Revuz & Yor 1999, chapter XI), whose other two coordinates are given their mean square:

    X ← X / √((1 − s w)² + 2 s² h),    w = ΔW + a (ΔW² − 3h)/2.

Together they agree with Milstein's step. But a large X comes down at once, as it does under
(σ₁ + σ₂X) X dW itself, where a lognormal factor would throw a few paths far too high.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp

from epijax.core._errors import InputError
from epijax.core._types import Vector
from epijax.models._flows import Noise, by_motion
from epijax.models._state import CHANGE, State, Time, add_to
from epijax.models.noise._base import AbstractEffect, Coefficients, Outline
from epijax.models.noise._log_milstein import (
    AbstractLogMilstein,
    limited,
    log_milstein_factors,
    off_zero,
    scale_ends,
)
from epijax.runtime.checkpoint._schema import stored_as


def _terms(outline: Outline, by_state: bool) -> list[dict[str, Any]]:
    return [
        {
            "edge": outline.into(name),
            "compartment": name,
            "signed": outline.noise[name].around is not None,
            "driven_by": motion,
        }
        for name in outline.sizes
        if name in outline.noise
        for motion in by_motion(outline.noise[name].intensity)
        if ((name, motion) in outline.by_state) == by_state
    ]


def _noise(effect: AbstractEffect, at: Coefficients) -> Noise:
    stated = at.noise[effect.edge.label]
    return Noise(by_motion(stated.intensity)[effect.driven_by], stated.around)


@stored_as("state-dependent noise", "edge")
class StateDependentNoise(AbstractLogMilstein):
    @classmethod
    def find(cls, outline: Outline) -> list[Self]:
        found = [cls(**term) for term in _terms(outline, by_state=True)]
        if any(effect.signed for effect in found):
            raise InputError("Noise around a point cannot have an intensity that is a function.")
        return found

    def amplitude(self, at: Coefficients) -> Vector:
        return _noise(self, at).intensity * at.y[self.edge.label]

    def _parts(self, near: Coefficients) -> tuple[Vector, Vector, Vector]:
        """a, s, and the c that is left to a."""
        sigma = _noise(self, near).intensity
        rise = self.own_slope(near, jnp.ones_like(sigma)) - sigma
        s = jnp.where(rise * sigma > 0, rise, 0)
        return sigma - s, s, (rise - s) * sigma

    def _relative(self, near: Coefficients) -> State:
        return {self.edge.label: self._parts(near)[0]}

    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        name, (a, s, c) = self.edge.label, self._parts(off_zero(at, y))
        a = limited(a, h)
        w = dw + a * (dw**2 - 3 * h) / 2
        factor = log_milstein_factors({name: a}, {name: c}, h, dw)[name]
        scale_ends(self.edge, {name: factor / jnp.sqrt((1 - s * w) ** 2 + 2 * s**2 * h)}, y)


@stored_as("compartment noise", "edge signed")
class CompartmentNoise(AbstractEffect):
    weak_order: ClassVar = 2
    linearised: ClassVar = False

    @classmethod
    def find(cls, outline: Outline) -> list[Self]:
        return [cls(**term) for term in _terms(outline, by_state=False)]

    def amplitude(self, at: Coefficients) -> Vector:
        noise = _noise(self, at)
        return noise.intensity * noise.distance(at.y[self.edge.label])

    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        name, noise = self.edge.label, _noise(self, at)
        old, factor = y[name], jnp.exp(noise.intensity * (dw - noise.intensity * (h / 2)))
        y[name] = (
            old * factor if noise.around is None else noise.around + noise.distance(old) * factor
        )
        add_to(y, CHANGE + name, y[name] - old)

    def milstein(self, at: Coefficients, h: Time, dw: Vector, noise: State) -> Vector:
        """With no other noise on X, it is (X − X*) (r + r²/2 − σ² h/2), where r = σ ΔW."""
        name, entry = self.edge.label, _noise(self, at)
        if sum(name in effect.edge.ends for effect in at.dynamics.structure.effects) > 1:
            return super().milstein(at, h, dw, noise)
        r = entry.intensity * dw
        return entry.distance(at.y[name]) * (r * (1 + r / 2) - entry.intensity**2 * (h / 2))
