"""Saying, before a run, that its step makes a great deal of work, and which rate is to blame."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.core._tracing import detach
from epijax.core._types import Vector
from epijax.models._dynamics import Dynamics
from epijax.models._flows import flux
from epijax.models._probes import environment_paces
from epijax.models._state import State
from epijax.solve._noise_free import noise_free_run

MANY_STEPS = 100_000  # in one run, beyond which the user is told
MOST_STEPS = 10_000_000  # beyond which a step that the user did not give is refused
_PER_INTERVAL = 1000  # with fewer, it is the number of times that makes the work, and not a rate
_SAMPLE_TIMES = 256  # steps of the rough run along which rates are compared
_UNRELATED = 1e-4  # rate × step, below which something else has set the step


def exceeds(limit: int, span: float, dt: float, intervals: int) -> bool:
    """Whether steps of `dt` over `span` pass `limit`, and far outnumber the `intervals` in it."""
    return span / dt > max(limit, _PER_INTERVAL * intervals)


def _rates(dynamics: Dynamics, t: Array, y: State) -> Float[Array, " causes"]:
    """How fast each flow, and then each noise, changes the compartments at its own ends."""

    def slopes(name: str) -> list[Vector]:
        def fluxes(x: Vector) -> list[Vector]:
            return [flux(flow, y | {name: x}) for flow in dynamics.flows(t, y | {name: x})]

        return jax.jvp(fluxes, (y[name],), (jnp.ones_like(y[name]),))[1]

    found, structure = {name: slopes(name) for name in y}, dynamics.structure
    rates = [
        jnp.stack([abs(found[end][k]) for end in edge.ends]).max()
        for k, edge in enumerate(structure.edges)
    ]
    rates += [e.squared_rate(dynamics.at(t, y)) for e in structure.effects if e.smooth]
    return jnp.stack([*rates, *environment_paces(dynamics).values()])


@eqx.filter_jit
def _fastest(dynamics: Dynamics, y: State, knots: Array) -> Float[Array, " causes"]:
    states = noise_free_run(dynamics, y, knots, 1)
    return jnp.nanmax(lax.map(lambda at: _rates(dynamics, *at), (knots, states)), 0)


def explain_steps(dynamics: Dynamics, y: State, start: float, end: float, dt: float) -> str:
    """How many steps the default `dt` makes from the state `y`, which rate causes it, and a remedy."""
    dynamics, y = detach((dynamics, y))
    structure, dtype = dynamics.structure, jax.tree.leaves(y)[0].dtype
    knots = start + (end - start) * np.linspace(0, 1, _SAMPLE_TIMES + 1) ** 2
    rates = np.nan_to_num(_fastest(dynamics, y, jnp.asarray(knots, dtype)))
    causes = [f"the rate of the flow {edge.label}" for edge in structure.edges]
    causes += [f"the squared noise on {e.place}" for e in structure.effects if e.smooth]
    causes += [f"the pace of {name}" for name in environment_paces(dynamics)]
    work = f"The step is {dt:g}, which makes {(end - start) / dt:,.0f} steps in each run, because"
    if not rates.max() * dt > _UNRELATED:
        return (
            f"{work} the model changes that quickly in time. Check that its periods and schedules are "
            "in the same unit as the times, or give dt."
        )
    return (
        f"{work} {causes[rates.argmax()]} reaches {rates.max():.2g} per unit of time. Check its "
        "parameters and their unit of time, and whether it should be divided by the population. If "
        "it is meant to be so fast, give dt."
    )
