"""The engine's inner part: one tile of paths, advanced a block of steps at a time.

Within a tile the path axis is last, so that every operation runs along contiguous paths.
"""

import abc
from functools import partial
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, PyTree, UInt32

from epijax.models._schedules import AbstractSchedule
from epijax.models._structure import Structure
from epijax.solve._brownian import lone_normals, normals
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


def _steps(
    walker: AbstractWalker,
    state: PyTree,
    times: Float[Array, " steps"],
    h: Scalar,
    noise: Float[Array, "steps #width paths"],
    live: Bool[Array, " steps"] | None,
    copied: PyTree[bool] = False,
) -> PyTree:
    """Advance a tile by steps of `h` from each of `times`, skipping those that are not `live`.

    Each path gets its own copy of the walker's arrays that are `copied`.
    """
    own, shared = eqx.partition(walker, copied)
    own = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, noise.shape[-1])), own)

    def one_path(t: Scalar, own: PyTree, state: PyTree, z: Array) -> PyTree:
        dw = jnp.broadcast_to(z.astype(h.dtype) * jnp.sqrt(h), walker.structure.width)
        return eqx.combine(own, shared).step(t, h, state, dw)

    def step(state: PyTree, inputs: tuple) -> tuple[PyTree, None]:
        t, z, live = inputs
        new = jax.vmap(one_path, (None, -1, -1, -1), -1)(t, own, state, z)
        if live is not None:
            new = jax.tree.map(lambda new, old: jnp.where(live, new, old), new, state)
        return new, None

    # Recomputing a step is quicker than writing all its intermediates to memory and back.
    return lax.scan(jax.checkpoint(step, prevent_cse=False), state, (times, noise, live))[0]


@eqx.filter_custom_jvp
def _take_steps(*arguments: Any) -> PyTree:
    return _steps(*arguments)


@_take_steps.def_jvp
def _take_steps_jvp(primals: tuple, tangents: tuple) -> tuple:
    """A shared parameter's derivative is summed over the paths at every step, which is slow.

    With a copy for each path it is summed once a block. But what depends on the parameter is then
    computed path by path, which pays only for single numbers that enter no function of time.
    """
    walker, varied = primals[0], tangents[0]
    parts = jax.tree.leaves(varied, is_leaf=lambda part: isinstance(part, AbstractSchedule))
    pays = not walker.structure.reads_time and all(
        eqx.is_array(part) and part.size == 1 for part in parts if jax.tree.leaves(part)
    )
    copied = jax.tree.map(lambda _, tangent: pays and tangent is not None, walker, varied)
    return eqx.filter_jvp(partial(_steps, copied=copied), primals, tangents)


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
    # Whether the paths are never cut up. Work that is cut up has no need of it in its fingerprint.
    whole: bool = eqx.field(static=True, default=False, compare=False)

    def _numbers(self) -> UInt32[Array, " size"]:
        return self.first + jnp.arange(self.size, dtype=jnp.uint32)

    def _noise(self, steps: UInt32[Array, " steps"]) -> Float[Array, "steps #width size"]:
        structure = self.walker.structure
        if self.whole and sum(channel.size for channel in structure.channels) == 1:
            return lone_normals(self.keys, self._numbers(), steps)
        return normals(self.keys, self._numbers(), steps)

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
        state = _take_steps(
            self.walker,
            carry.state,
            grid.times[k] + (carry.within + offsets).astype(h.dtype) * h,
            h,
            self._noise(carry.step + offsets.astype(jnp.uint32)),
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
