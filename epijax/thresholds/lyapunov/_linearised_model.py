"""A model with vanishingly little infection, itself written as flows and noise.

With u the uninfected and x the infected, each flux or amplitude q that moves the infected becomes
∂q/∂x (u, 0) · x, and every other becomes q(u, 0). Pulses are restated as flows are. Jumps are
linear already, and demographic noise is left out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.core._errors import InputError
from epijax.core._tracing import safe_sqrt
from epijax.core._types import Scalar, Vector
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Edge, Flow, absolute, arrivals, as_noise, by_motion
from epijax.models._schedules import resolve
from epijax.models._state import State, Time, total
from epijax.models._statement import AbstractStatement
from epijax.models.events._jumps import Jump
from epijax.models.events._pulses import Pulse
from epijax.models.noise._base import AbstractEffect, Coefficients, Outline
from epijax.models.noise._motions import CALCULI, Pair, correlations
from epijax.runtime.checkpoint._schema import stored_as, stored_if_set
from epijax.theory._pulse_cycle import in_the_long_run


@stored_as("linearised noise", "original")
@dataclasses.dataclass(frozen=True, kw_only=True)
class _LinearisedNoise(AbstractEffect):
    """Noise of any kind that `Linearised` does not restate."""

    original: AbstractEffect

    @classmethod
    def find(cls, outline: Outline) -> list[Self]:
        return []

    def _without_infection(self, at: Coefficients, y: State) -> Coefficients:
        return at.model.full.at(at.t, y | {name: 0 * y[name] for name in at.model.infected})

    def amplitude(self, at: Coefficients) -> Vector:
        free, infected = self._without_infection(at, at.y), at.model.infected
        if self.edge.ends.keys().isdisjoint(infected):
            return self.original.amplitude(free)
        return self.original.slope(free, {name: at.y[name] for name in infected})

    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        free = self._without_infection(at, y)
        self.original.positive_step(free, h, moved := dict(free.y), dw)
        y.update({name: moved[name] for name in self.edge.ends})


@stored_as("linearised model", "full silent")
@stored_if_set("nudges infection")
class Linearised(AbstractStatement):
    """The uninfected follow their disease-free process; the infected are linear given them."""

    full: Dynamics
    # The entries without noise: each is alone in a conserved total, which is kept as it starts.
    silent: dict[str, Bool[Array, " groups"]]
    nudges: Float[Array, " jumps"] | None = (
        None  # added to the jumps' rates, to find slopes in them
    )

    infection: Scalar | None = (
        None  # a factor on the rates of new infections, and not on their noise
    )

    _derived: ClassVar = True

    @property
    def compartments(self) -> dict[str, int]:
        return self.full.structure.sizes

    @property
    def infected(self) -> tuple[str, ...]:
        return self.full.structure.infected

    @property
    def _further_noise(self) -> list[AbstractEffect]:
        found = []
        for effect in (e for e in self.full.structure.effects if e.linearised):
            # What the infected exchange with the uninfected is nothing to the latter.
            ends = [end if end in self.infected else None for end in effect.edge[:2]]
            edge = Edge(*ends, None, *effect.edge[3:]) if any(ends) else effect.edge  # pyright: ignore
            found.append(_LinearisedNoise(edge, original=effect))
        return found

    @property
    def brownian(self) -> dict[str, int]:
        return {name: driver.size for name, driver in self.full.structure.motions}

    @property
    def calculus(self) -> str:
        return CALCULI[self.full.structure.stratonovich]

    def correlation(self, t: Time) -> dict[Pair, Any]:
        return (
            correlations(resolve(self.full.model, t), t) if self.full.structure.correlated else {}
        )

    def _restated(self, stated: Callable[[State], list[Flow]], x: State) -> list[Flow]:
        infected = {name: x[name] for name in self.infected}
        none = jax.tree.map(jnp.zeros_like, infected)

        def amounts(infected: State) -> list[tuple[Vector, Any]]:
            y = x | infected
            return [
                (
                    arrivals(flow, y),
                    jax.tree.map(functools.partial(absolute, flow, y=y), flow.noise),
                )
                for flow in stated(y)
            ]

        flows, slopes = [], jax.jvp(amounts, (none,), (infected,))[1]
        for flow, (amount, noise) in zip(stated(x | none), slopes, strict=True):
            source, target = (
                end if end in infected else None for end in (flow.source, flow.target)
            )
            if source is None and target is None:
                flows.append(flow)
                continue
            size = max(self.compartments[end] for end in (source, target) if end)
            if source and target and flow.between is not None:
                flows.append(Flow(source, target, between=flow.between))
            elif source is not None and flow.rate is not None:
                rate, noise = self._merged(flow.rate, flow.noise, size)
                flows.append(Flow(source, target, rate=rate, noise=noise))
            else:
                amount, noise = self._merged(amount, noise, size)
                flows.append(Flow(source, target, inflow=amount, noise=noise))
        return flows

    def _merged(self, value: Vector | float, noise: Any, size: int) -> tuple:
        """A flow that has lost its only end with groups becomes one flow.

        The variances of its own noises add, as do the amplitudes of a single motion.
        """
        if jnp.size(value) <= size:
            return value, noise
        if not isinstance(noise, dict):
            return total(jnp.asarray(value)), None if noise is None else safe_sqrt(
                total(jnp.square(noise))
            )
        if grouped := [motion for motion in noise if self.brownian[motion] > 1]:
            raise InputError(
                f"The growth rate cannot follow the motion {grouped[0]}, which is by group, on a flow "
                "between groups and an infected compartment without them. Give that flow noise of "
                "its own, or the compartment groups."
            )
        return total(jnp.asarray(value)), jax.tree.map(total, noise)

    def flows(self, t: Time, x: State) -> list[Flow]:
        return self._restated(lambda y: [self._scaled(f) for f in self.full.flows(t, y)], x)

    def _scaled(self, flow: Flow) -> Flow:
        if self.infection is None or not flow.infection:
            return flow
        scaled = jax.tree.map(lambda x: self.infection * x, flow)
        return dataclasses.replace(scaled, noise=flow.noise)

    def compartment_noise(self, t: Time) -> dict[str, Any]:
        def restated(name: str, intensity: Any) -> Any:
            if None not in by_motion(intensity):
                return {motion: restated(name, x) for motion, x in intensity.items()}
            if callable(intensity):
                return lambda x: restated(
                    name, intensity(x | {n: jnp.zeros_like(x[n]) for n in self.infected})
                )
            value = jnp.asarray(intensity)
            return value if name in self.infected else jnp.where(self.silent[name], 0, value)

        stated = resolve(self.full.model, t).compartment_noise(t)
        return {name: restated(name, as_noise(entry).intensity) for name, entry in stated.items()}

    def levy_jumps(self, t: Time) -> list[Jump]:
        """The derivatives in their rates are found apart, in `_event_slopes.py`."""
        nudges = () if self.nudges is None else self.nudges
        return [
            dataclasses.replace(jump, rate=lax.stop_gradient(jump.rate) + nudge)
            for jump, nudge in zip(self.full.jumps(t), nudges, strict=True)
        ]

    def exact_pulses(self, t: Time, x: State) -> list[Pulse]:
        if not self.full.structure.pulses:
            return []
        pulses, timings = [], map(in_the_long_run, self.full.timings())
        for flow, (first, every) in zip(
            self._restated(lambda y: self.full.pulses(t, y), x), timings, strict=True
        ):
            when = {"times": first} if every is None else {"first": first, "every": every}
            share = flow.rate if flow.between is None else None
            pulses.append(Pulse(flow.source, flow.target, share, flow.inflow, flow.between, **when))  # pyright: ignore[reportArgumentType]
        return pulses
