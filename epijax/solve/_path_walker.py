"""The walker behind `simulate`: a model's state, with whatever totals were asked for."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from epijax._errors import unknown
from epijax.models._flows import State
from epijax.models._structure import Structure
from epijax.solve._stepper import Stepper
from epijax.solve._walk import AbstractWalker, Report, Scalar

AVERAGE = "average:"


def check_track(structure: Structure, track: str | Sequence[str]) -> tuple[str, ...]:
    choices = [*structure.flow_sizes, *(AVERAGE + name for name in structure.sizes)]
    names = tuple(dict.fromkeys([track] if isinstance(track, str) else track))
    for name in names:
        if name not in choices:
            raise unknown("flow or time average to track", name, choices)
    return names


class PathState(NamedTuple):
    y: State
    memory: PyTree

    averages: State
    went_negative: dict[int, Bool[Array, " groups"]]


class PathWalker(AbstractWalker):
    stepper: Stepper
    initial: State
    begin: Scalar
    track: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def structure(self) -> Structure:
        return self.stepper.dynamics.structure

    def start(self, t: Scalar, h: Scalar) -> PathState:
        flows, sizes = self.structure.flow_sizes, self.structure.sizes
        y = self.initial | {n: jnp.zeros(flows[n], t.dtype) for n in self.track if n in flows}
        averages = {name: y[name] for name in sizes if AVERAGE + name in self.track}
        watched = () if self.structure.may_go_negative else sizes.values()
        flags = {size: jnp.zeros(size, bool) for size in watched}
        return PathState(y, self.stepper.init(t, h, y), averages, flags)

    def _went_negative(self, state: PathState) -> dict[int, Bool[Array, " groups"]]:
        # One flag to a group, shared by the compartments of that size, spares a reduction.
        flags = dict(state.went_negative)
        for name, size in self.structure.sizes.items():
            if size in flags:
                flags[size] = flags[size] | (state.y[name] < 0)
        return flags

    def step(self, t: Scalar, h: Scalar, state: PathState, dw: Float[Array, " width"]) -> PathState:
        y, memory = self.stepper(t, h, state.y, state.memory, dw)
        averages = {
            name: mean + ((state.y[name] + y[name]) / 2 - mean) * (h / (t - self.begin + h))
            for name, mean in state.averages.items()
        }
        return PathState(y, memory, averages, self._went_negative(state))

    def report(self, t: Scalar, state: PathState) -> Report:
        return state.y | {AVERAGE + name: mean for name, mean in state.averages.items()}

    def failed(self, state: PathState) -> Bool[Array, ""]:
        # What is not finite stays so, and need not be looked for at every step.
        broken = [~jnp.isfinite(x) for x in state.y.values()]
        return jnp.concatenate(jax.tree.leaves((broken, self._went_negative(state)))).any()
