"""The engine's inner part: one tile of paths, advanced a block of steps at a time.

Within a tile the path axis is last, so that every operation runs along contiguous paths.
"""

import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree, UInt32

from epijax.core._types import Scalar
from epijax.models._state import SCORE, State
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.engine._grid import Grid
from epijax.solve.engine._kernel import AbstractPathKernel, Report, first_state
from epijax.solve.engine._layout import Layout
from epijax.solve.engine._xla_steps import xla_steps
from epijax.solve.fused._steps import fused_steps
from epijax.solve.random._normals import NoiseBlock
from epijax.solve.random._stream import with_streams
from epijax.solve.random._threefry import stream_keys
from epijax.solve.statistics._moments import Moments

Keep = Literal["paths", "final", "summary"]

# The number of the step whose normals start the random parameters. No run reaches it.
_FIRST_VALUES: Any = np.uint32(2**32 - 2)


class Carry(NamedTuple):
    interval: Int32[Array, ""]
    within: Int32[Array, ""]
    step: UInt32[Array, ""]
    state: PyTree
    reports: Report
    shared: PyTree = None  # what paths that interact have in common


class TileResult(NamedTuple):
    """`each` has the axes (paths, times, ...); `pooled` is over the paths that did not fail."""

    failed: Bool[Array, " paths"]
    each: Report
    pooled: dict[str, Moments]


def merge(a: dict[str, Moments], b: dict[str, Moments]) -> dict[str, Moments]:
    return {name: a[name].merge(b[name]) for name in a}


@stored_as("tile", "kernel grid keys paths keep pool")
class Tile(eqx.Module):
    """Paths from number `first` on, of which those below `paths` were asked for."""

    kernel: AbstractPathKernel
    grid: Grid
    keys: UInt32[Array, "2 pairs"]
    first: UInt32[Array, ""]
    paths: UInt32[Array, ""]
    layout: Layout = eqx.field(static=True)
    keep: Keep = eqx.field(static=True)
    pool: bool = eqx.field(static=True, default=False)  # whether to take moments
    # With one Brownian motion, two paths may share each pair of normals, if they are never cut up.
    share_normal_pairs: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        kernel: AbstractPathKernel, grid: Grid, key: PRNGKeyArray, layout: Layout, keep: Keep
    ) -> "Tile":
        """The first paths, all of which are wanted."""
        keys = stream_keys(key, kernel.draws.pairs)
        return Tile(kernel, grid, keys, np.uint32(0), np.uint32(layout.size), layout, keep)  # pyright: ignore[reportArgumentType]

    def _numbers(self) -> UInt32[Array, " size"]:
        return self.first + jnp.arange(self.layout.size, dtype=jnp.uint32)

    def _report(self, t: Scalar, state: PyTree) -> Report:
        return jax.vmap(self.kernel.report, (None, -1), -1)(t, state)

    def start(self, own: State | None = None) -> Carry:
        """From the kernel's initial state, or each path from its `own`."""
        t, h, size = self.grid.times[0], self.grid.lengths[0], self.layout.size
        own = self.kernel.own_starts(self._numbers()) if own is None else own
        y, axis = (self.kernel.initial, None) if own is None else (own, -1)
        z = jnp.zeros((0, size))
        if self.kernel.structure.latents or self.kernel.structure.whole:
            z = NoiseBlock(self.keys, self.first, _FIRST_VALUES, size, 1, "threefry").normals()[0]
        start = functools.partial(first_state, self.kernel, t, h)
        state = jax.vmap(start, (axis, -1), -1)(y, z)
        first = {} if self.keep == "final" else self._report(t, state)
        rows = len(self.grid.times)
        reports = {name: jnp.broadcast_to(x, (rows, *x.shape)) for name, x in first.items()}
        return Carry(jnp.int32(0), jnp.int32(0), jnp.uint32(0), state, reports)

    def advance(self, carry: Carry) -> Carry:
        """One block, which ends at an output time or before it."""
        grid, offsets = self.grid, jnp.arange(self.layout.block, dtype=jnp.int32)
        k = jnp.minimum(carry.interval, len(grid.counts) - 1)
        left = jnp.where(carry.interval == k, grid.counts[k] - carry.within, 0)
        h, taken = grid.lengths[k], jnp.minimum(left, self.layout.block)
        times = grid.times[k] + (carry.within + offsets).astype(h.dtype) * h
        steps = functools.partial(xla_steps, self.layout.ragged or self.layout.fused)
        steps = functools.partial(fused_steps, steps) if self.layout.fused else steps
        drawn = *self.layout[:2], self.kernel.stepper.generator, self.share_normal_pairs
        state, keys = carry.state, self.keys
        if self.kernel.structure.whole:
            state, keys = (
                with_streams(state, keys[:, -1], self._numbers(), carry.step),
                keys[:, :-1],
            )
        noise = NoiseBlock(keys, self.first, carry.step, *drawn)
        state = steps(self.kernel, state, times, h, noise, taken)
        # Each block of an interval writes the same row, and the last one's stays.
        report = self._report(grid.times[k + 1], state) if carry.reports else {}
        reports = {
            name: lax.dynamic_update_index_in_dim(rows, report[name], k + 1, 0)
            for name, rows in carry.reports.items()
        }
        done = taken == left
        return Carry(
            jnp.where(done, k + 1, k),
            jnp.where(done, 0, carry.within + taken),
            carry.step + taken.astype(jnp.uint32),
            state,
            reports,
            carry.shared,
        )

    def finish(self, carry: Carry) -> TileResult:
        failed = jax.vmap(self.kernel.failed, -1)(carry.state)
        failed = failed | (carry.interval < len(self.grid.counts))
        reports = carry.reports
        if self.keep == "final":
            last = self._report(self.grid.times[-1], carry.state)
            reports = {name: x[None] for name, x in last.items()}
        kept = ~failed & (self._numbers() < self.paths)
        pooled = {
            name: Moments.of(x, kept, reports.get(SCORE))
            for name, x in reports.items()
            if self.pool
        }
        each = {n: jnp.moveaxis(x, -1, 0) for n, x in reports.items() if self.keep != "summary"}
        return TileResult(failed, each, pooled)
