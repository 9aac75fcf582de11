"""The engine's outer part: cutting an ensemble into tiles, running them, and joining the results.

Called directly, tiles run on threads, in chunks short enough to show progress and to be interrupted.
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

from epijax.core._checks import check_count
from epijax.core._progress import progress
from epijax.core._tracing import is_eager
from epijax.runtime._devices import in_parallel, on_cpu, sharded
from epijax.runtime._distribute import PartialResult, distribute
from epijax.runtime._memory import require_device_memory, require_memory, tiles_at_once
from epijax.runtime._meshes import callers_mesh, vary_with
from epijax.runtime._xla import jit_with_options
from epijax.solve.engine._choice import is_fused
from epijax.solve.engine._driver import drive, run_tile
from epijax.solve.engine._grid import Grid, PlannedGrid
from epijax.solve.engine._kernel import AbstractPathKernel
from epijax.solve.engine._layout import ACCELERATOR_BLOCK, Layout, cut_into_blocks, tile_size
from epijax.solve.engine._tile import Carry, Keep, Tile, TileResult, merge
from epijax.solve.random._threefry import check_key
from epijax.solve.schemes._compensated_sum import with_rounding, without_rounding

MAX_PATHS = 1_000_000_000

_CHUNK_ENTRIES = 200_000_000  # entries times steps: about a third of a second
_FEWEST_ENTRIES = 256  # that a step counts as, since its loop takes time however small it is
# On an accelerator: the entries between two waits, guessed to take a second, and the fewest and the
# most blocks in them; and the lengths of loop that are compiled.
_ACCELERATOR_CHUNK_ENTRIES, _ACCELERATOR_CHUNKS, _FIXED_TURNS = 2**35, (32, 1024), (1, 8, 64)
_NORMAL_BYTES = 12  # as random bits, as a normal, and once more in passing
_STEP_BYTES = 64  # for each entry of the state, in a step's intermediate results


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


def _bytes(shapes: PyTree) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


@eqx.filter_jit
def _footprint(one_path: Tile) -> tuple[int, int]:
    """The bytes that a path takes while it runs, and afterwards. Jitted only to be cached."""
    carry = one_path.start()
    return _bytes(carry), _bytes(one_path.finish(carry)[:2])


def plan(
    kernel: AbstractPathKernel,
    steps: PlannedGrid,
    key: PRNGKeyArray,
    paths: int,
    keep: Keep,
    *,
    pool: bool = False,
    block: int | None = None,
    long: bool = False,
) -> Ensemble:
    """`block` fixes the steps in a block on XLA. A `long` run has many to each output time."""
    check_key(key)
    paths = check_count("paths", paths, MAX_PATHS)
    eager, entries = is_eager((kernel, steps.grid, key)), kernel.structure.entries
    tile = Tile.of(kernel, steps.grid, key, Layout(1, 1, True), keep)
    tile = dataclasses.replace(tile, paths=np.uint32(paths), pool=pool or keep == "summary")
    held, kept = _footprint(tile)
    fused = is_fused(kernel, not eager)
    normals = 0 if on_cpu() else ACCELERATOR_BLOCK * kernel.draws.width * _NORMAL_BYTES
    size = tile_size(paths, entries, held + _STEP_BYTES * entries + normals, eager, fused)
    layout, blocks = cut_into_blocks(
        steps, size, size * kernel.draws.width, not eager, fused, block, long
    )
    return Ensemble(dataclasses.replace(tile, layout=layout), paths, blocks, eager, kept * paths)


def run(ensemble: Ensemble, label: str = "Simulating") -> TileResult:
    refusal = (
        "Keeping this run",
        'Keep only the "summary" or the "final" state, or ask for fewer paths or output times. '
        "`epijax simulate --out` streams any number to disk.",
    )
    require_memory(ensemble.kept_bytes, *refusal)
    require_device_memory(ensemble.kept_bytes, *refusal)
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
    return TileResult(failed, each, pooled or {})


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can adopt on a CPU without copying it."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _resumed(partial: PartialResult, start: tuple[int, Carry]) -> tuple[int, Carry]:
    try:
        return partial.load(start) or start
    except EOFError:  # format 1 need not hold rounding errors
        return with_rounding(partial.load(without_rounding(start)), start)


def _advanced(tile: Tile, carry: Carry, blocks: int) -> Carry:
    """By at least so many blocks."""
    if on_cpu():
        return _chunk(tile, carry, np.int32(blocks))
    # Loops of fixed length can be queued without waiting. At most a fifth of them is idle.
    fixed = max(n for n in _FIXED_TURNS if n == 1 or 4 * n <= blocks)
    for _ in range(-(-blocks // fixed)):
        carry = _chunk(tile, carry, fixed)
    return carry


def run_tiles(ensemble: Ensemble, label: str) -> Iterator[TileResult]:
    """Each tile's result in turn, with NumPy arrays for its own paths."""
    first, paths, blocks = ensemble.tile, ensemble.paths, int(ensemble.blocks)
    entries = first.layout.size * first.layout.block * first.kernel.structure.entries
    chunk = max(_CHUNK_ENTRIES // max(entries, _FEWEST_ENTRIES * first.layout.block), 1)
    if not on_cpu():
        chunk = int(np.clip(_ACCELERATOR_CHUNK_ENTRIES // entries, *_ACCELERATOR_CHUNKS))
    spread = functools.partial(in_parallel, threads=tiles_at_once())
    starts, stopped = range(0, paths, first.layout.size), threading.Event()
    shown = collections.Counter()

    def work(number: int, partial: PartialResult) -> TileResult:
        tile = dataclasses.replace(first, first=np.uint32(starts[number]))
        if blocks <= chunk and on_cpu():
            return jax.device_get(_whole(tile, np.int32(blocks)))
        done, carry = _resumed(partial, (0, _start(tile)))
        while done < blocks:
            if stopped.is_set():
                raise CancelledError
            turns = min(chunk, blocks - done)
            done, carry = done + turns, jax.block_until_ready(_advanced(tile, carry, turns))
            partial.save((done, carry))
            advance(done - shown[number])
            shown[number] = done
        return jax.device_get(_finish(tile, carry))

    def like() -> TileResult:
        return _finish_unwalked(first, shapes_only=True)

    with progress(label, len(starts) * blocks) as advance:
        try:
            for number, result in enumerate(
                distribute(work, len(starts), first, like, first.layout, spread)
            ):
                advance(blocks - shown.pop(number, 0))
                own = operator.itemgetter(slice(paths - starts[number]))
                yield TileResult(own(result.failed), jax.tree.map(own, result.each), result.pooled)
        finally:
            stopped.set()


merge_now = jax.jit(merge)
_start = jit_with_options(Tile.start)
_chunk = jit_with_options(drive, donate=1)
_finish = jit_with_options(Tile.finish)
_finish_unwalked = jit_with_options(lambda tile: tile.finish(tile.start()))
_whole = jit_with_options(run_tile)


@eqx.filter_jit
def _run_traced(first: Tile, paths: int, blocks: int | Int[Array, ""]) -> TileResult:
    tiles = -(-paths // first.layout.size)
    devices = jax.local_devices()[: tiles if callers_mesh(first) is None else 1]
    starts = first.layout.size * jnp.arange(
        len(devices) * -(-tiles // len(devices)), dtype=jnp.uint32
    )

    def on_one_device(shared: tuple[Tile, Any], starts: Array) -> TileResult:
        first, blocks = shared

        def one_tile(pooled: PyTree, start: Array) -> tuple[PyTree, PyTree]:
            tile = eqx.tree_at(lambda tile: tile.first, first, start)
            result = run_tile(tile, blocks)
            return merge(pooled, result.pooled), (result.failed, result.each)

        # A tile past the last path has nothing in its moments.
        nothing = _finish_unwalked(eqx.tree_at(lambda tile: tile.first, first, first.paths)).pooled
        nothing = vary_with(first, lax.stop_gradient(nothing))
        pooled, (failed, each) = lax.scan(one_tile, nothing, starts)
        return TileResult(failed, each, jax.tree.map(lambda x: x[None], pooled))

    result = sharded(on_one_device, devices)((first, blocks), starts)
    parts = [jax.tree.map(operator.itemgetter(d), result.pooled) for d in range(len(devices))]
    failed, each = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:paths], (result.failed, result.each)
    )
    return TileResult(failed, each, functools.reduce(merge, parts))
