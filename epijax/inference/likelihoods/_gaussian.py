"""The Gaussian likelihood: the product of the predictive densities of the filter in `inference/kalman`."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._calendar import spell_time
from epijax.core._tracing import float_type
from epijax.core._types import Scalar
from epijax.inference.kalman._filter import Kalman, Pass
from epijax.inference.kalman._smoother import draw_by_row, draw_states, kalman_states
from epijax.inference.likelihoods._base import (
    AbstractLikelihood,
    Evaluated,
    FilteredSample,
    FilterOutput,
    Options,
    StateSample,
)
from epijax.inference.observations._alignment import AlignedSeries
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.models.observations._distributions import NAMED
from epijax.models.observations._observe import Observe
from epijax.runtime._xla import jit_unoptimised
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.checks._events import event_doubts
from epijax.solve.checks._time_features import unseen_features
from epijax.solve.engine._grid import make_grid
from epijax.solve.schemes._stepper import Stepper

_FEW, _MANY_OF_THEM = 10, 0.2  # a small count, and the share of the cells that may be
_VAGUE = 1.0  # the variance of a logarithm, from which no linearisation holds
_REMEDY = 'Compare it with the likelihood "guided" or "particle".'


@stored_as("gaussian likelihood", "kalman")
class GaussianLikelihood(AbstractLikelihood):
    kalman: Kalman

    approximate: ClassVar = True

    @classmethod
    def applies(cls, model: AbstractModel, observe: tuple[Observe, ...]) -> bool:
        """Only if it is asked for."""
        return False

    @classmethod
    def of(cls, series: AlignedSeries, case: ModelInstance, options: Options) -> Self:
        steps = make_grid(series.times, options.dt, float_type(case.model))
        return cls(Kalman.of(series, steps, options.structure, options.solver))

    @property
    def dt(self) -> Scalar:
        return self.kalman.grid.dt

    @property
    def record_times(self) -> Float[Array, " times"]:
        return self.kalman.grid.times

    def _output(self, found: Pass) -> FilterOutput:
        conditional = self.kalman.by_row(found.ends.conditional)
        return FilterOutput.without_particles(
            jnp.where(jnp.isnan(conditional), -jnp.inf, conditional)
        )

    def __call__(self, case: ModelInstance, key: PRNGKeyArray) -> FilterOutput:
        return self._output(self.kalman(case))

    def sample(
        self, case: ModelInstance, key: PRNGKeyArray, size: int
    ) -> tuple[FilterOutput, FilteredSample]:
        kalman, layout, found = self.kalman, self.kalman.layout, self.kalman(case)
        laws = kalman.by_row(found.ends.filtered)
        states, means = draw_by_row(laws, found.plain, key, size), []
        for k, entry in enumerate(case.observe):

            def mean(t: Scalar, x: Array, k: int = k, entry: Observe = entry) -> Array:
                return kalman.cells[k].observation_map.mean(entry, t, layout.view(x, k))

            means.append(jax.vmap(jax.vmap(mean, (None, 1), 1), (0, 1))(self.record_times, states))
        law = jax.tree.map(lambda x: x[-1 if kalman.last is None else kalman.last], laws)
        last = layout.state(draw_states(law, found.plain, jax.random.fold_in(key, 1), size))
        return self._output(found), FilteredSample(means, last)

    def hidden_states(self, case: ModelInstance, key: PRNGKeyArray, size: int) -> StateSample:
        return kalman_states(self.kalman, case, key, size)

    def doubts_of_paths(self, at: Evaluated) -> list[str]:
        kalman, structure = self.kalman, self.kalman.structure
        stepper = Stepper(Dynamics(at.case.model, structure), kalman.solver)
        doubts = event_doubts(stepper.dynamics, kalman.grid)
        doubts += unseen_features(stepper, at.case.initial, kalman.grid)
        if not structure.is_random:
            return doubts
        counts = [
            np.asarray(column.upper)[~np.isnan(column.lower)]
            for entry, column in zip(at.case.observe, at.series.columns, strict=True)
            if entry.distribution in NAMED and NAMED[entry.distribution].counts
        ]
        if counts and (share := np.mean(np.concatenate(counts) < _FEW)) > _MANY_OF_THEM:
            doubts.append(
                f"{share:.0%} of the counts{at.name} are below {_FEW}, which is too small to trust the "
                f"Gaussian approximation. {_REMEDY}"
            )
        rows = slice(None if at.series.last is None else at.series.last + 1)
        spread, infected = (np.asarray(x)[rows] for x in _spread_and_infected(kalman, at.case))
        if structure.absorbing and np.any(few := infected < _FEW):
            when = spell_time(at.calendar, at.series.times[np.argmax(few)]) + at.name
            doubts.append(
                f"At {when} fewer than {_FEW} are infected, and with demographic noise that is too small a "
                f"count to trust the Gaussian approximation. {_REMEDY}"
            )
        elif np.any(spread > _VAGUE):
            when = spell_time(at.calendar, at.series.times[np.nanargmax(spread)]) + at.name
            factor = np.exp(np.nanmax(spread) ** 0.5)
            doubts.append(
                f"At {when} the infected are known only to a factor of {factor:.2g}, which is too vague to "
                f"trust the Gaussian approximation. {_REMEDY}"
            )
        return doubts


@jit_unoptimised
def _spread_and_infected(kalman: Kalman, case: ModelInstance) -> tuple[Array, Array]:
    rows = kalman.by_row(kalman(case).ends)
    state = kalman.layout.state(rows.filtered.centre.T)
    infected = [state[name].sum(0) for name in kalman.structure.infected]
    return rows.spread, sum(infected) if infected else jnp.full_like(rows.spread, jnp.inf)  # pyright: ignore[reportReturnType]
