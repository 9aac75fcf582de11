"""Saying, before a run, that its step makes a great deal of work, and which rate is to blame."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax._tracing import detach
from epijax.models._dynamics import Dynamics, flux
from epijax.models._flows import State
from epijax.solve._positive import Positive
from epijax.solve._stepper import Stepper

MANY_STEPS = 100_000  # in one run, beyond which the user is told
MOST_STEPS = 10_000_000  # beyond which a step that the user did not give is refused
_PER_INTERVAL = 1000  # with fewer, it is the number of times that makes the work, and not a rate
_LOOKS = 256  # steps of the rough run along which rates are compared
_UNRELATED = 1e-4  # rate × step, below which something else has set the step


def exceeds(limit: int, span: float, dt: float, intervals: int) -> bool:
    """Whether steps of `dt` over `span` pass `limit`, and far outnumber the `intervals` in it."""
    return span / dt > max(limit, _PER_INTERVAL * intervals)


def _rates(dynamics: Dynamics, t: Array, y: State) -> Float[Array, " causes"]:
    """How fast each flow, and then each noise, changes the compartments at its own ends."""
    structure = dynamics.structure

    def sizes(y: State) -> list[Array]:
        return [*(flux(flow, y) for flow in dynamics.flows(t, y)), *dynamics.amplitudes(t, y)]

    slopes = {
        name: jax.jvp(lambda x, name=name: sizes(y | {name: x}), (x,), (jnp.ones_like(x),))[1]
        for name, x in y.items()
    }
    ends = [(edge.source, edge.target) for edge in structure.edges]
    powers = [1] * len(ends) + [2] * len(structure.channels)
    ends += [
        {"compartment": (c.compartment,), "flow": ends[c.flow] if ends else ()}.get(c.kind, ())
        for c in structure.channels
    ]
    zero = jnp.zeros((), t.dtype)
    return jnp.stack(
        [
            jnp.stack([zero, *(abs(slopes[end][k]).max() ** power for end in own if end)]).max()
            for k, (own, power) in enumerate(zip(ends, powers, strict=True))
        ]
    )


@eqx.filter_jit
def _fastest(dynamics: Dynamics, y: State, knots: Array) -> Float[Array, " causes"]:
    stepper = Stepper(Dynamics(dynamics.model, dynamics.structure.deterministic()), Positive())

    def look(y: State, span: Array) -> tuple[State, Array]:
        later = stepper(span[0], span[1] - span[0], y, None, jnp.zeros(0))[0]
        return later, _rates(dynamics, span[0], y)

    return jnp.nanmax(lax.scan(look, y, jnp.stack([knots[:-1], knots[1:]], -1))[1], 0)


def explain_steps(dynamics: Dynamics, y: State, start: float, end: float, dt: float) -> str:
    """How many steps the default `dt` makes from the state `y`, which rate causes it, and a remedy."""
    dynamics, y = detach((dynamics, y))
    structure, dtype = dynamics.structure, jax.tree.leaves(y)[0].dtype
    knots = start + (end - start) * np.linspace(0, 1, _LOOKS + 1) ** 2
    rates = np.nan_to_num(_fastest(dynamics, y, jnp.asarray(knots, dtype)))
    causes = [f"the rate of the flow {edge.label}" for edge in structure.edges] + [
        f"the squared noise on {c.compartment or 'the flow ' + structure.edges[c.flow].label}"
        for c in structure.channels
    ]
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
