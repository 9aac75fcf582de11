"""Milstein's scheme, from the structure of the noise."""

from typing import Any

import jax
from jaxtyping import Array, Float

from epijax.models._dynamics import Dynamics
from epijax.models._flows import State, Time
from epijax.solve._solver import AbstractFlowSolver


class Milstein(AbstractFlowSolver):
    """y + f h + g ΔW + ½ Σ (g_j·∇g_k)(ΔW_j ΔW_k − δ_jk h), the scheme of the papers.

    The double sum is one directional derivative, so no tensor is built. The strong order is 1 when
    the noises commute, as noise on compartments always does, and ½ otherwise. Nothing is clipped.
    """

    def order(self, terms: Any) -> int:
        return 1

    def strong_order(self, terms: Any) -> float:
        return 1.0

    def advance(
        self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]
    ) -> State:
        kick, slope = jax.linearize(lambda y: dynamics.kick(t, y, dw), y)
        diagonal = {c: dynamics.self_slope(t, y, c) for c in dynamics.structure.channels}
        return jax.tree.map(
            lambda y, f, kick, square, mean: y + f * h + kick + 0.5 * (square - mean * h),
            y,
            dynamics.drift(t, y),
            kick,
            slope(kick),
            dynamics.route(y, diagonal),
        )
