"""A quadratic, regressed on noisy values and gradients together, by feasible generalised least squares.

    value_i = a + g·z_i − ½ z_i·H z_i + e_i,    gradient_i = g − H z_i + f_i

The variance of e and the covariance of f are estimated from the residuals, three times over. So the
filter's gradient leads where it is sharp, and the values where it is not, as with large counts and
small observation errors. This use of it is our own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.inference.mle._objective import ObjectiveValues, Points

FreeMatrix = Float[np.ndarray, "free free"]


_PASSES = 3  # of reweighting, after which the weights hardly move
_LEAST_SCATTER = 1e-14  # a variance that is rounding alone, as for an objective without noise
_RIDGE, _NORMAL_RIDGE = 1e-8, 1e-13  # relative, that keep the two inverses finite
_SPARE = 1 / 4  # of the values, that count as degrees of freedom however many the unknowns


class Quadratic(NamedTuple):
    """value + gradient·z − ½ z·curvature·z, with the variances of the estimates' entries."""

    value: float
    gradient: Float[np.ndarray, " free"]
    curvature: FreeMatrix
    gradient_variance: Float[np.ndarray, " free"]
    curvature_variance: FreeMatrix


def regress(z: Points, values: ObjectiveValues, gradients: Points) -> Quadratic:
    """A point without a gradient has NaN for it."""
    sloped = ~np.isnan(gradients[:, 0])
    gradients = gradients[sloped]
    # With x = (1, z), the values are ½ x·Qx and the gradients all but the first entry of Qx. The
    # unknowns are the upper triangle of the symmetric Q, with its diagonal halved.
    count, size = gradients.shape
    every, level = np.c_[np.ones(len(z)), z], values.mean()
    i, j = np.triu_indices(size + 1)
    features, x, values = every[:, i] * every[:, j], every[sloped], values - level
    gram, moments = features.T @ features, x.T @ x

    left = gradients - x @ np.linalg.lstsq(x, gradients)[0]
    value_scatter = np.var(values) + 100 * _LEAST_SCATTER
    q, covariance = np.zeros_like(moments), np.zeros_like(gram)
    for _ in range(_PASSES):
        weight = np.zeros((size + 1, size + 1))
        if count:
            scatter = left.T @ left / max(count - size - 1, 1)
            # Few points would make the sample covariance look sharper in some directions than it is.
            shrink = min(2 * size / count, 1)
            scatter = (1 - shrink) * scatter + shrink * np.diag(np.diag(scatter))
            weight[1:, 1:] = np.linalg.inv(
                scatter + (_LEAST_SCATTER + _RIDGE * np.trace(scatter)) * np.eye(size)
            )
        normal = gram / value_scatter
        for a, b in [(i, j), (j, i)]:
            for c, d in [(i, j), (j, i)]:
                normal += weight[np.ix_(a, c)] * moments[np.ix_(b, d)]
        pull = weight[:, 1:] @ gradients.T @ x
        scale = 1 / np.sqrt(np.diag(normal))
        covariance = np.linalg.inv(normal * np.outer(scale, scale) + _NORMAL_RIDGE * np.eye(len(i)))
        covariance *= np.outer(scale, scale)
        unknowns = covariance @ (features.T @ values / value_scatter + pull[i, j] + pull[j, i])
        q = np.zeros_like(moments)
        q[i, j] = unknowns
        q += q.T
        left = gradients - (x @ q)[:, 1:]
        # The floor keeps values from being fitted exactly when they are fewer than the unknowns.
        spare = max(len(z) - np.sum(covariance * gram) / value_scatter, len(z) * _SPARE)
        value_scatter = np.sum((values - features @ unknowns) ** 2) / spare + _LEAST_SCATTER

    variance = np.zeros_like(q)
    variance[i, j] = np.diag(covariance) * np.where(i == j, 2, 1)
    variance += variance.T
    return Quadratic(level + q[0, 0] / 2, q[0, 1:], -q[1:, 1:], variance[0, 1:], variance[1:, 1:])
