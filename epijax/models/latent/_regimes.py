"""Markov switching (Mao & Yuan 2006): parameters that follow the regime of one finite chain.

With the generator Q, the chain moves over a time s by the matrix exp(Q s), exactly. That is found by
scaling and squaring (Moler & Van Loan 2003), as E = exp(Q s) − 1 with E ← 2E + E², so that a small
chance keeps its digits. The stationary law is a row of (1 + Q/2q)^∞, where q is above every rate.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float

from epijax.core._checks import as_array, check_count, check_values
from epijax.core._errors import InputError, warn
from epijax.core._tracing import concrete_or_none, has_tracer, safe_divide
from epijax.core._types import Flag, Scalar, Vector
from epijax.models._schedules import as_base
from epijax.models._state import Time
from epijax.models.latent._base import AbstractRandomParameter
from epijax.models.latent._categorical import category, choose, score_of

MAX_REGIMES = 32
_TERMS, _SQUARINGS = 4, 8  # which are exact to 10⁻⁹ while a step holds a few switches
_LIMIT_SQUARINGS = 48  # enough for rates that differ by a factor of 10¹²
_SAME_LAW = 1e-3
_WRITTEN_DIGITS = 2e-3  # of the largest entry, by which a sum of rounded ones may be off

Matrix = Float[Array, "regimes regimes"]


def _product(a: Matrix, b: Matrix) -> Matrix:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _warn_if_misread(rates: np.ndarray | None) -> None:
    """The diagonal is ignored, but can show that the matrix was meant otherwise."""
    if rates is None or not np.diag(rates).any():
        return
    slack = _WRITTEN_DIGITS * np.abs(rates).max()
    if np.abs(rates.sum(0)).max() < slack < np.abs(rates.sum(1)).max():
        warn(
            "The columns of regimes.rates sum to 0 and its rows do not, but rates[i][j] is read as from "
            "regime i to regime j. If it is a generator by columns, transpose it."
        )
    elif np.diag(rates).min() >= 0 and np.abs(rates.sum(1) - 1).max() < slack:
        warn(
            "The rows of regimes.rates sum to 1, as chances of transition do, but are read as rates per "
            "unit of time, without the diagonal. If they are rates, put 0 on the diagonal."
        )


class Regimes(eqx.Module):
    """A Markov chain that goes from regime i to regime j at `rates[i][j]`. The diagonal is ignored.

    It starts in the regime `initial`, counting from 0, or else from its stationary law. A model holds
    it as a field, and every `ByRegime` of that model follows it.
    """

    rates: Matrix
    initial: int | None = eqx.field(static=True)

    def __init__(self, rates: Any, initial: int | None = None) -> None:
        rates = as_array("regimes.rates", rates)
        if rates.ndim != 2 or not 2 <= len(rates) == rates.shape[1] <= MAX_REGIMES:
            raise InputError(
                f"regimes.rates must be a square matrix for 2 to {MAX_REGIMES} regimes, such as "
                f"[[0, 1], [2, 0]], but has shape {rates.shape}."
            )
        _warn_if_misread(concrete_or_none(rates))
        numpy: Any = jnp if has_tracer(rates) else np
        self.rates = jnp.asarray(numpy.where(np.eye(len(rates), dtype=bool), 0, rates))
        last = len(rates) - 1
        self.initial = None if initial is None else check_count("regimes.initial", initial, last, 0)
        self._check()

    def _check(self) -> None:
        rates = concrete_or_none(self.rates)
        if rates is not None:
            check_values("regimes.rates", np.where(np.eye(len(rates), dtype=bool), 0, rates))
        if self.initial is None and self._splits():
            raise InputError(
                "regimes.rates has no single stationary law to start from, since the chain can end "
                "in several separate sets of regimes. Give regimes.initial, or link them."
            )

    def _splits(self) -> bool:
        """Whether it is known to have more than one closed class."""
        rates = concrete_or_none(self.rates)
        if rates is None:
            return False
        count, labels = scipy.sparse.csgraph.connected_components(rates > 0, connection="strong")
        left = labels[np.any((rates > 0) & (labels[:, None] != labels[None]), 1)]
        return count - len(set(left)) > 1

    @property
    def _switching(self) -> Matrix:
        """The rates off the diagonal. A traced one cannot be refused, so if negative it is NaN."""
        rates = jnp.where(np.eye(len(self.rates), dtype=bool), 0, self.rates)
        return jnp.where(rates < 0, jnp.nan, rates)

    def _generator(self) -> Matrix:
        rates = self._switching
        return rates - jnp.eye(len(rates), dtype=rates.dtype) * rates.sum(1, keepdims=True)

    def _limit(self) -> tuple[Vector, Flag]:
        """The share of the long run that it spends in each regime, and whether any start gives that."""
        generator = self._generator()
        step = safe_divide(generator, lax.stop_gradient(jnp.abs(generator).sum()))

        def square(power: Matrix, _: None) -> tuple[Matrix, None]:
            power = _product(power, power)
            return power / power.sum(1, keepdims=True), None

        lazy = jnp.eye(len(step), dtype=step.dtype) + step
        rows = lax.scan(square, lazy, length=_LIMIT_SQUARINGS)[0]
        return rows[self.initial or 0], jnp.abs(rows - rows[:1]).max() < _SAME_LAW

    def _start(self, z: Vector) -> tuple[Vector, Vector]:
        """The first regime, and its score."""
        if self.initial is not None:
            return jnp.full_like(z, self.initial), jnp.zeros_like(z)
        law, single = self._limit()
        regime = category(z, list(jnp.where(single, law, jnp.nan)))
        return regime, choose(regime, score_of(law))

    def _transition(self, s: Time) -> Matrix:
        small = self._generator() * (s / 2**_SQUARINGS)
        # Past this the series would diverge. Such a step holds hundreds of switches, and is refused.
        small = jnp.where(jnp.abs(small) > 0.5, jnp.nan, small)
        change = small / _TERMS
        for k in range(_TERMS - 1, 0, -1):
            change = (small + _product(small, change)) / k
        for _ in range(_SQUARINGS):
            change = 2 * change + _product(change, change)
        return jnp.eye(len(change), dtype=change.dtype) + change

    def _pace(self) -> Scalar:
        return self._switching.sum(1).max()

    def _longest_wait(self) -> Scalar:
        """The mean time between visits to the regime that is visited least often."""
        visits = self._limit()[0] * self._switching.sum(1)
        return safe_divide(1, visits * (visits > jnp.finfo(visits.dtype).eps * visits.max())).max()


def switch(transition: Matrix, regime: Vector, z: Vector) -> tuple[Vector, Vector]:
    """The next regime, and its score."""
    new = category(z, [choose(regime, column) for column in transition.T])
    return new, choose(regime, [choose(new, row) for row in score_of(transition)])


class ByRegime(AbstractRandomParameter):
    """`base` times `values[i]` while the model's `Regimes` are in regime i."""

    values: Float[Array, "regimes *shape"]
    base: Any
    _state: Vector | None = eqx.field(repr=False)

    kind: ClassVar = "by_regime"
    knobs: ClassVar = ("values",)

    def __init__(self, values: Any, base: Any = 1.0) -> None:
        self.values = jnp.asarray(as_array(self.kind, values))
        self.base, self._state = as_base(base), None
        if not self.values.ndim:
            raise InputError("by_regime needs a list, with a value for each regime.")

    def _knob_name(self, part: str) -> str:
        return self.kind

    def _profile(self, t: Time, h: Time | None) -> Array:
        if self._state is None:  # a typical value, for checks that follow no path
            return self.values.mean(0)
        return choose(self._state[0], self.values)

    def _check_profile(self, name: str, signed: bool) -> None:
        check_values(name, self.values, signed)
        each, shape = self.values.shape[1:], self.base.shape
        if each and shape and each != shape:
            raise InputError(
                f"Each of {name} must be one number or have shape {shape}, not {each}."
            )
