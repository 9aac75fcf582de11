"""Choosing a step from a model's rates and noise."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from epijax._errors import InputError
from epijax._tracing import detach, known, safe_divide
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.solve._positive import Positive

Scalar = Float[Array, ""]

# The step, as a share of the fastest time scale, for a solver of second and of first order.
_SHARE = {True: 0.15, False: 0.015}
_LOOKS, _STEPS_PER_LOOK = 32, 8


def pace(dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
    """The fastest rate of change near `y`, by drift or by noise, whatever the units of `y`."""
    flat, unravel = ravel_pytree(y)

    def drift(flat: Array) -> Array:
        return ravel_pytree(dynamics.drift(t, unravel(flat)))[0]

    # The spectral radius of |Jacobian|, as the mean growth of its powers.
    jacobian = jnp.abs(jax.jacfwd(drift)(flat))

    def power(x: Array, _: None) -> tuple[Array, Array]:
        x = jacobian @ x
        return safe_divide(x, x.max()), jnp.log(x.max())

    growth = lax.scan(power, jnp.ones_like(flat), length=24)[1]
    rates = [jnp.exp(growth[12:].mean()), jnp.diag(jacobian).max()]
    for channel in dynamics.structure.channels:
        if channel.kind == "compartment":
            rates.append(jnp.max(dynamics.noise(t, y)[channel.compartment].intensity ** 2))
        else:
            index, edge = dynamics.structure.channels.index(channel), dynamics.structure.edges[channel.flow]
            for end in filter(None, (edge.source, edge.target)):
                _, slope = jax.jvp(
                    lambda x, end=end, index=index: dynamics.amplitudes(t, y | {end: x})[index],
                    (y[end],),
                    (jnp.ones_like(y[end]),),
                )
                rates.append(jnp.max(slope**2))
    return jnp.max(jnp.stack(rates))


@eqx.filter_jit
def _fastest(dynamics: Dynamics, y: State, start: Scalar, end: Scalar) -> Scalar:
    """The highest pace along a rough noise-free run, whose steps lengthen as it goes."""
    still = Dynamics(dynamics.model, dynamics.structure.deterministic())
    knots = jnp.linspace(0, 1, _LOOKS * _STEPS_PER_LOOK + 1, dtype=start.dtype) ** 2
    knots = start + (end - start) * knots

    def step(y: State, span: Array) -> tuple[State, None]:
        return Positive().advance(still, span[0], span[1], y, jnp.zeros(0)), None

    def look(y: State, spans: Array) -> tuple[State, Scalar]:
        return lax.scan(step, y, spans)[0], pace(dynamics, spans[0, 0], y)

    spans = jnp.stack([knots[:-1], jnp.diff(knots)], -1).reshape(_LOOKS, _STEPS_PER_LOOK, 2)
    return jnp.nanmax(lax.scan(look, y, spans)[1])


def round_step(step: Scalar | float) -> Scalar:
    """The next lower of 1, 2, 2.5 and 5 times a power of ten."""
    numpy = jnp if known(step) is None else np
    power = numpy.floor(numpy.log10(numpy.asarray(step, float)))
    leading = numpy.asarray([0.5, 1, 2, 2.5, 5])
    # Dividing by an exact power of ten gives 0.02 and not 0.020000000000000004.
    choices = leading * 10 ** numpy.maximum(power, 0) / 10 ** numpy.maximum(-power, 0)
    return numpy.where(choices <= step * (1 + 1e-6), choices, 0).max()  # pyright: ignore[reportReturnType]


def default_step(
    dynamics: Dynamics, y: State, start: float, end: float, solver: diffrax.AbstractSolver
) -> Scalar:
    dynamics, y, start, end = detach((dynamics, y, start, end))
    dtype = jax.tree.leaves(y)[0].dtype
    fastest = _fastest(dynamics, y, jnp.asarray(start, dtype), jnp.asarray(end, dtype))
    value = known(fastest)
    if value is not None and not np.isfinite(value):
        raise InputError(
            "No step can be chosen, because the model's rates or their slopes are not finite from "
            "the initial state. Look for a division by an empty compartment, or give dt."
        )
    # However slow the model looks, its rates may change with time.
    share = _SHARE[isinstance(solver, Positive)]
    return round_step(share / jnp.maximum(fastest, 3 / (end - start)))
