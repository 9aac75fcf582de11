"""What a fit found, with the problem that it solved."""

from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.core._estimates import Interval
from epijax.inference._problem import Problem
from epijax.inference.parameters._space import ParameterSpace
from epijax.inference.posterior._draws import Draws
from epijax.models._knobs import ModelInstance
from epijax.runtime._parallel_map import ParallelMap
from epijax.thresholds._growth_rate import verdict

_SAMPLES, _SAMPLE_RUNS = 100, 8  # particles from each of so many runs, enough for a figure's bands

_means = ParallelMap(
    "filtered means",
    lambda shared, seed: shared[0].sample(shared[1], jax.random.key(seed), _SAMPLES)[1].means,
)


class FitRecord(NamedTuple):
    """All that a fit found, in arrays, numbers and text."""

    point: np.ndarray
    covariance_factor: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stderr: np.ndarray
    how: list[str]
    log_likelihood: np.ndarray  # value, stderr
    log_prior: float
    converged: bool
    notes: list[str]
    r0: np.ndarray  # value, low, high
    growth_rate: np.ndarray  # value, low, high, Monte Carlo stderr
    remarks: list[str]  # on those two
    particles: int
    dt: float
    starts: np.ndarray  # rows of the maximum, its stderr, and the entries
    trace: np.ndarray  # rows of the objective and the entries
    profiles: dict[str, np.ndarray]  # rows of the entry, the drop and its stderr
    check: np.ndarray | None = (
        None  # of a Gaussian likelihood: a particle filter's value and stderr
    )


class FittedProblem(NamedTuple):
    problem: Problem
    space: ParameterSpace
    record: FitRecord
    draws: Draws | None = None  # of a posterior, whose medians and quantiles the record then holds

    def case(self, series: int = 0) -> ModelInstance:
        return self.space.case(self.problem.cases[series], self.record.point, series)

    def usable_case(self) -> ModelInstance:
        """The first, from which a simulation can start: whole individuals are rounded."""
        case = self.case()
        if not self.problem.structure.whole:
            return case
        return case._replace(initial={name: x.round() for name, x in case.initial.items()})

    @property
    def estimates(self) -> dict[str, Interval]:
        entries = self.space.entries(self.record.point), self.record.low, self.record.high
        columns = [self.space.settings(x) for x in entries]
        return {
            knob: Interval(*(x[knob].item() if x[knob].size == 1 else x[knob] for x in columns))
            for knob in columns[0]
        }

    def filtered(self, series: int) -> list[np.ndarray]:
        """For each observation, a sample of its filtered mean: (times, groups, sample)."""
        likelihood = self.problem.likelihoods(self.record.particles, self.record.dt)[series]
        runs = _means((likelihood, self.case(series)), np.arange(_SAMPLE_RUNS, dtype=np.uint32))
        return [np.concatenate(means, -1) for means in runs]

    def summary(self) -> dict[str, Any]:
        """As `--json` prints it, and a fit's file holds it."""
        found, keys = self.record, ("value", "low", "high", "stderr")
        summary = {
            "log_likelihood": dict(zip(("value", "stderr"), found.log_likelihood, strict=True)),
            "converged": found.converged,
            "estimates": {k: dict(zip(keys, x, strict=False)) for k, x in self.estimates.items()},
            "r0": dict(zip(keys, found.r0.tolist(), strict=False)),
            "growth_rate": dict(zip(keys, found.growth_rate.tolist(), strict=True)),
            "verdict": verdict(*found.growth_rate[1:3]),
            "notes": found.notes,
            "remarks": found.remarks,
        }
        if self.problem.named:
            summary["likelihood"] = self.problem.named
        if found.check is not None:
            summary["particle_check"] = dict(zip(("value", "stderr"), found.check, strict=True))
        return summary if self.draws is None else self.draws.added_to(summary, self.space)

    def parameter_draws(self, count: int, rng: np.random.Generator, batches: int) -> np.ndarray:
        """Points from the posterior, or from the normal approximation about the estimates.

        Numbers that are alike modulo `batches` make a batch that is independent of the others.
        """
        if self.draws is not None:
            return self.draws.spread(count, batches)
        return normal_draws(self.record.point, self.record.covariance_factor, count, rng, batches)


def normal_draws(
    point: np.ndarray, factor: np.ndarray, count: int, rng: np.random.Generator, batches: int
) -> np.ndarray:
    """In opposite pairs, which stay in one batch."""
    half = rng.standard_normal((-(-count // (2 * batches)), 1, batches, len(point)))
    return point + np.concatenate([half, -half], 1).reshape(-1, len(point))[:count] @ factor.T
