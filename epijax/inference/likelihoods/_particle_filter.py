"""The bootstrap particle filter (Gordon, Salmond & Smith 1993), which `kalman/_guide.py` may guide.

For each time t of the data y, with n particles x:

    propose     x ~ p(x_t | x_{t−1})            the driver steps a tile of n paths
    weight      w = p(y_t | x),   p(y_t | y_{<t}) ≈ Σw/n
    resample    x ← x[ancestors],  drawn in proportion to w

A particle whose path has failed gets w = 0. The product of those factors is an unbiased estimate of
the likelihood (Del Moral 2004). The gradient is in `_mop_alpha.py`, and the draw of ancestors in
`solve/statistics/_resampling.py`. `cells` are each observation's data, and `views` the state as each
one sees it: with the flows' totals over its own reporting interval.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._calendar import spell_time
from epijax.core._tracing import float_type
from epijax.core._types import Scalar
from epijax.inference._propagator import Propagator
from epijax.inference.kalman._filter import Kalman
from epijax.inference.kalman._guide import WEIGHT, GuidedKernel
from epijax.inference.kalman._smoother import kalman_states
from epijax.inference.likelihoods._base import (
    AbstractLikelihood,
    Evaluated,
    FilteredSample,
    FilterOutput,
    Options,
    StateSample,
)
from epijax.inference.likelihoods._float32 import error_of_steps
from epijax.inference.likelihoods._mop_alpha import reweight
from epijax.inference.observations._alignment import AlignedObservation, AlignedSeries
from epijax.inference.observations._negative_totals import (
    NOTABLE,
    may_be_raised,
    negative_totals,
    noisy_flows,
    observed_mean,
)
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.models._state import LATENT, SCORE, State, latent_entries
from epijax.models._structure import Structure
from epijax.models.observations._observe import Observe, log_density
from epijax.runtime._accelerators import full_precision
from epijax.runtime._devices import workers
from epijax.runtime._memory import require_device_memory, require_memory
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.checks._scheme_doubts import scheme_doubts
from epijax.solve.engine._choice import kernel_name
from epijax.solve.engine._driver import drive
from epijax.solve.engine._grid import make_grid
from epijax.solve.engine._tile import Carry, Tile
from epijax.solve.fused._ancestors_loop import fused_ancestors
from epijax.solve.schemes._stepper import Stepper
from epijax.solve.statistics._resampling import Weights, spaced, systematic, take_ancestors


class FilterState(NamedTuple):
    """What the particles have beside their paths."""

    carried: list[State]  # for each observation, its flows' totals up to the latest time
    score: Weights | None  # None where no derivative will be taken
    output: FilterOutput
    means: list[Array]  # of each observation, for a few particles at each time
    negative: Float[Array, "times observations"]  # the share of totals that were taken as 0
    history: tuple[State, Array] | None = None  # at each time, the particles and who was chosen


class FilterStep(eqx.Module):
    """Weighting and resampling, which the driver calls at each time of the series."""

    observe: tuple[Observe, ...]
    cells: tuple[AlignedObservation, ...]
    offsets: Float[Array, " times"]  # the uniform number behind each resampling
    discount: Scalar | None
    kept: int = eqx.field(static=True)  # particles whose means are recorded
    remembered: tuple[str, ...] = eqx.field(static=True, default=())  # the entries of the history
    # From a particle's state: its own observations in place of `observe`, and a log-weight to add.
    own: Callable[[State], tuple[tuple[Observe, ...], Scalar]] | None = None

    @full_precision()
    def log_weight(self, tile: Tile, row: Any, views: list[State]) -> tuple[Scalar, list, Array]:
        """One particle's log p(y | x), means and negative totals, given what each observation sees."""
        t, means, negative = tile.grid.times[row], [], []
        observe, density = (self.observe, 0.0) if self.own is None else self.own(views[0])
        for entry, cells, x in zip(observe, self.cells, views, strict=True):
            mean, raised = observed_mean(entry, cells.observation_map, tile.kernel.structure, t, x)
            means.append(mean.astype(t.dtype))
            bounds = cells.lower[row], cells.upper[row]
            density = density + log_density(entry, *bounds, means[-1], cells.censored)
            negative.append(jnp.any(raised & ~jnp.isnan(bounds[0])))
        return jnp.asarray(density, t.dtype), means, jnp.stack(negative)

    def init(self, tile: Tile) -> Carry:
        carry, zeros, size = tile.start(), jnp.zeros_like(tile.grid.times), tile.layout.size
        first = {name: x[:, 0] for name, x in carry.state.y.items()}
        density, means, _ = self.log_weight(tile, 0, [first] * len(self.cells))
        shared = FilterState(
            [{n: carry.state.y[n] for n in c.observation_map.flows if c.spans} for c in self.cells],
            None if self.discount is None else jnp.zeros(size, zeros.dtype),
            FilterOutput(zeros.at[0].set(density), zeros + size, zeros),
            [jnp.broadcast_to(x[:, None], (len(zeros), len(x), self.kept)) for x in means],
            jnp.zeros((len(zeros), len(self.cells)), zeros.dtype),
        )
        if self.remembered:
            start = (
                {name: carry.state.y[name] for name in self.remembered},
                jnp.arange(size, dtype=jnp.int32),
            )
            shared = shared._replace(
                history=jax.tree.map(lambda x: jnp.repeat(x[None], len(zeros), 0), start)
            )
        return carry._replace(shared=shared)

    def __call__(self, tile: Tile, carry: Carry) -> Carry:
        row, paths, (carried, score, *rows) = carry.interval, carry.state, carry.shared
        # Weight.
        views = [
            paths.y | {name: paths.y[name] + x for name, x in past.items()} for past in carried
        ]
        density, means, negative = jax.vmap(lambda x: self.log_weight(tile, row, x), -1, -1)(views)
        if isinstance(tile.kernel, GuidedKernel):
            future = jax.vmap(functools.partial(tile.kernel.guide.log_future, row), -1)(views)
            density += paths.y[WEIGHT][0] + future
            paths = paths._replace(y=paths.y | {WEIGHT: -future[None]})
        failed = jax.vmap(tile.kernel.failed, -1)(paths) | ~(density < jnp.inf)
        events = paths.y[SCORE][0] if SCORE in paths.y else None
        weights, conditional, score = reweight(
            jnp.where(failed, -jnp.inf, density), score, self.discount, events
        )
        # Resample. Totals begin again, unless an observation's interval goes on.
        resample = (
            functools.partial(fused_ancestors, systematic) if tile.layout.fused else systematic
        )
        ancestors = resample(weights, self.offsets[row])
        carried = [
            {name: jnp.where(cells.closes[row].reshape(-1, 1), 0, view[name]) for name in past}
            for cells, view, past in zip(self.cells, views, carried, strict=True)
        ]
        lasting = {n: paths.y[n] for n in tile.kernel.structure.sizes} | latent_entries(paths.y)
        new, carried, score = take_ancestors((paths._replace(y=lasting), carried, score), ancestors)
        paths = new._replace(y=jax.tree.map(jnp.zeros_like, paths.y) | new.y)
        # Record.
        ess = jnp.where(conditional > -jnp.inf, weights.sum() ** 2 / jnp.sum(weights**2), 0)
        shown = ancestors[spaced(self.kept, len(weights), self.offsets[row])]
        output = FilterOutput(conditional, ess, failed.sum().astype(ess.dtype))
        now = [output, [mean[:, shown] for mean in means], negative.mean(-1, dtype=ess.dtype)]
        now.append(
            ({name: lasting[name] for name in self.remembered}, ancestors)
            if self.remembered
            else None
        )
        rows = jax.tree.map(lambda every, one: every.at[row].set(one), rows, now)
        return carry._replace(state=paths, shared=FilterState(carried, score, *rows))


_COPIES = 24  # of the particles' state, that a step and its noise may hold at once


@stored_as("particle filter", "propagator cells discount")
class ParticleFilter(AbstractLikelihood):
    """Without noise it is one particle, and exact."""

    propagator: Propagator
    cells: tuple[AlignedObservation, ...]
    discount: Scalar
    differentiable: bool = eqx.field(static=True, default=True)

    @classmethod
    def applies(cls, model: AbstractModel, observe: tuple[Observe, ...]) -> bool:
        return True

    @classmethod
    def is_random(cls, structure: Structure) -> bool:
        return structure.is_random

    @classmethod
    def of(cls, series: AlignedSeries, case: ModelInstance, options: Options) -> Self:
        structure, dtype = options.structure, float_type(case.model)
        size = options.particles if cls.is_random(structure) else 1
        needed, refusal = (
            size * structure.entries * dtype.itemsize * _COPIES,
            (f"{size:,} particles", "Take fewer."),
        )
        require_memory(needed * workers(), *refusal)
        require_device_memory(needed, *refusal)
        steps = make_grid(series.times, options.dt, dtype)
        guided = options.guided and cls.is_random(structure)
        kalman = Kalman.of(series, steps, structure, options.solver) if guided else None
        propagator = Propagator.of(
            options._replace(particles=size), case, series.cells, steps, kalman
        )
        propagator = propagator if series.last is None else propagator.until(series.last)
        return cls(propagator, series.cells, jnp.asarray(options.discount, dtype))

    @property
    def particles(self) -> int:
        return self.propagator.size

    @property
    def kernel(self) -> str:
        return kernel_name(self.propagator.layout.fused)

    @property
    def dt(self) -> Scalar:
        return self.propagator.grid.dt

    @property
    def record_times(self) -> Float[Array, " times"]:
        return self.propagator.grid.times

    def for_values(self) -> Self:
        return dataclasses.replace(self, differentiable=False)

    def _run(
        self,
        case: ModelInstance,
        key: PRNGKeyArray,
        kept: int = 0,
        remembered: tuple[str, ...] = (),
    ) -> Carry:
        moving, choosing = jax.random.split(key)
        tile = self.propagator.tile(case, self.cells, moving, "final")
        offsets = jax.random.uniform(choosing, tile.grid.times.shape, tile.grid.times.dtype)
        discount = self.discount if self.differentiable and not (kept or remembered) else None
        step = FilterStep(case.observe, self.cells, offsets, discount, kept, remembered)
        return drive(tile, step.init(tile), self.propagator.blocks, step)

    def __call__(self, case: ModelInstance, key: PRNGKeyArray) -> FilterOutput:
        return self._run(case, key).shared.output

    def sample(
        self, case: ModelInstance, key: PRNGKeyArray, size: int
    ) -> tuple[FilterOutput, FilteredSample]:
        filtering, choosing = jax.random.split(key)
        end = self._run(case, filtering, size)
        shown = spaced(
            size, self.particles, jax.random.uniform(choosing, dtype=self.discount.dtype)
        )
        last = {name: end.state.y[name][:, shown] for name in self._entries}
        return end.shared.output, FilteredSample(end.shared.means, last)

    @property
    def _entries(self) -> tuple[str, ...]:
        structure = self.propagator.structure
        return *structure.sizes, *(LATENT + name for name, _ in structure.latents)

    def hidden_states(self, case: ModelInstance, key: PRNGKeyArray, size: int) -> StateSample:
        """The smoothed draws are the ancestors of the last particles (Kitagawa 1996).

        Guided particles already know the later data, so the guide's own laws are given.
        """
        if self.propagator.kalman is not None:
            return kalman_states(self.propagator.kalman, case, key, size)
        filtering, choosing = jax.random.split(key)
        end = self._run(case, filtering, remembered=self._entries).shared
        particles, ancestors = end.history
        shown = spaced(
            size, self.particles, jax.random.uniform(choosing, dtype=self.discount.dtype)
        )
        lines = jax.lax.scan(
            lambda own, chosen: (chosen[own],) * 2, shown, ancestors, reverse=True
        )[1]
        filtered, smoothed = (
            jax.vmap(take_ancestors)(particles, x) for x in (ancestors[:, shown], lines)
        )
        return StateSample(filtered, smoothed, end.output.conditional.sum())

    def _raises_totals(self, case: ModelInstance) -> bool:
        pairs = zip(case.observe, self.cells, strict=True)
        return any(may_be_raised(o, c.observation_map, self.propagator.structure) for o, c in pairs)

    def kink(self, case: ModelInstance) -> str | None:
        if self.propagator.structure.absorbing:
            return "demographic noise stops where a compartment empties"
        return (
            "a negative total of a noisy flow is observed as 0"
            if self._raises_totals(case)
            else None
        )

    def doubts_of_totals(self, at: Evaluated) -> list[str]:
        """They take one more run, which is made only if a noisy flow is observed."""
        structure, notes = self.propagator.structure, []
        if self._raises_totals(at.case):
            shares = np.asarray(_negative_shares(self, at.case))
            for k in np.flatnonzero(shares.max(0) > NOTABLE).tolist():
                when = spell_time(at.calendar, at.series.times[shares[:, k].argmax()]) + at.name
                where = f"for {shares[:, k].max():.0%} of the particles at {when}"
                flows = noisy_flows(self.cells[k].observation_map, structure)
                notes.append(negative_totals(at.case.observe[k], flows, where))
        return notes

    def doubts_of_paths(self, at: Evaluated) -> list[str]:
        stepper = Stepper(
            Dynamics(at.case.model, self.propagator.structure), self.propagator.solver
        )
        return scheme_doubts(stepper, at.case.initial, self.propagator.grid)

    def float32_error(self, at: Evaluated, conditional: np.ndarray) -> tuple[float, float]:
        counts = np.asarray(self.propagator.grid.counts)
        wide = eqx.tree_at(
            lambda f: f.propagator.grid.lengths, self, np.diff(at.series.times) / counts
        )
        exact = None if self.is_random(self.propagator.structure) else wide
        return error_of_steps(at.series, at.case, conditional, counts, exact)


_negative_shares = eqx.filter_jit(lambda f, case: f._run(case, jax.random.key(0)).shared.negative)
