"""A model's run without noise, by which its time scales are judged."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper


def noise_free_run(dynamics: Dynamics, y: State, knots: Array, steps: Array | int) -> State:
    """The states at `knots`, with `steps` steps between neighbours."""
    stepper = Stepper(dynamics.without_noise(), Positive())

    def look(y: State, span: Array) -> tuple[State, State]:
        h = (span[1] - span[0]) / steps
        y = lax.fori_loop(
            0, steps, lambda i, y: stepper(span[0] + i * h, h, y, None, jnp.zeros(0))[0], y
        )
        return y, y

    later = lax.scan(look, y, jnp.stack([knots[:-1], knots[1:]], -1))[1]
    return jax.tree.map(lambda y, later: jnp.concatenate([y[None], later]), y, later)
