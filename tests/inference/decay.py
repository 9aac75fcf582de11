"""Geometric Brownian motion seen with lognormal errors, whose logarithms are jointly normal."""

import numpy as np
from scipy import stats

import epijax as ej

TIMES, SD, START = np.arange(1.0, 9.0), 0.15, 1000.0
VALUES = np.array([790.0, 610, 530, 330, 290, 260, 150, 120])  # synthetic
SEEN = {"initial": {"I": START}, "observe": ej.Observe("ill", "I", "lognormal", sd=SD)}
DATA = TIMES, VALUES


def model(recovery=0.25, noise=0.2):
    return ej.MultigroupSIR(transmission=0, recovery=recovery, noise_i=noise)


def law(recovery=0.25, noise=0.2):
    """The mean and the covariance of log I."""
    return np.log(START) - (recovery + noise**2 / 2) * TIMES, noise**2 * np.minimum.outer(
        TIMES, TIMES
    )


def log_likelihood(recovery=0.25, noise=0.2):
    mean, covariance = law(recovery, noise)
    seen = stats.multivariate_normal(mean - SD**2 / 2, covariance + SD**2 * np.eye(len(TIMES)))
    return seen.logpdf(np.log(VALUES)) - np.log(VALUES).sum()


def given(rows):
    """The mean and the standard deviation of log I, given the first `rows` of the data."""
    mean, covariance = law()
    gain = covariance[:, :rows] @ np.linalg.inv(covariance[:rows, :rows] + SD**2 * np.eye(rows))
    left = covariance - gain @ covariance[:rows]
    return mean + gain @ (np.log(VALUES) + SD**2 / 2 - mean)[:rows], np.sqrt(np.diag(left))
