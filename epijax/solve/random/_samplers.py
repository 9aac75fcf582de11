"""Binomial, Poisson and gamma draws, exact in law. A parameter out of range gives NaN.

A count whose mean is below `_SMALL` is found by inversion: the least k with u < f(0) + … + f(k).

Any other is by Hörmann's transformed rejection, which is BTRS (1993a) for the binomial and PTRS (1993b)
for Poisson. With u uniform on (−½, ½), s = ½ − |u| and v uniform on (0, 1),

    k = ⌊(2a/s + b) u + c⌋    is accepted if    v α/(a/s² + b) ≤ f(k),

with his constants. Factorials are Stirling's series. The squeezes are left out, since some lane of a
vector nearly always needs the full test.

A gamma variable of shape α is one of shape α + 1 times u^(1/α) (Stuart 1962). That is by Cheng's (1977)
algorithm GB: with λ = √(2α − 1) and w = log(u/(1 − u))/λ,

    α e^w    is accepted if    log(4u²v) ≤ λw − α(e^w − 1 − w).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64

from epijax.solve.random._stream import Source, Uniform

Numbers = Float64[Array, "*shape"]
Mask = Bool[Array, "*shape"]

_SMALL = 30.0  # a mean, up to which inversion is the quicker. The rejection methods need 10
_NEGLIGIBLE = 1e-20  # a term past the mode, at which a sum that rounding has left short of u ends
LARGEST = 2.0**53  # of the counts that a float holds exactly


def _stirling_error(x: Numbers) -> Numbers:
    """Of log Γ(x). It is good to 10⁻⁹ from x = 5, below which no count here has a chance of 10⁻⁸."""
    inverse = 1 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))


def _rejection(
    source: Source, wanted: Mask, attempt: Callable[[Uniform, Uniform], tuple[Numbers, Mask]]
) -> Numbers:
    """The first value that is accepted, and 0 where none is `wanted`."""

    def again(state: tuple) -> tuple:
        number, found, waiting = state
        value, accepted = attempt(*source.uniforms(number))
        return number + np.uint32(1), jnp.where(waiting, value, found), waiting & ~accepted

    start = np.uint32(1), jnp.zeros(wanted.shape, jnp.float64), wanted
    return lax.while_loop(lambda state: state[2].any(), again, start)[1]


def _inversion(source: Source, wanted: Mask, first: Numbers, a: Numbers, b: Numbers) -> Numbers:
    """For a law with f(0) = `first` and f(k)/f(k − 1) = a/k − b."""

    def goes_on(left: Numbers, term: Numbers) -> Mask:
        return (left > term) & (term > _NEGLIGIBLE)

    def again(state: tuple) -> tuple:
        k, found, left, term, going = state
        left, term = left - term, term * (a / k - b)
        # A term of 0, or one that rounding has kept from being so, lies outside the law.
        going = going & (a > b * (k + 0.25))
        return k + 1, jnp.where(going, k, found), left, term, going & goes_on(left, term)

    u, k = source.uniform(0), jnp.ones((), jnp.float64)
    start = k, jnp.zeros_like(u), u, first, wanted & goes_on(u, first)
    return lax.while_loop(lambda state: state[4].any(), again, start)[1]


def _hat(u: Uniform, a: Numbers, b: Numbers, c: Numbers) -> tuple[Numbers, Numbers]:
    """The count that is proposed, and a/s² + b."""
    inverse = 1 / (0.5 - jnp.abs(u - 0.5))
    return jnp.floor((2 * a * inverse + b) * (u - 0.5) + c), a * inverse * inverse + b


@jax.jit
def poisson(source: Source, mean: Numbers) -> Numbers:
    def attempt(u: Uniform, v: Uniform) -> tuple[Numbers, Mask]:
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        k, slope = _hat(u, -0.059 + 0.02483 * b, b, mean + 0.43)
        height, x = v * (1.1239 + 1.1328 / (b - 3.4)) / slope, k + 1
        mass = k * jnp.log1p((mean - x) / x) + (x - mean) - _stirling_error(x)
        return k, (k >= 0) & (jnp.log(height * height * (2 * math.pi) * x) <= 2 * mass)

    sound, small = (mean >= 0) & (mean < LARGEST), mean < _SMALL
    few = _inversion(source, sound & small, jnp.exp(-mean), mean, jnp.zeros_like(mean))
    return jnp.where(sound, few + _rejection(source, sound & ~small, attempt), jnp.nan)


@jax.jit
def binomial(source: Source, n: Numbers, chance: Numbers) -> Numbers:
    """`n` must be whole."""
    p = jnp.minimum(chance, 1 - chance)
    odds, mean = p / (1 - p), n * p

    def attempt(u: Uniform, v: Uniform) -> tuple[Numbers, Mask]:
        sd = jnp.sqrt(mean * (1 - p))
        b, mode = 1.15 + 2.53 * sd, jnp.floor(mean + p)
        k, slope = _hat(u, -0.0873 + 0.0248 * b + 0.01 * p, b, mean + 0.5)
        height, gap = v * (2.83 + 5.1 / b) * sd / slope, k - mode
        # log f(k)/f(mode), but for the square roots of Stirling's formula.
        x, y, x0, y0 = k + 1, n - k + 1, mode + 1, n - mode + 1
        mass = (
            gap * jnp.log(odds * y0 / x0) - k * jnp.log1p(gap / x0) - (n - k) * jnp.log1p(-gap / y0)
        )
        mass += _stirling_error(x0) + _stirling_error(y0) - _stirling_error(x) - _stirling_error(y)
        return k, (k >= 0) & (k <= n) & (jnp.log(height * height * (x * y) / (x0 * y0)) <= 2 * mass)

    sound, small = (p >= 0) & (n >= 0) & (n < LARGEST), mean < _SMALL
    few = _inversion(source, sound & small, jnp.exp(n * jnp.log1p(-p)), (n + 1) * odds, odds)
    found = few + _rejection(source, sound & ~small, attempt)
    return jnp.where(sound, jnp.where(chance > 0.5, n - found, found), jnp.nan)


@jax.jit
def gamma(source: Source, shape: Numbers) -> Numbers:
    """With the scale 1."""

    def attempt(u: Uniform, v: Uniform) -> tuple[Numbers, Mask]:
        logit = jnp.log(u / (1 - u))
        grown = jnp.expm1(w := logit / jnp.sqrt(2 * shape + 1))
        return 1 + grown, jnp.log(4 * u * u * v) <= logit - (shape + 1) * (grown - w)

    sound = (shape > 0) & (shape < LARGEST)
    lowered = jnp.exp(jnp.log(source.uniform(0)) / shape)
    return jnp.where(sound, (shape + 1) * _rejection(source, sound, attempt) * lowered, jnp.nan)
