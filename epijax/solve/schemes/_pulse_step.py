"""A step that stops for a pulse. The arrangement is our own.

Every step is cut in two: at the pulse if it holds one, and else in the middle, so no branch depends on
the time. With f the share before the cut, the Brownian increment ΔW is divided by its bridge (Lévy 1948):

    ΔW₁ = f ΔW + √(f (1 − f)) B,    B independent of ΔW and of the same variance.

A path counts its pulses, so that rounding in the time can neither repeat nor skip one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._state import LATENT, State, add_to
from epijax.models.events._pulses import SHORT, apply_pulse
from epijax.solve.schemes._environment import Drawn

DONE = LATENT + "pulses done"
# Before a compartment's name: its mean over the last step, which the step's two ends do not give.
STEP_MEAN = LATENT + "mean of "
_LEAST_SHARE = 1e-5  # of a step on either side of the cut, since a solver may divide by its length

Solve = Callable[[Scalar, Scalar, State, PyTree, Array], tuple[State, PyTree]]


def pulses_before(dynamics: Dynamics, t: Scalar) -> Float[Array, " pulses"]:
    return jnp.stack([timing.count_before(t) for timing in dynamics.timings()])


def _cut(dynamics: Dynamics, t: Scalar, h: Scalar) -> Scalar:
    waits = [timing.upcoming(t, 1)[0] - t for timing in dynamics.timings()]
    due = jnp.any(pulses_before(dynamics, t + h) > pulses_before(dynamics, t))
    share = jnp.where(due, jnp.min(jnp.stack(waits)), h / 2) / h
    # The limit is not differentiated, or a pulse on the edge of a step would have no derivative in its time.
    return share + lax.stop_gradient(jnp.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE) - share)


def step_with_pulses(
    dynamics: Dynamics, solve: Solve, t: Scalar, h: Scalar, y: State, memory: PyTree, drawn: Drawn
) -> tuple[State, PyTree]:
    share, start = _cut(dynamics, t, h), y
    before = share * drawn.dw + jnp.sqrt(share * (1 - share)) * drawn.bridge  # pyright: ignore[reportOperatorIssue]
    y, memory = solve(t, share * h, y, memory, before)
    reached, done = y, y[DONE] if DONE in y else pulses_before(dynamics, t)
    due = jnp.maximum(pulses_before(dynamics, t + h) - done, 0)
    for k, count in enumerate(due):
        y, short = apply_pulse(dynamics.pulses(t + share * h, y)[k], count, y)
        add_to(y, SHORT, short * (jnp.arange(len(due)) == k))
    end, memory = solve(t + share * h, (1 - share) * h, y, memory, drawn.dw - before)
    means = {
        STEP_MEAN + n: (share * (start[n] + reached[n]) + (1 - share) * (y[n] + end[n])) / 2
        for n in dynamics.structure.sizes
    }
    return end | {n: x for n, x in (means | {DONE: done + due}).items() if n in end}, memory
