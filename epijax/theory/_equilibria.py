"""The disease-free and endemic equilibria."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from epijax._errors import InputError, warn
from epijax._results import plain
from epijax._tracing import known
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow, State
from epijax.models._model import AbstractModel
from epijax.theory._disease_free import NEEDS_INITIAL, Initial, disease_free
from epijax.theory._long_run import constant
from epijax.theory._steady import frozen_step, settle


class Equilibria(eqx.Module):
    """Equilibria of the model without its noise, each a dict by compartment.

    `endemic` is None if there is none; under `jit` or `vmap` it is NaN instead. `closed` tells that
    they depend on the initial state.
    """

    disease_free: State
    endemic: State | None
    closed: Any

    def __repr__(self) -> str:
        def spell(state: State | None) -> str:
            if state is None:
                return "None"
            arrays = {name: known(x) for name, x in state.items()}
            with np.printoptions(precision=6, threshold=8):
                return "{" + ", ".join(f"{name}: {x}" for name, x in arrays.items()) + "}"

        return (
            f"Equilibria(disease_free={spell(self.disease_free)}, endemic={spell(self.endemic)}, "
            f"closed={self.closed})"
        )


@eqx.filter_jit
def _endemic(dynamics: Dynamics, free: State) -> tuple[State, Bool[Array, ""], Bool[Array, ""]]:
    """The state or NaN, whether it exists, and whether the search ended with infection unsettled."""

    def flows(y: State) -> list[Flow]:
        return dynamics.flows(0.0, y)

    # Start from far too much infection, as from there Newton's method does not fall to none.
    infected, largest = dynamics.structure.infected, jnp.concatenate(list(free.values())).max()
    worst = free | {name: jnp.full_like(free[name], largest) for name in infected}
    steady = settle(flows, frozen_step(flows, free, jax.lax.stop_gradient(worst))[0])
    level = jnp.concatenate([steady.state[name] for name in infected]).max()
    exists = steady.found & (level > steady.resolution)
    state = jax.tree.map(lambda x: jnp.where(exists, x, jnp.nan), steady.state)
    return state, exists, ~steady.found & (level > 1e-5 * largest)


def endemic_state(model: AbstractModel) -> State:
    """The endemic equilibrium of an open population, or NaN. It refuses nothing."""
    dynamics = Dynamics.of(model)
    return _endemic(dynamics, disease_free(dynamics, None, refuse=False).state)[0]


def equilibria(model: AbstractModel, initial: Initial = None) -> Equilibria:
    """The equilibria, differentiable in the parameters. A closed population needs `initial`.

    If there are several endemic equilibria, this is the one reached from a high level of infection.
    """
    dynamics = constant(model)
    free = disease_free(dynamics, initial)
    # R0 may not depend on the size of a closed population, but its equilibria always do.
    closed, state = jnp.concatenate(list(free.held.values())).any(), free.state
    if initial is None:
        if known(closed):
            raise InputError(NEEDS_INITIAL)
        state = jax.tree.map(lambda x: jnp.where(closed, jnp.nan, x), state)
    endemic, exists, unsettled = _endemic(dynamics, state)
    if known(unsettled):
        warn(
            "The search for an endemic equilibrium did not settle, so one may exist. Simulate to see."
        )
    order, exists = dynamics.structure.sizes, known(exists)
    return Equilibria(
        {name: state[name] for name in order},
        {name: endemic[name] for name in order} if exists is None or exists else None,
        plain(closed),
    )
