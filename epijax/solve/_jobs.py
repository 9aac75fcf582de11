"""Running one JAX function on many items, over all cores or devices."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from epijax._tracing import is_eager
from epijax.solve._devices import on_cpu, sharded, tuned
from epijax.solve._sharing import distribute, lanes


def batch_size(paths: int, most: int) -> int:
    """How many runs of so many paths to give a core or a device at once."""
    return max(min((1024 if on_cpu() else 2**20) // paths, -(-most // lanes())), 1)


class Job:
    """`function(shared, item)` for each item along the first axis. Make one once, to keep its code."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        def batch(shared: PyTree, items: PyTree) -> PyTree:
            # One item fits a core's cache; an accelerator needs many at once to be busy.
            one = functools.partial(function, shared)
            return lax.map(one, items) if on_cpu() else jax.vmap(one)(items)

        self._batch, self._tuned, self._name = batch, tuned(batch), function.__name__

    def __call__(
        self,
        shared: PyTree,
        items: PyTree,
        size: int = 1,
        advance: Callable[[float], None] = lambda count: None,
    ) -> PyTree:
        """Called directly it takes `size` items at a time, and gives NumPy arrays."""
        count = len(jax.tree.leaves(items)[0])
        if not is_eager((shared, items)):
            return _traced(self._batch, shared, items, count)

        def batch(number: int) -> PyTree:
            rows = np.minimum(np.arange(number * size, (number + 1) * size), count - 1)
            return jax.tree.map(lambda x: x[rows], items)

        parts = []
        for part in distribute(
            lambda number, _: jax.device_get(self._tuned(shared, batch(number))),
            -(-count // size),
            (self._name, shared, items, size),
            lambda: self._tuned(shared, batch(0), shapes_only=True),
        ):
            advance(min(size, count - size * len(parts)))
            parts.append(part)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


@eqx.filter_jit
def _traced(batch: Callable[..., PyTree], shared: PyTree, items: PyTree, count: int) -> PyTree:
    devices = jax.local_devices()[:count]
    rows = jnp.minimum(jnp.arange(count + -count % len(devices)), count - 1)
    found = sharded(batch, devices)(shared, jax.tree.map(lambda x: x[rows], items))
    return jax.tree.map(lambda x: x[:count], found)
