"""The Poisson, negative binomial and binomial laws, in forms that keep their digits at any count.

Densities are in the saddle-point form of Loader (2000), "Fast and accurate computation of binomial
probabilities". With δ the error of Stirling's formula and D(y, m) = y log(y/m) + m − y,

    log Poisson(y; μ) = −δ(y) − D(y, μ) − ½ log 2πy
    log NB(y; μ, k) = δ(y + k) − δ(y) − δ(k) − D(y, ρμ) − D(k, ρk) − ½ log 2πy(1 + y/k)

where ρ = (y + k)/(μ + k). No term is much larger than the result. The binomial follows:

    Binomial(y; n, p) = Poisson(y; np) Poisson(n − y; n − np) / Poisson(n; n),

and it reaches y just if NB(k p/(1 − p), k) does, with k = n − y + 1.

Tails are by our own quadrature. P(Y > y) grows with the mean m at the rate NB(y; m, k) ρ(m), so it
is the integral of that below μ, and P(Y ≤ y) the integral above. In u = log(m/μ) the integrand is
log-concave, and Gauss–Legendre takes the smaller tail. That has derivatives of every order.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Float

Cells = Float[Array, " groups"]
Size = Cells | None  # None for Poisson

LOG_ROOT_2PI = math.log(2 * math.pi) / 2
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
_NEAR = 0.25  # within which series replace differences that would cancel
_LOG_REACH = (-60.0, 12.0)  # the least and the most that an integrand may extend in log |u|
_HALVINGS = 14  # of that range, which find the extent to half a per cent


def floor(x: Array) -> float:
    """The least number whose logarithm still has a finite slope, with room to spare."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.9


def _wide(x: Array) -> bool:
    return x.dtype == jnp.float64


def _polynomial(x: Array, coefficients: list[float] | tuple[float, ...]) -> Array:
    found = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        found = coefficient + x * found
    return found


def _stirling_error(x: Array) -> Array:
    large = x > (15 if _wide(x) else 3)  # from where the series is good to rounding
    inverse, small = 1 / jnp.where(large, x, 1), jnp.where(large, 1, x)
    direct = special.gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - LOG_ROOT_2PI
    return jnp.where(large, inverse * _polynomial(inverse**2, _STIRLING), direct)


def _deviance(y: Array, mean: Array, excess: Array) -> Array:
    """D(y, mean), given `excess` = y − mean to full precision."""
    near = jnp.abs(excess) < _NEAR * (y + mean)
    close = jnp.where(near, excess, 0)
    v = close / (2 * y - close)
    odd = [2 / (2 * j + 3) for j in range(12 if _wide(v) else 5)]
    series = v * (close + y * v**2 * _polynomial(v**2, odd))
    fits = mean > floor(mean) * y  # or the quotient would underflow
    log_ratio = jnp.log(mean / jnp.where(fits, y, 1)) - jnp.where(fits, 0, jnp.log(y))
    return jnp.where(near, series, -y * log_ratio - excess)


def log_mass(y: Cells, mean: Cells, size: Size) -> Cells:
    some = jnp.where(y > 0, y, 1)
    shared = -_stirling_error(some) - jnp.log(some) / 2 - LOG_ROOT_2PI
    if size is None:
        return jnp.where(y > 0, shared - _deviance(some, mean, some - mean), -mean)
    both = some + size
    shared += _stirling_error(both) - _stirling_error(size) - jnp.log1p(some / size) / 2
    ratio, excess = both / (mean + size), (some - mean) / (mean + size)
    of_size = size * _deviance(jnp.ones_like(ratio), ratio, -excess)
    found = shared - _deviance(some, mean * ratio, size * excess) - of_size
    return jnp.where(y > 0, found, -size * jnp.log1p(mean / size))


def _beyond_linear(x: Array) -> Array:
    """exp(x) − 1 − x."""
    near = jnp.abs(x) < _NEAR
    small = jnp.where(near, x, 0)
    terms = [1 / math.factorial(n) for n in range(2, 14 if _wide(x) else 8)]
    return jnp.where(near, small**2 * _polynomial(small, terms), jnp.expm1(x) - x)


def _log_integral(exponent: Callable[[Array], Array], side: Cells) -> Cells:
    """log ∫ exp(exponent(u)) |du|, from 0 to `side` × ∞, for a concave exponent that is 0 at 0."""
    depth = -math.log(jnp.finfo(side.dtype).eps)

    def halve(_: Array, ends: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
        middle = (ends[0] + ends[1]) / 2
        within = lax.stop_gradient(exponent(side * jnp.exp(middle))) > -depth
        return jnp.where(within, middle, ends[0]), jnp.where(within, ends[1], middle)

    ends = tuple(jnp.full_like(side, end) for end in _LOG_REACH)
    log_reach = lax.fori_loop(0, _HALVINGS, halve, ends)[0]
    nodes, weights = np.polynomial.legendre.leggauss(64 if _wide(side) else 32)
    nodes, weights = (jnp.asarray(x / 2, side.dtype) for x in (nodes + 1, weights))
    reach = side * jnp.exp(log_reach)
    terms = jax.vmap(lambda x, w: w * jnp.exp(exponent(reach * x)))(nodes, weights)
    return log_reach + jnp.log(terms.sum(0))


def log_tails(y: Cells, step: Array, mean: Cells, size: Size) -> tuple[Cells, Cells]:
    """log P(Y < y + step) and its complement's. `step` is 0 or 1, which a huge y would absorb."""
    excess = y - mean + step
    if size is None:
        over, rate = excess > 0, mean

        def exponent(u: Array) -> Array:
            return excess * u - mean * _beyond_linear(u)

    else:
        p, q = size / (mean + size), mean / (mean + size)
        # With a size below 1 the median lies far below the mean, by about this logarithm.
        skew = math.log(2) / size + jnp.log(size)
        over = jnp.where(size < 1, jnp.log(mean / (y + step)) < skew, excess > 0)
        rate = mean * ((y + size) / (mean + size))

        def exponent(u: Array) -> Array:
            bend = jnp.log1p(p * _beyond_linear(-q * u) + q * _beyond_linear(p * u))
            return excess * p * u - (y + step + size) * bend

    side = jnp.where(over, -1, 1).astype(mean.dtype)
    log_rate = jnp.log(jnp.where(step > 0, rate, y))
    small = log_mass(y, mean, size) + log_rate + _log_integral(exponent, side)
    large = jnp.log1p(-jnp.exp(small))
    return jnp.where(over, large, small), jnp.where(over, small, large)


def narrow(x: Array) -> float:
    """The share of a tail below which a range is better integrated than subtracted."""
    return float(jnp.finfo(x.dtype).eps) ** 0.25


def log_range(first: Cells, last: Cells, mean: Cells, size: Size) -> Cells:
    """log P(first ≤ Y ≤ last) for whole numbers, of which `last` may be infinite."""
    has_low, has_high = first > 0, last < jnp.inf
    ends = jnp.stack([jnp.where(has_low, first, 1), jnp.where(has_high, last, 0)])
    steps = jnp.arange(2, dtype=mean.dtype)
    under, over = jax.vmap(lambda y, step: log_tails(y, step, mean, size))(ends, steps)
    low = ~has_low | (has_high & (under[0] < over[0]))
    tail, beyond = jnp.where(low, under[1], over[0]), jnp.where(low, under[0], over[1])
    both = has_low & has_high
    thin = both & (beyond - tail > -narrow(mean))
    share = jnp.log(-jnp.expm1(jnp.where(both & ~thin, beyond - tail, -1)))
    found = jnp.where(has_low | has_high, tail + jnp.where(both, share, 0), 0)

    # Gauss's rule of three points for a sum of n terms, exact for polynomials of degree 5.
    n = jnp.where(thin, last - first + 1, 3)
    spread = jnp.maximum(3 * n**2 - 7, 0) / 20
    outer = (n**2 - 1) / (24 * jnp.where(n > 1, spread, 1))
    centre = jnp.where(thin, first, 0) + (n - 1) / 2
    places = jnp.stack([centre, centre - jnp.sqrt(spread), centre + jnp.sqrt(spread)])
    masses = jax.vmap(lambda y: log_mass(y, mean, size))(places)
    sides = jnp.expm1(jnp.clip(masses[1:] - masses[:1], -1, 1)).sum(0)
    return jnp.where(thin, masses[0] + jnp.log(n) + jnp.log1p(outer * sides), found)


def log_binomial(y: Cells, n: Cells, chance: Array) -> Cells:
    possible = (y <= n) & ((chance < 1) | (y == n))
    y, n = jnp.where(possible, y, 0), jnp.where(possible, n, 0)
    parts = (y, n * chance), (n - y, n * (1 - chance)), (n, n)
    seen, unseen, every = (
        jnp.where(mean > 0, log_mass(count, jnp.where(mean > 0, mean, 1), None), 0)
        for count, mean in parts
    )
    return jnp.where(possible, seen + unseen - every, -jnp.inf)


def log_binomial_range(first: Cells, last: Cells, n: Cells, chance: Array) -> Cells:
    """log P(first ≤ Y ≤ last), likewise."""

    def tails(y: Cells) -> tuple[Cells, Cells]:
        """log P(Y < y) and its complement's."""
        reached, open_ = y <= n, (y > 0) & (y <= n) & (chance < 1)
        y, size, odds = (
            jnp.where(open_, x, 1) for x in (y, n - y + 1, chance / jnp.where(open_, 1 - chance, 1))
        )
        under, over = log_tails(y, jnp.zeros((), y.dtype), size * odds, size)
        never = jnp.where(reached, -jnp.inf, 0), jnp.where(reached, 0, -jnp.inf)
        return jnp.where(open_, under, never[0]), jnp.where(open_, over, never[1])

    under, over = jax.vmap(tails)(jnp.stack([first, last + 1]))
    low = under[1] < over[0]
    tail, beyond = jnp.where(low, under[1], over[0]), jnp.where(low, under[0], over[1])
    both = beyond > -jnp.inf
    gap = jnp.where(both, beyond, -1) - jnp.where(both, tail, 0)
    return tail + jnp.where(both, jnp.log(-jnp.expm1(gap)), 0)
