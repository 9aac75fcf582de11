"""Uniform numbers for draws whose number is not known beforehand, as in rejection sampling.

    seed = Threefry(key; path, step),    two words = Threefry(seed; the draw's number, the attempt)

So they too are a pure function of key, path and step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, PyTree, UInt32

from epijax.solve.random._threefry import Words, threefry

Uniform = Float64[Array, "*shape"]


class Stream(NamedTuple):
    """Where a path is. It carries this within a block of steps, at whose start the engine sets it."""

    key0: Words
    key1: Words
    path: Words
    step: Words

    @staticmethod
    def unset() -> "Stream":
        return Stream(*[jnp.zeros((), jnp.uint32)] * 4)

    def next(self) -> "Stream":
        return self._replace(step=self.step + np.uint32(1))


def with_streams(
    state: PyTree, key: UInt32[Array, " 2"], paths: UInt32[Array, " paths"], step: Words
) -> PyTree:
    """The state of a tile, in which each path's `Stream` is set."""
    stream = Stream(*jnp.broadcast_arrays(key[0], key[1], paths, step))

    def is_stream(x: Any) -> bool:
        return isinstance(x, Stream)

    return jax.tree.map(lambda x: stream if is_stream(x) else x, state, is_leaf=is_stream)


class Source(NamedTuple):
    """The random numbers of one draw for each of `numbers`."""

    seed: tuple[Words, Words]
    numbers: Words

    def uniforms(self, attempt: Any) -> tuple[Uniform, Uniform]:
        """Two, each the middle of one of 2³² cells of (0, 1)."""
        words = threefry(*self.seed, self.numbers, jnp.asarray(attempt, jnp.uint32))
        # Not every processor converts unsigned numbers in vectors.
        u, v = (lax.bitcast_convert_type(x, jnp.int32).astype(jnp.float64) for x in words)
        return (u + 0.5) * 2.0**-32 + 0.5, (v + 0.5) * 2.0**-32 + 0.5

    def uniform(self, attempt: Any) -> Uniform:
        """One, with all the digits of a float."""
        u, v = self.uniforms(attempt)
        return u + (v - 0.5) * 2.0**-32


class Sources:
    """Deals out the draws of one step, in the order in which they are asked for."""

    def __init__(self, stream: Stream) -> None:
        self._seed, self._dealt = threefry(*stream), 0

    def __call__(self, *shape: int) -> Source:
        first, self._dealt = self._dealt, self._dealt + int(np.prod(shape))
        return Source(
            self._seed, jnp.asarray(np.arange(first, self._dealt, dtype=np.uint32).reshape(shape))
        )
