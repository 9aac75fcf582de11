"""Drift and diffusion, derived from a model's flows and noise."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from epijax._errors import InputError, unknown
from epijax._tracing import float_type, safe_sqrt
from epijax.models._arrays import shaped
from epijax.models._flows import Flow, Noise, State, Time, total
from epijax.models._model import AbstractModel
from epijax.models._parameters import check_model
from epijax.models._poles import poles, regular
from epijax.models._schedules import resolve
from epijax.models._structure import (
    Channel,
    Edge,
    Structure,
    as_noise,
    describe,
    silent_compartments,
)

Vector = Float[Array, " groups"]
Part = TypeVar("Part", Flow, Noise)


CHANGE = "change:"


def add_to(y: State, name: str | None, amount: Vector) -> None:
    """Add `amount` to `y[name]` if there is one. An entry without groups receives the sum."""
    if name in y:
        y[name] = y[name] + (total(amount) if y[name].shape[0] < amount.shape[0] else amount)
        add_to(y, CHANGE + name, amount)


def absolute(flow: Flow, value: ArrayLike | None, y: State) -> Vector:
    """The flow's rate or noise, `value`, in individuals and not per head."""
    value = jnp.asarray(value)
    return value if flow.rate is None or flow.source is None else value * y[flow.source]


def flux(flow: Flow, y: State) -> Vector:
    return absolute(flow, flow.inflow if flow.rate is None else flow.rate, y)


def balance(flows: Sequence[Flow], y: State) -> State:
    """The rate at which `flows` change each entry of `y`."""
    change = jax.tree.map(jnp.zeros_like, y)
    for flow in flows:
        _carry(change, flow, flux(flow, y))
    return change


class Dynamics(eqx.Module):
    """A model as an Itô equation.

    A state may hold, beside the compartments, an entry under the name of any flow. It then counts
    what has passed along that flow. An entry under CHANGE and a compartment's name sums that
    compartment's increments.
    """

    model: AbstractModel
    structure: Structure = eqx.field(static=True)

    @staticmethod
    def of(model: AbstractModel, *, lean: bool = False) -> "Dynamics":
        """With `lean`, noise that is known to be 0 gets no Brownian motion."""
        structure = describe(model)
        check_model(model)
        return Dynamics(model, structure.without(silent_compartments(model)) if lean else structure)

    def during(self, t: Time, h: Time) -> "Dynamics":
        """With each scheduled parameter fixed at its value over the step `h` from `t`."""
        return Dynamics(resolve(self.model, t, h), self.structure)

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

    def flows(self, t: Time, y: State) -> list[Flow]:
        """The model's flows, with every number spread over the flow's groups."""
        x = {name: y[name] for name in self.structure.sizes}
        model, edges = resolve(self.model, t), self.structure.edges

        def tidy(flow: Flow, edge: Edge) -> Flow:
            named = flow if flow.name == edge.name else dataclasses.replace(flow, name=edge.name)
            return _spread(named, edge.size, x)

        def flow_at(k: int, source: str, size: Vector) -> Flow:
            return tidy(list(model.flows(t, x | {source: size}))[k], edges[k])

        flows = [tidy(flow, edge) for flow, edge in zip(model.flows(t, x), edges, strict=True)]
        for k, pole in enumerate(poles(self.model, self.structure)):
            if pole and (source := edges[k].source):
                flows[k] = regular(functools.partial(flow_at, k, source), x[source], pole)
        return flows

    def noise(self, t: Time, y: State) -> dict[str, Noise]:
        stated = resolve(self.model, t).compartment_noise(t)
        return {name: _spread(as_noise(n), y[name].shape[0], y) for name, n in stated.items()}

    def drift(self, t: Time, y: State) -> State:
        return balance(self.flows(t, y), y)

    def amplitudes(self, t: Time, y: State) -> list[Vector]:
        """For each channel, what multiplies dW."""
        flows, noise = self.flows(t, y), self.noise(t, y)

        def amplitude(channel: Channel) -> Vector:
            if channel.kind == "demographic":
                return safe_sqrt(flux(flows[channel.flow], y))
            if channel.kind == "flow":
                return absolute(flows[channel.flow], flows[channel.flow].noise, y)
            x, entry = y[channel.compartment], noise[channel.compartment]
            return entry.intensity * entry.distance(x)

        return [amplitude(channel) for channel in self.structure.channels]

    def route(self, y: State, amounts: Mapping[Channel, Vector]) -> State:
        """The change of state when each channel moves its amount."""
        change = jax.tree.map(jnp.zeros_like, y)
        for channel, amount in amounts.items():
            if channel.kind == "compartment":
                add_to(change, channel.compartment, amount)
            else:
                _carry(change, self.structure.edges[channel.flow], amount)
        return change

    def kick(self, t: Time, y: State, dw: Float[Array, " width"]) -> State:
        """The diffusion matrix times `dw`, without building the matrix."""
        pairs = zip(self.structure.channels, self.amplitudes(t, y), strict=True)
        return self.route(y, {channel: size * dw[channel.rows] for channel, size in pairs})

    def self_slope(self, t: Time, y: State, channel: Channel) -> Vector:
        """Each of a flow's amplitudes, differentiated along the direction of its own noise."""
        index = self.structure.channels.index(channel)
        amplitude = self.amplitudes(t, y)[index]

        def along(group: Vector) -> Float[Array, ""]:
            direction = self.route(y, {channel: group * amplitude})
            slope = jax.jvp(lambda y: self.amplitudes(t, y)[index], (y,), (direction,))[1]
            return total(group * slope)[0]

        groups = jnp.eye(channel.size, dtype=amplitude.dtype)
        return along(groups[0])[None] if channel.size == 1 else jax.vmap(along)(groups)


def _spread(part: Part, size: int, y: State) -> Part:
    dtype = next(iter(y.values())).dtype
    return jax.tree.map(lambda v: jnp.broadcast_to(jnp.asarray(v, dtype), (size,)), part)


def _carry(change: State, flow: Flow | Edge, amount: Vector) -> None:
    add_to(change, flow.source, -amount)
    add_to(change, flow.target, amount)
    add_to(change, flow.name, amount)
