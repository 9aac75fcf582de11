"""The distributions of an observation Y about its mean μ.

    poisson              variance μ
    negative-binomial    variance μ + μ²/size
    normal               variance sd² + (cv μ)²
    lognormal            log Y is normal, with the mean log μ − sd²/2
    binomial             each of n = μ/reporting is counted with the chance `reporting`
    discretised-normal   a normal of the variance μ (1 − reporting) + (cv μ)², rounded, and 0 if
                         below that (He, Ionides & King 2010)

Where n is not whole, as in a diffusion, it is rounded up or down at random so that its mean is kept.

Tails of the normal are taken in logarithms (Abramowitz & Stegun 1964, formula 26.2.12).
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array

from epijax.models.observations._counts import (
    LOG_ROOT_2PI,
    Cells,
    floor,
    log_binomial,
    log_binomial_range,
    log_mass,
    log_range,
    narrow,
)

_ROUNDED = 1 / 12  # the variance that rounding adds
_ULPS = 8  # within which a quotient is whole
_FAR = -10  # standard deviations, from which the tail's series is good to rounding


class AbstractDistribution(abc.ABC):
    """`p` holds the parameters. A mean is above 0 unless the distribution is `signed`."""

    counts: ClassVar[bool] = False
    signed: ClassVar[bool] = False
    thins: ClassVar[bool] = False  # whether `reporting` is a chance, which `p` then holds too

    def __init__(self, *parameters: str) -> None:
        self.parameters = parameters  # of which it needs one at least

    @abc.abstractmethod
    def refusals(self, lower: np.ndarray, upper: np.ndarray, p: dict) -> dict[str, np.ndarray]:
        """What can be wrong with data between these bounds, and for which cells it is."""

    @abc.abstractmethod
    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells: ...

    @abc.abstractmethod
    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        """log P(lower ≤ Y ≤ upper), where either bound may be infinite."""

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray: ...

    @abc.abstractmethod
    def sd(self, mean: np.ndarray, p: dict) -> np.ndarray:
        """The standard deviation; of a lognormal, to first order."""

    @abc.abstractmethod
    def scoring(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        """The slope of the log-density in the mean, and its information. Both may be rough."""


class _AbstractCounts(AbstractDistribution):
    counts = True

    def refusals(self, lower: np.ndarray, upper: np.ndarray, p: dict) -> dict[str, np.ndarray]:
        broken = np.where((lower == upper) & np.isfinite(lower), lower, 0) % 1 != 0
        empty = (lower < upper) & (np.ceil(lower) > np.floor(upper))
        remedy = 'Choose a rule for corrections (corrections = "earlier"), or mark it missing'
        return {
            f"is negative. {remedy}": upper < 0,
            "is not a whole number. Check the counts, or use the distribution normal or lognormal": broken,
            "is the top of a range with no whole number in it. Check the table": empty,
        }


class _Counts(_AbstractCounts):
    """Negative binomial, or without a size Poisson."""

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return log_mass(y, mean, p.get("size"))

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return log_range(jnp.maximum(jnp.ceil(lower), 0), jnp.floor(upper), mean, p.get("size"))

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.poisson(rng.gamma(p["size"], mean / p["size"]) if "size" in p else mean)

    def sd(self, mean: np.ndarray, p: dict) -> np.ndarray:
        return np.sqrt(mean + mean**2 / p.get("size", np.inf))

    def scoring(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        mean = jnp.maximum(mean, floor(mean))
        information = 1 / mean / (1 + mean / p["size"]) if "size" in p else 1 / mean
        return (y - mean) * information, information


def _log_normal_between(
    z: Callable[[Cells, Cells], Cells],
    lower: Cells,
    upper: Cells,
    mean: Cells,
    least: float,
    shift: Any = 0,
) -> Cells:
    """For a variable above `least`, that `z(y, mean) + shift` makes standard normal."""
    has_low, has_high = lower > least, upper < jnp.inf
    lower, upper = jnp.where(has_low, lower, 1), jnp.where(has_high, upper, 1)
    low, high = z(lower, mean) + shift, z(upper, mean) + shift
    # Mirrored into the lower tail, where small chances keep their digits.
    mirror = has_low & (~has_high | (low > 0))
    near, far = jnp.where(mirror, -low, high), jnp.where(mirror, -high, low)
    (within, outside), both = _log_ndtr(jnp.stack([near, far])), has_low & has_high
    beyond = outside - within
    # Too far out for the ends to be told apart, the nearer one stands for the range.
    apart = both & (beyond < 0)
    share = jnp.log(-jnp.expm1(jnp.where(apart, beyond, -1)))
    found = jnp.where(has_low | has_high, within + jnp.where(apart, share, 0), 0)

    # A narrow range is its width times the density at its middle, corrected for curvature.
    width, middle = z(upper, lower), (low + high) / 2
    thin = both & (width > 0) & (width * (1 + jnp.abs(middle)) < narrow(mean))
    width, middle = jnp.where(thin, width, 1), jnp.where(thin, middle, 0)
    curved = ((width * middle) ** 2 - width**2) / 24
    return jnp.where(thin, jnp.log(width) - middle**2 / 2 - LOG_ROOT_2PI + curved, found)


def _log_ndtr(z: Cells) -> Cells:
    """JAX's own takes its slope from a difference of two huge numbers, far out in the tail."""
    far = z < _FAR
    out = jnp.where(far, z, _FAR)
    series, step = 1, (1 / out) ** 2
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * step * series
    distant = -(out**2) / 2 - LOG_ROOT_2PI - jnp.log(-out) + jnp.log(series)
    return jnp.where(far, distant, jnp.log(special.ndtr(jnp.where(far, _FAR, z))))


class _Normal(AbstractDistribution):
    signed = True

    def refusals(self, lower: np.ndarray, upper: np.ndarray, p: dict) -> dict[str, np.ndarray]:
        unbounded = (lower == 0) & (upper == 0) & ("sd" not in p)
        return {"has an unbounded density with `cv` alone. Give `sd` as well": unbounded}

    @staticmethod
    def _sd(y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        if "sd" in p:
            return jnp.hypot(p["sd"], p["cv"] * mean) if "cv" in p else p["sd"]
        # A mean of 0 makes the data very unlikely, in any units, where it would be undefined.
        limits = jnp.finfo(mean.dtype)
        least = jnp.maximum(limits.eps * jnp.abs(y), float(limits.tiny) ** 0.4)
        return jnp.maximum(p["cv"] * jnp.abs(mean), least)

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        sd = self._sd(y, mean, p)
        return -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd) - LOG_ROOT_2PI

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return _log_normal_between(
            lambda y, centre: (y - centre) / self._sd(y, mean, p), lower, upper, mean, -math.inf
        )

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.normal(mean, self.sd(mean, p))

    def sd(self, mean: np.ndarray, p: dict) -> np.ndarray:
        return np.hypot(p.get("sd", 0), p.get("cv", 0) * mean)

    def scoring(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        information = 1 / self._sd(y, mean, p) ** 2
        return (y - mean) * information, information


def log_ratio(x: Array, y: Array) -> Array:
    """log(x/y), which keeps its digits where the two are close."""
    close = jnp.abs(x - y) < y / 2
    near = jnp.log1p(jnp.where(close, x - y, 0) / jnp.where(close, y, 1))
    return jnp.where(close, near, jnp.log(x) - jnp.log(y))


class _Lognormal(AbstractDistribution):
    def refusals(self, lower: np.ndarray, upper: np.ndarray, p: dict) -> dict[str, np.ndarray]:
        return {"is not above 0, as lognormal data must be. Use another distribution": upper <= 0}

    @staticmethod
    def _z(y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return log_ratio(y, mean) / p["sd"] + p["sd"] / 2

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return -(self._z(y, mean, p) ** 2) / 2 - jnp.log(y * p["sd"]) - LOG_ROOT_2PI

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return _log_normal_between(
            lambda y, centre: log_ratio(y, centre) / p["sd"], lower, upper, mean, 0, p["sd"] / 2
        )

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return mean * rng.lognormal(-(p["sd"] ** 2) / 2, p["sd"], mean.shape)

    def sd(self, mean: np.ndarray, p: dict) -> np.ndarray:
        return mean * p["sd"]

    def scoring(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        y, mean = (jnp.maximum(x, floor(x)) for x in (y, mean))
        return self._z(y, mean, p) / (p["sd"] * mean), 1 / (p["sd"] * mean) ** 2


class _AbstractThinned(_AbstractCounts):
    thins = True

    @staticmethod
    def _variance(mean: Any, p: dict) -> Any:
        return mean * (1 - p["reporting"]) + (p.get("cv", 0) * mean) ** 2

    def sd(self, mean: np.ndarray, p: dict) -> np.ndarray:
        return np.sqrt(self._variance(mean, p) + _ROUNDED)

    def scoring(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        information = 1 / (self._variance(jnp.abs(mean), p) + _ROUNDED)
        return (y - mean) * information, information


class _Binomial(_AbstractThinned):
    @staticmethod
    def _mixed(log_chance: Callable[[Cells], Cells], mean: Cells, chance: Array) -> Cells:
        """Over the whole numbers on both sides of mean/chance."""
        n = mean / chance
        whole = jnp.abs(n - jnp.round(n)) <= _ULPS * jnp.finfo(n.dtype).eps * n
        low = lax.stop_gradient(jnp.where(whole, jnp.round(n), jnp.floor(n)))
        up = n - jnp.where(whole, lax.stop_gradient(n), low)
        parts = jnp.stack([log_chance(low), jnp.where(whole, -jnp.inf, log_chance(low + 1))])
        peak = lax.stop_gradient(parts.max(0))
        possible = peak > -jnp.inf
        below, above = jnp.exp(parts - jnp.where(possible, peak, 0)[None])
        return peak + jnp.log(jnp.where(possible, (1 - up) * below + up * above, 1))

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return self._mixed(lambda n: log_binomial(y, n, p["reporting"]), mean, p["reporting"])

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        ends, chance = (jnp.maximum(jnp.ceil(lower), 0), jnp.floor(upper)), p["reporting"]
        return self._mixed(lambda n: log_binomial_range(*ends, n, chance), mean, chance)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        n = np.floor(np.round(mean / p["reporting"], 3) + rng.random(mean.shape))
        return rng.binomial(n.astype(np.int64), p["reporting"])


class _DiscretisedNormal(_AbstractThinned):
    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return self.log_between(y, y, mean, p)

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        sd, ends = (
            jnp.sqrt(self._variance(mean, p)),
            (jnp.ceil(lower) - 0.5, jnp.floor(upper) + 0.5),
        )
        return _log_normal_between(lambda y, centre: (y - centre) / sd, *ends, mean, 0)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return np.maximum(np.round(rng.normal(mean, np.sqrt(self._variance(mean, p)))), 0)


NAMED: dict[Any, AbstractDistribution] = {
    "poisson": _Counts(),
    "negative-binomial": _Counts("size"),
    "normal": _Normal("sd", "cv"),
    "lognormal": _Lognormal("sd"),
    "binomial": _Binomial(),
    "discretised-normal": _DiscretisedNormal("cv"),
}
