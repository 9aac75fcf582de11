"""How paths are cut into tiles, and steps into blocks. Neither changes a path."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from epijax.runtime._devices import on_cpu
from epijax.runtime._distribute import resumes_format_1, worker_count
from epijax.runtime._memory import tile_memory
from epijax.solve.engine._grid import PlannedGrid
from epijax.solve.engine._loops import two_levels

# On a CPU a tile's state and a block's noise should stay in a core's own cache.
_CPU_TILE_ENTRIES, _CPU_BLOCK_ENTRIES = 8192, 65_536
_NARROWEST, _WIDEST = 64, 1024  # paths in a CPU's tile, that pay for its loop and that fill a cache
# The fused kernel keeps to the cache by itself, so its tiles need only make Python's part small.
_FUSED_TILE_BYTES, _WIDEST_FUSED = 2**22, 4096
# Its steps in a block: enough that starting one costs nothing, with many paths and with few; and as
# many as reverse mode can keep a chunk's states for within the cache.
_FUSED_BLOCK, _FEW_PATHS_BLOCK, _REVERSED_BLOCK = 256, 2048, 64
_VECTOR = 16  # lanes of the widest vector of float32
_LONGEST_BLOCK = 128  # steps, past which starting a block costs nothing
_SHORT_BLOCK = 4  # steps, where the counts are unknown
# On an accelerator a block is unrolled, so a longer one would take too long to compile. Starting one
# there means a pass over memory, which is guessed to cost as much as a few steps.
ACCELERATOR_BLOCK, _ACCELERATOR_BLOCK_COST = 16, 4
_BLOCK_COST, _SKIPPING_COST = 0.5, 1.15  # in steps, and as a factor on each, as measured


class Layout(NamedTuple):
    size: int  # paths in a tile
    block: int  # steps in a block
    ragged: bool  # whether a block may hold steps to be skipped
    fused: bool = False  # whether the fused kernel takes the steps, and not XLA

    @property
    def held_steps(self) -> int:
        """How many states reverse mode keeps for each block."""
        return 1 if self.fused else self.block


def tile_size(
    paths: int, entries: int, bytes_per_path: int, eager: bool, fused: bool = False
) -> int:
    lanes = worker_count() if eager else jax.local_device_count()
    most = max(tile_memory() // bytes_per_path, 1)
    if on_cpu():
        # A traced tile may be differentiated, which takes more of the cache.
        most = min(
            most, max(_CPU_TILE_ENTRIES // (1 if eager else 2) // entries, _NARROWEST), _WIDEST
        )
    if fused and eager and not resumes_format_1():
        most = max(
            most, min(min(_FUSED_TILE_BYTES, tile_memory()) // bytes_per_path, _WIDEST_FUSED)
        )
    tiles = -(-paths // most)
    if paths >= 2 * _VECTOR * lanes:
        tiles = lanes * -(-tiles // lanes)
    size = -(-paths // tiles)
    # Whole vectors, and few different sizes to compile for.
    unit = max(_VECTOR, 2 ** (size.bit_length() - 4))
    return size if size < _VECTOR else unit * -(-size // unit)


def _block_length(counts: np.ndarray | None, noise_entries: int) -> int:
    """The length that wastes least on skipped steps and on starting blocks."""
    most = _CPU_BLOCK_ENTRIES // max(noise_entries, 1) if on_cpu() else ACCELERATOR_BLOCK
    most = min(max(most, 1), _LONGEST_BLOCK)
    if counts is None:
        return min(most, _SHORT_BLOCK) if on_cpu() else most // 2
    lengths, repeats = np.unique(counts, return_counts=True)

    def cost(block: int) -> float:
        skipping = _SKIPPING_COST if np.any(lengths % block) else 1
        each = (block + _BLOCK_COST) * skipping if on_cpu() else block + _ACCELERATOR_BLOCK_COST
        return float(-(-lengths // block) @ repeats) * each

    return min(range(1, most + 1), key=cost)


def _fused_block_length(counts: np.ndarray | None, size: int, repeated: bool) -> int:
    """It skips steps for nothing. Powers of 2 leave few shapes to compile for."""
    if counts is None:
        return _VECTOR
    most = _REVERSED_BLOCK if repeated else _FUSED_BLOCK if size >= _VECTOR else _FEW_PATHS_BLOCK
    return min(1 << (int(counts.max()) - 1).bit_length(), most)


def cut_into_blocks(
    steps: PlannedGrid,
    size: int,
    noise_entries: int,
    repeated: bool,
    fused: bool,
    block: int | None = None,
    long: bool = False,
) -> tuple[Layout, int | Int[Array, ""]]:
    """The layout of a tile of `size` paths, and the blocks in its run.

    A run that is `repeated` by `repeat` may take spare turns.
    """
    (grid, counts), free = steps, fused and not resumes_format_1()
    known = np.array([_FUSED_BLOCK]) if long and counts is None else counts
    block = _fused_block_length(known, size, repeated) if free else block
    layout = Layout(size, block or _block_length(counts, noise_entries), True, fused)
    if counts is None:
        return layout, jnp.sum(-(-grid.counts // layout.block))
    blocks = int(np.sum(-(-counts // layout.block)))
    spare = not on_cpu() or (repeated and math.prod(two_levels(blocks, layout.block)) > blocks)
    return layout._replace(ragged=free or spare or bool(np.any(counts % layout.block))), blocks
