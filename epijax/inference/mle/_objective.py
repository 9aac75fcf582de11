"""A `LogDensity` as a search sees it: at many points at once, on all cores, and each with fresh noise."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._estimates import Estimate
from epijax.core._tracing import float_type
from epijax.inference._likelihood import Likelihood, rows_with_data, summarise
from epijax.inference._log_density import LogDensity, SeriesLikelihood
from epijax.inference._problem import Problem
from epijax.inference.likelihoods._base import AbstractLikelihood, FilterOutput
from epijax.inference.likelihoods._kinds import GAUSSIAN, GUIDED
from epijax.inference.parameters._priors import log_prior
from epijax.inference.parameters._space import ParameterSpace, Point
from epijax.models._knobs import ModelInstance
from epijax.runtime._devices import on_cpu
from epijax.runtime._parallel_map import ParallelMap, batch_limit, batch_size
from epijax.runtime._xla import jit_for_few_calls

Points = Float[np.ndarray, "points free"]
ObjectiveValues = Float[np.ndarray, " points"]

_IMPOSSIBLE = 1e12  # what an observation that cannot be given counts for, in a ranking
_MOST_AT_ONCE = 64  # points, fixed so that few batch sizes are compiled for
_LEAST_WORK = 128  # particles, that a run costs as much as however few it has
# Particle-steps in a run of whole individuals, and runs of those.
_COSTLY, _MOST_COSTLY_RUNS = 2e6, 32
_FEWEST_RUNS, _MOST_RUNS = 16, 400  # behind an estimate: enough for its error; a few seconds' worth


class NoisyObjective(Protocol):
    """What a search needs. Each evaluation has fresh noise."""

    @property
    def random(self) -> bool: ...

    def values(self, points: Points) -> ObjectiveValues: ...

    def value_and_grad(self, points: Points) -> tuple[ObjectiveValues, Points]: ...


def _run(shared: tuple[SeriesLikelihood, PRNGKeyArray], item: tuple[Array, Array]) -> FilterOutput:
    (term, key), (u, number) = shared, item
    return term(u, jax.random.fold_in(jax.random.fold_in(key, term.series), number))


def _value(shared: tuple, item: tuple[Array, Array]) -> FilterOutput:
    term = dataclasses.replace(shared[0], likelihood=shared[0].likelihood.for_values())
    return _run((term, shared[1]), item)


def _gradient(shared: tuple, item: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda u: _run(shared, (u, item[1])).conditional.sum())(item[0])


_passes, _slopes = ParallelMap("fit values", _value), ParallelMap("fit gradients", _gradient)
_few_passes = ParallelMap("fit values", _value, jit_for_few_calls)
_penalties = ParallelMap("priors", lambda shared, u: jax.value_and_grad(log_prior, 2)(*shared, u))


class Request(NamedTuple):
    """Evaluations as numbers alone, so that other processes can be asked to share them."""

    gradients: bool = False
    options: tuple[int, float, float] = (0, 0.0, 0.0)  # particles, dt and discount
    key: np.ndarray = np.empty(0)
    points: Points = np.empty(0)
    numbers: np.ndarray = np.empty(0)


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    problem: Problem
    density: LogDensity
    key: PRNGKeyArray
    # Number the evaluations of one search, as its generator does its draws. None is used twice.
    numbers: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(1))
    options: tuple[int, float, float] = Request().options  # which `using` was given
    ask: Callable[[Request], list] | None = None  # of several processes, in place of `_run` here
    brief: bool = False  # whether so few values are wanted that compiling would take longer

    @property
    def random(self) -> bool:
        return self.problem.random

    @property
    def values_only(self) -> bool:
        return self.problem.structure.whole

    @property
    def costly(self) -> bool:
        """Whether it lacks a gradient, and a run takes a good part of a second."""
        spans = (record.times[-1] for record in self.problem.records)
        work = (
            own.particles * span / float(own.dt)
            for own, span in zip(self.likelihoods, spans, strict=True)
        )
        return self.values_only and sum(work) > _COSTLY

    @property
    def space(self) -> ParameterSpace:
        return self.density.space

    @property
    def likelihoods(self) -> list[AbstractLikelihood]:
        return [term.likelihood for term in self.density.terms]

    def using(self, particles: int, dt: Any, discount: float = 1.0) -> "Objective":
        if not (self.problem.kind.takes_steps or self.random):  # it depends on none of them
            return self
        density = LogDensity.of(
            self.problem, self.space, self.density.priors, particles, dt, discount
        )
        return dataclasses.replace(self, density=density, options=(particles, float(dt), discount))

    def by(self, name: str, particles: int, dt: Any) -> "Objective":
        """With another kind of likelihood, whose runs no other process shares."""
        return dataclasses.replace(self, problem=self.problem.using(name), ask=None).using(
            particles, dt
        )

    def briefly(self) -> "Objective":
        return dataclasses.replace(self, brief=True)

    def cases(self, point: Point) -> list[ModelInstance]:
        return [self.space.case(base, point, k) for k, base in enumerate(self.problem.cases)]

    def run(self, job: ParallelMap, points: Points, fresh: bool = True) -> list[Any]:
        """`job` at each point, for each series."""
        numbers = list(itertools.islice(self.numbers, len(points))) if fresh else [0] * len(points)
        items = points.astype(float_type(self.problem.cases[0].model)), np.array(numbers, np.uint32)
        if self.ask is None:
            return self._run(job, self.key, items)
        return self.ask(
            Request(job is _slopes, self.options, np.asarray(jax.random.key_data(self.key)), *items)
        )

    def _run(self, job: ParallelMap, key: PRNGKeyArray, items: tuple) -> list[Any]:
        most = batch_limit(len(items[0]), _MOST_AT_ONCE)
        size = batch_size(max(self.likelihoods[0].particles, _LEAST_WORK), most)
        # A Kalman filter's run is too long to repeat as padding, and a climb asks for one point at a time.
        alone = self.problem.named in (GAUSSIAN, GUIDED) or (job is _slopes and not self.random)
        size = 1 if on_cpu() and alone else size
        job = _few_passes if self.brief and alone and job is _passes else job
        return [job((term, key), items, size) for term in self.density.terms]

    def answering(self) -> Callable[[Request], list]:
        """What each process does when it is asked."""
        using = functools.lru_cache(maxsize=1)(self.using)

        def answer(request: Request) -> list:
            own = using(*request.options) if request.options[0] else self
            key = jax.random.wrap_key_data(
                jax.device_put(request.key), impl=jax.random.key_impl(self.key)
            )
            return own._run(_slopes if request.gradients else _passes, key, request[3:])

        return answer

    def penalties(self, points: Points) -> tuple[ObjectiveValues, Points]:
        if not self.density.priors:
            return np.zeros(len(points)), np.zeros_like(points)
        return _penalties((self.space, self.density.priors), points, _MOST_AT_ONCE)

    def _conditionals(self, points: Points, fresh: bool) -> np.ndarray:
        found = [run.conditional for run in self.run(_passes, points, fresh)]
        found = np.column_stack([*found, self.penalties(points)[0]]).astype(float)
        return np.where(np.isfinite(found), found, -np.inf)

    def values(self, points: Points) -> ObjectiveValues:
        return self._conditionals(points, True).sum(1)

    def common_noise_values(self, points: Points) -> ObjectiveValues:
        """Values on common noise, and finite, so that even impossible points can be compared."""
        return np.maximum(self._conditionals(points, False), -_IMPOSSIBLE).sum(1)

    def value_and_grad(self, points: Points) -> tuple[ObjectiveValues, Points]:
        values, gradients = zip(*self.run(_slopes, points), self.penalties(points), strict=True)
        with np.errstate(invalid="ignore"):
            return np.sum(values, 0, float), np.sum(gradients, 0, float)

    def _runs(self, point: Point, precision: float) -> list[FilterOutput]:
        count = _FEWEST_RUNS if self.random else 1
        runs = self.run(_passes, np.tile(point, (count, 1)))
        with np.errstate(invalid="ignore"):
            variance = sum(np.var(run.conditional.sum(1)) for run in runs)
        if variance > count * precision**2:
            more = min(
                count * 4 ** int(np.ceil(np.log(variance / precision**2 / count) / np.log(4))),
                _MOST_COSTLY_RUNS if self.costly else _MOST_RUNS,
            )
            runs = self.run(_passes, np.tile(point, (more, 1)))
        return runs

    def likelihood(self, point: Point, precision: float) -> Likelihood:
        """With a standard error of about `precision`, if a few hundred runs will give that."""
        return summarise(
            self._runs(point, precision), self.likelihoods, rows_with_data(self.problem)
        )

    def estimate(self, point: Point, precision: float) -> Estimate:
        found = self.likelihood(point, precision)
        return Estimate(
            float(found.value) + float(self.penalties(point[None])[0][0]), float(found.stderr)
        )
