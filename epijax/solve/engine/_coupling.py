"""One path of the noise, taken in whole steps and in shorter ones, and the extrapolation to step 0.

A mean m(h) at the step h has an error of order h² with noise on compartments, so its limit is
(Talay & Tubaro 1990)

    (4 m(h/2) − m(h)) / 3.

With noise on flows it has terms in both h and h², which a third level removes:

    (8 m(h/4) − 6 m(h/2) + m(h)) / 3.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.models._structure import Structure
from epijax.runtime._xla import for_xla_on_a_cpu
from epijax.solve.schemes._environment import Drawn, Draws, draw, step_draws

T = TypeVar("T")

_NEXT_PART = 2**30  # added to the numbers of the Brownian motions of each further part of a step
# By the number of levels, coarsest first: the weights that extrapolate, and those that give the
# term in h² which that removes from a run at h/2.
_LIMIT = {2: (-1 / 3, 4 / 3), 3: (1 / 3, -2, 8 / 3)}
_SECOND_ORDER = {2: (-1 / 3, 1 / 3), 3: (2 / 3, -2, 4 / 3)}


def level_parts(structure: Structure) -> tuple[int, ...]:
    """Into how many each level cuts a step."""
    return (1, 2, 4) if structure.weak_order < 2 else (1, 2)


def coupled_draws(structure: Structure) -> Draws:
    """The model's own, for each part of the finest level."""
    one, parts = step_draws(structure), level_parts(structure)[-1]
    pairs = tuple(pair + part * _NEXT_PART for part in range(parts) for pair in one.pairs)
    return Draws(pairs, parts * one.width)


def coupled_increments(
    dynamics: Dynamics, t: Scalar, h: Scalar, y: State, dw: Float[Array, " width"]
) -> list[list[Drawn]]:
    """For each level, coarsest first, the noise of its parts. `y` is the finest level's state."""
    count = level_parts(dynamics.structure)[-1]
    levels = [draw(dynamics, t, h / count, y, jnp.split(dw / math.sqrt(count), count))]
    while len(finer := levels[0]) > 1:
        levels.insert(0, [a.then(b) for a, b in zip(finer[::2], finer[1::2], strict=True)])
    return levels


def through_parts(
    structure: Structure,
    substep: Callable[[Scalar, Scalar, T, Drawn], T],
    t: Scalar,
    h: Scalar,
    carry: T,
    increments: list[Drawn],
) -> T:
    """`carry` after the parts of one level's step `h` from `t`."""
    h = h / len(increments)
    if structure.weak_order < 2 and increments[1:] and for_xla_on_a_cpu():
        # Seven such steps written out would compile slowly.
        numbers = jnp.arange(len(increments), dtype=h.dtype)
        stacked = jax.tree.map(lambda *x: jnp.stack(x), *increments)
        return jax.lax.scan(
            lambda carry, x: (substep(t + x[0] * h, h, carry, x[1]), None),
            carry,
            (numbers, stacked),
        )[0]
    for number, drawn in enumerate(increments):
        carry = substep(t + number * h, h, carry, drawn)
    return carry


def extrapolated(by_level: Any) -> Any:
    """The limit at step 0. The levels are along the last axis."""
    return sum(w * by_level[..., k] for k, w in enumerate(_LIMIT[by_level.shape[-1]]))


def second_order_term(by_level: Any) -> Any:
    return sum(w * by_level[..., k] for k, w in enumerate(_SECOND_ORDER[by_level.shape[-1]]))
