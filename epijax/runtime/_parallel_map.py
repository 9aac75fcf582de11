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

from epijax.core._progress import Advance
from epijax.core._tracing import is_eager
from epijax.runtime._devices import in_parallel, on_cpu, sharded
from epijax.runtime._distribute import PartialResult, distribute, worker_count
from epijax.runtime._xla import jit_quickly
from epijax.runtime.checkpoint._schema import Inputs

_CPU_BATCH, _ACCELERATOR_BATCH = 1024, 2**20  # paths, that fit a core's cache and that fill a card


def batch_size(paths: int, most: int) -> int:
    """How many runs of so many paths to give a core or a device at once."""
    room = _CPU_BATCH if on_cpu() else _ACCELERATOR_BATCH
    return max(min(room // paths, -(-most // worker_count())), 1)


def batch_limit(count: int, most: int) -> int:
    """For calls with any number of items, of which this one has `count`.

    A CPU's batches are short, and one size serves all. An accelerator's would be mostly padding, so
    it gets 2, 8, 32 and so on: few sizes, since each is compiled for.
    """
    return most if on_cpu() else min(2 << (max(count, 2) - 1).bit_length() // 2 * 2, most)


def in_batches(
    function: Callable[[PyTree], PyTree],
    like: Callable[[PyTree], PyTree],
    items: PyTree,
    size: int,
    inputs: Inputs,
    advance: Advance,
    spread: Callable = in_parallel,
) -> PyTree:
    """`function` of `size` items at a time, joined in NumPy. `like` gives a result's shapes."""
    count, parts = len(jax.tree.leaves(items)[0]), []

    def batch(number: int) -> PyTree:
        rows = np.minimum(np.arange(number * size, (number + 1) * size), count - 1)
        return jax.tree.map(lambda x: x[rows], items)

    def task(number: int, _: PartialResult) -> PyTree:
        return jax.device_get(function(batch(number)))

    for part in distribute(task, -(-count // size), inputs, lambda: like(batch(0)), size, spread):
        advance(min(size, count - size * len(parts)))
        parts.append(part)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


class ParallelMap:
    """`function(shared, item)` for each item along the first axis. Make one once, to keep its code.

    A checkpoint knows its results by `tag`.
    """

    def __init__(
        self, tag: str, function: Callable[[Any, Any], Any], jit: Callable = jit_quickly
    ) -> None:
        def batch(shared: PyTree, items: PyTree) -> PyTree:
            # One item fits a core's cache; an accelerator needs many at once to be busy.
            one = functools.partial(function, shared)
            return lax.map(one, items) if on_cpu() else jax.vmap(one)(items)

        self._batch, self._compiled, self._tag = batch, jit(batch), tag

    def __call__(
        self, shared: PyTree, items: PyTree, size: int = 1, advance: Advance = lambda count: None
    ) -> PyTree:
        """Called directly it takes `size` items at a time, and gives NumPy arrays."""
        if not is_eager((shared, items)):
            return _traced(self._batch, shared, items, len(jax.tree.leaves(items)[0]))
        run = functools.partial(self._compiled, shared)
        inputs = Inputs(self._tag, shared=shared, items=items, size=size)
        return in_batches(
            run, functools.partial(run, shapes_only=True), items, size, inputs, advance
        )


@eqx.filter_jit
def _traced(batch: Callable[..., PyTree], shared: PyTree, items: PyTree, count: int) -> PyTree:
    devices = jax.local_devices()[:count]
    rows = jnp.minimum(jnp.arange(count + -count % len(devices)), count - 1)
    found = sharded(batch, devices)(shared, jax.tree.map(lambda x: x[rows], items))
    return jax.tree.map(lambda x: x[:count], found)
