"""A step that stops for a pulse. The arrangement is our own.

Every step is cut in two: at the pulse if it holds one, and else in the middle, so no branch depends on
the time. With f the share before the cut, the Brownian increment ΔW is divided by its bridge (Lévy 1948):

    ΔW₁ = f ΔW + √(f (1 − f)) B,    B independent of ΔW and of the same variance.

A path counts its pulses, so that rounding in the time can neither repeat nor skip one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._state import LATENT, State, add_to
from epijax.models.events._pulses import SHORT, apply_pulse
from epijax.runtime._xla import for_xla_on_a_cpu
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
    share, done = _cut(dynamics, t, h), y[DONE] if DONE in y else pulses_before(dynamics, t)
    due = jnp.maximum(pulses_before(dynamics, t + h) - done, 0)
    before = share * drawn.dw + jnp.sqrt(share * (1 - share)) * drawn.bridge  # pyright: ignore[reportOperatorIssue]
    averaged = [name for name in dynamics.structure.sizes if STEP_MEAN + name in y]

    def part(carry: tuple[State, PyTree], inputs: tuple) -> tuple[tuple[State, PyTree], None]:
        (y, memory), (start, length, dw, counts) = carry, inputs
        for k, count in enumerate(() if counts is None else counts):
            y, short = apply_pulse(dynamics.pulses(start, y)[k], count, y)
            add_to(y, SHORT, short * (jnp.arange(len(due)) == k))
        end, memory = solve(start, length * h, y, memory, dw)
        for name in averaged:
            add_to(end, STEP_MEAN + name, length * (y[name] + end[name]) / 2)
        return (end, memory), None

    carry = y | {STEP_MEAN + name: jnp.zeros_like(y[name]) for name in averaged}, memory
    first, second = (t, share, before), (t + share * h, 1 - share, drawn.dw - before, due)
    if for_xla_on_a_cpu():  # which would take four times as long to compile both written out
        both = jax.tree.map(lambda *x: jnp.stack(x), (*first, 0 * due), second)
        y, memory = lax.scan(part, carry, both)[0]
    else:
        y, memory = part(part(carry, (*first, None))[0], second)[0]
    return y | {DONE: done + due} if DONE in y else y, memory
