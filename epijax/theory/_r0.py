"""R0 by the next-generation matrix (van den Driessche & Watmough 2002), or its periodic form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax._errors import InputError, warn
from epijax._tracing import known
from epijax.models._model import AbstractModel
from epijax.theory._disease_free import Initial, Matrix, disease_free
from epijax.theory._long_run import average_over, cycle_edges, lasting
from epijax.theory._periodic_r0 import linearise, periodic_root
from epijax.theory._perron import perron_root


@jax.jit
def _spectral_radius(births: Matrix, exits: Matrix) -> Float[Array, ""]:
    generation = jnp.linalg.solve(exits.T, births.T).T
    # Rounding can leave −1e-17 where the matrix has a 0.
    generation = generation - jax.lax.stop_gradient(jnp.minimum(generation, 0))
    sound = jnp.all(jnp.linalg.solve(exits.T, jnp.ones_like(exits[0])) > 0)
    root = jnp.where(sound & jnp.isfinite(generation).all(), perron_root(generation), jnp.inf)
    return jnp.where(jnp.isfinite(exits).all(), root, jnp.nan)


def _unless_hidden(doubt: Array, value: Float[Array, ""]) -> Float[Array, ""]:
    """NaN where there is a doubt of which a traced call cannot warn."""
    return value if known(doubt) is not None else jnp.where(doubt, jnp.nan, value)


def r0(model: AbstractModel, initial: Initial = None) -> Float[Array, ""]:
    """The basic reproduction number of the model without its noise.

    A closed population needs `initial`, and R0 is then taken at its susceptibles. R0 is infinite if
    some of the infected never cease to be so. If the rates are periodic, it is the periodic R0 of
    Bacaër and Guernaoui, which passes 1 where the noise-free growth rate passes 0.
    """
    dynamics, period = lasting(model)
    edges = None if period is None else cycle_edges(dynamics, period)
    free = disease_free(dynamics if edges is None else average_over(dynamics, edges), initial)
    if not any(edge.infection for edge in dynamics.structure.edges):
        raise InputError(
            "R0 counts new infections: mark the flows that cause them with `infection`."
        )
    if edges is None:
        return _unless_hidden(free.unstable, _spectral_radius(free.births, free.exits))
    cycle = linearise(dynamics, edges, free.state, free.dilution)
    found = known(cycle.found)
    if found is not None and not found:
        raise InputError(
            "Without infection, no state was found that the population returns to in each cycle, so "
            "there is no periodic R0. Simulate the model with nobody infected to see what it does."
        )
    if known(cycle.unstable):
        warn(
            "Without infection the population does not follow the cycle that repeats with the rates: "
            "that cycle is unstable, as when a resident infection is biennial. R0 is that of the "
            "unstable cycle. Only the growth rate tells whether the disease invades."
        )
    root = periodic_root(cycle, _spectral_radius(cycle.births.sum(0), cycle.exits.sum(0)))
    return _unless_hidden(cycle.unstable, root)
