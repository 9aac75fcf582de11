"""R0 = ρ(F V⁻¹), the spectral radius of the next-generation matrix (van den Driessche & Watmough 2002).

F and V come from `_disease_free.py`. For periodic rates see `_periodic_r0.py`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._errors import InputError, warn
from epijax.core._tracing import concrete_or_none
from epijax.models._model import AbstractModel
from epijax.runtime._xla import jit_unoptimised
from epijax.theory._disease_free import Initial, Matrix, disease_free
from epijax.theory._long_run import (
    averaged,
    long_run,
    without_randomness,
)
from epijax.theory._periodic_r0 import linearise_cycle, periodic_root
from epijax.theory._perron import perron_root


@jit_unoptimised
def _spectral_radius(new_infections: Matrix, transitions: Matrix) -> Float[Array, ""]:
    generation = jnp.linalg.solve(transitions.T, new_infections.T).T
    # Rounding can leave −1e-17 where the matrix has a 0.
    generation = generation - jax.lax.stop_gradient(jnp.minimum(generation, 0))
    sound = jnp.all(jnp.linalg.solve(transitions.T, jnp.ones_like(transitions[0])) > 0)
    root = jnp.where(sound & jnp.isfinite(generation).all(), perron_root(generation), jnp.inf)
    return jnp.where(jnp.isfinite(transitions).all(), root, jnp.nan)


def _unless_hidden(doubt: Array, value: Float[Array, ""]) -> Float[Array, ""]:
    """NaN where there is a doubt of which a traced call cannot warn."""
    return value if concrete_or_none(doubt) is not None else jnp.where(doubt, jnp.nan, value)


def r0(model: AbstractModel, initial: Initial = None) -> Float[Array, ""]:
    """The basic reproduction number of the model without its noise.

    A closed population needs `initial`, and R0 is then taken at its susceptibles. R0 is infinite if
    some of the infected never cease to be so. If the rates are periodic, it is the periodic R0 of
    Bacaër and Guernaoui, which passes 1 where the noise-free growth rate passes 0. Pulses count in
    it. Jumps do not, a parameter with an Ornstein–Uhlenbeck process is at its base, and flows that
    switch are averaged over the regimes.

    Returns:
        One number, which can be differentiated in the parameters.

    Examples:
        >>> import epijax as ej
        >>> model = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=0.5)
        >>> print(f"{ej.r0(model):.3f}")  # 0.9/(0.1 + 0.2)
        3.000
    """
    run = long_run(model, resolved=False)
    dynamics, free = without_randomness(run), disease_free(averaged(run), initial)
    if not any(edge.infection for edge in dynamics.structure.edges):
        raise InputError(
            "R0 counts new infections: mark the flows that cause them with `infection`."
        )
    if run.edges is None and run.pulses is None:
        return _unless_hidden(
            free.unstable, _spectral_radius(free.new_infections, free.transitions)
        )
    cycle = linearise_cycle(dynamics, run.edges, free.state, free.dilution, run.pulses)
    found = concrete_or_none(cycle.found)
    if found is not None and not found:
        raise InputError(
            "Without infection, no state was found that the population returns to in each cycle, so "
            "there is no periodic R0. Simulate the model with nobody infected to see what it does."
        )
    if concrete_or_none(cycle.unstable):
        warn(
            "Without infection the population does not follow the cycle that repeats with the rates: "
            "that cycle is unstable, as when a resident infection is biennial. R0 is that of the "
            "unstable cycle. Only the growth rate tells whether the disease invades."
        )
    root = periodic_root(cycle, _spectral_radius(*cycle.totals()))
    return _unless_hidden(cycle.unstable, root)
