"""Derivatives in the rates of switches and jumps, by the likelihood ratio (Glynn 1990).

A single path does not change with such a rate until an event appears or vanishes, so its derivative
misses the effect. With s the path's score, which is 0 and has the derivative of the log-probability of
its events, and b the mean of the other paths,

    x + (x − b)(exp(s) − 1)

equals x, and its mean has the derivatives of E x. Whatever is not a mean refuses them.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from epijax.core._errors import InputError
from epijax.core._tracing import has_tracer, safe_divide
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._probes import event_rates
from epijax.solve.schemes._stepper import Stepper


def with_score(
    values: Float[Array, "*shape paths"], kept: Bool[Array, "*#shape paths"], score: Array | None
) -> Float[Array, "*shape paths"]:
    """`values` are 0 where they are not `kept`."""
    if score is None:
        return values
    others = kept.sum(-1, keepdims=True).astype(values.dtype) - 1
    baseline = lax.stop_gradient(safe_divide(values.sum(-1, keepdims=True) - values, others))
    return values + (values - baseline) * jnp.expm1(jnp.where(kept, score, 0))


def is_scored(dynamics: Dynamics) -> bool:
    """Whether its paths need a score, since they may be differentiated."""
    return dynamics.structure.has_events and has_tracer(dynamics) and not dynamics.structure.whole


def rates_marker(stepper: Stepper) -> Scalar | None:
    """A number that is differentiated just if a rate of events is."""
    return event_rates(stepper.dynamics).sum() if stepper.scored else None


def only_pathwise(x: PyTree, marker: Array | None, what: str, instead: str) -> PyTree:
    """`x`, whose derivative is refused if that of the `rates_marker` is taken too."""

    @jax.custom_jvp
    def same(x: PyTree, marker: Array) -> PyTree:
        return x

    def rule(primals: tuple, tangents: tuple) -> tuple:
        if not isinstance(tangents[1], SymbolicZero):
            raise InputError(
                f"There is no derivative of {what} in a rate of switching or of jumps, which changes "
                f"whether events happen. Differentiate {instead}; or hold those rates with "
                "jax.lax.stop_gradient."
            )
        return same(*primals), tangents[0]

    same.defjvp(rule, symbolic_zeros=True)
    return x if marker is None else same(x, marker)
