"""A model with vanishingly little infection, itself written as flows and noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from epijax._tracing import safe_sqrt
from epijax.models._dynamics import Dynamics, Vector, absolute, flux
from epijax.models._flows import Flow, State, Time, total
from epijax.models._model import AbstractModel
from epijax.models._schedules import resolve
from epijax.models._structure import as_noise


class Linearised(AbstractModel):
    """The uninfected follow their disease-free process; the infected are linear given them."""

    full: Dynamics
    # The entries without noise: each is alone in a conserved total, which is kept as it starts.
    silent: dict[str, Bool[Array, " groups"]]

    @property
    def compartments(self) -> dict[str, int]:
        return self.full.structure.sizes

    @property
    def infected(self) -> tuple[str, ...]:
        return self.full.structure.infected

    def flows(self, t: Time, x: State) -> list[Flow]:
        infected = {name: x[name] for name in self.infected}
        none = jax.tree.map(jnp.zeros_like, infected)

        def amounts(infected: State) -> list[tuple[Vector, Vector | None]]:
            y = x | infected
            return [
                (flux(flow, y), None if flow.noise is None else absolute(flow, flow.noise, y))
                for flow in self.full.flows(t, y)
            ]

        flows, slopes = [], jax.jvp(amounts, (none,), (infected,))[1]
        for flow, (amount, noise) in zip(self.full.flows(t, x | none), slopes, strict=True):
            source, target = (
                end if end in infected else None for end in (flow.source, flow.target)
            )
            if source is None and target is None:
                flows.append(flow)
                continue
            size = max(self.compartments[end] for end in (source, target) if end)
            if source is not None and flow.rate is not None:
                rate, noise = _merged(flow.rate, flow.noise, size)
                flows.append(Flow(source, target, rate=rate, noise=noise))
            else:
                amount, noise = _merged(amount, noise, size)
                flows.append(Flow(source, target, inflow=amount, noise=noise))
        return flows

    def compartment_noise(self, t: Time) -> dict[str, Array]:
        stated = resolve(self.full.model, t).compartment_noise(t)
        intensity = {name: jnp.asarray(as_noise(entry).intensity) for name, entry in stated.items()}
        return {
            name: value if name in self.infected else jnp.where(self.silent[name], 0, value)
            for name, value in intensity.items()
        }


def _merged(value: Vector | float, noise: Vector | float | None, size: int) -> tuple:
    """A flow that has lost its only end with groups becomes one flow, whose variances add."""
    if jnp.size(value) <= size:
        return value, noise
    return total(jnp.asarray(value)), None if noise is None else safe_sqrt(total(jnp.square(noise)))
