"""Standard normals as a pure function of (key, path, step, Brownian motion).

So a path does not depend on how the ensemble is cut up, and reverse mode can draw its noise again
instead of storing it. The bits are Threefry-2x32 with 20 rounds (Salmon et al. 2011), as in JAX,
but written out here so that XLA vectorises it. Box and Muller's transform turns both words of one
hash into two normals.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex64, Float32, PRNGKeyArray, UInt32

from epijax._errors import InputError

Words = UInt32[Array, "*#shape"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LANES = 16
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key0: Words, key1: Words, x0: Words, x1: Words) -> tuple[Words, Words]:
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for lap in range(1, 6):
        for shift in _ROTATIONS[(lap - 1) % 2]:
            x0 = x0 + x1
            x1 = ((x1 << shift) | (x1 >> (32 - shift))) ^ x0
        x0, x1 = x0 + keys[lap % 3], x1 + (keys[(lap + 1) % 3] + np.uint32(lap))
    return x0, x1


def _series(x: Array, terms: range) -> Array:
    """Σ (−x)^k / n_k! over the n_k in `terms`."""
    value = np.float32(1 / math.factorial(terms[-1]))
    for n in terms[-2::-1]:
        value = np.float32(1 / math.factorial(n)) - x * value
    return jnp.asarray(value)


def box_muller(a: Words, b: Words) -> tuple[Float32[Array, "*shape"], Float32[Array, "*shape"]]:
    """Two independent normals, never beyond ±6.66, from two uniform words."""

    def as_float(word: Words) -> Array:
        return lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float32)

    def with_sign(x: Array, word: Words) -> Array:
        flipped = lax.bitcast_convert_type(x, jnp.uint32) ^ (word << 31)
        return lax.bitcast_convert_type(flipped, jnp.float32)

    # Setting a bit of the integer keeps the uniform in (0, 1], whatever the compiler does to the
    # floating-point arithmetic that follows.
    radius = jnp.sqrt(jnp.abs(jnp.log(as_float((a >> 1) | 1) * np.float32(2.0**-31))))
    # An angle within π/4 of the diagonal, where short series are exact to float32. The lowest bit
    # of each word, so far unused, then picks the quadrant.
    angle = as_float(b | 1) * np.float32(math.pi / 4 * 2.0**-31)
    square = angle * angle
    sine, cosine = angle * _series(square, range(1, 10, 2)), _series(square, range(0, 9, 2))
    return with_sign(radius * (cosine + sine), a), with_sign(radius * (cosine - sine), b)


def check_key(key: Any) -> None:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,)
    if not (raw or (typed and key.shape == ())):
        raise InputError("key must be one JAX random key, such as jax.random.key(0).")


def host_generator(key: PRNGKeyArray) -> np.random.Generator:
    """For the few draws that are made outside compiled code."""
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))


def stream_keys(key: PRNGKeyArray, pairs: tuple[int, ...]) -> UInt32[Array, "2 pairs"]:
    """A Threefry key for each pair of Brownian motions."""
    seed, numbers = jax.random.bits(key, (2,), jnp.uint32), jnp.asarray(pairs, jnp.uint32)
    return jnp.stack(threefry(seed[0], seed[1], numbers, jnp.zeros_like(numbers)))


def _apart(stage: Callable[[Array], Array], x: Array, always: Array) -> Array:
    """`stage(x)` as a kernel of its own.

    Left alone, XLA fuses the hash into each of its consumers, computing it many times over. Not
    every supported JAX honours `optimization_barrier` on a CPU; all stop at a loop, and cannot
    tell that this one turns once.
    """
    once = (always, x)
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), stage(c[1])), once)[1]


def normals(
    keys: UInt32[Array, "2 pairs"], paths: UInt32[Array, " paths"], steps: UInt32[Array, " steps"]
) -> Float32[Array, "steps 2*pairs paths"]:
    """The normals of the given paths at the given steps, which must be below 2³² − 1."""

    # A kernel has one output, so two words travel as one complex number.
    def transform(packed: Complex64[Array, "..."]) -> Complex64[Array, "..."]:
        words = (lax.bitcast_convert_type(part, jnp.uint32) for part in (packed.real, packed.imag))
        return lax.complex(*box_muller(*words))

    # The last axis is the one that is vectorised, so with few paths that is the steps'.
    few = len(paths) < _LANES < len(steps)
    order = (2, 1, 0) if few else (0, 1, 2)
    parts = keys[0][None, :, None], keys[1][None, :, None], paths[None, None], steps[:, None, None]
    words = threefry(*(part.transpose(order) for part in parts))
    packed = lax.complex(*(lax.bitcast_convert_type(word, jnp.float32) for word in words))
    pairs = _apart(transform, packed, steps[0] != np.uint32(2**32 - 1)).transpose(order)
    both = jnp.stack([pairs.real, pairs.imag], axis=2)
    return both.reshape(len(steps), 2 * keys.shape[1], len(paths))


def lone_normals(
    keys: UInt32[Array, "2 1"], paths: UInt32[Array, " paths"], steps: UInt32[Array, " steps"]
) -> Float32[Array, "steps 1 paths"]:
    """The normals of a single Brownian motion, at half the cost: two paths share each pair.

    A path's noise then depends on how many paths there are.
    """
    pairs = normals(keys, paths[: (len(paths) + 1) // 2], steps)
    return pairs.reshape(len(steps), 1, -1)[..., : len(paths)]
