"""The Kalman filter's pass through a series: `_predict.py` at each step, and `_update.py` at each cell."""

import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from epijax.core._errors import InputError
from epijax.core._types import Flat, Mask, Scalar, Square
from epijax.inference.kalman._layout import Layout, floor, in_units, units
from epijax.inference.kalman._predict import Linearisation, Moments, first_moments, predict
from epijax.inference.kalman._update import Cell, Site, update
from epijax.inference.observations._alignment import AlignedObservation, AlignedSeries
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._structure import Structure
from epijax.runtime._accelerators import full_precision
from epijax.runtime._memory import require_memory
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.engine._grid import Grid, PlannedGrid

MAX_ENTRIES = 400
_COPIES = 4  # of a covariance, for each step that is recorded or reversed


class Law(NamedTuple):
    """On each entry's own scale, the state is normal about `centre`."""

    centre: Flat  # as a value of the entry: its median
    covariance: Square

    @staticmethod
    def of(moments: Moments, plain: Mask) -> "Law":
        scale = units(moments.mean, plain)
        covariance = in_units(moments.covariance, scale, scale)
        return Law(
            moments.mean * jnp.exp(-jnp.where(plain, 0, jnp.diag(covariance)) / 2), covariance
        )


class Step(NamedTuple):
    centre: Flat  # at its start
    linear: Linearisation  # on the entries' own scales


class Row(NamedTuple):
    """At one time of the series."""

    conditional: Scalar
    filtered: Law  # before any total begins again
    sites: Site  # of each cell in turn
    kept: Mask  # the entries that do not begin again
    spread: Scalar  # the largest variance in the logarithm of an infected entry, before the data


class Pass(NamedTuple):
    """`steps` and `ends` are by block, and the first of `ends` is for time 0."""

    plain: Mask
    steps: Step
    ends: Row


def why_not_kalman(structure: Structure) -> str | None:
    if structure.has_events:
        return "switches and jumps are far from normal"
    if structure.entries > MAX_ENTRIES:
        return f"it takes at most {MAX_ENTRIES} compartments over all groups"
    return None


@stored_as("kalman filter", "grid starts lengths rows blocks last cells solver structure")
class Kalman(eqx.Module):
    """Steps come in blocks of one length, each within an interval between times of the series."""

    grid: Grid
    starts: Float[Array, "blocks steps"]
    lengths: Float[Array, " blocks"]
    rows: Int32[Array, " blocks"]  # the row at each one's end, or −1
    blocks: Int32[Array, " times"]  # how many have been taken by each row
    last: Int32[Array, ""] | None  # the last row that counts, if later ones only keep the shapes
    cells: tuple[AlignedObservation, ...]
    solver: diffrax.AbstractSolver
    structure: Structure = eqx.field(static=True)

    @staticmethod
    def of(
        series: AlignedSeries, steps: PlannedGrid, structure: Structure, solver: Any
    ) -> "Kalman":
        if reason := why_not_kalman(structure):
            raise InputError(
                f'This model has no Gaussian approximation: {reason}. Use the likelihood "particle".'
            )
        if (counts := steps.counts) is None:
            raise InputError(
                "Under jit or vmap the Gaussian approximation needs dt as a number. Give it."
            )
        block, dtype = int(np.gcd.reduce(counts)), steps.grid.times.dtype
        lengths, blocks = np.diff(series.times) / counts, np.append(0, np.cumsum(counts // block))
        interval = np.repeat(np.arange(len(counts)), counts)
        starts = series.times[interval] + lengths[interval] * (
            np.arange(len(interval)) - block * blocks[interval]
        )
        rows = np.full(blocks[-1], -1)
        rows[blocks[1:] - 1] = np.arange(1, len(blocks))
        floats = starts.reshape(-1, block).astype(dtype), lengths[interval[::block]].astype(dtype)
        integers = rows, blocks, series.last
        arrays = [
            *map(jnp.asarray, floats),
            *(x if x is None else jnp.asarray(np.int32(x)) for x in integers),
        ]
        found = Kalman(steps.grid, *arrays, series.cells, solver, structure)  # pyright: ignore[reportCallIssue]
        needed = _COPIES * len(interval) * found.layout.size**2 * dtype.itemsize
        require_memory(needed, "The Gaussian approximation", "Take a longer dt, or fewer groups.")
        return found

    @property
    def layout(self) -> Layout:
        return Layout(self.structure, tuple(cells.observation_map.flows for cells in self.cells))

    def _observe(
        self, case: ModelInstance, plain: Mask, row: Array, now: Moments
    ) -> tuple[Moments, Row]:
        layout, t, found, sites = self.layout, self.grid.times[row], [], []
        infected = np.zeros(layout.size, bool)
        for name in self.structure.infected:
            infected[layout.places[name]] = True
        spread = jnp.where(infected & ~plain, jnp.diag(Law.of(now, plain).covariance), 0).max()
        kept = jnp.ones(layout.size, bool)
        for k, (entry, cells) in enumerate(zip(case.observe, self.cells, strict=True)):
            reads, lower, upper = cells.observation_map, cells.lower[row], cells.upper[row]

            def one(
                now: Moments, given: tuple, k: int = k, entry: Any = entry, cells: Any = cells
            ) -> tuple:
                (group, low, high), reads = given, cells.observation_map
                cell = Cell(entry, group, reads.width, low, high, cells.censored)

                def observed(x: Flat) -> Scalar:
                    return reads.mean(entry, t, layout.view(x, k))[group].astype(x.dtype)

                new, *rest = update(cell, observed, plain, now)
                return new, rest

            now, (density, site) = lax.scan(one, now, (jnp.arange(reads.width), lower, upper))
            found.append(density.sum())
            sites.append(site)
            for name in reads.flows:
                kept = kept.at[layout.places[k, name]].set(~cells.closes[row].reshape(-1))
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *sites)
        after = Moments(
            jnp.where(kept, now.mean, 0), jnp.where(kept[:, None] & kept[None], now.covariance, 0)
        )
        return after, Row(sum(found[1:], found[0]), Law.of(now, plain), joined, kept, spread)

    @full_precision()
    def __call__(self, case: ModelInstance) -> Pass:
        """What is not used of the result is not computed."""
        layout, dynamics = self.layout, Dynamics(case.model, self.structure)
        plain = layout.plain(dynamics, self.grid.times[0], case.initial)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(now: Moments, at: tuple[Scalar, Scalar]) -> tuple[Moments, Step]:
            new, (transition, loads) = predict(layout, dynamics, self.solver, plain, *at, now)
            before, after = units(now.mean, plain), units(new.mean, plain)
            # An entry that stays empty has no deviation.
            live = (plain | (new.mean > floor(after)))[:, None]
            scaled = transition * before[None] / after[:, None], loads / after[:, None]
            return new, Step(
                Law.of(now, plain).centre, Linearisation(*(jnp.where(live, x, 0) for x in scaled))
            )

        observe = jax.checkpoint(functools.partial(self._observe, case, plain), prevent_cse=False)

        def block(now: Moments, given: tuple) -> tuple[Moments, tuple[Step, Row]]:
            number, starts, h, row = given
            # The first block takes no step. It is there so that the update is compiled only once.
            counts = True if self.last is None else number <= self.blocks[self.last]
            steps = functools.partial(lax.scan, step, xs=(starts, jnp.full_like(starts, h)))
            now, taken = _unless_skipped((number > 0) & counts, steps, now)
            if len(self.rows) == len(self.blocks) - 1 and self.last is None:
                now, seen = observe(row, now)
            else:
                now, seen = _unless_skipped(
                    (row >= 0) & counts, functools.partial(observe, row), now
                )
            return now, (taken, seen)

        padded = [jnp.concatenate([x[:1], x]) for x in (self.starts, self.lengths)]
        given = jnp.arange(len(self.rows) + 1), *padded, jnp.pad(self.rows, (1, 0))
        steps, ends = lax.scan(block, first_moments(layout, dynamics, case.initial), given)[1]
        return Pass(plain, jax.tree.map(lambda x: x[1:], steps), ends)

    def by_row(self, by_block: Any) -> Any:
        return jax.tree.map(lambda x: x[self.blocks], by_block)


def _unless_skipped(wanted: Array, function: Any, now: Moments) -> tuple[Moments, Any]:
    """`function(now)`; or `now` as it is, and zeros."""
    # Jitted so that it is traced once for both its shapes and its branch.
    function = jax.jit(function)
    shapes = function.eval_shape(now)[1]
    return lax.cond(wanted, function, lambda now: (now, jax.tree.map(jnp.zeros_like, shapes)), now)
