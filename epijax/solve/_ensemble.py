"""The engine's outer part: cutting an ensemble into tiles, running them, and joining the results.

Called directly, tiles run on threads, in legs short enough to show progress and to be interrupted.
Under a JAX transformation they run in a loop that is sharded over the devices.
"""

import collections
import dataclasses
import functools
import math
import operator
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from epijax._errors import InputError
from epijax._progress import progress
from epijax._tracing import is_eager
from epijax.solve import _devices, _sharing
from epijax.solve._brownian import check_key, stream_keys
from epijax.solve._devices import sharded, tuned
from epijax.solve._grid import Grid, Steps
from epijax.solve._loops import repeat, two_levels
from epijax.solve._meshes import callers_mesh, vary_with
from epijax.solve._walk import AbstractWalker, Carry, Keep, Tile, Walked, merge

MAX_PATHS = 1_000_000_000

# On a CPU a tile's state and a block's noise should stay in a core's own cache.
_CPU_TILE_ENTRIES = 8192
_CPU_BLOCK_ENTRIES = 65_536
_LONGEST_BLOCK = 128
_LEG_ENTRIES = 200_000_000  # about a third of a second


class Ensemble(NamedTuple):
    """A run, planned. `tile` is its first tile."""

    tile: Tile
    paths: int
    blocks: int | Int[Array, ""]
    eager: bool
    kept_bytes: int

    @property
    def grid(self) -> Grid:
        return self.tile.grid


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if not least <= count <= most or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return count


def _bytes(shapes: PyTree) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


@eqx.filter_jit
def _footprint(one_path: Tile) -> tuple[int, int]:
    """The bytes that a path takes while it runs, and afterwards. Jitted only to be cached."""
    carry = one_path.start()
    return _bytes(carry), _bytes(one_path.finish(carry)[:2])


def _tile_size(paths: int, entries: int, bytes_per_path: int, eager: bool) -> int:
    lanes = _sharing.lanes() if eager else jax.local_device_count()
    most = max(_devices.tile_memory() // bytes_per_path, 1)
    if _devices.on_cpu():
        # A traced tile may be differentiated, which takes more of the cache.
        most = min(most, max(_CPU_TILE_ENTRIES // (1 if eager else 2) // entries, 64), 1024)
    tiles = -(-paths // most)
    if paths >= 32 * lanes:
        tiles = lanes * -(-tiles // lanes)
    size = -(-paths // tiles)
    # Whole vectors, and few different sizes to compile for.
    unit = max(16, 2 ** (size.bit_length() - 4))
    return size if size < 16 else unit * -(-size // unit)


def _block_length(counts: np.ndarray | None, noise_entries: int) -> int:
    """The length that wastes least on skipped steps and on starting blocks."""
    most = _CPU_BLOCK_ENTRIES // max(noise_entries, 1) if _devices.on_cpu() else 4
    most = min(max(most, 1), _LONGEST_BLOCK)
    if counts is None:
        return min(most, 4)
    lengths, repeats = np.unique(counts, return_counts=True)

    def cost(block: int) -> float:
        skipping = 1.15 if np.any(lengths % block) else 1
        return float(-(-lengths // block) @ repeats) * (block + 0.5) * skipping

    return min(range(1, most + 1), key=cost)


def cut_into_blocks(
    steps: Steps, noise_entries: int, repeated: bool, block: int | None = None
) -> tuple[int, int | Int[Array, ""], bool]:
    """The steps in a block, the blocks in a run, and whether any block holds steps to be skipped.

    A run that is `repeated` by `repeat` may take spare turns.
    """
    grid, counts = steps
    block = block or _block_length(counts, noise_entries)
    if counts is None:
        return block, jnp.sum(-(-grid.counts // block)), True
    blocks = int(np.sum(-(-counts // block)))
    spare = repeated and math.prod(two_levels(blocks, block)) > blocks
    return block, blocks, bool(np.any(counts % block)) or spare


def plan(
    walker: AbstractWalker,
    steps: Steps,
    key: PRNGKeyArray,
    paths: int,
    keep: Keep,
    *,
    pool: bool = False,
    block: int | None = None,
) -> Ensemble:
    check_key(key)
    paths = check_count("paths", paths, MAX_PATHS)
    grid = steps.grid
    keys, eager = _stream_keys(key, walker.structure.pairs), is_eager((walker, grid, key))
    tile = Tile(
        walker,
        grid,
        keys,
        jnp.uint32(0),
        jnp.uint32(paths),
        1,
        1,
        True,
        keep,
        pool or keep == "summary",
    )

    entries = sum(walker.structure.sizes.values())
    held, kept = _footprint(tile)
    size = _tile_size(paths, entries, held + 64 * entries, eager)
    block, blocks, ragged = cut_into_blocks(steps, size * walker.structure.width, not eager, block)
    return Ensemble(
        dataclasses.replace(tile, size=size, block=block, ragged=ragged),
        paths,
        blocks,
        eager,
        kept * paths,
    )


def run(ensemble: Ensemble, label: str = "Simulating") -> Walked:
    needed, memory = ensemble.kept_bytes, _devices.host_memory()
    if needed > 0.8 * memory:
        raise InputError(
            f"Keeping this run would take {needed / 1e9:,.1f} GB, and there is room for "
            f'{0.8 * memory / 1e9:,.1f} GB. Keep only the "summary" or the "final" state, or ask for '
            "fewer paths or output times. `epijax simulate --out` streams any number to disk."
        )
    if not ensemble.eager:
        return _run_traced(ensemble.tile, ensemble.paths, ensemble.blocks)
    kept, pooled, done = None, None, 0
    for part in run_tiles(ensemble, label):
        pooled = part.pooled if pooled is None else merge_now(pooled, part.pooled)
        arrays, count = (part.failed, part.each), len(part.failed)
        if kept is None:
            kept = jax.tree.map(lambda x: _aligned((ensemble.paths, *x.shape[1:]), x.dtype), arrays)
        for whole, piece in zip(jax.tree.leaves(kept), jax.tree.leaves(arrays), strict=True):
            whole[done : done + count] = piece
        done += count
    failed, each = jax.device_put(kept, may_alias=True)
    return Walked(failed, each, pooled or {})


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can adopt on a CPU without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def run_tiles(ensemble: Ensemble, label: str) -> Iterator[Walked]:
    """Each tile's result in turn, with NumPy arrays for its own paths."""
    first, paths, blocks = ensemble.tile, ensemble.paths, int(ensemble.blocks)
    entries = first.size * first.block * sum(first.walker.structure.sizes.values())
    leg = max(_LEG_ENTRIES // max(entries, 256 * first.block), 1)
    starts, stopped = range(0, paths, first.size), threading.Event()
    shown = collections.Counter()

    def work(number: int, draft: _sharing.Draft) -> Walked:
        tile = dataclasses.replace(first, first=np.uint32(starts[number]))
        if blocks <= leg:
            return jax.device_get(_whole(tile, np.int32(blocks)))
        done, carry = draft.load((0, _start(tile)))
        while done < blocks:
            if stopped.is_set():
                raise CancelledError
            turns = min(leg, blocks - done)
            done, carry = done + turns, jax.block_until_ready(_leg(tile, carry, np.int32(turns)))
            draft.save((done, carry))
            advance(done - shown[number])
            shown[number] = done
        return jax.device_get(_finish(tile, carry))

    def like() -> Walked:
        return _finish_unwalked(first, shapes_only=True)

    with progress(label, len(starts) * blocks) as advance:
        try:
            for number, walked in enumerate(_sharing.distribute(work, len(starts), first, like)):
                advance(blocks - shown.pop(number, 0))
                own = operator.itemgetter(slice(paths - starts[number]))
                yield Walked(own(walked.failed), jax.tree.map(own, walked.each), walked.pooled)
        finally:
            stopped.set()


def _advance(tile: Tile, carry: Carry, turns: Int[Array, ""]) -> Carry:
    return lax.fori_loop(jnp.zeros_like(turns), turns, lambda _, carry: tile(carry), carry)


_stream_keys = jax.jit(stream_keys, static_argnums=1)
merge_now = jax.jit(merge)
_start = tuned(Tile.start)
_leg = tuned(_advance, donate=1)
_finish = tuned(Tile.finish)
_finish_unwalked = tuned(lambda tile: tile.finish(tile.start()))
_whole = tuned(lambda tile, turns: tile.finish(_advance(tile, tile.start(), turns)))


@eqx.filter_jit
def _run_traced(first: Tile, paths: int, blocks: int | Int[Array, ""]) -> Walked:
    tiles = -(-paths // first.size)
    devices = jax.local_devices()[: tiles if callers_mesh(first) is None else 1]
    starts = first.size * jnp.arange(len(devices) * -(-tiles // len(devices)), dtype=jnp.uint32)

    def on_one_device(shared: tuple[Tile, Any], starts: Array) -> Walked:
        first, blocks = shared

        def one_tile(pooled: PyTree, start: Array) -> tuple[PyTree, PyTree]:
            tile = eqx.tree_at(lambda tile: tile.first, first, start)
            walked = tile.finish(repeat(tile, tile.start(), blocks, tile.block))
            return merge(pooled, walked.pooled), (walked.failed, walked.each)

        # A tile past the last path has nothing in its moments.
        nothing = _finish_unwalked(eqx.tree_at(lambda tile: tile.first, first, first.paths)).pooled
        nothing = vary_with(first, lax.stop_gradient(nothing))
        pooled, (failed, each) = lax.scan(one_tile, nothing, starts)
        return Walked(failed, each, jax.tree.map(lambda x: x[None], pooled))

    walked = sharded(on_one_device, devices)((first, blocks), starts)
    parts = [jax.tree.map(operator.itemgetter(d), walked.pooled) for d in range(len(devices))]
    failed, each = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:paths], (walked.failed, walked.each)
    )
    return Walked(failed, each, functools.reduce(merge, parts))
