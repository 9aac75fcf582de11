"""The step for whole individuals, and what it does to them. The rules are our own.

With exits at the rate r, an Euler-multinomial step of h makes the mean stay h/(1 − e^−rh), which is too long
by about rh/2. Gillespie's algorithm is exact at any step that leaves no piece of a schedule unseen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.core._tracing import detach, is_eager
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._flows import flux
from epijax.models._schedules import schedules
from epijax.models._state import State, add_to
from epijax.runtime._xla import jit_quickly
from epijax.solve._noise_free import noise_free_run
from epijax.solve.engine._grid import Grid
from epijax.solve.schemes._stepper import Stepper
from epijax.solve.whole._gillespie import Gillespie

# The rh that is aimed for: in a simulation, whose means should not show it; and in a likelihood, which is
# run thousands of times and checked by halving the step.
SIMULATING, FILTERING = 0.005, 0.04
_NOTABLE = 0.1  # rh, from which the user is told
_MOST_EVENTS = 10**8  # on one path, which take some seconds
# At which the rough run is looked at, and its steps between those.
_SAMPLE_TIMES, _ROUGH_STEPS = 64, 16


class Paces(NamedTuple):
    exits: Float[Array, " compartments"]  # the fastest rate per head out of each
    events: Scalar  # on one path


@jit_quickly
def paces(dynamics: Dynamics, y: State, start: Scalar, end: Scalar) -> Paces:
    """Along a rough run without noise."""
    dynamics, y = dynamics.without_noise(), {name: y[name] for name in dynamics.structure.sizes}

    def look(at: tuple[Scalar, State]) -> tuple[Array, Scalar]:
        flows, rates = dynamics.flows(*at), jax.tree.map(jnp.zeros_like, y)
        for flow in flows:
            if flow.rate is not None:
                add_to(rates, flow.source, jnp.asarray(flow.rate))
        fastest = jnp.stack([rates[name].max() for name in dynamics.structure.sizes])
        return fastest, sum((flux(flow, at[1]).sum() for flow in flows), 0 * start)

    knots = start + (end - start) * jnp.linspace(0, 1, _SAMPLE_TIMES + 1) ** 2
    rates, fluxes = lax.map(look, (knots, noise_free_run(dynamics, y, knots, _ROUGH_STEPS)))
    return Paces(jnp.nanmax(rates, 0), jnp.trapezoid(fluxes, knots))


def shortest_piece(dynamics: Dynamics) -> Scalar:
    """Of any schedule: the least time from one of its changes to the next."""
    running = [layer for layer in schedules(dynamics) if layer.pinned is None]
    gaps = jnp.concatenate([jnp.zeros(1), *(layer._gaps() for layer in running)])
    return jnp.where(gaps > 0, gaps, jnp.inf).min()


def whole_doubts(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    """Empty under `jit` or `vmap`. What Gillespie's algorithm cannot do is refused."""
    if not stepper.dynamics.structure.whole or not is_eager(
        fixed := detach((stepper.dynamics, y, grid))
    ):
        return []
    (dynamics, y, grid), dt = fixed, float(grid.dt)
    exits, events = jax.device_get(paces(dynamics, y, grid.times[0], grid.times[-1]))
    if isinstance(stepper.solver, Gillespie):
        if events > _MOST_EVENTS:
            raise InputError(
                f'The method "gillespie" would take about {events:.1g} events on each path; the limit is '
                f'{_MOST_EVENTS:.0e}. Use the method "counts", whose cost does not grow with the population.'
            )
        if dt > (piece := float(shortest_piece(dynamics))) * (1 + 1e-6):
            raise InputError(
                f'With a step of {dt:g} the method "gillespie" could miss a piece of a schedule. Give dt = '
                f"{piece:.3g} or less, or leave dt out."
            )
        return []
    z, name = exits.max() * dt, list(dynamics.structure.sizes)[exits.argmax()]
    if not z > _NOTABLE:
        return []
    return [
        f"With whole individuals a step of {dt:g} makes the stay in {name} up to {z / -np.expm1(-z) - 1:.0%} "
        f"longer than its rates say. Unless the step is part of your model, give "
        f"dt = {FILTERING / exits.max():.1g} or less."
    ]
