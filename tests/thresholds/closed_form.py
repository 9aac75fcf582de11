"""The exact growth rate of dx = A x dt + diag(s) x dW in two dimensions, and models that have it."""

import numpy as np
from scipy import special

import epijax as ej


def exact_rate(matrix, noise):
    (a11, a12), (a21, a22) = matrix
    v, g = noise[0] ** 2 + noise[1] ** 2, np.sqrt(a12 * a21)
    p = (2 * (a22 - a11) + noise[0] ** 2 - noise[1] ** 2) / v
    return a11 - noise[0] ** 2 / 2 + g * special.kve(p + 1, 4 * g / v) / special.kve(p, 4 * g / v)


def two_groups(point):
    """An SIR model with S = 1 from eight numbers: transmission, recovery and noise_i."""
    return ej.MultigroupSIR(
        transmission=point[:4].reshape(2, 2),
        recovery=point[4:6],
        noise_i=point[6:],
        recruitment=1,
        death_s=1,
    )


def two_groups_rate(point):
    return exact_rate(point[:4].reshape(2, 2) - np.diag(point[4:6]), point[6:])


def random_point(seed):
    rng = np.random.default_rng(seed)
    return np.r_[rng.uniform(0.1, 1, 4), rng.uniform(0.2, 1, 2), rng.uniform(0.3, 1.8, 2)]
