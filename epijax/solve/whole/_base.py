"""What the methods for whole individuals share."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.solve.random._samplers import LARGEST
from epijax.solve.random._stream import Sources, Stream
from epijax.solve.schemes._pulse_step import DONE, pulses_before
from epijax.solve.whole._moves import pulsed


class Watch(NamedTuple):
    """Notes, which `note(notes, t, y)` brings up to date whenever the state may have changed."""

    note: Callable[[PyTree, Scalar, State], PyTree] = lambda notes, t, y: notes
    notes: PyTree = None


def due_pulses(dynamics: Dynamics, end: Scalar, y: State) -> Float[Array, " pulses"]:
    return jnp.maximum(pulses_before(dynamics, end) - y[DONE], 0)


def after_pulses(dynamics: Dynamics, sources: Sources, t: Scalar, due: Array, y: State) -> State:
    for k, count in enumerate(due):
        y = pulsed(sources, dynamics.pulses(t, y)[k], count, y)
    return y | {DONE: y[DONE] + due}


class AbstractWholeSolver(eqx.Module):
    """A method that moves whole individuals. It computes in float64, which holds them exactly."""

    takes_flow_noise: ClassVar[bool]

    @abc.abstractmethod
    def _advance(
        self, dynamics: Dynamics, t: Scalar, h: Scalar, y: State, sources: Sources, watch: Watch
    ) -> tuple[State, PyTree]:
        """The state at `t + h`, and the notes then."""

    def step(
        self, dynamics: Dynamics, t: Scalar, h: Scalar, y: State, stream: Stream, watch: Watch
    ) -> tuple[State, Stream, PyTree]:
        """A path fails if it meets noise that could not be refused beforehand, or grows too large."""
        now, middle = dynamics.during(t, h), t + h / 2
        barred = [noise.intensity for noise in now.noise(middle, y).values()] + [
            flow.noise
            for flow in now.flows(middle, y)
            if isinstance(flow.noise, dict) or not self.takes_flow_noise
        ]
        y, notes = self._advance(dynamics, t, h, y, Sources(stream), watch)
        faults = [x != 0 for x in jax.tree.leaves(barred)] + [
            y[n] >= LARGEST for n in now.structure.sizes
        ]
        first = next(iter(now.structure.sizes))
        y[first] = jnp.where(jnp.concatenate(faults).any(), jnp.nan, y[first])
        return y, stream.next(), notes
