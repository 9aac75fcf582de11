"""One start of a fit: differential evolution, Adam (`_warm_start.py`), and then Newton's method.

Without Monte Carlo error `_quasi_newton.py` takes the place of Adam, and for the Gaussian likelihood that of
both. With many knobs, or a guided filter, the Gaussian maximum is where a particle filter's search begins.
Whole individuals have no gradient, and `_iterated_filtering.py` takes the place of the first two stages.
Each stage gets the fewest particles and the longest step that it can do with, by rules of our own.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax.core._errors import warn
from epijax.core._estimates import Estimate
from epijax.core._search import Status
from epijax.inference._work import MOST_IN_A_FIT, explain_work, is_past
from epijax.inference.kalman._filter import why_not_kalman
from epijax.inference.likelihoods._kinds import GAUSSIAN, GUIDED
from epijax.inference.mle._iterated_filtering import axis_scales, iterated_filtering
from epijax.inference.mle._objective import Objective
from epijax.inference.mle._quasi_newton import climb, quasi_newton_start
from epijax.inference.mle._response_surface_newton import NewtonResult, maximise
from epijax.inference.mle._warm_start import Trace, adam_ascent, differential_evolution_start
from epijax.inference.parameters._space import Point
from epijax.solve.checks._workload import MANY_STEPS
from epijax.solve.random._threefry import host_generator

_FEW_PARTICLES = 128  # which rank distant points well enough
_FEWEST_IN_A_SWARM = 500
_SCATTER_RUNS = 12  # which tell the scatter of the log-likelihood to a fifth
_PARTICLES = (2000, 8000, 32_000)  # each halves the scatter
_GUIDED_PARTICLES = (128, 1000, 8000)
_MANY_KNOBS = 6  # from which the Gaussian start saves more time than it takes to compile
_MOST_SHORTENING = 16  # of the first step, where the steps are many
_SLACK = 2.1  # by which the step may be longer than the maximum needs
_PRECISION = 0.06  # of the value by which starts are compared


class StartResult(NamedTuple):
    """Only numbers, arrays and text, so that another process can be told of it."""

    maximum: NewtonResult
    peak: Estimate
    particles: int
    dt: float  # NaN if the likelihood takes no steps
    trace: np.ndarray  # rows of the objective and the point
    refusal: str = ""  # why the step that the maximum needs was not taken

    @staticmethod
    def blank() -> "StartResult":
        nothing = np.empty(0)
        return StartResult(
            NewtonResult(nothing, nothing, 0, Status.RUNNING), Estimate(0, 0), 0, 0, nothing
        )


class Approach(NamedTuple):
    point: Point
    factor: np.ndarray | None  # of the covariance, if a first guess has come with it
    dt: float
    refusal: str


class SingleStart(NamedTuple):
    objective: Objective
    rng: np.random.Generator
    particles: int | None  # None if they are ours to choose
    say: Callable[[str], None]

    @staticmethod
    def numbered(
        objective: Objective, number: int, particles: int | None, say: Any
    ) -> "SingleStart":
        """With noise of its own, which does not depend on what else runs, or where."""
        key = jax.random.fold_in(objective.key, number)
        own = dataclasses.replace(objective, key=key, numbers=itertools.count(1))
        return SingleStart(own, host_generator(key), particles, say)

    def _step(self, point: Point) -> float:
        return float(self.objective.problem.step_for(self.objective.cases(point)))

    def _next_step(self, point: Point, dt: float, slack: float) -> tuple[float, str]:
        """The step to go on with from `point`; or `dt`, and why the one that it needs is refused."""
        problem, needed = self.objective.problem, self._step(point)
        if problem.dt is not None or not is_past(MANY_STEPS, problem, needed):
            return needed, ""
        if needed >= dt / slack:
            return needed, ""
        reason = explain_work(problem, self.objective.cases(point), needed)
        first = self._step(self.objective.space.origin)
        if is_past(MOST_IN_A_FIT, problem, needed) or needed < first / _MOST_SHORTENING:
            return dt, (
                f"the search reached rates too fast to follow. {reason} `bounds` keep a search from "
                "such rates"
            )
        if not is_past(MANY_STEPS, problem, dt):
            warn(f"The search has reached fast rates, which `bounds` can keep it from. {reason}")
        return needed, ""

    def _choices(self, least: int = 0) -> list[int]:
        usual = _GUIDED_PARTICLES if self.objective.problem.named == GUIDED else _PARTICLES
        usual = usual if self.objective.random else usual[:1]
        return [self.particles] if self.particles else [n for n in usual if n >= least]

    def _enough(self, point: Point, dt: float, choices: Sequence[int]) -> int:
        """The fewest particles with which the log-likelihood scatters by less than 1, if any."""
        for count in choices[:-1]:
            with np.errstate(invalid="ignore"):
                if (
                    self.objective.using(count, dt)
                    .values(np.tile(point, (_SCATTER_RUNS, 1)))
                    .std(ddof=1)
                    < 1
                ):
                    return count
        return choices[-1]

    @property
    def _starts_gaussian(self) -> bool:
        problem = self.objective.problem
        if problem.named == GAUSSIAN:
            return True
        pays = problem.named == GUIDED or len(self.objective.space.free) >= _MANY_KNOBS
        return pays and problem.random and not why_not_kalman(problem.structure)

    def approach(self, scattered: bool, trace: Trace) -> Approach:
        """The neighbourhood of a maximum, without any gradient of a particle filter."""
        origin, dt = self.objective.space.origin, self._step(self.objective.space.origin)
        self.say("searching")
        start = origin + scattered * self.rng.standard_normal(len(origin))
        if self.objective.values_only:
            objective = self.objective.using(max(self._choices()[0], _FEWEST_IN_A_SWARM), dt)
            point = iterated_filtering(objective, start, trace, self.say)
            return Approach(point, axis_scales(objective, point), *self._next_step(point, dt, 1))
        if not self._starts_gaussian:
            cheap = self.objective.using(min(self.particles or _FEW_PARTICLES, _FEW_PARTICLES), dt)
            point = differential_evolution_start(cheap, start, self.rng, trace)
            return Approach(point, None, *self._next_step(point, dt, 1))
        gaussian = self.objective.by(GAUSSIAN, 2, dt)
        point, factor = quasi_newton_start(gaussian, start, self.rng, trace), None
        if self.objective.random:
            point, factor = maximise(gaussian, point, self.rng, trace)[:2]
        # Another step would be compiled anew, so one that will do is kept.
        needed, refused = self._next_step(point, dt, _SLACK)
        return Approach(point, factor, needed if needed < dt / _SLACK else dt, refused)

    def run(self, scattered: bool, discount: float) -> StartResult:
        point, factor, dt, refused = self.approach(scattered, trace := [])
        if not (self._starts_gaussian or self.objective.values_only):
            self.say("climbing")
            objective = self.objective.using(self._choices()[0], dt, discount)
            point = (
                adam_ascent(objective, point, trace)
                if objective.random
                else climb(objective, point, trace)[1]
            )
        return self.finish(point, dt, 0, trace, refused, factor)

    def finish(
        self,
        point: Point,
        dt: float,
        least: int,
        trace: Trace,
        refused: str = "",
        guess: Any = None,
    ) -> StartResult:
        """From here on the gradient is the consistent one, as the information matrix needs.

        `guess` is a factor of the covariance, if one is known.
        """
        self.say("finding the maximum")
        while True:
            particles = self._enough(point, dt, self._choices(least))
            objective = self.objective.using(particles, dt)
            maximum = maximise(objective, point, self.rng, trace, guess=guess)
            point, found = maximum.point, np.isfinite(maximum.expected_gap)
            needed, refused = self._next_step(point, dt, _SLACK) if found else (dt, refused)
            if needed < dt / _SLACK:
                dt = needed
            elif (
                maximum.status != Status.CONVERGED
                and not refused
                and particles < self._choices()[-1]
            ):
                least = particles + 1
            else:
                rows = np.array([[value, *place] for value, place in trace])
                return StartResult(
                    maximum, objective.estimate(point, _PRECISION), particles, dt, rows, refused
                )
