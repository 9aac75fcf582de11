"""The engine's inner part: one tile of paths, advanced a block of steps at a time.

Within a tile the path axis is last, so that every operation runs along contiguous paths.
"""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from epijax.models._structure import Structure
from epijax.solve._brownian import normals
from epijax.solve._grid import Grid
from epijax.solve._summaries import Moments

Keep = Literal["paths", "final", "summary"]
Report = dict[str, Array]
Scalar = Float[Array, ""]


class AbstractWalker(eqx.Module):
    """What one path carries, how it steps, and what it reports. The engine does the rest."""

    @property
    @abc.abstractmethod
    def structure(self) -> Structure: ...

    @abc.abstractmethod
    def start(self, t: Scalar, h: Scalar) -> PyTree: ...

    @abc.abstractmethod
    def step(self, t: Scalar, h: Scalar, state: PyTree, dw: Float[Array, " width"]) -> PyTree: ...

    @abc.abstractmethod
    def report(self, t: Scalar, state: PyTree) -> Report: ...

    @abc.abstractmethod
    def failed(self, state: PyTree) -> Bool[Array, ""]: ...


class Carry(NamedTuple):
    interval: Int32[Array, ""]
    within: Int32[Array, ""]
    step: UInt32[Array, ""]
    state: PyTree
    reports: Report


class Walked(NamedTuple):
    """`each` has the axes (paths, times, ...); `pooled` is over the paths that did not fail."""

    failed: Bool[Array, " paths"]
    each: Report
    pooled: dict[str, Moments]


def merge(a: dict[str, Moments], b: dict[str, Moments]) -> dict[str, Moments]:
    return {name: a[name].merge(b[name]) for name in a}


def take_steps(
    walker: AbstractWalker,
    state: PyTree,
    times: Float[Array, " steps"],
    h: Scalar,
    noise: Float[Array, "steps width paths"],
    live: Bool[Array, " steps"] | None,
) -> PyTree:
    """Advance a tile by steps of `h` from each of `times`, skipping those that are not `live`."""

    def one_path(t: Scalar, state: PyTree, z: Array) -> PyTree:
        return walker.step(t, h, state, z.astype(h.dtype) * jnp.sqrt(h))

    def step(state: PyTree, inputs: tuple) -> tuple[PyTree, None]:
        t, z, live = inputs
        new = jax.vmap(one_path, (None, -1, -1), -1)(t, state, z)
        if live is not None:
            new = jax.tree.map(lambda new, old: jnp.where(live, new, old), new, state)
        return new, None

    # Recomputing a step is quicker than writing all its intermediates to memory and back.
    return lax.scan(jax.checkpoint(step, prevent_cse=False), state, (times, noise, live))[0]


class Tile(eqx.Module):
    """`size` paths, from number `first` on, of which those below `paths` were asked for."""

    walker: AbstractWalker
    grid: Grid
    keys: UInt32[Array, "2 pairs"]
    first: UInt32[Array, ""]
    paths: UInt32[Array, ""]
    size: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    ragged: bool = eqx.field(static=True)  # whether a block may hold steps to be skipped
    keep: Keep = eqx.field(static=True)
    pool: bool = eqx.field(static=True)  # whether to take moments

    def _numbers(self) -> UInt32[Array, " size"]:
        return self.first + jnp.arange(self.size, dtype=jnp.uint32)

    def _report(self, t: Scalar, state: PyTree) -> Report:
        return jax.vmap(self.walker.report, (None, -1), -1)(t, state)

    def start(self) -> Carry:
        t = self.grid.times[0]
        state = jax.tree.map(
            lambda x: jnp.broadcast_to(x[..., None], (*x.shape, self.size)),
            self.walker.start(t, self.grid.lengths[0]),
        )
        first = {} if self.keep == "final" else self._report(t, state)
        rows = len(self.grid.times)
        reports = {name: jnp.broadcast_to(x, (rows, *x.shape)) for name, x in first.items()}
        return Carry(jnp.int32(0), jnp.int32(0), jnp.uint32(0), state, reports)

    def __call__(self, carry: Carry) -> Carry:
        """One block, which ends at an output time or before it."""
        grid, offsets = self.grid, jnp.arange(self.block, dtype=jnp.int32)
        k = jnp.minimum(carry.interval, len(grid.counts) - 1)
        left = jnp.where(carry.interval == k, grid.counts[k] - carry.within, 0)
        h, taken = grid.lengths[k], jnp.minimum(left, self.block)
        state = take_steps(
            self.walker,
            carry.state,
            grid.times[k] + (carry.within + offsets).astype(h.dtype) * h,
            h,
            normals(self.keys, self._numbers(), carry.step + offsets.astype(jnp.uint32)),
            offsets < taken if self.ragged else None,
        )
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
        )

    def finish(self, carry: Carry) -> Walked:
        failed = jax.vmap(self.walker.failed, -1)(carry.state)
        failed = failed | (carry.interval < len(self.grid.counts))
        reports = carry.reports
        if self.keep == "final":
            last = self._report(self.grid.times[-1], carry.state)
            reports = {name: x[None] for name, x in last.items()}
        kept = ~failed & (self._numbers() < self.paths)
        pooled = {name: Moments.of(x, kept) for name, x in reports.items() if self.pool}
        each = {n: jnp.moveaxis(x, -1, 0) for n, x in reports.items() if self.keep != "summary"}
        return Walked(failed, each, pooled)
