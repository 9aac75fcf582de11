"""The random part of the positive step: Lie splitting, one noise after another.

Each kind's own step, with its equation, is in its file under `models/noise`. Noises that share a
Brownian motion, or are read in Stratonovich's sense, first get the drift c of `_cross_terms.py`: each end
x of a noise is multiplied by exp(±c h/x), and the two ends are scaled to keep their sum.
"""

import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._types import Vector
from epijax.models._dynamics import Dynamics
from epijax.models._state import State, Time
from epijax.models.noise._base import AbstractEffect, Coefficients
from epijax.models.noise._cross_terms import splitting_correction
from epijax.models.noise._log_milstein import off_zero, scale_ends


def apply_drift(effect: AbstractEffect, near: Coefficients, amount: Vector, y: State) -> None:
    """Move about `amount`, which is of order h and was found at `near`, and leave nothing negative."""
    edge, exact = effect.edge, near.dynamics.structure.weak_order > 1
    if effect.signed:
        effect.move(amount, y)
        return
    logs = {end: sign * amount / edge.held(near.y, end) for end, sign in edge.ends.items()}
    scale_ends(
        edge, {end: jnp.exp(x if exact else jnp.clip(x, -1, 1)) for end, x in logs.items()}, y
    )


def apply_noise(
    dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]
) -> State:
    y = dict(y)
    if dynamics.structure.has_cross_terms:
        near = off_zero(dynamics.at(t, y), y)
        for effect, drift in splitting_correction(near).items():
            apply_drift(effect, near, drift * h, y)
    increments = dynamics.increments(t, dw)
    for _, effects in itertools.groupby(increments, type):
        at = dynamics.at(t, y)
        for effect in effects:
            effect.positive_step(at, h, y, increments[effect])
    return y
