"""The kernel of `simulate`: a model's state, with whatever totals were asked for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from epijax.core._errors import unknown
from epijax.core._types import Scalar, Vector
from epijax.models._dynamics import Dynamics
from epijax.models._state import LATENT, State
from epijax.models.latent._processes import random_parameters
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._compensated_sum import Rounding, accumulate, is_narrow
from epijax.solve.schemes._pulse_step import STEP_MEAN
from epijax.solve.schemes._stepper import Stepper

AVERAGE, PARAMETER = "average:", "parameter:"


def _parameter_series(dynamics: Dynamics) -> dict[str, tuple[str, int]]:
    """The names by which each random parameter can be tracked, its own name, and its size."""
    found, structure = {}, dynamics.structure
    for name, layer in random_parameters(dynamics.model).items():
        if len(layer.shape) < 2 or math.prod(layer.shape) == 1:
            free = name not in structure.flow_sizes | structure.sizes
            found |= dict.fromkeys(
                [PARAMETER + name, *[name] * free], (name, math.prod(layer.shape))
            )
    return found


def trackable(dynamics: Dynamics) -> dict[str, int]:
    """Each series that can be tracked, and its number of groups."""
    structure = dynamics.structure
    latents = {name: size for name, size in structure.latents if name not in structure.sizes}
    parameters = {series: size for series, (_, size) in _parameter_series(dynamics).items()}
    averages = {AVERAGE + name: size for name, size in structure.compartments}
    return latents | parameters | structure.flow_sizes | averages


def random_series(dynamics: Dynamics) -> list[str]:
    """One series to show each random process by: its parameter if that can be tracked."""
    shortest = {name: series for series, (name, _) in _parameter_series(dynamics).items()}
    names = [shortest.get(name.rpartition(".")[0], name) for name, _ in dynamics.structure.latents]
    return [name for name in dict.fromkeys(names) if name in trackable(dynamics)]


def random_value(dynamics: Dynamics, t: Scalar, y: State, series: str) -> Vector:
    """Of a process or a random parameter that can be tracked."""
    if series in dict(dynamics.structure.latents):
        return y[LATENT + series]
    name, size = _parameter_series(dynamics)[series]
    return random_parameters(dynamics.given(y).model)[name](t).reshape(size).astype(t.dtype)


def check_track(dynamics: Dynamics, track: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys([track] if isinstance(track, str) else track))
    for name in names:
        if name not in (choices := trackable(dynamics)):
            kinds = "flow, random parameter" if dynamics.structure.latents else "flow"
            raise unknown(f"{kinds} or time average to track", name, choices)
    return names


class PathState(NamedTuple):
    y: State
    memory: PyTree

    averages: State
    went_negative: dict[int, Bool[Array, " groups"]]
    # In float32: the errors of `y`, those of `averages`, and the time elapsed with its own.
    rounding: Rounding | None = None


def step_mean(old: State, new: State, name: str) -> Vector:
    return new[STEP_MEAN + name] if STEP_MEAN + name in new else (old[name] + new[name]) / 2


@stored_as("paths", "stepper initial begin track")
class PathKernel(AbstractPathKernel):
    stepper: Stepper
    initial: State
    begin: Scalar
    track: tuple[str, ...] = eqx.field(static=True, default=())

    def start(self, t: Scalar, h: Scalar, y: State) -> PathState:
        flows, sizes = self.structure.flow_sizes, self.structure.sizes
        y = y | {n: jnp.zeros(flows[n], t.dtype) for n in self.track if n in flows}
        averages = {name: y[name] for name in sizes if AVERAGE + name in self.track}
        uneven = self.structure.pulses or self.structure.whole
        y |= {STEP_MEAN + name: x for name, x in averages.items() if uneven}
        watched = () if self.structure.may_go_negative or self.structure.whole else sizes.values()
        flags = {size: jnp.zeros(size, bool) for size in watched}
        if not is_narrow(t):
            return PathState(y, self.stepper.init(t, h, y), averages, flags)
        errors = jax.tree.map(jnp.zeros_like, (y, averages, (t, t) if averages else ()))
        memory = self.stepper.init_compensated(t, h, y)
        return PathState(y, memory, averages, flags, Rounding(errors))

    def _went_negative(self, state: PathState) -> dict[int, Bool[Array, " groups"]]:
        # One flag to a group, shared by the compartments of that size, spares a reduction.
        flags = dict(state.went_negative)
        for name, size in self.structure.sizes.items():
            if size in flags:
                flags[size] = flags[size] | (state.y[name] < 0)
        return flags

    def step(self, t: Scalar, h: Scalar, state: PathState, dw: Float[Array, " width"]) -> PathState:
        if state.rounding is not None:
            return self._compensated(t, h, state, state.rounding, dw)
        y, memory = self.stepper(t, h, state.y, state.memory, dw)
        averages = {
            name: mean + (step_mean(state.y, y, name) - mean) * (h / (t - self.begin + h))
            for name, mean in state.averages.items()
        }
        return PathState(y, memory, averages, self._went_negative(state))

    def _compensated(
        self, t: Scalar, h: Scalar, state: PathState, rounding: Rounding, dw: Float[Array, " width"]
    ) -> PathState:
        errors, of_averages, clock = rounding.errors
        y, errors, memory = self.stepper.compensated(t, h, state.y, errors, state.memory, dw)
        averages, left = {}, {}
        if clock:
            # Far from time 0, t − begin has few digits: enough only to check the sum of the steps.
            elapsed, error = clock
            rough, slack = t - self.begin, 8 * jnp.finfo(t.dtype).eps * (abs(t) + abs(self.begin))
            elapsed = jnp.where(abs(elapsed - rough) <= slack, elapsed, rough)
            clock = accumulate(elapsed, h, error, elapsed + h)
        for name, mean in state.averages.items():
            change = (step_mean(state.y, y, name) - mean) * (h / clock[0])
            averages[name], left[name] = accumulate(mean, change, of_averages[name], mean + change)
        flags = self._went_negative(state)
        return PathState(y, memory, averages, flags, Rounding((errors, left, clock)))

    def report(self, t: Scalar, state: PathState) -> Report:
        found = {name: x for name, x in state.y.items() if not name.startswith(LATENT)}
        found |= {AVERAGE + name: mean for name, mean in state.averages.items()}
        others = [name for name in self.track if name not in found]
        return found | {
            name: random_value(self.stepper.dynamics, t, state.y, name) for name in others
        }

    def failed(self, state: PathState) -> Bool[Array, ""]:
        # What is not finite stays so, and need not be looked for at every step.
        broken = [~jnp.isfinite(x) for x in state.y.values()]
        return jnp.concatenate(jax.tree.leaves((broken, self._went_negative(state)))).any()
