"""Noise on a compartment, dX = σ (X − X*) dW, where X* is 0 unless it is stated.

That is geometric Brownian motion, whose exact solution (Kloeden & Platen 1992, section 4.4) is the
positive step:

    X − X* ← (X − X*) exp(σ ΔW − σ² h/2).

If σ depends on the state, as in (σ₁ + σ₂X) X dW, the step is that of `_log_milstein.py`.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp

from epijax.core._errors import InputError
from epijax.core._types import Vector
from epijax.models._flows import Noise, by_motion
from epijax.models._state import CHANGE, State, Time, add_to
from epijax.models.noise._base import AbstractEffect, Coefficients, Outline
from epijax.models.noise._log_milstein import AbstractLogMilstein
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
