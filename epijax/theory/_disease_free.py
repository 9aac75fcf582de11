"""The disease-free state, and the infected compartments' equations linearised about it."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from epijax._errors import InputError
from epijax._tracing import known
from epijax.models._dynamics import Dynamics, add_to, flux
from epijax.models._flows import State
from epijax.models._parameters import Values
from epijax.theory._steady import settle

MAX_ENTRIES = 5000
NEEDS_INITIAL = (
    "The population is closed, so the result depends on its initial state: pass `initial`."
)

Initial = Mapping[str, Values] | None
Matrix = Float[Array, "infected infected"]


class DiseaseFree(NamedTuple):
    """Near `state` the infected follow x' = (births − exits) x, flattened as `ravel_pytree` does."""

    state: State
    births: Matrix
    exits: Matrix
    held: dict[str, Bool[Array, " groups"]]
    closed: Bool[Array, ""]  # whether the matrices depend on the initial state


def _linearise(dynamics: Dynamics, state: State) -> tuple[Array, Array, Matrix, Matrix]:
    """The infected compartments' drift with no infection, whether it is steeper than any line just
    above that, and the two matrices."""
    infected = {name: state[name] for name in dynamics.structure.infected}
    none, unravel = ravel_pytree(infected)

    def drifts(x: Array) -> tuple[Array, Array]:
        y, new = state | unravel(x), jax.tree.map(jnp.zeros_like, infected)
        for flow in dynamics.flows(0.0, y):
            if flow.infection:
                add_to(new, flow.target, flux(flow, y))
        drift = dynamics.drift(0.0, y)
        return ravel_pytree(new)[0], ravel_pytree({name: drift[name] for name in infected})[0]

    births, whole = jax.jacfwd(drifts)(none)
    # A root's slope is infinite at 0, but is given as 0 there to keep gradients finite.
    trace = jnp.finfo(none.dtype).tiny ** 0.3
    steep = drifts(none + trace)[0] / trace > 1.1 * births.sum(1) + 1e-3 * jnp.abs(whole).max()
    return drifts(none)[1], steep.any(), births, births - whole


@eqx.filter_jit
def _find(dynamics: Dynamics, start: State, guessed: Array) -> tuple[DiseaseFree, Array]:
    # With infection switched off, those now infected end up wherever their flows take them.
    steady = settle(lambda y: [f for f in dynamics.flows(0.0, y) if not f.infection], start)
    state = steady.state | {n: jnp.zeros_like(start[n]) for n in dynamics.structure.infected}
    imported, steep, births, exits = _linearise(dynamics, state)

    flat, unravel = ravel_pytree(lax.stop_gradient(state))
    uneven = 1 + ravel_pytree(steady.held)[0] * (
        1 + jnp.sqrt(jnp.arange(len(flat), dtype=flat.dtype))
    )
    *_, other_births, other_exits = _linearise(dynamics, unravel(flat * uneven))
    change = jnp.abs(other_births - births) + jnp.abs(other_exits - exits)
    closed = jnp.any(change > 1e-4 * (jnp.abs(births) + jnp.abs(exits)))

    faults = jnp.stack([
        ~steady.found,
        jnp.any(jnp.abs(imported) > 0),
        steep | ~(jnp.isfinite(births) & jnp.isfinite(exits)).all(),
        closed & guessed,
        jnp.any(births < 0) | jnp.any(exits - jnp.diag(jnp.diag(exits)) > 1e-6 * jnp.abs(exits).max()),
    ])  # fmt: skip
    # A traced model cannot be refused, so it gets NaN.
    poison = jnp.where(faults.any(), jnp.nan, 1).astype(flat.dtype)
    state, births, exits = jax.tree.map(lambda x: x * poison, (state, births, exits))
    return DiseaseFree(state, births, exits, steady.held, closed), faults


_FAULTS = (
    "Without infection the population settles to no equilibrium, so there is no disease-free state. "
    "With recruitment, give every compartment that it reaches a death rate above 0.",
    "Infection arises with nobody infected, so there is no disease-free state. Set imported "
    "cases to 0.",
    "The rates have no finite slope where nobody is infected. Look for a division by an empty "
    "compartment, or a power of the infected below 1.",
    NEEDS_INITIAL,
    "A flow into an infected compartment falls as infection rises from 0, which would take it "
    "negative. "
    "Check the signs of the rates.",
)


def disease_free(dynamics: Dynamics, initial: Initial, *, refuse: bool = True) -> DiseaseFree:
    structure = dynamics.structure
    if not structure.infected:
        raise InputError(
            "This needs to know which compartments carry infection: list them in `infected`."
        )
    if sum(structure.sizes.values()) > MAX_ENTRIES:
        raise InputError(
            f"Equilibria, R0 and the growth rate take at most {MAX_ENTRIES:,} compartments over all "
            "groups. Merge some groups."
        )
    guess = {name: 1.0 for name in structure.sizes if name not in structure.infected}
    start = dynamics.state(guess if initial is None else initial)
    result, faults = _find(dynamics, start, jnp.asarray(initial is None))
    faults = known(faults)
    if refuse and faults is not None and faults.any():
        raise InputError(_FAULTS[np.argmax(faults)])
    return result
