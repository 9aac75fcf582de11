"""Holding the Gaussian likelihood against a particle filter, which is unbiased, at one point.

If each cell's prediction is off by b of its standard deviation, over n cells the two differ by about b √n.
"""

import math

import numpy as np

from epijax.core._estimates import estimate
from epijax.inference.likelihoods._kinds import GUIDED, PARTICLE
from epijax.inference.mle._objective import Objective
from epijax.inference.parameters._space import Point

_PARTICLES, _GUIDED_PARTICLES = 2000, 256
_PRECISION = 0.5  # of the bootstrap filter's value, short of which the guided one is compiled
_ALLOWED, _OFF = 1.0, 0.15  # in all, and the b that moves no interval much
_NOISES, _FEW_CELLS = 3, 3


def particle_check(
    objective: Objective, point: Point, dt: float, value: float
) -> tuple[np.ndarray | None, list[str]]:
    """The filter's log-likelihood and its standard error, and what follows for the Gaussian `value`."""
    problem = objective.problem
    if not (problem.kind.approximate and problem.structure.is_random and math.isfinite(value)):
        return None, []
    # The bootstrap filter compiles sooner, but cannot follow many cells at one time.
    few = sum(cells.observation_map.width for cells in problem.records[0].cells) <= _FEW_CELLS
    found = objective.by(PARTICLE, _PARTICLES, dt).likelihood(point, math.inf) if few else None
    if found is None or not found.stderr < _PRECISION:
        found = objective.by(GUIDED, _GUIDED_PARTICLES, dt).briefly().likelihood(point, math.inf)
    check = np.array([found.value, found.stderr], float)
    cells = sum(
        np.sum(~np.isnan(column.lower)) for own in problem.records for column in own.columns
    )
    if abs(check[0] - value) <= _ALLOWED + _OFF * math.sqrt(cells) + _NOISES * min(
        check[1], _PRECISION
    ):
        return check, []
    return check, [
        f"At the estimate the Gaussian log-likelihood is {value:.1f}, but a particle filter gives "
        f'{estimate(*check)}. So the approximation may have moved the estimates. Use the likelihood "guided".'
    ]
