"""Milstein's (1975) scheme without Lévy areas (Kloeden & Platen 1992, section 10.3).

    y ← y + f h + Σ_k g_k ΔW_k + ½ Σ_jk (g_j·∇g_k)(ΔW_j ΔW_k − ρ_jk h)

ρ_jk is the correlation of two noises' motions, and in Stratonovich's reading ρ_jk h is left out. Each
noise's `milstein` gives its part as if all were Itô's and independent. Demographic noise, whose √flux
has no slope at 0, is left out of it. `strong_order` gives that for noises that commute.
"""

from typing import Any

import jax
from jaxtyping import Array, Float

from epijax.models._dynamics import Dynamics
from epijax.models._flows import balance
from epijax.models._state import State, Time
from epijax.models.noise._base import apply_stoichiometry
from epijax.models.noise._cross_terms import cross_terms
from epijax.solve.schemes._base import AbstractFlowSolver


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
        at = dynamics.at(t, y)
        increments = dynamics.increments(t, dw)
        amounts = {effect: effect.amplitude(at) * dw for effect, dw in increments.items()}
        # Noise without a slope, as √flux is at 0, takes Euler's step.
        smooth = {effect: amount for effect, amount in amounts.items() if effect.smooth}
        noise = apply_stoichiometry(smooth, y)
        amounts |= {effect: effect.milstein(at, h, increments[effect], noise) for effect in smooth}
        if dynamics.structure.has_cross_terms:
            ito = not dynamics.structure.stratonovich
            for effect, drift in cross_terms(at, lambda a, b: -ito / 2).items():
                amounts[effect] += drift * h
            for effect in smooth:
                amounts[effect] += effect.own_slope(at, effect.amplitude(at)) * (h / 2)
        drift, noise = balance(at.flows, y), apply_stoichiometry(amounts, y)
        return jax.tree.map(lambda y, f, g: y + f * h + g, y, drift, noise)
