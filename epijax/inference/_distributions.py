"""The distributions of an observation about its mean."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from epijax.models._observe import Observe

Cells = Float[Array, " groups"]
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class AbstractDistribution(abc.ABC):
    """`p` holds the parameters. A mean is above 0 unless the distribution is `signed`."""

    counts: ClassVar[bool] = False
    signed: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells: ...

    @abc.abstractmethod
    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        """log P(lower ≤ Y ≤ upper), where either bound may be infinite."""

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray: ...


def _floor(x: Array) -> float:
    """The least number whose logarithm still has a finite slope, with room to spare."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.9


class _AbstractCounts(AbstractDistribution):
    counts = True

    @abc.abstractmethod
    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        """P(Y ≤ y) and P(Y > y), each accurate where it is small."""

    @abc.abstractmethod
    def log_ratio(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        """log P(Y = y + 1)/P(Y = y)."""

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        first, last = jnp.maximum(jnp.ceil(lower), 0), jnp.floor(upper)
        ends = jnp.stack([first - 1, last])
        none, everything = ends < 0, ends == jnp.inf
        under, over = jax.vmap(lambda y: self.tails(y, mean, p))(
            jnp.where(none | everything, 1, ends)
        )
        under = jnp.where(none, 0, jnp.where(everything, 1, under))
        over = jnp.where(none, 1, jnp.where(everything, 0, over))
        chance = jnp.where(under[0] < 0.5, under[1] - under[0], over[0] - over[1])
        far = chance < _floor(chance)

        # Where the chance underflows, its terms fall off all but geometrically from the nearer end.
        # A finite logarithm there still tells a filter or a fit which way the data lie.
        high = first > mean
        edge = jnp.where(far, jnp.where(high, first, last), 1)
        ratio = self.log_ratio(jnp.where(high, edge, jnp.maximum(edge - 1, 0)), mean, p)
        ratio = jnp.where(far, jnp.where(high, ratio, -ratio), -1)
        terms = jnp.where(everything[1], 1, last - first + 1)
        series = jnp.where(everything[1], -1, jnp.expm1(terms * ratio)) / jnp.expm1(ratio)
        distant = self.log_density(edge, mean, p) + jnp.log(series)
        return jnp.where(far, distant, jnp.log(jnp.where(far, 1, chance)))


class _Poisson(_AbstractCounts):
    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return y * jnp.log(mean) - mean - special.gammaln(y + 1)

    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        return special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean)

    def log_ratio(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return jnp.log(mean) - jnp.log1p(y)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.poisson(mean)


def _negative_binomial(y: Cells, mean: Cells, size: Cells) -> Cells:
    # log Γ(y + size)/(Γ(size) y!), in a form that keeps its digits when size is huge.
    some = jnp.maximum(y, 1)
    ways = jnp.where(y > 0, -jnp.log(some) - special.betaln(some, size), 0)
    return ways + y * (jnp.log(mean) - jnp.log(size)) - (y + size) * jnp.log1p(mean / size)


@jax.custom_jvp
def _beta_tails(y: Cells, mean: Cells, size: Cells) -> Float[Array, "2 groups"]:
    """The negative binomial's, by the incomplete beta function."""
    # Beyond this size that function loses more to rounding than a larger size would change.
    size = jnp.minimum(size, (jnp.abs(y - mean) + y + 1) / math.sqrt(jnp.finfo(mean.dtype).eps))
    shares = jnp.stack([size, mean]) / (size + mean)[None]
    return special.betainc(jnp.stack([size, y + 1]), jnp.stack([y + 1, size]), shares)


@_beta_tails.defjvp
def _beta_tails_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX has no slope in the size, so that is a difference, whose step grows with the rounding."""
    (y, mean, size), (_, d_mean, d_size) = primals, tangents
    h = jnp.minimum(jnp.cbrt(20 * jnp.finfo(mean.dtype).eps * (size + y + 1)), 0.1)
    sizes = jnp.stack([size, size * jnp.exp(h), size * jnp.exp(-h)])
    tails, up, down = jax.vmap(_beta_tails, (None, None, 0))(y, mean, sizes)
    some = jnp.minimum(up, down) > 0
    change = jnp.log(jnp.where(some, up, 1)) - jnp.log(jnp.where(some, down, 1))
    by_mean = jnp.exp(_negative_binomial(y, mean, size)) * (y + size) / (size + mean)
    by_size = tails * change / (2 * h * size)[None]
    return tails, jnp.stack([-by_mean, by_mean]) * d_mean[None] + by_size * d_size[None]


class _NegativeBinomial(_AbstractCounts):
    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return _negative_binomial(y, mean, p["size"])

    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        under, over = _beta_tails(*jnp.broadcast_arrays(y, mean, p["size"]))
        return under, over

    def log_ratio(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return jnp.log1p((p["size"] - 1) / (y + 1)) + jnp.log(mean) - jnp.log(mean + p["size"])

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.poisson(rng.gamma(p["size"], mean / p["size"]))


def _log_normal_between(
    z: Callable[[Cells], Cells], lower: Cells, upper: Cells, least: float
) -> Cells:
    """For a variable above `least`, that `z` makes standard normal."""
    has_low, has_high = lower > least, upper < jnp.inf
    low, high = z(jnp.where(has_low, lower, 1)), z(jnp.where(has_high, upper, 1))
    # Mirrored into the lower tail, where small chances keep their digits.
    mirror = has_low & (~has_high | (low > 0))
    near, far = jnp.where(mirror, -low, high), jnp.where(mirror, -high, low)
    (within, outside), both = _log_ndtr(jnp.stack([near, far])), has_low & has_high
    beyond = outside - within
    # Too far out for the ends to be told apart, the nearer one stands for the range.
    both = both & (beyond < 0)
    share = jnp.log(-jnp.expm1(jnp.where(both, beyond, -1)))
    return jnp.where(has_low | has_high, within + jnp.where(both, share, 0), 0)


def _log_ndtr(z: Cells) -> Cells:
    """JAX's own takes its slope from a difference of two huge numbers, far out in the tail."""
    far = z < -10
    out = jnp.where(far, z, -10)
    series, step = 1, (1 / out) ** 2
    for odd in (11, 9, 7, 5, 3, 1):
        series = 1 - odd * step * series
    distant = -(out**2) / 2 - _LOG_ROOT_2PI - jnp.log(-out) + jnp.log(series)
    return jnp.where(far, distant, jnp.log(special.ndtr(jnp.where(far, -10, z))))


class _Normal(AbstractDistribution):
    signed = True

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
        return -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd) - _LOG_ROOT_2PI

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return _log_normal_between(
            lambda y: (y - mean) / self._sd(y, mean, p), lower, upper, -math.inf
        )

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.normal(mean, np.hypot(p.get("sd", 0), p.get("cv", 0) * mean))


class _Lognormal(AbstractDistribution):
    @staticmethod
    def _z(y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return (jnp.log(y) - jnp.log(mean)) / p["sd"] + p["sd"] / 2

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return -(self._z(y, mean, p) ** 2) / 2 - jnp.log(y * p["sd"]) - _LOG_ROOT_2PI

    def log_between(self, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return _log_normal_between(lambda y: self._z(y, mean, p), lower, upper, 0)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return mean * rng.lognormal(-(p["sd"] ** 2) / 2, p["sd"], mean.shape)


NAMED: dict[Any, AbstractDistribution] = {
    "poisson": _Poisson(),
    "negative-binomial": _NegativeBinomial(),
    "normal": _Normal(),
    "lognormal": _Lognormal(),
}


def own_parameters(observe: Observe) -> dict[str, Array]:
    return {name: x for name, x in observe.parameters.items() if name != "reporting"}


def log_density(
    observe: Observe, lower: Cells, upper: Cells, mean: Cells, censored: bool
) -> Float[Array, ""]:
    """Of one row, whose missing cells are NaN. Only if `censored` may a cell's bounds differ."""
    p, seen, exact = own_parameters(observe), ~jnp.isnan(lower), lower == upper
    # Stand-ins where a value will not be used keep the gradient finite.
    y = jnp.where(exact, lower, 1)
    if callable(observe.distribution):
        found = observe.distribution(y, jnp.where(seen, mean, 1), **p)
        return jnp.sum(jnp.where(seen, found, 0))
    law = NAMED[observe.distribution]
    # The floor keeps y/mean and its like, in the gradient, finite.
    usable = law.signed | (mean > _floor(mean))
    safe = jnp.where(usable & seen, mean, 1)
    found = law.log_density(y, safe, p)
    if censored:
        ranged = seen & ~exact
        ends = jnp.where(ranged, lower, 0), jnp.where(ranged, upper, jnp.inf)
        found = jax.lax.cond(
            ranged.any(),
            lambda: jnp.where(ranged, law.log_between(*ends, safe, p), found),
            lambda: found,
        )
    certainly_0 = jnp.where((lower <= 0) & (mean >= 0), 0, -jnp.inf)
    # An undefined mean stays so, for the filter to report.
    certainly_0 = jnp.where(jnp.isnan(mean), jnp.nan, certainly_0)
    return jnp.sum(jnp.where(seen, jnp.where(usable, found, certainly_0), 0))
