"""The distributions of an observation about its mean."""

import abc
import math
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
    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        """P(Y ≤ y) and P(Y > y), each accurate where it is small."""

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray: ...


class _Poisson(AbstractDistribution):
    counts = True

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return y * jnp.log(mean) - mean - special.gammaln(y + 1)

    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        return special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.poisson(mean)


@jax.custom_jvp
def _beta(a: Cells, b: Cells, x: Cells) -> Cells:
    """The incomplete beta function, which JAX differentiates only in `x`."""
    return special.betainc(a, b, x)


@_beta.defjvp
def _beta_jvp(primals: tuple, tangents: tuple) -> tuple[Cells, Cells]:
    (a, b, x), (da, db, dx) = primals, tangents
    value, change = jax.jvp(lambda x: special.betainc(a, b, x), (x,), (dx,))
    h = float(jnp.finfo(x.dtype).eps) ** (1 / 3)
    by_a = (_beta(a * (1 + h), b, x) - _beta(a * (1 - h), b, x)) / (2 * h * a)
    by_b = (_beta(a, b * (1 + h), x) - _beta(a, b * (1 - h), x)) / (2 * h * b)
    return value, change + by_a * da + by_b * db


class _NegativeBinomial(AbstractDistribution):
    counts = True

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        size = p["size"]
        # log Γ(y + size)/(Γ(size) y!), in a form that keeps its digits when size is huge.
        some = jnp.maximum(y, 1)
        ways = jnp.where(y > 0, -jnp.log(some) - special.betaln(some, size), 0)
        return ways + y * jnp.log(mean / size) - (y + size) * jnp.log1p(mean / size)

    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        size, count, mean = jnp.broadcast_arrays(p["size"], y + 1, mean)
        inside = 1 - jnp.finfo(mean.dtype).eps  # the slope at 1 can be infinite
        low, high = (jnp.minimum(part / (size + mean), inside) for part in (size, mean))
        return _beta(size, count, low), _beta(count, size, high)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.poisson(rng.gamma(p["size"], mean / p["size"]))


def _normal_tails(z: Cells) -> tuple[Cells, Cells]:
    return special.ndtr(z), special.ndtr(-z)


class _Normal(AbstractDistribution):
    signed = True

    @staticmethod
    def _variance(mean: Any, p: dict) -> Any:
        # The last term makes a mean of 0 with no `sd` very unlikely, where it would be undefined.
        tiny = float(np.finfo(mean.dtype).tiny) ** 0.3
        return p.get("sd", 0) ** 2 + (p.get("cv", 0) * mean) ** 2 + tiny

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        variance = self._variance(mean, p)
        return -((y - mean) ** 2 / variance + jnp.log(variance)) / 2 - _LOG_ROOT_2PI

    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        return _normal_tails((y - mean) / jnp.sqrt(self._variance(mean, p)))

    def sample(self, rng: np.random.Generator, mean: np.ndarray, p: dict) -> np.ndarray:
        return rng.normal(mean, np.sqrt(self._variance(mean, p)))


class _Lognormal(AbstractDistribution):
    @staticmethod
    def _z(y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return (jnp.log(y) - jnp.log(mean)) / p["sd"] + p["sd"] / 2

    def log_density(self, y: Cells, mean: Cells, p: dict[str, Array]) -> Cells:
        return -(self._z(y, mean, p) ** 2) / 2 - jnp.log(y * p["sd"]) - _LOG_ROOT_2PI

    def tails(self, y: Cells, mean: Cells, p: dict[str, Array]) -> tuple[Cells, Cells]:
        return _normal_tails(self._z(y, mean, p))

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


def _log_between(
    law: AbstractDistribution, lower: Cells, upper: Cells, mean: Cells, p: dict[str, Array]
) -> Cells:
    """log P(lower ≤ Y ≤ upper)."""

    def tails(y: Cells) -> tuple[Cells, Cells]:
        none = y == -jnp.inf if law.signed else y < 0 if law.counts else y <= 0
        everything = y == jnp.inf
        below, above = law.tails(jnp.where(none | everything, 1, y), mean, p)
        return (
            jnp.where(none, 0, jnp.where(everything, 1, below)),
            jnp.where(none, 1, jnp.where(everything, 0, above)),
        )

    if law.counts:
        lower, upper = jnp.ceil(lower) - 1, jnp.floor(upper)
    (under_lower, over_lower), (under_upper, over_upper) = tails(lower), tails(upper)
    chance = jnp.where(under_lower < 0.5, under_upper - under_lower, over_lower - over_upper)
    possible = chance > float(jnp.finfo(chance.dtype).tiny) ** 0.9
    return jnp.where(possible, jnp.log(jnp.where(possible, chance, 1)), -jnp.inf)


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
    usable = law.signed | (mean > float(jnp.finfo(mean.dtype).tiny) ** 0.9)
    safe = jnp.where(usable & seen, mean, 1)
    found = law.log_density(y, safe, p)
    if censored:
        ranged = seen & ~exact
        ends = jnp.where(ranged, lower, 0), jnp.where(ranged, upper, jnp.inf)
        found = jax.lax.cond(
            ranged.any(),
            lambda: jnp.where(ranged, _log_between(law, *ends, safe, p), found),
            lambda: found,
        )
    certainly_0 = jnp.where((lower <= 0) & (mean >= 0), 0, -jnp.inf)
    return jnp.sum(jnp.where(seen, jnp.where(usable, found, certainly_0), 0))
