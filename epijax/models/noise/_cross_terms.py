"""The terms by which one noise acts through another that shares or is correlated with its motion.

For noises a and b whose motions have the correlation ρ, the term is

    T_ab = ρ ∇g_b · v_a g_a,

along v_b. Stratonovich's reading adds the drift ½ Σ T_ab to Itô's (Kloeden & Platen 1992, section 4.9).
A step that applies b after a adds T_ab h, which the equation does not have. So each step takes a
weighted sum of them. Demographic noise is always Itô's, and is in none.
"""

from collections.abc import Callable

import jax.numpy as jnp

from epijax.core._types import Vector
from epijax.models._state import State
from epijax.models.noise._base import AbstractEffect, Coefficients, apply_stoichiometry
from epijax.models.noise._motions import correlation_of, correlations


def cross_terms(
    at: Coefficients, weight: Callable[[int, int], float]
) -> dict[AbstractEffect, Vector]:
    """Σ_a weight(a, b) T_ab for each b that has any. The noises are numbered in their order."""
    structure, dtype = at.dynamics.structure, next(iter(at.y.values())).dtype
    channels = [channel for channel in structure.channels if channel.effect.smooth]
    stated = correlations(at.model, at.t) if structure.correlated else {}

    def linked(a: AbstractEffect, b: AbstractEffect) -> bool:
        pair = a.driven_by, b.driven_by
        shared = pair[0] == pair[1] or pair in stated or pair[::-1] in stated
        return a == b or (None not in pair and shared)

    found = {}
    for k, (b, driver) in enumerate(channels):
        amounts = {
            a: weight(j, k)
            * correlation_of(stated, a.driven_by or "", b.driven_by or "", dtype)
            * a.amplitude(at)
            for j, (a, _) in enumerate(channels)
            if linked(a, b) and weight(j, k)
        }
        if not amounts:
            continue
        moved = {end: at.y[end] for a in amounts for end in a.edge.ends}

        def direction(mask: Vector, amounts: dict = amounts, moved: State = moved) -> State:
            return apply_stoichiometry({a: mask * x for a, x in amounts.items()}, moved)

        single = driver.size == 1
        found[b] = (
            b.slope(at, direction(jnp.ones(1, dtype)))
            if single
            else b.slope_by_group(at, direction)
        )
    return found


def splitting_correction(at: Coefficients) -> dict[AbstractEffect, Vector]:
    """The drift that makes Itô steps of the noises, one after another, follow the stated equation."""
    half = at.dynamics.structure.stratonovich / 2
    return cross_terms(at, lambda a, b: half - (a < b))
