"""Properties of a model's noise that limit what a solver can deliver."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from epijax.models._dynamics import Dynamics
from epijax.models._flows import State


def typical(y: State) -> State:
    """A state of the size of `y` with nothing special about it."""
    flat, unravel = ravel_pytree(y)
    spread = jax.random.uniform(jax.random.key(0), flat.shape, flat.dtype, 0.5, 1.5)
    size = jnp.abs(flat).mean()
    return unravel(spread * jnp.where(size > 0, size, 1))


@eqx.filter_jit
def commutes(dynamics: Dynamics, t: Float[Array, ""], y: State) -> Bool[Array, ""]:
    """Whether the Lie bracket of two random mixtures of the noises vanishes."""
    y = typical(y)
    a, b = jax.random.normal(jax.random.key(1), (2, dynamics.structure.width), t.dtype)

    def along(a: Array, b: Array) -> Array:
        slope = jax.jvp(lambda y: dynamics.kick(t, y, a), (y,), (dynamics.kick(t, y, b),))[1]
        return ravel_pytree(slope)[0]

    one, other = along(a, b), along(b, a)
    return jnp.abs(one - other).max() <= jnp.finfo(t.dtype).eps ** 0.5 * jnp.abs(one).max()


@eqx.filter_jit
def crossings(dynamics: Dynamics, t: Float[Array, ""], y: State) -> dict[str, Bool[Array, ""]]:
    """For each noisy flow and each of its ends: does the noise go on when that end is empty?"""
    y, found = typical(y), {}
    for index, channel in enumerate(dynamics.structure.channels):
        if channel.kind != "flow":
            continue
        edge = dynamics.structure.edges[channel.flow]
        for end in filter(None, (edge.source, edge.target)):
            # Emptying every other group also catches noise that one group passes to another.
            entries = jnp.arange(len(y[end]))
            empties = [entries == 0, entries % 2 == 0, entries % 2 == 1]
            left = [
                jnp.where(empty, dynamics.amplitudes(t, y | {end: y[end] * ~empty})[index], 0)
                for empty in empties
            ]
            found[f"flow {edge.label} does not vanish when {end} is empty"] = jnp.stack(left).any()
    return found
