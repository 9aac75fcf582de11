"""A step that follows noise on flows as the equation states it, below zero if it leads there.

The flows are advanced as in the positive step. Noise g(x) v dW on a flow moves the state along the
flow's own direction v. If g has the slope κ that way, the amount moved in a time h is

    g(x) (exp(κ ΔW − κ² h/2) − 1) / κ,

which is exact wherever g is affine along v: for all noise on the linearised infected, and for
additive noise (Kloeden & Platen 1992, section 4.4). Several noises are applied in turn, so the weak
order is 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from epijax.models._dynamics import Dynamics, Vector
from epijax.models._flows import State, Time, total
from epijax.models._structure import Channel, Structure
from epijax.solve._drain import sweep
from epijax.solve._shake import _compartment, _flow
from epijax.solve._solver import AbstractFlowSolver

_SERIES_BELOW = 1e-3  # of the exponent z, where (e^z − 1)/z is taken from its series


def moves_infected(structure: Structure, channel: Channel) -> bool:
    edge = structure.edges[channel.flow]
    return bool({edge.source, edge.target} & {*structure.infected})


def _affine(dynamics: Dynamics, t: Time, h: Time, y: State, channel: Channel, dw: Vector) -> State:
    index = dynamics.structure.channels.index(channel)
    amplitude, slope_along = jax.linearize(lambda y: dynamics.amplitudes(t, y)[index], y)

    def own_slope(group: Vector) -> Float[Array, ""]:
        return total(group * slope_along(dynamics.route(y, {channel: group})))[0]

    groups = jnp.eye(channel.size, dtype=dw.dtype)
    slope = own_slope(groups[0])[None] if channel.size == 1 else jax.vmap(own_slope)(groups)
    shift = dw - slope * (h / 2)
    z = slope * shift
    small = jnp.abs(z) < _SERIES_BELOW
    far = jnp.where(small, 1, z)
    factor = jnp.where(small, 1 + z * (1 / 2 + z * (1 / 6 + z / 24)), jnp.expm1(far) / far)
    return jax.tree.map(jnp.add, y, dynamics.route(y, {channel: amplitude * shift * factor}))


class Signed(AbstractFlowSolver):
    """For a linearised model. `positive` tells that the equation keeps the uninfected positive.

    They then take the positive step's noise, which unlike Milstein's cannot overshoot 0.
    """

    positive: Bool[Array, ""]

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 0.5

    def _noise(self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Array) -> State:
        for channel in dynamics.structure.channels:
            own, new = dw[channel.rows], dict(y)
            if channel.kind == "compartment":
                _compartment(dynamics, t, h, new, channel, own)
            elif moves_infected(dynamics.structure, channel):
                new = _affine(dynamics, t, h, y, channel, own)
            else:
                # Where it is not wanted, the positive step sees a state that it can take.
                new = {name: jnp.where(self.positive, x, jnp.abs(x)) for name, x in y.items()}
                _flow(dynamics, t, h, new, channel, own)
                stated = _affine(dynamics, t, h, y, channel, own)
                new = {name: jnp.where(self.positive, new[name], stated[name]) for name in y}
            y = new
        return y

    def advance(
        self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]
    ) -> State:
        middle, half = t + h / 2, h / 2
        y = self._noise(dynamics, middle, h, sweep(dynamics, middle, half, y).forward(y), dw)
        # The mirror image takes its rates at the step's end. Noise may have changed their signs.
        guess = sweep(dynamics, middle, half, y).backward(y)
        return sweep(dynamics, middle, half, guess).backward(y)
