"""Systematic resampling (Kitagawa 1996).

With eᵢ = n wᵢ/Σw and one uniform u, the particles up to i have ⌊e₁ + … + eᵢ + u⌋ children. In
float32 that sum loses its fraction long before 10⁷ particles, so there it is taken in integers, in
a way of our own.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree, UInt32

from epijax.core._types import Scalar

Weights = Float[Array, " particles"]

_GOLDEN = np.uint32(2654435769)  # 2³²/φ, whose multiples are spread most evenly


def _fixed_point(fraction: Array) -> UInt32[Array, "..."]:
    return (jnp.clip(fraction, 0, 1 - 2.0**-24) * 2.0**32).astype(jnp.uint32)


def _children_in_integers(weights: Weights, offset: Scalar) -> Int32[Array, " particles"]:
    count = len(weights)
    expected = weights * (count / weights.sum())
    whole, start = jnp.floor(expected), _fixed_point(offset)
    fractions = _fixed_point(expected - whole)
    # The sum of the fractions wraps round exactly where it passes a whole number.
    wrapped = jnp.cumsum(fractions, dtype=jnp.uint32) + start < fractions
    children = jnp.cumsum(whole.astype(jnp.int32) + wrapped, dtype=jnp.int32)
    # Rounding in Σw can leave a few too many or too few, which are made up at random places.
    total, place = children[-1], (((start >> 9) * _GOLDEN) >> 9).astype(weights.dtype) / 2**23
    lacking = children.astype(weights.dtype) * ((count - total).astype(weights.dtype) / total)
    mended = children + jnp.floor(lacking + place).astype(jnp.int32)
    return jnp.where(children == total, count, mended)


def systematic(weights: Weights, offset: Scalar) -> Int32[Array, " particles"]:
    """Each new particle's ancestor, in linear time. `offset` is uniform on [0, 1)."""
    weights = jnp.asarray(weights)
    count = len(weights)
    # How many children the particles up to each one have. The next one's children start there.
    if weights.dtype == jnp.float64:
        running = jnp.cumsum(weights)
        children = jnp.floor(running * (count / running[-1]) + offset).astype(jnp.int32)
    else:
        children = _children_in_integers(weights, jnp.asarray(offset, weights.dtype))
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[children[:-1]].add(1, mode="drop"))


def spaced(size: int, count: int, offset: Scalar) -> Int32[Array, " size"]:
    """`size` of `count` particles, evenly spread, each as likely as any other."""
    parts = max(size, 1)
    whole, rest = (x.astype(np.int32) for x in np.divmod(np.arange(size) * count, parts))
    shift = jnp.minimum((offset * count).astype(jnp.int32), count - 1)
    return (shift + rest) // parts + whole


def take_ancestors(tree: PyTree, ancestors: Int32[Array, " particles"]) -> PyTree:
    return jax.tree.map(lambda x: x.at[..., ancestors].get(mode="promise_in_bounds"), tree)
