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
        channels, noise = dynamics.structure.channels, dynamics.noise(t, y)
        amplitudes = dict(zip(channels, dynamics.amplitudes(t, y), strict=True))
        # Each intensity is used as few times as can be: reverse mode sums over paths for every use.
        relative = {
            c: noise[c.compartment].intensity * dw[c.rows]
            for c in channels
            if c.kind == "compartment"
        }
        distance = {c: noise[c.compartment].distance(y[c.compartment]) for c in relative}
        amounts = {
            c: distance[c] * relative[c] if c in relative else amplitudes[c] * dw[c.rows]
            for c in channels
        }
        # √flux has no slope at 0, so demographic noise takes Euler's step.
        kick = dynamics.route(y, {c: x for c, x in amounts.items() if c.kind != "demographic"})
        for index, c in enumerate(channels):
            if c.kind == "compartment":
                mean = distance[c] * (noise[c.compartment].intensity ** 2 * h)
                amounts[c] = amounts[c] + (relative[c] * kick[c.compartment] - mean) / 2
            elif c.kind == "flow":
                slope = jax.jvp(
                    lambda y, index=index: dynamics.amplitudes(t, y)[index], (y,), (kick,)
                )[1]
                amounts[c] = (
                    amounts[c] + (slope * dw[c.rows] - dynamics.self_slope(t, y, c) * h) / 2
                )
        return jax.tree.map(
            lambda y, f, g: y + f * h + g, y, dynamics.drift(t, y), dynamics.route(y, amounts)
        )
