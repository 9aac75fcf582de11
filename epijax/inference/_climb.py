"""One start of a fit: its three stages, and the particles and step that each gets."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from epijax._errors import warn
from epijax.inference._approach import Trace, ascend, scout
from epijax.inference._space import Point
from epijax.inference._summit import Summit, summit
from epijax.inference._surface import Height, Surface
from epijax.inference._work import MOST_IN_A_FIT, explain, passes
from epijax.solve._brownian import host_generator
from epijax.solve._workload import MANY_STEPS

_SCOUTS = 128  # particles
_PARTICLES = (2000, 8000, 32_000)
_MOST_SHORTENING = 16  # of the first step, where the steps are many
_SLACK = 2.1  # by which the step may be longer than the maximum needs
_PRECISION = 0.06  # of the height by which starts are compared


class Climb(NamedTuple):
    """Only numbers, arrays and text, so that another process can be told of it."""

    top: Summit
    height: Height
    particles: int
    dt: float  # NaN for exact data
    trace: np.ndarray  # rows of the objective and the point

    @staticmethod
    def blank() -> "Climb":
        nothing = np.empty(0)
        return Climb(Summit(nothing, nothing, 0, ""), Height(0, 0), 0, 0, nothing)


class Climber(NamedTuple):
    surface: Surface
    rng: np.random.Generator
    particles: int | None  # None if they are ours to choose
    say: Callable[[str], None]

    @staticmethod
    def numbered(surface: Surface, number: int, particles: int | None, say: Any) -> "Climber":
        """With noise of its own, which does not depend on what else runs, or where."""
        key = jax.random.fold_in(surface.key, number)
        own = dataclasses.replace(surface, key=key, numbers=itertools.count(1))
        return Climber(own, host_generator(key), particles, say)

    def _step(self, point: Point) -> float:
        problem = self.surface.problem
        return np.nan if problem.exact else float(problem.step_for(self.surface.cases(point)))

    def _next_step(self, point: Point, dt: float, slack: float) -> tuple[float, str]:
        """The step to go on with from `point`; or `dt`, and why the one that it needs is refused."""
        problem, needed = self.surface.problem, self._step(point)
        if problem.dt is not None or not passes(MANY_STEPS, problem, needed):
            return needed, ""
        if needed >= dt / slack:
            return needed, ""
        reason = explain(problem, self.surface.cases(point), needed)
        first = self._step(self.surface.space.origin)
        if passes(MOST_IN_A_FIT, problem, needed) or needed < first / _MOST_SHORTENING:
            return dt, (
                f"the search reached rates too fast to follow. {reason} `bounds` keep a search from "
                "such rates"
            )
        if not passes(MANY_STEPS, problem, dt):
            warn(f"The search has reached fast rates, which `bounds` can keep it from. {reason}")
        return needed, ""

    def _choices(self, least: int = 0) -> list[int]:
        usual = _PARTICLES if self.surface.random else _PARTICLES[:1]
        return [self.particles] if self.particles else [n for n in usual if n >= least]

    def _enough(self, point: Point, dt: float, choices: Sequence[int]) -> int:
        """The fewest particles with which the log-likelihood scatters by less than 1, if any."""
        for count in choices[:-1]:
            with np.errstate(invalid="ignore"):
                if self.surface.using(count, dt).values(np.tile(point, (12, 1))).std(ddof=1) < 1:
                    return count
        return choices[-1]

    def climb(self, scattered: bool, discount: float) -> Climb:
        origin, trace = self.surface.space.origin, []
        self.say("searching")
        dt = self._step(origin)
        scouts = self.surface.using(min(self.particles or _SCOUTS, _SCOUTS), dt)
        point = scout(
            scouts, origin + scattered * self.rng.standard_normal(len(origin)), self.rng, trace
        )
        self.say("climbing")
        dt, refused = self._next_step(point, dt, 1)
        point = ascend(self.surface.using(self._choices()[0], dt, discount), point, trace)
        return self.finish(point, dt, 0, trace, refused)

    def finish(self, point: Point, dt: float, least: int, trace: Trace, refused: str = "") -> Climb:
        """From here on the gradient is the consistent one, as the information matrix needs."""
        self.say("finding the maximum")
        while True:
            particles = self._enough(point, dt, self._choices(least))
            surface = self.surface.using(particles, dt)
            top = summit(surface, point, self.rng, trace)
            point, found = top.point, np.isfinite(top.shortfall)
            needed, refused = self._next_step(point, dt, _SLACK) if found else (dt, refused)
            top = top._replace(trouble=refused or top.trouble)
            if needed < dt / _SLACK:
                dt = needed
            elif top.trouble and not refused and particles < self._choices()[-1]:
                least = particles + 1
            else:
                rows = np.array([[value, *place] for value, place in trace])
                return Climb(top, surface.height(point, _PRECISION), particles, dt, rows)
