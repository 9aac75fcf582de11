"""Milstein's scheme, from the structure of the noise."""

import dataclasses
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
        # √flux has no slope at 0, so demographic noise takes Euler's step.
        channels = tuple(c for c in dynamics.structure.channels if c.kind != "demographic")
        smooth = Dynamics(
            dynamics.model, dataclasses.replace(dynamics.structure, channels=channels)
        )
        direction, slope = jax.linearize(lambda y: smooth.kick(t, y, dw), y)
        diagonal = {channel: smooth.self_slope(t, y, channel) for channel in channels}
        return jax.tree.map(
            lambda y, f, kick, square, mean: y + f * h + kick + 0.5 * (square - mean * h),
            y,
            dynamics.drift(t, y),
            dynamics.kick(t, y, dw),
            slope(direction),
            dynamics.route(y, diagonal),
        )
