"""One cell of data, taken in by assumed-density filtering (Maybeck 1982, chapter 12).

The cell's mean μ is lognormal before the data, or normal if it rests on a normal entry, so it is a function
of one standard normal u. Its own distribution is integrated over u,

    p(y | the past) = ∫ p(y | μ(u)) φ(u) du,

by Gauss–Hermite quadrature about the integrand's mode (Liu & Pierce 1994), which Fisher's scoring finds.
So sharp data cost no more than vague ones. With m and w the mean and variance of u given y, and b the
covariance of u with the state on its own scale, that state's mean gains b m and its covariance loses
(1 − w) b bᵀ. For normal data on a linear model this is Kalman's update.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from epijax.core._types import Flag, Flat, Mask, Scalar
from epijax.inference.kalman._layout import floor, units
from epijax.inference.kalman._predict import Moments
from epijax.models.observations._distributions import NAMED
from epijax.models.observations._observe import Observe, log_density, own_parameters
from epijax.theory._conservation import times

_NODES, _CENSORED_NODES = 11, 41  # a censored cell's integrand has an edge
_SCORINGS = 3
_WIDEST = 20.0  # a variance in a logarithm, and a change in one, past which nothing is believed


class Site(NamedTuple):
    """What a cell says of a deviation d before it: exp(score·η − precision·η²/2), where η = row·d."""

    row: Flat
    score: Scalar
    precision: Scalar
    shift: Flat  # of the centre


class Cell(NamedTuple):
    """One group of one observation at one time. It is missing if `lower` is NaN."""

    observe: Observe
    group: Array
    width: int
    lower: Scalar
    upper: Scalar
    censored: bool

    def log_density(self, mean: Scalar) -> Scalar:
        if callable(self.observe.distribution):  # whose parameters may have any shape
            lower, upper = (
                jnp.where(jnp.arange(self.width) == self.group, x, jnp.nan) for x in self[3:5]
            )
            return log_density(self.observe, lower, upper, jnp.full(self.width, mean), False)
        own = jax.tree.map(lambda x: x.ravel()[self.group % x.size], self.observe)
        return log_density(own, self.lower[None], self.upper[None], mean[None], self.censored)

    def scoring(self, y: Scalar, mean: Scalar) -> tuple[Scalar, Scalar]:
        """The slope of the log-density in the mean, and its information."""
        if callable(self.observe.distribution):
            slope, curvature = jax.jvp(jax.grad(self.log_density), (mean,), (jnp.ones_like(mean),))
            return slope, jnp.maximum(-curvature, 0)
        own = {
            n: x.ravel()[self.group % x.size].astype(y.dtype)
            for n, x in own_parameters(self.observe).items()
        }
        return NAMED[self.observe.distribution].scoring(y, mean, own)


def _integrate(
    cell: Cell, centre: Scalar, sd: Scalar, plain: Flag
) -> tuple[Scalar, Scalar, Scalar]:
    """The logarithm of the integral, m and w. Unless `plain`, `sd` is that of log μ."""
    half = jnp.minimum(sd**2, _WIDEST) / 2

    def mean(u: Scalar) -> tuple[Scalar, Scalar]:
        """With its slope."""
        grown = centre * jnp.exp(jnp.clip(jnp.where(plain, 0, sd * u - half), -_WIDEST, _WIDEST))
        return jnp.where(plain, centre + sd * u, grown), sd * jnp.where(plain, 1, grown)

    y = jnp.where(
        jnp.isnan(cell.lower), centre, jnp.clip(centre, *(jnp.nan_to_num(x) for x in cell[3:5]))
    )
    # The first guess weighs the data against the prediction, as if both were normal on that scale.
    guess = jnp.where(plain | (y > 0), y, jnp.minimum(centre, 0.5))
    gap = jnp.log(jnp.where(plain, 1, guess) / jnp.where(plain, 1, centre)) + half
    sharpness = cell.scoring(y, guess)[1] * jnp.where(plain, 1, guess) ** 2
    mode = sharpness * sd * jnp.where(plain, y - centre, gap) / (1 + sharpness * sd**2)

    def score(carry: tuple[Scalar, Scalar], _: None) -> tuple[tuple[Scalar, Scalar], None]:
        value, slope = mean(carry[0])
        pull, information = cell.scoring(y, value)
        precision = 1 + information * slope**2
        step = (pull * slope - carry[0]) / precision
        return (
            carry[0] + step / jnp.sqrt(1 + jnp.where(plain, 0, step * sd) ** 2),
            precision,
        ), None

    mode, precision = lax.scan(score, (mode, jnp.ones_like(mode)), length=_SCORINGS)[0]
    if cell.censored:
        ranged, inside = cell.lower < cell.upper, (cell.lower <= centre) & (centre <= cell.upper)
        mode = jnp.where(ranged & inside, 0, mode)
        closed = (cell.lower > 0) & (cell.upper < jnp.inf)
        spare = jnp.where(closed, jnp.nan_to_num(cell.upper - cell.lower), 0) / mean(mode)[1]
        width = jnp.where(
            closed, 1 / precision + spare**2 / 12, 1 / precision + 1 / (1 + mode**2) / 4
        )
        precision = jnp.where(
            ranged, jnp.where(inside & ~closed, 1, 1 / jnp.minimum(width, 1)), precision
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(
        _CENSORED_NODES if cell.censored else _NODES
    )
    offsets = nodes.astype(sd.dtype) / jnp.sqrt(precision)
    logs = jax.vmap(lambda u: cell.log_density(mean(u)[0]))(mode + offsets)
    logs += (np.log(weights / weights.sum()) + nodes**2 / 2).astype(sd.dtype) - offsets * (
        mode + offsets / 2
    )
    peak = lax.stop_gradient(logs.max())
    possible = peak > -jnp.inf
    shares = jnp.exp(jnp.where(possible, logs - peak, 0))
    total = shares.sum()
    moved = jnp.sum(shares * offsets) / total
    variance = jnp.sum(shares * (offsets - moved) ** 2) / total
    found = peak + jnp.log(total) - (mode**2 + jnp.log(precision)) / 2
    return found, jnp.where(possible, mode + moved, 0), jnp.where(possible, variance, 1)


def update(
    cell: Cell, observed: Callable[[Flat], Scalar], plain: Mask, now: Moments
) -> tuple[Moments, Scalar, Site]:
    """The moments given the cell, whose mean is `observed` of the state, and its log-likelihood."""
    (x, covariance), seen = now, ~jnp.isnan(cell.lower)
    centre, slopes = jax.value_and_grad(observed)(x)
    as_it_is = jnp.any(plain & (slopes != 0)) | (centre < 0)
    centre = jnp.where(as_it_is, centre, jnp.maximum(centre, floor(x)))
    scale, row = units(x, plain), slopes / jnp.where(as_it_is, 1, centre)
    joint = times(covariance, row)
    sd = jnp.sqrt(jnp.maximum(jnp.sum(row * joint), 0) + floor(x) ** 2)
    found, m, w = _integrate(cell, centre, sd, as_it_is)
    m, w, b = jnp.where(seen, m, 0), jnp.where(seen, w, 1), joint / sd / scale
    factor = jnp.exp(jnp.clip(jnp.where(plain, 0, b * (m - (1 - w) * b / 2)), -_WIDEST, _WIDEST))
    covariance = (covariance - (1 - w) * jnp.outer(b * scale, b * scale)) * jnp.outer(
        factor, factor
    )
    new = Moments(x * factor + jnp.where(plain, b * m, 0), covariance)
    # Where the state is all but known, w − 1 is rounding alone.
    tells = jnp.maximum(abs(1 - w), abs(m)) > float(jnp.finfo(x.dtype).eps) ** 0.5
    precision = jnp.maximum(1 / jnp.maximum(w, floor(x)) - 1, 0)
    site = Site(jnp.where(tells, row * scale / sd, 0), m * (1 + precision), precision, b * m)
    return new, jnp.where(seen, found, 0), site
