"""The log-likelihood, with any priors, as a noisy function on a fit's space."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from epijax._tracing import float_type
from epijax.inference._filter import Pass
from epijax.inference._likelihood import Likelihood, rows_with_data, summarise
from epijax.inference._priors import Prior, log_prior
from epijax.inference._problem import Kernel, Problem
from epijax.inference._space import Point, Space
from epijax.models._knobs import Case
from epijax.solve._jobs import Job, batch_size

Points = Float[np.ndarray, "points free"]
Values = Float[np.ndarray, " points"]

_IMPOSSIBLE = 1e12  # what an observation that cannot be given counts for, in a ranking
_MOST_AT_ONCE = 64  # points, fixed so that one batch size is compiled for
_FEWEST_RUNS, _MOST_RUNS = 16, 400


class Terrain(Protocol):
    """What a climb needs. Each evaluation has fresh noise."""

    @property
    def random(self) -> bool: ...

    def values(self, points: Points) -> Values: ...

    def slopes(self, points: Points) -> tuple[Values, Points]: ...


class Height(NamedTuple):
    value: float
    stderr: float


class Target(eqx.Module):
    """One series' likelihood on the space."""

    space: Space
    base: Case
    series: Array
    kernel: Kernel
    key: PRNGKeyArray

    def at(self, point: Array, number: Array) -> tuple[Case, PRNGKeyArray]:
        key = jax.random.fold_in(jax.random.fold_in(self.key, self.series), number)
        return self.space.case(self.base, point, self.series), key


def _pass(target: Target, item: tuple[Array, Array]) -> Pass:
    return target.kernel(*target.at(*item))


def _slope(target: Target, item: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda u: _pass(target, (u, item[1])).conditional.sum())(item[0])


def _penalty(shared: tuple[Space, tuple[Prior, ...]], point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda u: log_prior(*shared, u))(point)


_passes, _slopes, _penalties = Job(_pass), Job(_slope), Job(_penalty)


@dataclasses.dataclass(frozen=True, eq=False)
class Surface:
    problem: Problem
    space: Space
    priors: tuple[Prior, ...]
    kernels: list[Kernel]
    key: PRNGKeyArray
    # Shared by all surfaces that are derived from this one, so that no noise is used twice.
    numbers: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(1))

    @property
    def random(self) -> bool:
        return self.problem.random

    def using(self, particles: int, dt: Any, discount: float = 1.0) -> "Surface":
        if self.problem.exact and self.kernels:  # which depend on neither
            return self
        return dataclasses.replace(self, kernels=self.problem.kernels(particles, dt, discount))

    def cases(self, point: Point) -> list[Case]:
        return [self.space.case(base, point, k) for k, base in enumerate(self.problem.cases)]

    def run(self, job: Job, points: Points, fresh: bool = True) -> list[Any]:
        """`job` at each point, for each series."""
        numbers = list(itertools.islice(self.numbers, len(points))) if fresh else [0] * len(points)
        items = points.astype(float_type(self.problem.cases[0].model)), np.array(numbers, np.uint32)
        return [
            job(
                Target(self.space, base, np.array(k), kernel, self.key),  # pyright: ignore[reportArgumentType]
                items,
                batch_size(max(kernel.particles, 128), _MOST_AT_ONCE),
            )
            for k, (base, kernel) in enumerate(zip(self.problem.cases, self.kernels, strict=True))
        ]

    def penalties(self, points: Points) -> tuple[Values, Points]:
        if not self.priors:
            return np.zeros(len(points)), np.zeros_like(points)
        return _penalties((self.space, self.priors), points, 64)

    def _conditionals(self, points: Points, fresh: bool) -> np.ndarray:
        found = [run.conditional for run in self.run(_passes, points, fresh)]
        found = np.column_stack([*found, self.penalties(points)[0]]).astype(float)
        return np.where(np.isfinite(found), found, -np.inf)

    def values(self, points: Points) -> Values:
        return self._conditionals(points, True).sum(1)

    def ranks(self, points: Points) -> Values:
        """Values on common noise, and finite, so that even impossible points can be compared."""
        return np.maximum(self._conditionals(points, False), -_IMPOSSIBLE).sum(1)

    def slopes(self, points: Points) -> tuple[Values, Points]:
        values, gradients = zip(*self.run(_slopes, points), self.penalties(points), strict=True)
        with np.errstate(invalid="ignore"):
            return np.sum(values, 0, float), np.sum(gradients, 0, float)

    def _runs(self, point: Point, precision: float) -> list[Pass]:
        count = _FEWEST_RUNS if self.random else 1
        runs = self.run(_passes, np.tile(point, (count, 1)))
        with np.errstate(invalid="ignore"):
            variance = sum(np.var(run.conditional.sum(1)) for run in runs)
        if variance > count * precision**2:
            more = min(
                count * 4 ** int(np.ceil(np.log(variance / precision**2 / count) / np.log(4))),
                _MOST_RUNS,
            )
            runs = self.run(_passes, np.tile(point, (more, 1)))
        return runs

    def likelihood(self, point: Point, precision: float) -> Likelihood:
        """With a standard error of about `precision`, if a few hundred runs will give that."""
        return summarise(self._runs(point, precision), self.kernels, rows_with_data(self.problem))

    def height(self, point: Point, precision: float) -> Height:
        found = self.likelihood(point, precision)
        return Height(
            float(found.value) + float(self.penalties(point[None])[0][0]), float(found.stderr)
        )
