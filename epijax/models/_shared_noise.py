"""Noticing one intensity on several noises, which a paper would often give one Brownian motion."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from epijax.core._errors import listing
from epijax.core._tracing import detach, float_type, is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import parameters, with_parameters
from epijax.models._model import AbstractModel
from epijax.models._structure import describe
from epijax.runtime._xla import jit_unoptimised


@jit_unoptimised
def _uses(dynamics: Dynamics) -> dict[str, Bool[Array, " channels"]]:
    """For each parameter that is not 0 and that no rate uses, the noises that do."""
    values, dtype = parameters(dynamics.model), float_type(dynamics.model)
    y = {name: jnp.ones(size, dtype) for name, size in dynamics.structure.sizes.items()}
    names, t = [name for name in values if "." not in name], jnp.zeros((), dtype)

    def undefined(chosen: Bool[Array, " names"]) -> Array:
        """Which of the drift and the noises turn NaN when the chosen parameters do."""
        changed = {n: jnp.where(chosen[k], jnp.nan, values[n]) for k, n in enumerate(names)}
        marked = Dynamics(with_parameters(dynamics.model, changed), dynamics.structure)
        parts = [jnp.concatenate(list(marked.drift(t, y).values())), *marked.amplitudes(t, y)]
        return jnp.stack([jnp.isnan(part).any() for part in parts])

    found = jax.vmap(undefined)(jnp.eye(len(names) + 1, len(names), -1, dtype=bool))
    found = found[1:] & ~found[:1]
    return {n: row[1:] & ~row[0] & values[n].any() for n, row in zip(names, found, strict=True)}


def shared_intensities(model: AbstractModel) -> list[str]:
    """A warning for each parameter that is the intensity of several independent noises."""
    model, structure = detach(model), describe(model)
    places = [effect.edge.label if effect.driven_by is None else "" for effect in structure.effects]
    if sum(e.smooth and e.driven_by is None for e in structure.effects) < 2 or not is_eager(model):
        return []
    uses = {
        name: [
            place for place, used in zip(places, np.asarray(row), strict=False) if used and place
        ]
        for name, row in _uses(Dynamics(model, structure)).items()
    }
    return [
        f"The noises on {listing(shared)} share the intensity {name}, but are taken as independent: "
        "each has a Brownian motion of its own. If one motion should drive them all, as papers often "
        "mean, the results differ: name it under `brownian`. If they are independent, give each an "
        "intensity of its own."
        for name, shared in uses.items()
        if len(shared) > 1
    ]
