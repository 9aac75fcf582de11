"""The bootstrap particle filter, with the MOP-α gradient of Tan, Hooker & Ionides (2024).

Particles are one tile of the ensemble engine. Each carries a `score`: 0 in value, its derivative is
that of the log-probability that resampling chose the particle's ancestors, discounted by α at each
observation. Left out, that term would bias the gradient. With α = 1, exp(score) is an importance
weight between parameters, so derivatives of every order are consistent.
"""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from epijax.inference._distributions import log_density
from epijax.inference._records import Cells
from epijax.inference._resampling import Weights, spaced, systematic
from epijax.inference._totals import observed_mean
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.models._knobs import Case
from epijax.models._observe import Observe
from epijax.models._structure import Structure
from epijax.solve._brownian import stream_keys
from epijax.solve._ensemble import cut_into_blocks
from epijax.solve._grid import Grid, Steps
from epijax.solve._loops import repeat
from epijax.solve._path_walker import PathWalker
from epijax.solve._stepper import Stepper
from epijax.solve._walk import Carry, Keep, Scalar, Tile


class Pass(NamedTuple):
    """One run through a record, by time."""

    conditional: Float[Array, " times"]  # the log-likelihood given all before
    ess: Float[Array, " times"]
    failed: Float[Array, " times"]  # particles that turned negative or non-finite


class Cloud(NamedTuple):
    """A sample from the filtered distribution."""

    means: list[Float[Array, "times width size"]]  # of each observation
    last: dict[str, Float[Array, "groups size"]]


class _Swarm(NamedTuple):
    walk: Carry
    carried: list[State]  # for each observation, its flows' totals up to the latest time
    score: Weights
    found: Pass
    means: list[Array]
    negative: Float[Array, "times observations"]  # the share of totals that were taken as 0


class Engine(eqx.Module):
    """How to move `size` particles over a grid."""

    grid: Grid
    solver: diffrax.AbstractSolver
    blocks: int | Int[Array, ""]
    structure: Structure = eqx.field(static=True)
    size: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    ragged: bool = eqx.field(static=True)

    @staticmethod
    def of(structure: Structure, solver: Any, steps: Steps, size: int) -> "Engine":
        # Blocks longer than a simulation's pay, since each must allow for resampling.
        block, blocks, ragged = cut_into_blocks(steps, size * structure.width // 4, True)
        return Engine(steps.grid, solver, blocks, structure, size, block, ragged)

    def tile(self, case: Case, cells: tuple[Cells, ...], key: PRNGKeyArray, keep: Keep) -> Tile:
        flows = tuple(dict.fromkeys(name for entry in cells for name in entry.gauge.flows))
        stepper = Stepper(Dynamics(case.model, self.structure), self.solver)
        walker = PathWalker(stepper, case.initial, self.grid.times[0], flows)
        keys = stream_keys(key, self.structure.pairs)
        layout = jnp.uint32(0), jnp.uint32(self.size), self.size, self.block, self.ragged
        return Tile(walker, self.grid, keys, *layout, keep, pool=False, whole=True)


class _Turn(eqx.Module):
    """A block of steps; and, if that reaches a time of the record, weighing and resampling."""

    tile: Tile
    observe: tuple[Observe, ...]
    cells: tuple[Cells, ...]
    offsets: Float[Array, " times"]
    discount: Scalar
    kept: int = eqx.field(static=True)  # particles whose means are recorded
    always: bool = eqx.field(static=True)  # whether every block reaches a time

    def _judge(self, row: Any, views: list[State]) -> tuple[Scalar, list[Array], Array]:
        """One particle's log-density, means and negative totals, given what each observation sees."""
        t, density, means, negative = self.tile.grid.times[row], 0.0, [], []
        for entry, cells, x in zip(self.observe, self.cells, views, strict=True):
            mean, raised = observed_mean(entry, cells.gauge, self.tile.walker.structure, t, x)
            means.append(mean.astype(t.dtype))
            bounds = cells.lower[row], cells.upper[row]
            density = density + log_density(entry, *bounds, means[-1], cells.censored)
            negative.append(jnp.any(raised & ~jnp.isnan(bounds[0])))
        return jnp.asarray(density, t.dtype), means, jnp.stack(negative)

    def start(self) -> _Swarm:
        walk, times = self.tile.start(), self.tile.grid.times
        y = walk.state.y
        density, means, _ = self._judge(0, [{n: x[:, 0] for n, x in y.items()}] * len(self.cells))
        zeros = jnp.zeros_like(times)
        return _Swarm(
            walk,
            [{name: y[name] for name in c.gauge.flows if c.spans} for c in self.cells],
            jnp.zeros(self.tile.size, times.dtype),
            Pass(zeros.at[0].set(density), zeros + self.tile.size, zeros),
            [jnp.broadcast_to(x[:, None], (len(times), len(x), self.kept)) for x in means],
            jnp.zeros((len(times), len(self.cells)), times.dtype),
        )

    def __call__(self, swarm: _Swarm) -> _Swarm:
        walk = self.tile(swarm.walk)
        arrived = walk.interval > swarm.walk.interval
        swarm = swarm._replace(walk=walk)
        if self.always:  # a condition makes the gradient slower
            return self._weigh(swarm)
        return lax.cond(arrived, lambda: self._weigh(swarm), lambda: swarm)

    def _weigh(self, swarm: _Swarm) -> _Swarm:
        row, state, count = swarm.walk.interval, swarm.walk.state, self.tile.size
        views = [state.y | {n: state.y[n] + x for n, x in past.items()} for past in swarm.carried]
        density, means, negative = jax.vmap(self._judge, (None, -1), -1)(row, views)
        failed = jax.vmap(self.tile.walker.failed, -1)(state) | ~(density < jnp.inf)
        possible = ~failed & (density > -jnp.inf)
        alive = possible.any()

        # After a collapse all go on unweighted, so that later times can still be reported.
        peak = lax.stop_gradient(jnp.where(alive, jnp.where(possible, density, -jnp.inf).max(), 0))
        before = self.discount * swarm.score
        after = before + jnp.where(possible, density - peak, 0)
        weights = jnp.where(possible | ~alive, jnp.exp(after), 0)
        # The last term is 0 in value, but not in its derivatives.
        conditional = peak + jnp.log(weights.mean()) - jnp.log1p(jnp.expm1(before).mean())
        weights = lax.stop_gradient(weights)
        ancestors = systematic(weights, self.offsets[row])

        def inherit(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda x: x.at[..., ancestors].get(mode="promise_in_bounds"), tree)

        carried = [
            {name: jnp.where(cells.closes[row].reshape(-1, 1), 0, view[name]) for name in past}
            for cells, view, past in zip(self.cells, views, swarm.carried, strict=True)
        ]
        levels = {name: state.y[name] for name in self.tile.walker.structure.sizes}
        state = inherit(state._replace(y=levels))._replace(
            y=jax.tree.map(jnp.zeros_like, state.y) | inherit(levels)
        )
        now = Pass(
            jnp.where(alive, conditional, -jnp.inf),
            jnp.where(alive, weights.sum() ** 2 / jnp.sum(weights**2), 0),
            failed.sum().astype(weights.dtype),
        )
        shown = ancestors[spaced(self.kept, count, self.offsets[row])]
        found, means = jax.tree.map(
            lambda rows, new: rows.at[row].set(new),
            (swarm.found, swarm.means),
            (now, [mean[:, shown] for mean in means]),
        )
        score = inherit(after - lax.stop_gradient(after))
        negative = swarm.negative.at[row].set(negative.mean(-1, dtype=weights.dtype))
        walk = swarm.walk._replace(state=state)
        return _Swarm(walk, inherit(carried), score, found, means, negative)


class ParticleFilter(eqx.Module):
    engine: Engine
    cells: tuple[Cells, ...]
    discount: Scalar

    @property
    def particles(self) -> int:
        return self.engine.size

    @property
    def dt(self) -> Scalar:
        return self.engine.grid.dt

    @property
    def record_times(self) -> Float[Array, " times"]:
        return self.engine.grid.times

    def _run(self, case: Case, key: PRNGKeyArray, kept: int) -> _Swarm:
        moving, choosing = jax.random.split(key)
        tile, times = self.engine.tile(case, self.cells, moving, "final"), self.engine.grid.times
        offsets = jax.random.uniform(choosing, times.shape, times.dtype)
        always = not self.engine.ragged and self.engine.blocks == len(times) - 1
        turn = _Turn(tile, case.observe, self.cells, offsets, self.discount, kept, bool(always))
        return repeat(turn, turn.start(), self.engine.blocks, self.engine.block)

    def __call__(self, case: Case, key: PRNGKeyArray) -> Pass:
        return self._run(case, key, 0).found

    def negative_totals(self, case: Case, key: PRNGKeyArray) -> Float[Array, "times observations"]:
        """The share of the particles whose negative total was observed as 0."""
        return self._run(case, key, 0).negative

    def cloud(self, case: Case, key: PRNGKeyArray, size: int) -> tuple[Pass, Cloud]:
        filtering, choosing = jax.random.split(key)
        swarm = self._run(case, filtering, size)
        offset = jax.random.uniform(choosing, dtype=self.discount.dtype)
        shown, y = spaced(size, self.engine.size, offset), swarm.walk.state.y
        last = {name: y[name][:, shown] for name in self.engine.structure.sizes}
        return swarm.found, Cloud(swarm.means, last)

    def discounted(self, discount: float) -> "ParticleFilter":
        return dataclasses.replace(self, discount=jnp.asarray(discount, self.discount.dtype))
