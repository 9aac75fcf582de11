"""A draw from a finite law by inversion (Devroye 1986, section 3.2), from a standard normal z.

The category is k or later if Φ(z) > p₀ + … + p_{k−1}. For z > 0 both sides are taken from the other
end, so that a chance of 10⁻⁹ keeps its digits in either tail, in float32 too.

The draw has no pathwise derivative. That of its *score*, log p less the same without derivatives,
stands in for it (Glynn 1990).
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# erfc x ≈ t exp(−x² + Σ cₖ tᵏ), with t = 1/(1 + x/2) (Press et al. 1992, section 6.2).
_TAIL = (
    -1.26551223, 1.00002368, 0.37409196, 0.09678418, -0.18628806, 0.27886807, -1.13520398, 1.48851587,
    -0.82215223, 0.17087277,
)  # fmt: skip


def upper_tail(z: Array) -> Array:
    """1 − Φ(z), to the seven digits that the normals have. Unlike erfc, it runs in vector lanes."""
    t = 1 / (1 + jnp.abs(z) * 0.125**0.5)
    tail = t / 2 * jnp.exp(functools.reduce(lambda sum, c: sum * t + c, _TAIL[::-1]) - z * z / 2)
    return jnp.where(z < 0, 1 - tail, tail)


def category(z: Array, chances: Sequence[Array]) -> Array:
    """Its number, as a float. It is NaN if the chances are."""
    z, chances = lax.stop_gradient((z, list(chances)))
    tail = upper_tail(jnp.abs(z))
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
