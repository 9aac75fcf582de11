"""From a poor start to a maximum of the Gaussian likelihood, by L-BFGS (Byrd et al. 1995) as SciPy has it.

It climbs from the start itself, and from the best of some points scattered about it. A Kalman filter
follows the data even at poor parameters, so that surface has few of the false peaks that call for
differential evolution.
"""

import numpy as np
import scipy

from epijax.inference.mle._objective import Objective
from epijax.inference.mle._profile_likelihood import EDGE
from epijax.inference.mle._warm_start import Trace, scattered_about
from epijax.inference.parameters._space import Point

_MOST_GRADIENTS = 400
_MEMORY = 30  # steps: as many as there are knobs in all but the largest fits
# Relative, and in each coordinate, below which Newton's method does better.
_GAIN, _SLOPE = 1e-7, 0.02
_RESTARTS = 3  # after a step into a place where the likelihood is not finite


def climb(objective: Objective, start: Point, trace: Trace) -> tuple[float, Point]:
    """The highest value seen, and its point."""
    best, lost = (-np.inf, start), False

    def cost(point: Point) -> tuple[float, Point]:
        nonlocal best, lost
        (value,), (gradient,) = objective.value_and_grad(point[None])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            lost = True
            return (abs(best[0]) + 1) * 2 if np.isfinite(best[0]) else 0, 0 * point
        if value > best[0]:
            best = value, point.copy()
            trace.append(best)
        return -value, -gradient

    options = {"maxfun": _MOST_GRADIENTS, "maxcor": _MEMORY, "ftol": _GAIN, "gtol": _SLOPE}
    for _ in range(_RESTARTS):
        before, lost = best[0], False
        # Without bounds its first step has length 1. With them it would go to a corner.
        scipy.optimize.minimize(cost, best[1], jac=True, method="L-BFGS-B", options=options)
        if not (lost and best[0] > before):
            break
    return best[0], np.clip(best[1], start - EDGE, start + EDGE)


def quasi_newton_start(
    objective: Objective, start: Point, rng: np.random.Generator, trace: Trace
) -> Point:
    points = scattered_about(start, rng)
    values = objective.common_noise_values(points)
    ends = []
    for k in dict.fromkeys([0, 1 + int(np.argmax(values[1:]))]):
        ends.append((*climb(objective, points[k], own := []), own))
    _, point, own = max(ends, key=lambda end: end[0])
    trace += own
    return point
