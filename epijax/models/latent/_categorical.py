"""A draw from a finite law by inversion (Devroye 1986, section 3.2), from a standard normal z.

The category is k or later if Φ(z) > p₀ + … + p_{k−1}. For z > 0 both sides are taken from the other
end, so that a chance of 10⁻⁹ keeps its digits in either tail, in float32 too.

The draw has no pathwise derivative. That of its *score*, log p less the same without derivatives,
stands in for it (Glynn 1990).
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def category(z: Array, chances: Sequence[Array]) -> Array:
    """Its number, as a float. It is NaN if the chances are."""
    z, chances = lax.stop_gradient((z, list(chances)))
    tail = lax.erfc(jnp.abs(z) * 0.5**0.5) / 2
    before = list(itertools.accumulate(chances))
    onwards = list(itertools.accumulate(chances[::-1]))[::-1]
    passed = [
        jnp.where(z < 0, tail > below, tail < above).astype(z.dtype)
        for below, above in zip(before, onwards[1:], strict=False)
    ]
    return sum(passed, 0 * before[-1] * z)


def choose(index: Array, options: Sequence[Array] | Array) -> Array:
    """`options[index]`, by selection, which runs in vector lanes where a look-up would not."""
    return sum((jnp.where(index == k, x, 0) for k, x in enumerate(options)), 0 * index)


def only_derivative(x: Array) -> Array:
    return x - lax.stop_gradient(x)


def score_of(chance: Array) -> Array:
    return only_derivative(jnp.log(jnp.where(chance > 0, chance, 1)))
