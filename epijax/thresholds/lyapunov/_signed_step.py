"""A step that follows noise on flows as the equation states it, below zero if it leads there.

The flows are advanced as in the positive step. Noise g(x) v dW on a flow moves the state along the
flow's own direction v. If g has the slope κ that way, the amount moved in a time h is

    g(x) (exp(κ ΔW − κ² h/2) − 1) / κ,

which is exact wherever g is affine along v: for all noise on the linearised infected, and for
additive noise (Kloeden & Platen 1992, section 4.4). Several noises are applied in turn, so the weak
order is 1. The drift of `_cross_terms.py` comes first.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from epijax.core._types import Vector
from epijax.models._dynamics import Dynamics
from epijax.models._state import State, Time
from epijax.models._structure import Structure
from epijax.models.noise._base import AbstractEffect, Coefficients
from epijax.models.noise._cross_terms import splitting_correction
from epijax.models.noise._log_milstein import off_zero
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.schemes._base import AbstractFlowSolver
from epijax.solve.schemes._flow_step import flow_substeps
from epijax.solve.schemes._noise_step import apply_drift

_SERIES_BELOW = 1e-3  # of the exponent z, where (e^z − 1)/z is taken from its series


def moves_infected(structure: Structure, effect: AbstractEffect) -> bool:
    return not effect.edge.ends.keys().isdisjoint(structure.infected)


def _affine(effect: AbstractEffect, at: Coefficients, h: Time, dw: Vector) -> State:
    amplitude = effect.amplitude(at)
    slope = effect.own_slope(at, jnp.ones_like(amplitude))
    shift = dw - slope * (h / 2)
    z = slope * shift
    small = jnp.abs(z) < _SERIES_BELOW
    far = jnp.where(small, 1, z)
    factor = jnp.where(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), jnp.expm1(far) / far)
    return jax.tree.map(jnp.add, at.y, effect.displacement(amplitude * shift * factor, at.y))


@stored_as("signed step", "positive")
class SignedStep(AbstractFlowSolver):
    """For a linearised model. `positive` tells that the equation keeps the uninfected positive.

    They then take the positive step's noise, which unlike Milstein's cannot overshoot 0.
    """

    positive: Bool[Array, ""]

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5

    def _corrected(self, at: Coefficients, h: Time) -> State:
        y, near = dict(at.y), off_zero(at, at.y)
        for effect, drift in splitting_correction(near).items():
            stated = dict(y)
            effect.move(drift * h, stated)
            if not moves_infected(at.dynamics.structure, effect):
                apply_drift(effect, near, drift * h, y)
                stated = {name: jnp.where(self.positive, y[name], stated[name]) for name in y}
            y = stated
        return y

    def _noise(self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Array) -> State:
        if dynamics.structure.has_cross_terms:
            y = self._corrected(dynamics.at(t, y), h)
        for effect, own in dynamics.increments(t, dw).items():
            at, new = dynamics.at(t, y), dict(y)
            if effect.weak_order > 1:  # whose step is exact on either side of 0
                effect.positive_step(at, h, new, own)
            elif moves_infected(dynamics.structure, effect):
                new = _affine(effect, at, h, own)
            else:
                # Where it is not wanted, the positive step sees a state that it can take.
                new = {name: jnp.where(self.positive, x, jnp.abs(x)) for name, x in y.items()}
                effect.positive_step(at.with_state(dict(new)), h, new, own)
                stated = _affine(effect, at, h, own)
                new = {name: jnp.where(self.positive, new[name], stated[name]) for name in y}
            y = new
        return y

    def advance(
        self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]
    ) -> State:
        middle, half = t + h / 2, h / 2
        y = self._noise(
            dynamics, middle, h, flow_substeps(dynamics, middle, half, y).forward(y), dw
        )
        # The mirror image takes its rates at the step's end. Noise may have changed their signs.
        guess = flow_substeps(dynamics, middle, half, y).backward(y)
        return flow_substeps(dynamics, middle, half, guess).backward(y)
