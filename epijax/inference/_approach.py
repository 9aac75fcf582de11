"""From a poor start to the neighbourhood of a maximum."""

import jax
import numpy as np
import optax
from scipy.optimize import differential_evolution

from epijax.inference._space import Point
from epijax.inference._surface import Points, Surface, Terrain, Values

Trace = list[tuple[float, Point]]

_REACH = 5.0  # of the search about its start: a factor of 150 on a rate
_GENERATIONS = 50
_RATE, _CUTS = 0.05, 3
_WINDOW, _MOST_WINDOWS = 12, 60
_RUNS = 2  # behind each step's gradient


def scout(surface: Surface, start: Point, rng: np.random.Generator, trace: Trace) -> Point:
    """Differential evolution on a cheap filter.

    It needs no gradient and no finite start. Unlike a fit without noise, it serves data that the
    noise dominates, and it finds the intensities too.
    """
    size = len(start)
    spread = rng.standard_normal((16 + 8 * -(-size // 2), size))
    spread *= np.geomspace(0.15, 1.5, len(spread))[:, None]

    def cost(points: Points) -> Values:
        return -surface.ranks(points.T)

    found = differential_evolution(
        cost,
        np.c_[start - _REACH, start + _REACH],
        strategy="currenttobest1bin",
        init=np.vstack([start, start + spread.clip(-_REACH, _REACH)[1:]]),  # pyright: ignore[reportArgumentType]
        maxiter=_GENERATIONS,
        recombination=0.9,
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


_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95)
_direction = jax.jit(_ADAM.update)


def ascend(terrain: Terrain, point: Point, trace: Trace) -> Point:
    """Adam on the filter's gradient. Its rate is cut whenever a window of steps gains nothing."""
    runs = _RUNS if terrain.random else 1
    best, height = point, np.median(terrain.values(np.tile(point, (2 * runs, 1))))
    state, rate, cuts, last = _ADAM.init(point), _RATE, 0, -np.inf
    for _ in range(_MOST_WINDOWS):
        window: Trace = []
        for _ in range(_WINDOW):
            values, gradients = terrain.slopes(np.tile(point, (runs, 1)))
            usable = np.isfinite(values) & np.isfinite(gradients).all(1)
            if not usable.any():
                break
            window.append((values[usable].mean(), point))
            direction, state = _direction(gradients[usable].mean(0), state)
            point = point + rate * np.asarray(direction)
        trace += window
        level = np.mean([value for value, _ in window]) if len(window) == _WINDOW else -np.inf
        if level > height:
            best, height = np.mean([place for _, place in window], 0), level
        if not level > last + 0.3:
            if cuts == _CUTS:
                break
            point, state, rate, cuts = best, _ADAM.init(point), rate / 3, cuts + 1
        last = max(level, last)
    return best
