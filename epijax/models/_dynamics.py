"""Drift and diffusion, derived from a model's flows and noise."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from epijax.core._checks import shaped
from epijax.core._errors import InputError, unknown
from epijax.core._tracing import float_type
from epijax.core._types import Vector
from epijax.models._flows import Edge, Flow, Noise, balance, with_exit_rates
from epijax.models._outline import noise_at
from epijax.models._parameters import check_model
from epijax.models._poles import poles, regular
from epijax.models._random_checks import check_randomness
from epijax.models._schedules import resolve
from epijax.models._state import State, Time
from epijax.models._statement import AbstractStatement
from epijax.models._structure import Structure, describe, silent_compartments
from epijax.models.events._jumps import Jump
from epijax.models.events._pulses import Pulse, Timing, as_flow
from epijax.models.latent._average import averaged_over_regimes
from epijax.models.latent._processes import given
from epijax.models.noise._base import AbstractEffect, Coefficients, apply_stoichiometry
from epijax.models.noise._cross_terms import cross_terms
from epijax.models.noise._motions import correlations, motion_increments
from epijax.runtime._accelerators import full_precision
from epijax.runtime.checkpoint._schema import stored_as

Part = TypeVar("Part", Flow, Noise)


@stored_as("dynamics", "model structure")
class Dynamics(eqx.Module):
    """A model as the Itô equation dx = f dt + Σ v g dW, with f the sum of its flows."""

    model: Any  # an AbstractStatement
    structure: Structure = eqx.field(static=True)

    @staticmethod
    def of(model: AbstractStatement, *, drop_zero_noise: bool = False) -> "Dynamics":
        """With `drop_zero_noise`, noise that is known to be 0 gets no Brownian motion."""
        structure = describe(model)
        check_model(model)
        check_randomness(Dynamics(model, structure))
        return Dynamics(
            model,
            structure.without(silent_compartments(model, structure.reads_time))
            if drop_zero_noise
            else structure,
        )

    def during(self, t: Time, h: Time) -> "Dynamics":
        """With each scheduled parameter fixed at its value over the step `h` from `t`."""
        return Dynamics(resolve(self.model, t, h), self.structure)

    def given(self, y: State) -> "Dynamics":
        """With each random parameter's process at its value in `y`."""
        return Dynamics(given(self.model, y), self.structure) if self.structure.latents else self

    def without_noise(self) -> "Dynamics":
        """Ornstein–Uhlenbeck processes rest, jumps are left out, and regimes are averaged."""
        model = averaged_over_regimes(self.model) if self.structure.latents else self.model
        return Dynamics(model, self.structure.deterministic())

    def state(self, values: Mapping[str, ArrayLike | Sequence[float]]) -> State:
        sizes = self.structure.sizes
        if not isinstance(values, Mapping):
            raise InputError(
                f"A state is a dict by compartment, such as {dict.fromkeys(sizes, 1)}."
            )
        for name in values:
            if name not in sizes:
                raise unknown("compartment", name, sizes)
        signed, dtype = self.structure.may_go_negative, float_type(self.model)
        return {
            name: shaped(f"initial {name}", values.get(name, 0), (size,), signed).astype(dtype)
            for name, size in sizes.items()
        }

    @full_precision()
    def flows(self, t: Time, y: State) -> list[Flow]:
        """The model's flows, with every number spread over the flow's groups."""
        x = {name: y[name] for name in self.structure.sizes}
        model, edges = resolve(self.model, t), self.structure.edges

        def flow_at(k: int, source: str, size: Vector) -> Flow:
            return _tidied(list(model.flows(t, x | {source: size}))[k], edges[k], x)

        flows = [
            _tidied(flow, edge, x) for flow, edge in zip(model.flows(t, x), edges, strict=True)
        ]
        for k, pole in enumerate(poles(self.model, self.structure)):
            if pole and (source := edges[k].source):
                flows[k] = regular(functools.partial(flow_at, k, source), x[source], pole)
        return flows

    @full_precision()
    def noise(self, t: Time, y: State) -> dict[str, Noise]:
        x = {name: y[name] for name in self.structure.sizes if name in y}
        stated = noise_at(resolve(self.model, t), t, x)
        return {name: _spread(noise, y[name].shape[0], y) for name, noise in stated.items()}

    def jumps(self, t: Time) -> Sequence[Jump]:
        return resolve(self.model, t).levy_jumps(t) if self.structure.jumps else ()

    @full_precision()
    def _stated_pulses(self, t: Time, y: State) -> Sequence[Pulse]:
        return resolve(self.model, t).exact_pulses(t, {n: y[n] for n in self.structure.sizes})

    def pulses(self, t: Time, y: State) -> list[Flow]:
        """For each pulse, the flow whose flux is what it would move at the time `t`."""
        pairs = zip(self._stated_pulses(t, y), self.structure.pulses, strict=False)
        return [_tidied(as_flow(pulse), outline.edge, y) for pulse, outline in pairs]

    def timings(self) -> list[Timing]:
        """When each pulse falls."""
        dtype = float_type(self.model)
        y = {name: jnp.ones(size, dtype) for name, size in self.structure.compartments}
        return [Timing.of(pulse, dtype) for pulse in self._stated_pulses(jnp.zeros((), dtype), y)]

    def drift(self, t: Time, y: State) -> State:
        return balance(self.flows(t, y), y)

    def at(self, t: Time, y: State) -> Coefficients:
        return Coefficients(self, t, dict(y))

    def amplitudes(self, t: Time, y: State) -> list[Vector]:
        """For each noise, what multiplies dW."""
        at = self.at(t, y)
        return [effect.amplitude(at) for effect in self.structure.effects]

    def increments(self, t: Time, dw: Float[Array, " width"]) -> dict[AbstractEffect, Vector]:
        """For each noise, the increments of its Brownian motion, from the independent ones `dw`."""
        structure = self.structure
        stated = correlations(resolve(self.model, t), t) if structure.correlated else {}
        named = motion_increments(structure.motions, stated, dw)
        return {
            effect: driver.increments(dw)
            if effect.driven_by is None
            else jnp.broadcast_to(named[effect.driven_by], effect.size)
            for effect, driver in structure.channels
        }

    def diffusion_product(self, t: Time, y: State, dw: Float[Array, " width"]) -> State:
        """The diffusion matrix times `dw`, without building the matrix."""
        at = self.at(t, y)
        amounts = {e: e.amplitude(at) * w for e, w in self.increments(t, dw).items()}
        return apply_stoichiometry(amounts, y)

    def ito_drift(self, t: Time, y: State) -> State:
        """`drift`, with what Stratonovich's reading of the noise adds to it."""
        if not self.structure.stratonovich:
            return self.drift(t, y)
        added = apply_stoichiometry(cross_terms(self.at(t, y), lambda a, b: 1 / 2), y)
        return jax.tree.map(jnp.add, self.drift(t, y), added)


def _tidied(flow: Flow, edge: Edge, y: State) -> Flow:
    named = flow if flow.name == edge.name else dataclasses.replace(flow, name=edge.name)
    if not edge.between:
        return _spread(named, edge.size, y)
    dtype = next(iter(y.values())).dtype
    return jax.tree.map(lambda x: x.astype(dtype), with_exit_rates(named, edge.size))


def _spread(part: Part, size: int, y: State) -> Part:
    dtype = next(iter(y.values())).dtype
    return jax.tree.map(lambda v: jnp.broadcast_to(jnp.asarray(v, dtype), (size,)), part)
