"""Cutting a span of time into cells, in each of which some functions of time are smooth.

This is adaptive quadrature with a test of our own added. A cell is halved until Simpson's rule agrees
with the five-point Lobatto rule, and until interval bounds show nothing hidden between those five
points. The times at which schedules change are edges from the start.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from epijax.core._tracing import detach, is_eager
from epijax.core._types import Scalar
from epijax.models._interval_arithmetic import enclose
from epijax.models._schedules import AbstractSchedule, schedules
from epijax.models._state import Time

# Of a tree whose schedules have been resolved, and of the time.
SignalFunction = Callable[[Any, Time], Float[Array, " signals"]]

FIRST_CELLS = 32
_BATCH = 64
_LOBATTO = (1 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1])) / 2
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
# The two rules agree on whatever is odd about the middle, so this measures the cubic term as well.
_CUBIC = np.array([-1, (7 / 3) ** 0.5, 0, -((7 / 3) ** 0.5), 1]) / 20
_GAUSS = (1 + 0.6**0.5 * np.array([-1, 0, 1])) / 2, np.array([5, 8, 5]) / 18
# The next two are shares of a signal's size. Lobatto's error is far below its gap to Simpson.
_GAP = 1e-4
_GAP_ULPS = (
    4000  # which in float32 is the more, and which rounding in a rate's own terms stays below
)
_HIDDEN = 0.05  # bounds are too wide wherever t occurs twice, so some excess must pass
_SHORTEST = 1e-10  # of the span, at which the halving of a jump's cell ends
_LOST = 1e-3  # the share of an integral that may lie in a cell too short to halve
_MOST_NUMBERS = 2**24  # in a mesh's integrals


class Mesh(NamedTuple):
    """Past the first `used`, cells are empty and lie at the end."""

    edges: Float[Array, " cells+1"]
    integrals: Float[Array, "cells signals"]
    used: Int[Array, ""]
    rough: Bool[Array, " signals"]  # which signals are not resolved


def gauss(starts: Array, ends: Array) -> tuple[Float[Array, "*cells 3"], Float[Array, "*cells 3"]]:
    """The nodes and weights of the three-point Gauss rule."""
    shape, widths = (1,) * starts.ndim + (3,), (ends - starts)[..., None]
    nodes, weights = (jnp.asarray(x, starts.dtype).reshape(shape) for x in _GAUSS)
    return starts[..., None] + widths * nodes, widths * weights


def _look(signals: SignalFunction, tree: PyTree, start: Scalar, end: Scalar) -> tuple[Array, Array]:
    """The signals at a cell's five points, and how far their bounds reach beyond those values."""
    leaves, shape = jax.tree.flatten(tree, is_leaf=lambda x: isinstance(x, AbstractSchedule))
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, AbstractSchedule)]

    def function(t: Array, *values: Array) -> Array:
        now = dict(zip(places, values, strict=True))
        return signals(shape.unflatten([now.get(k, x) for k, x in enumerate(leaves)]), t)

    # A change at the very end belongs to the next cell.
    times = start + (end - start) * jnp.asarray(_LOBATTO, start.dtype)
    times = jnp.minimum(times, end - jnp.finfo(end.dtype).eps * abs(end) - 1e-20 * (end - start))
    samples, low, high = enclose(function, [times, *(jax.vmap(leaves[k])(times) for k in places)])
    excess = jnp.fmax(jnp.fmax(high - samples.max(0), samples.min(0) - low), 0)
    # What is not finite is for other checks to report.
    finite = jnp.isfinite(samples)
    return jnp.where(finite, samples, 0), jnp.where(finite.all(0), excess, 0)


class _Queue(NamedTuple):
    """Cells in the order of their making. Those before `head` have been looked at."""

    cells: Float[Array, "room 2"]
    integrals: Float[Array, "room signals"]
    whole: Bool[Array, " room"]  # looked at, and not halved
    head: Int[Array, ""]
    tail: Int[Array, ""]
    settled: Float[Array, " signals"]  # ∫|signal| over the whole cells
    scale: Float[Array, " signals"]  # a low estimate of it over all cells
    rough: Bool[Array, " signals"]


def _advance(look: Callable, span: Scalar, negligible: float, most: int, queue: _Queue) -> _Queue:
    places = queue.head + jnp.arange(_BATCH, dtype=jnp.int32)
    starts, ends = queue.cells[places].T
    live, eps = (places < queue.tail) & (ends > starts), jnp.finfo(span.dtype).eps
    samples, excess = jax.vmap(look)(starts, ends)
    width = jnp.where(live, ends - starts, 0)[:, None]
    mean, even, odd = (
        (samples * jnp.asarray(weights, span.dtype)[None, :, None]).sum(1)
        for weights in (_WEIGHTS, _WEIGHTS - _SIMPSON, _CUBIC)
    )
    scale = jnp.maximum(queue.scale, queue.settled + (width * abs(samples).min(1)).sum(0))
    size, spread = jnp.maximum(abs(samples).max(1), scale[None] / span), jnp.ptp(samples, axis=1)
    rounding = eps * jnp.maximum(abs(starts), abs(ends))[:, None]
    gap = jnp.maximum(abs(even), abs(odd))
    uneven = gap * width > max(_GAP, _GAP_ULPS * eps) * size * width + spread * rounding
    at_stake = width * (spread + excess)
    matters = (
        at_stake > negligible * jnp.minimum(scale, 1)[None] + jnp.finfo(span.dtype).tiny ** 0.5
    )
    unsound = (uneven | (excess > _HIDDEN * size)) & matters
    short = width <= jnp.maximum(4 * rounding, _SHORTEST * span)
    wanted = (unsound & ~short).any(1)
    slots = queue.tail + 2 * (jnp.cumsum(wanted, dtype=jnp.int32) - wanted)
    halved = wanted & (slots + 2 <= most)
    whole = live & ~halved
    lost = short & jnp.isfinite(at_stake) & (at_stake > _LOST * scale[None]) & (excess > spread)
    middles, slots = (starts + ends) / 2, jnp.where(halved, slots, len(queue.cells))
    cells = queue.cells.at[slots].set(jnp.stack([starts, middles], 1), mode="drop")
    return _Queue(
        cells.at[slots + 1].set(jnp.stack([middles, ends], 1), mode="drop"),
        lax.dynamic_update_slice_in_dim(queue.integrals, mean * width, queue.head, 0),
        lax.dynamic_update_slice_in_dim(queue.whole, whole, queue.head, 0),
        jnp.minimum(queue.head + _BATCH, queue.tail),
        queue.tail + 2 * halved.sum(dtype=jnp.int32),
        queue.settled + (whole[:, None] * abs(mean) * width).sum(0),
        scale,
        queue.rough | (whole[:, None] & (lost | (unsound & ~short))).any(0),
    )


@eqx.filter_jit
def _refine(
    signals: SignalFunction, tree: PyTree, start: Scalar, end: Scalar, room: int, negligible: float
) -> Mesh:
    def look(start: Scalar, end: Scalar) -> tuple[Array, Array]:
        return _look(signals, tree, start, end)

    knots = [layer._knots(start) for layer in schedules(tree) if layer.pinned is None]
    even = jnp.linspace(start, end, FIRST_CELLS + 1, dtype=start.dtype)
    edges = jnp.concatenate([even, *(x.astype(start.dtype) for x in knots if x is not None)])
    edges, first = jnp.sort(jnp.clip(edges, start, end)), len(edges) - 1
    count = jax.eval_shape(look, start, end)[1].size
    # Each halving adds two cells to the queue, and one to the mesh.
    size = first + min(room, max(_MOST_NUMBERS // count, 512)) - FIRST_CELLS
    most = 2 * size - first
    cells = jnp.stack([edges[:-1], edges[1:]], 1)
    nothing = jnp.zeros(count, start.dtype)
    queue = _Queue(
        jnp.pad(cells, ((0, most + _BATCH - first), (0, 0)), mode="edge"),
        jnp.zeros((most + _BATCH, count), start.dtype),
        jnp.zeros(most + _BATCH, bool),
        jnp.int32(0),
        jnp.int32(first),
        nothing,
        nothing,
        nothing > 0,
    )
    queue = lax.while_loop(
        lambda queue: queue.head < queue.tail,
        lambda queue: _advance(look, end - start, negligible, most, queue),
        queue,
    )
    starts = jnp.where(queue.whole, queue.cells[:, 0], end)
    order = jnp.argsort(starts)[:size]
    integrals = jnp.where(queue.whole[order, None], queue.integrals[order], 0)
    return Mesh(jnp.append(starts[order], end), integrals, queue.whole.sum(), queue.rough)


def time_mesh(
    signals: SignalFunction,
    tree: PyTree,
    start: Scalar,
    end: Scalar,
    rooms: tuple[int, ...],
    negligible: float = 0.0,
) -> Mesh:
    """The mesh with the first of `rooms`, numbers of cells, that suffices. Traced, the first.

    A cell is left whole if it can hide no more than `negligible` of an integral, or of 1 if less.
    """
    tree, start, end = detach((tree, start, end))
    mesh = _refine(signals, tree, start, end, rooms[0], negligible)
    for room in rooms[1:]:
        if is_eager(mesh) and np.asarray(mesh.rough).any():
            mesh = _refine(signals, tree, start, end, room, negligible)
    return mesh
