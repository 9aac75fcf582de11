"""Binomial, Poisson and gamma draws, exact in law. A parameter out of range gives NaN.

A count whose mean is below `_SMALL` is found by inversion: the least k with u < f(0) + … + f(k).

Any other is by Hörmann's transformed rejection, which is BTRS (1993a) for the binomial and PTRS (1993b)
for Poisson. With u uniform on (−½, ½), s = ½ − |u| and v uniform on (0, 1),

    k = ⌊(2a/s + b) u + c⌋    is accepted if    v α/(a/s² + b) ≤ f(k),

with his constants. Factorials are Stirling's series. The squeezes are left out, since some lane of a
vector nearly always needs the full test.

A gamma variable of shape α is one of shape α + 1 times u^(1/α) (Stuart 1962). That is by Cheng's (1977)
algorithm GB: with λ = √(2α − 1) and w = log(u/(1 − u))/λ,

    α e^w    is accepted if    4u(1 − u) v ≤ exp(−α(e^w − 1 − w)).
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


def if_any(wanted: Mask, draw: Callable[[], Numbers]) -> Numbers:
    """0 where it is not `wanted`. As a loop of one turn it is skipped even over many paths."""

    def once(state: tuple) -> tuple:
        return jnp.where(state[1], draw(), 0), jnp.zeros_like(wanted)

    start = jnp.zeros(wanted.shape, jnp.float64), wanted
    return lax.while_loop(lambda state: state[1].any(), once, start)[0]


def _rejection(
    source: Source, wanted: Mask, attempt: Callable[[Uniform, Uniform], tuple[Numbers, Mask]]
) -> Numbers:
    """The first value that is accepted."""

    def again(state: tuple) -> tuple:
        number, found, waiting = state
        value, accepted = attempt(*source.uniforms(number))
        return number + np.uint32(1), jnp.where(waiting, value, found), waiting & ~accepted

    start = np.uint32(1), jnp.zeros(wanted.shape, jnp.float64), wanted
    return lax.while_loop(lambda state: state[2].any(), again, start)[1]


def _inversion(u: Uniform, wanted: Mask, first: Numbers, a: Numbers, b: Numbers) -> Numbers:
    """For a law with f(0) = `first` and f(k)/f(k − 1) = a/k − b."""

    def again(state: tuple) -> tuple:
        k, left, term, going = state
        left, term = left - term, term * (a / (k + 1) - b)
        # A term that only rounding has kept from 0 lies outside the law.
        going = going & (a > b * (k + 1.25))
        return k + going, left, term, going & (left > term) & (term > _NEGLIGIBLE)

    start = jnp.zeros_like(u), u, first, wanted & (u > first)
    return lax.while_loop(lambda state: state[3].any(), again, start)[0]


def _few(source: Source, wanted: Mask, mean: Numbers, law: Callable[[], tuple]) -> Numbers:
    """By inversion of the `law`, which is not needed if u shows that the count is 0: f(0) ≥ 1 − mean."""

    def draw() -> Numbers:
        unsure = wanted & ((u := source.uniform(0)) > 1 - mean)
        return if_any(unsure, lambda: _inversion(u, unsure, *law()))

    return if_any(wanted, draw)


def _hat(u: Uniform, a: Numbers, b: Numbers, c: Numbers) -> tuple[Numbers, Numbers]:
    """The count that is proposed, and a/s² + b."""
    inverse = 1 / (0.5 - jnp.abs(u - 0.5))
    return jnp.floor((2 * a * inverse + b) * (u - 0.5) + c), a * inverse * inverse + b


def _ptrs(source: Source, wanted: Mask, mean: Numbers) -> Numbers:
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, alpha = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)

    def attempt(u: Uniform, v: Uniform) -> tuple[Numbers, Mask]:
        k, slope = _hat(u, a, b, mean + 0.43)
        height, x = v * alpha / slope, k + 1
        mass = k * jnp.log1p((mean - x) / x) + (x - mean) - _stirling_error(x)
        return k, (k >= 0) & (height * jnp.sqrt(2 * math.pi * x) <= jnp.exp(mass))

    return _rejection(source, wanted, attempt)


def _btrs(source: Source, wanted: Mask, n: Numbers, p: Numbers) -> Numbers:
    sd, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor(n * p + p)
    b, x0, y0 = 1.15 + 2.53 * sd, mode + 1, n - mode + 1
    a, alpha = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * sd
    tilt, level = jnp.log(p * y0 / ((1 - p) * x0)), _stirling_error(x0) + _stirling_error(y0)
    over_x0, over_y0 = 1 / x0, 1 / y0

    def attempt(u: Uniform, v: Uniform) -> tuple[Numbers, Mask]:
        k, slope = _hat(u, a, b, n * p + 0.5)
        gap = k - mode
        # log f(k)/f(mode), by Stirling's formula for k! = Γ(k + 1) and (n − k)!.
        mass = gap * tilt + level - _stirling_error(k + 1) - _stirling_error(n - k + 1)
        mass -= (k + 0.5) * jnp.log1p(gap * over_x0) + (n - k + 0.5) * jnp.log1p(-gap * over_y0)
        return k, (k >= 0) & (k <= n) & (v * alpha <= slope * jnp.exp(mass))

    return _rejection(source, wanted, attempt)


@jax.jit
def poisson(source: Source, mean: Numbers) -> Numbers:
    sound = (mean >= 0) & (mean < LARGEST)
    few, many = sound & (mean > 0) & (mean < _SMALL), sound & (mean >= _SMALL)
    found = _few(source, few, mean, lambda: (jnp.exp(-mean), mean, 0 * mean))
    return jnp.where(sound, found + if_any(many, lambda: _ptrs(source, many, mean)), jnp.nan)


@jax.jit
def binomial(source: Source, n: Numbers, chance: Numbers) -> Numbers:
    """`n` must be whole."""
    p = jnp.minimum(chance, 1 - chance)
    sound = (p >= 0) & (n >= 0) & (n < LARGEST)
    few, many = sound & (n * p > 0) & (n * p < _SMALL), sound & (n * p >= _SMALL)

    def law() -> tuple:
        return jnp.exp(n * jnp.log1p(-p)), (n + 1) * (p / (1 - p)), p / (1 - p)

    found = _few(source, few, n * p, law) + if_any(many, lambda: _btrs(source, many, n, p))
    return jnp.where(sound, jnp.where(chance > 0.5, n - found, found), jnp.nan)


@jax.jit
def gamma(source: Source, shape: Numbers) -> Numbers:
    """With the scale 1."""
    sound, width = (shape > 0) & (shape < LARGEST), lax.rsqrt(2 * shape + 1)

    def attempt(u: Uniform, v: Uniform) -> tuple[Numbers, Mask]:
        grown = jnp.expm1(w := jnp.log(u / (1 - u)) * width)
        return 1 + grown, 4 * u * (1 - u) * v <= jnp.exp((shape + 1) * (w - grown))

    lowered = jnp.exp(jnp.log(source.uniform(0)) / shape)
    return jnp.where(sound, (shape + 1) * _rejection(source, sound, attempt) * lowered, jnp.nan)
