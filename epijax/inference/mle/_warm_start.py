"""From a poor start to the neighbourhood of a maximum, in two stages.

Differential evolution (Storn & Price 1997), as SciPy has it, on common noise:

    u ← u + F (best − u) + F (a − b),  for two other members a and b, if that is better.

Then Adam (Kingma & Ba 2015), as optax has it, on the filter's gradient g:

    u ← u + rate · mean(g)/√mean(g²),  with running means.
"""

import jax
import numpy as np
import optax
import scipy

from epijax.inference.mle._objective import NoisyObjective, Objective, ObjectiveValues, Points
from epijax.inference.parameters._space import Point

Trace = list[tuple[float, Point]]

_REACH = 5.0  # of the search about its start: a factor of 150 on a rate
_GENERATIONS = 50  # at most; it ends once its members agree to one unit of log-likelihood
_MEMBERS, _MORE_MEMBERS = 16, 8  # and so many for every two coordinates: whole batches
_SPREADS = 0.15, 1.5  # of the first members, from near the start to a factor of 4 from it
_RECOMBINATION = 0.9  # high, since a model's parameters are correlated
_RATE, _CUTS, _CUT = 0.05, 3, 3  # 5% a step at first, and how often and by what it is divided
_WINDOW, _MOST_WINDOWS = 12, 60  # steps whose mean is judged, about twice Adam's memory
_GAIN = 0.3  # in a window, below which Newton's method does better
_RUNS = 2  # behind each step's gradient


def scattered_about(start: Point, rng: np.random.Generator) -> Points:
    """The start, and then points ever farther from it."""
    spread = rng.standard_normal((_MEMBERS + _MORE_MEMBERS * -(-len(start) // 2), len(start)))
    spread *= np.geomspace(*_SPREADS, len(spread))[:, None]
    return np.vstack([start, start + spread.clip(-_REACH, _REACH)[1:]])


def differential_evolution_start(
    objective: Objective, start: Point, rng: np.random.Generator, trace: Trace
) -> Point:
    """Differential evolution on a cheap filter.

    It needs no gradient and no finite start. Unlike a fit without noise, it serves data that the
    noise dominates, and it finds the intensities too.
    """

    def cost(points: Points) -> ObjectiveValues:
        return -objective.common_noise_values(points.T)

    found = scipy.optimize.differential_evolution(
        cost,
        np.c_[start - _REACH, start + _REACH],
        strategy="currenttobest1bin",
        init=scattered_about(start, rng),  # pyright: ignore[reportArgumentType]
        maxiter=_GENERATIONS,
        recombination=_RECOMBINATION,
        tol=0,
        atol=1,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=rng,
        callback=lambda intermediate_result: trace.append(
            (-intermediate_result.fun, intermediate_result.x.copy())
        ),
    )
    return found.x


_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95)  # short memories, for a search of some hundred steps
_direction = jax.jit(_ADAM.update)


def adam_ascent(objective: NoisyObjective, point: Point, trace: Trace) -> Point:
    """Adam on the filter's gradient. Its rate is cut whenever a window of steps gains nothing."""
    runs = _RUNS if objective.random else 1
    best, highest = point, np.median(objective.values(np.tile(point, (2 * runs, 1))))
    state, rate, cuts, last = _ADAM.init(point), _RATE, 0, -np.inf
    for _ in range(_MOST_WINDOWS):
        window: Trace = []
        for _ in range(_WINDOW):
            values, gradients = objective.value_and_grad(np.tile(point, (runs, 1)))
            usable = np.isfinite(values) & np.isfinite(gradients).all(1)
            if not usable.any():
                break
            window.append((values[usable].mean(), point))
            direction, state = _direction(gradients[usable].mean(0), state)
            point = point + rate * np.asarray(direction)
        trace += window
        level = np.mean([value for value, _ in window]) if len(window) == _WINDOW else -np.inf
        if level > highest:
            best, highest = np.mean([place for _, place in window], 0), level
        if not level > last + _GAIN:
            if cuts == _CUTS:
                break
            point, state, rate, cuts = best, _ADAM.init(point), rate / _CUT, cuts + 1
        last = max(level, last)
    return best
