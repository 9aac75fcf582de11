"""The growth rate's derivative in the rates of switches and jumps. The method is our own.

A pathwise derivative misses those, and the likelihood ratio's variance does not fall as a run grows. So
each is a central difference on common noise,

    (λ(r + δ) − λ(r − δ))/2δ,    δ = r/20,

which is wide enough to change many events. It is taken only if that rate is differentiated.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none, detach, first_order_only
from epijax.core._types import Scalar
from epijax.models._probes import jump_rates
from epijax.models.latent._processes import chain, is_regimes

# Of a rate. The difference's own bias is then about a quarter of a percent.
EVENT_NUDGE = 0.05
_LEAST_IN_A_STEP = 0.02  # events: the rate by which one of 0 is nudged, in the same share
_NO_CURVATURE = "The growth rate has only a first derivative in a rate of switching or of jumps."


def _with_switching(kernel: Any, place: tuple[int, int], change: Scalar) -> Any:
    def changed(leaf: Any) -> Any:
        return (
            eqx.tree_at(lambda x: x.rates, leaf, leaf.rates.at[place].add(change))
            if is_regimes(leaf)
            else leaf
        )

    return jax.tree.map(changed, kernel, is_leaf=is_regimes)


def _with_jumps(kernel: Any, place: int, change: Scalar) -> Any:
    nudges = kernel.stepper.dynamics.model.nudges.at[place].add(change)
    return eqx.tree_at(lambda kernel: kernel.stepper.dynamics.model.nudges, kernel, nudges)


def _constant(rates: Array, number: int) -> Scalar:
    varies = jnp.ptp(rates) > 0
    if concrete_or_none(varies):
        raise InputError(
            f"The growth rate cannot be differentiated in the rate of jumps[{number}], since that rate "
            "is not constant. Use epijax.sensitivity, or hold it with jax.lax.stop_gradient."
        )
    return jnp.where(varies, jnp.nan, rates.mean())


@eqx.filter_custom_jvp
def _zeros(rates: tuple, given: tuple, zeros: Array, *, run: Callable[..., Array]) -> Array:
    return zeros


@_zeros.def_jvp
def _zeros_jvp(primals: tuple, tangents: tuple, *, run: Callable[..., Array]) -> tuple:
    (switching, jumps), (kernel, length, key), zeros = detach(primals)

    def slope(changed: Callable, place: Any, rate: Scalar) -> Array:
        up = EVENT_NUDGE * jnp.where(rate > 0, rate, _LEAST_IN_A_STEP / length.dt)
        down = -EVENT_NUDGE * rate
        high, low = (run(changed(kernel, place, x), length, key) for x in (up, down))
        return (high - low) / (up - down)

    (of_switching, of_jumps), change = tangents[0], zeros
    if of_switching is not None:
        for place in zip(*np.nonzero(~np.eye(len(switching), dtype=bool)), strict=True):
            change += slope(_with_switching, place, switching[place]) * of_switching[place]
    for number, tangent in enumerate(of_jumps):
        if tangent is not None:
            change += slope(_with_jumps, number, _constant(jumps[number], number)) * tangent.mean()
    return zeros, change


def event_derivative(
    run: Callable[..., Array], kernel: Any, length: Any, key: Any, zeros: Array
) -> Array:
    """`zeros`, with the derivatives that `run(kernel, length, key)` lacks."""
    regimes, full = chain(kernel), kernel.stepper.dynamics.model.full
    rates = None if regimes is None else regimes.rates, jump_rates(full)
    rates = jax.tree.map(lambda x: first_order_only(x, _NO_CURVATURE), rates)
    return _zeros(rates, detach((kernel, length, key)), zeros, run=run)
