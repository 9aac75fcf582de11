"""The transition density of a path whose every compartment is seen exactly and often.

Each transition is taken as normal in log x, or in x if the model's noise can reach or pass 0:

    log p(x′ | x) = log Normal(log x′; mean, covariance) − Σ log x′.

An entry without noise of its own beyond the others' has no density, and is left out. With Φ(ΔW) the
positive step, e_j the axes of the Brownian increments and a = √(3h), Stirling's interpolation
(Nørgaard, Poulsen & Ravn 2000) gives

    mean = Φ(0) + Σ_j (Φ(a e_j) + Φ(−a e_j) − 2Φ(0))/6,
    covariance = Σ_j d_j d_jᵀ,    d_j = (Φ(a e_j) − Φ(−a e_j))/(2√3).

So noise that flows share is correlated as it should be.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from epijax.core._errors import InputError, listing, warn
from epijax.core._tracing import has_tracer
from epijax.core._types import Flat, Scalar, Square
from epijax.inference.likelihoods._base import (
    AbstractLikelihood,
    Evaluated,
    FilteredSample,
    FilterOutput,
    Options,
)
from epijax.inference.likelihoods._float32 import error_against_float64
from epijax.inference.observations._alignment import AlignedSeries, rows_at
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.models._state import State
from epijax.models._structure import Structure
from epijax.models.observations._distributions import log_ratio
from epijax.models.observations._observe import EXACT, Observe
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve._default_step import fastest_rate
from epijax.solve.checks._events import event_doubts
from epijax.solve.checks._time_features import unseen_features
from epijax.solve.engine._grid import make_grid
from epijax.solve.schemes._environment import step_draws
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper

MAX_ENTRIES = 400
_REACH = math.sqrt(3)  # matches a normal's fourth moment
_BATCH_ENTRIES = 2**18  # of covariances held at once, which fit a cache
_DEPENDENT = 0.6  # power of the precision: a smaller share of a variance is left by rounding alone
_SAMPLE_TIMES = 32  # enough for a median
_DENSE = 0.5  # the longest usual gap, as a share of the fastest time scale


def _independent(covariance: Square) -> Bool[Array, " entries"]:
    """The entries, taken in order, that have noise beyond what the earlier ones explain."""
    floor = float(jnp.finfo(covariance.dtype).eps) ** _DEPENDENT * jnp.diag(covariance)

    def eliminate(left: Square, k: Array) -> tuple[Square, Array]:
        own = left[k, k] > floor[k]
        return left - jnp.where(own, jnp.outer(left[k], left[k] / left[k, k]), 0), own

    return lax.scan(eliminate, covariance, jnp.arange(len(covariance)))[1]


def _log_densities(residual: Flat, covariance: Square) -> Flat:
    """Of each entry of a normal vector, given those before it.

    Batches of LAPACK's Cholesky factors would wait for XLA's threads, for ever if each of those has one.
    """

    def eliminate(left: tuple[Flat, Square], k: Array) -> tuple[tuple[Flat, Square], Scalar]:
        root = jnp.sqrt(left[1][k, k])
        z, column = left[0][k] / root, left[1][k] / root
        density = -(z**2 + math.log(2 * math.pi)) / 2 - jnp.log(root)
        return (left[0] - z * column, left[1] - jnp.outer(column, column)), density

    return lax.scan(eliminate, (residual, covariance), jnp.arange(len(covariance)))[1]


@stored_as("transition density", "record_times gaps states rows structure")
class TransitionLikelihood(AbstractLikelihood):
    """`states` are whole, at the given `rows` of a record."""

    record_times: Float[Array, " times"]
    gaps: Float[Array, " rows-1"]
    states: dict[str, Float[Array, "rows groups"]]
    rows: Int[Array, " rows"]
    structure: Structure = eqx.field(static=True)

    takes_steps: ClassVar = False
    draws_scores: ClassVar = True
    sampled: ClassVar = "next state"

    @classmethod
    def applies(cls, model: AbstractModel, observe: tuple[Observe, ...]) -> bool:
        return any(entry.distribution == EXACT for entry in observe)

    @classmethod
    def of(cls, series: AlignedSeries, case: ModelInstance, options: Options) -> Self:
        states, rows = _whole_states(series, case, options.structure)
        dtype, gaps = series.cells[0].lower.dtype, np.diff(series.times[rows])
        times, gaps = jnp.asarray(series.times, dtype), jnp.asarray(gaps, dtype)
        return cls(times, gaps, states, jnp.asarray(rows), options.structure)

    @property
    def times(self) -> Float[Array, " rows"]:
        return self.record_times[self.rows]

    @property
    def dt(self) -> Scalar:
        return self.gaps.max()

    @property
    def _logarithmic(self) -> bool:
        return not (self.structure.may_go_negative or self.structure.absorbing)

    @property
    def _batch(self) -> int:
        return min(max(_BATCH_ENTRIES // self.structure.entries**2, 1), len(self.gaps))

    def _flat(self, y: State) -> Flat:
        # The infected come first: of two that share one noise, they show it more sharply.
        names = sorted(self.structure.sizes, key=lambda name: name not in self.structure.infected)
        return jnp.concatenate([y[name] for name in names])

    def _change(self, y: State, start: State) -> Flat:
        """Taken from the start, since the logarithm of a large count has few digits to spare."""
        x, origin = self._flat(y), self._flat(start)
        if not self._logarithmic:
            return x - origin
        return log_ratio(jnp.where(x > 0, x, 1), jnp.where(origin > 0, origin, 1))

    def _one(self, dynamics: Dynamics, t: Scalar, h: Scalar, y: State, end: State) -> Scalar:
        stepper, width = Stepper(dynamics, Positive()), step_draws(self.structure).width
        axes = _REACH * jnp.sqrt(h) * jnp.eye(width, dtype=h.dtype)
        increments = jnp.concatenate([jnp.zeros((1, width), h.dtype), axes, -axes])
        ends = jax.vmap(lambda dw: self._change(stepper(t, h, y, None, dw)[0], y))(increments)
        centre, up, down = ends[0], ends[1 : width + 1], ends[width + 1 :]
        mean = centre + jnp.sum(up + down - 2 * centre[None], 0) / (2 * _REACH**2)
        slopes = (up - down) / (2 * _REACH)

        # An entry that the others' noise determines has no density of its own, and is left out.
        during = dynamics.during(t, h)
        kicks = lax.stop_gradient(
            jax.vmap(lambda dw: self._flat(during.diffusion_product(t, y, dw)))(axes)
        )
        sizes = jnp.abs(kicks).max(0, keepdims=True)
        kicks = kicks / jnp.where(sizes > 0, sizes, 1)
        used = _independent(jnp.matmul(kicks.T, kicks, precision="highest"))
        slopes = jnp.where(used[None], slopes, 0)
        covariance = jnp.matmul(slopes.T, slopes, precision="highest") + jnp.diag(~used)
        terms = _log_densities(jnp.where(used, self._change(end, y) - mean, 0), covariance)
        if self._logarithmic:
            x = self._flat(end)
            terms = jnp.where(x > 0, terms - jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)
        return jnp.sum(jnp.where(used, terms, 0))

    def __call__(self, case: ModelInstance, key: PRNGKeyArray) -> FilterOutput:
        dynamics = Dynamics(case.model, self.structure)
        starts, ends = ({n: x[part] for n, x in self.states.items()} for part in np.s_[:-1, 1:])
        densities = lax.map(
            jax.checkpoint(lambda step: self._one(dynamics, *step)),
            (self.times[:-1], self.gaps, starts, ends),
            batch_size=self._batch,
        )
        zeros = jnp.zeros_like(self.record_times)
        densities = jnp.where(jnp.isnan(densities), -jnp.inf, densities)
        return FilterOutput.without_particles(zeros.at[self.rows[1:]].set(densities))

    def sample(
        self, case: ModelInstance, key: PRNGKeyArray, size: int
    ) -> tuple[FilterOutput, FilteredSample]:
        """The state is known, so in place of filtered means come draws of each next state."""
        stepper = Stepper(Dynamics(case.model, self.structure), Positive())
        shape = len(self.gaps), size, step_draws(self.structure).width
        z = jax.random.normal(key, shape, self.gaps.dtype)

        def ahead(t: Scalar, h: Scalar, y: State, z: Array) -> State:
            return jax.vmap(lambda z: stepper(t, h, y, None, jnp.sqrt(h) * z)[0], 0, -1)(z)

        starts = {name: x[:-1] for name, x in self.states.items()}
        drawn = jax.vmap(ahead)(self.times[:-1], self.gaps, starts, z)
        means = [
            jnp.full((len(self.record_times), *x.shape[1:]), jnp.nan, x.dtype)
            .at[self.rows[1:]]
            .set(x)
            for x in (drawn[str(entry.of)] for entry in case.observe)
        ]
        last = {name: jnp.repeat(x[-1][:, None], size, 1) for name, x in self.states.items()}
        return self(case, key), FilteredSample(means, last)

    def drawn_scores(
        self, model_at: Callable[[Array], AbstractModel], point: Array, key: PRNGKeyArray
    ) -> Float[Array, "2 rows-1 free"]:
        """Of the transitions of a path drawn from the first row, and of a second draw of each."""
        stepper = Stepper(Dynamics(model_at(point), self.structure), Positive())
        shape = len(self.gaps), 2, step_draws(self.structure).width
        times, z = self.times[:-1], jax.random.normal(key, shape, self.gaps.dtype)

        def advance(y: State, given: tuple) -> tuple[State, tuple[State, State]]:
            t, h, z = given
            ends = jax.vmap(lambda z: stepper(t, h, y, None, jnp.sqrt(h) * z)[0])(z)
            return {name: ends[name][0] for name in y}, (y, ends)

        def scores(step: tuple) -> Array:
            t, h, y, ends = step

            def density(u: Array, end: State) -> Scalar:
                return self._one(Dynamics(model_at(u), self.structure), t, h, y, end)

            return jax.vmap(jax.grad(density), (None, 0))(point, ends)

        first = {name: x[0] for name, x in self.states.items()}
        path = lax.scan(advance, first, (times, self.gaps, z))[1]
        return lax.map(scores, (times, self.gaps, *path), batch_size=self._batch).swapaxes(0, 1)

    def origin(self, series: AlignedSeries, case: ModelInstance) -> tuple[float, State]:
        """The state is known only where all of it was seen."""
        return series.times[int(self.rows[-1])], {name: x[-1] for name, x in self.states.items()}

    def doubts_of_paths(self, at: Evaluated) -> list[str]:
        """Each transition is one step from the data, so no path strays towards 0."""
        times, y = at.series.times[np.asarray(self.rows)], {n: x[0] for n, x in self.states.items()}
        grid = make_grid(times, np.diff(times).max(), self.gaps.dtype).grid
        dynamics = Dynamics(at.case.model, self.structure)
        return event_doubts(dynamics, grid) + unseen_features(
            Stepper(dynamics, Positive()), y, grid
        )

    def doubts_of_value(self, at: Evaluated, conditional: np.ndarray) -> list[str]:
        share = float(_coarseness(self, at.case))
        return [
            f"No noise acts on any of these states{at.name}, so the data were not used and the "
            "log-likelihood of 0 means nothing. Give the model some noise."
        ] * (not np.any(conditional)) + [
            f"The data are too sparse for the transition likelihood: a usual gap is {share:.2g} times "
            "the model's fastest time scale. Observe them with a small normal or lognormal error instead."
        ] * (share > _DENSE)

    def float32_error(self, at: Evaluated, conditional: np.ndarray) -> tuple[float, float]:
        """Against the data as they were before they were rounded."""
        rows, times, states = np.asarray(self.rows), at.series.times, {}
        for entry, column in zip(at.case.observe, at.series.columns, strict=True):
            own = np.searchsorted(rows_at(times, column.times), rows)
            states[entry.of] = np.asarray(column.lower, float)[own]
        wide = dataclasses.replace(
            self, record_times=times, gaps=np.diff(times[rows]), states=states
        )
        return error_against_float64(wide, at.case, conditional), 0.0


def _whole_states(record: AlignedSeries, case: ModelInstance, structure: Structure) -> tuple:
    """The states at the rows that have all of them, and those rows."""
    sizes = structure.sizes
    cells = dict(zip((o.of for o in case.observe), record.cells, strict=True))
    widths = {name: entry.observation_map.width for name, entry in cells.items()}
    if (
        widths != sizes
        or any(o.distribution != EXACT for o in case.observe)
        or len(case.observe) > len(sizes)
    ):
        raise InputError(
            f"Exact data must give each of {listing(sizes)} once, in every group, and nothing else. "
            "For part of the state, choose a distribution such as normal."
        )
    if structure.has_environment:
        raise InputError(
            "Exact data have no normal transition density under random parameters or jumps. Observe "
            "them with a small normal or lognormal error instead."
        )
    if not structure.channels:
        raise InputError("Exact data have no likelihood under a model without noise. Give it some.")
    if sum(sizes.values()) > MAX_ENTRIES:
        raise InputError(f"The limit for exact data is {MAX_ENTRIES} compartments over all groups.")
    states: dict = {name: cells[name].lower for name in sizes}
    rows = functools.reduce(
        np.intersect1d, [rows_at(record.times, c.times) for c in record.columns]
    )
    if not has_tracer(states):
        states = jax.device_get(states)
        seen = ~np.isnan(np.concatenate(list(states.values()), 1))
        rows = np.flatnonzero(seen.all(1))
        if partial := np.sum(seen.any(1)) - len(rows):
            warn(f"{partial:,} time(s) lack part of the state, so their other values are not used.")
        if not structure.may_go_negative and any(np.any(x < 0) for x in states.values()):
            raise InputError("Exact data cannot be negative under this model. Check the table.")
    if len(rows) < 2:
        raise InputError("Exact data need the whole state at two times or more.")
    return {name: jnp.asarray(x[rows]) for name, x in states.items()}, rows


@eqx.filter_jit
def _coarseness(likelihood: TransitionLikelihood, case: ModelInstance) -> Scalar:
    dynamics = Dynamics(case.model, likelihood.structure)
    looks = jnp.linspace(0, len(likelihood.gaps) - 1, _SAMPLE_TIMES).astype(int)
    at = (likelihood.times[looks], {name: x[looks] for name, x in likelihood.states.items()})
    return jnp.median(lax.map(lambda at: fastest_rate(dynamics, *at), at) * likelihood.gaps[looks])
