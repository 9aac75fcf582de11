"""The default solver, which keeps every compartment non-negative by construction."""

from typing import Any

import jax
from jaxtyping import Array, Float

from epijax.models._dynamics import Dynamics
from epijax.models._flows import State, Time
from epijax.solve._drain import sweep
from epijax.solve._shake import shake
from epijax.solve._solver import AbstractFlowSolver


class Positive(AbstractFlowSolver):
    """Half a step of the flows, a whole step of the noise, and the first half step mirrored.

    Each part only multiplies a compartment by a positive factor or adds to it what another lost,
    so no step size can make one negative, and totals are conserved to rounding. The order is 2 in
    the drift; the strong order is 1 when the noises commute; the weak order is 2 with noise on
    compartments, and 1 with noise on flows.
    """

    def order(self, terms: Any) -> int:
        return 2

    def strong_order(self, terms: Any) -> float:
        return 1.0

    def advance(
        self, dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]
    ) -> State:
        def settled(y: State) -> State:
            # Dividing by 1 changes nothing, but XLA will not repeat a division. Without this it
            # recomputes each stage inside every use of the next, above all in reverse mode.
            return jax.tree.map(lambda x: x / jax.lax.stop_gradient(h / h), y)

        # Reading the time only at the midpoint keeps the order when a rate jumps between steps.
        middle, half = t + h / 2, h / 2
        first = sweep(dynamics, middle, half, y)
        y = settled(shake(dynamics, middle, h, settled(first.forward(y)), dw))
        # The mirror image takes its rates at the step's end, which is predicted.
        # The first rates will do for that, unless noise may since have ended the infection.
        guess = sweep(dynamics, middle, half, y) if dynamics.structure.demographic else first
        return sweep(dynamics, middle, half, settled(guess.backward(y))).backward(y)
