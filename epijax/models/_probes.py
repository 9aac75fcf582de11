"""A model's numbers wherever its schedules and random parameters may take them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from epijax.core._tracing import float_type
from epijax.models._schedules import AbstractPeriodic, Covariate, schedules
from epijax.models._state import Time
from epijax.models.events._jumps import jump_rate
from epijax.models.latent._processes import chain, extremes, paces

T = TypeVar("T")

_PHASES = np.arange(16) / 16
_MOST_KNOTS = 128  # of one schedule


def probe_times(model: PyTree) -> Float[Array, " times"]:
    """Time 0, a turn of each cycle, and the times at which schedules change."""
    layers, dtype = schedules(model), float_type(model)
    periods = [layer.period for layer in layers if isinstance(layer, AbstractPeriodic)]
    periods += [p for p in [getattr(model, "period", None)] if isinstance(p, int | float)]
    knots = [
        x[:: -(-len(x) // _MOST_KNOTS)]
        for x in (getattr(s, "times", None) for s in layers)
        if x is not None
    ]
    cycles = jnp.asarray([0, *np.outer(periods, _PHASES).flat], dtype)
    times = jnp.concatenate([cycles, *(x.astype(dtype) for x in knots)])
    for layer in layers:
        if isinstance(layer, Covariate):
            times = jnp.clip(times, layer.times[0], layer.times[-1])
    return lax.stop_gradient(times)


def at_extremes(function: Callable[[Any], T], dynamics: Any, deviations: float, span: Time) -> T:
    """`function` of the `Dynamics` at each of the `extremes` of its processes, on an axis in front."""
    if not dynamics.structure.latents:
        return jax.tree.map(lambda x: x[None], function(dynamics))
    states = extremes(dynamics.model, deviations, span)[0]
    return lax.map(lambda y: function(dynamics.given(y)), states)


def jump_rates(dynamics: Any) -> list[Float[Array, "extremes times"]]:
    """Each jump's rate. It has a derivative in whatever that rate depends on."""
    times = probe_times(dynamics.model)

    def rates(dynamics: Any) -> list[Array]:
        return jax.vmap(lambda t: [jump_rate(x, t.dtype) for x in dynamics.jumps(t)])(times)

    return at_extremes(rates, dynamics, 2, 1.0) if dynamics.structure.jumps else []


def environment_paces(dynamics: Any) -> dict[str, Array]:
    """For each random parameter and jump, one over the time in which it does much."""
    jumps = {f"jumps[{k}]": rates.max() for k, rates in enumerate(jump_rates(dynamics))}
    return paces(dynamics.model) | jumps


def event_rates(dynamics: Any) -> Float[Array, " rates"]:
    """The rates of switching off the diagonal, and then a typical rate of each jump."""
    regimes, dtype = chain(dynamics.model), float_type(dynamics.model)
    rates = [x.mean()[None] for x in jump_rates(dynamics)]
    if regimes is not None:
        rates.insert(0, regimes.rates[np.nonzero(~np.eye(len(regimes.rates), dtype=bool))])
    return jnp.concatenate([jnp.zeros(0, dtype), *rates])
