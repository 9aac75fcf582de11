"""The two knobs of a phase diagram, when the user names none."""

import math
import re
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax.core._errors import InputError
from epijax.models._dynamics import Dynamics
from epijax.models._flows import by_motion, flux
from epijax.models._formulas import formulas
from epijax.models._knobs import Knob, parameters
from epijax.models._model import AbstractModel
from epijax.models._structure import describe
from epijax.models.latent._processes import diffusions

_CHOOSE = "Choose the axes with --vary KNOB=LO,HI, given twice."
_LEAST, _MOST, _FARTHEST = 0.05, 2.0, 100.0


def _named(model: AbstractModel, expressions: Iterable[Any]) -> list[str]:
    """The parameters in these expressions that a factor would change."""
    values = parameters(model)
    words = dict.fromkeys(re.findall(r"\w+", " ".join(filter(None, expressions))))
    return [word for word in words if word in values and np.any(np.asarray(values[word]))]


def _infections(model: AbstractModel) -> float:
    t, state = jnp.zeros(()), {n: jnp.ones(size) for n, size in describe(model).compartments}
    flows = [flow for flow in Dynamics(model, describe(model)).flows(t, state) if flow.infection]
    return sum(np.asarray(flux(f, state)).sum().item() for f in flows)


def _transmission(model: AbstractModel, candidates: list[str]) -> str:
    """Of the parameters in the infections' rates, that which raises them most when doubled."""
    if "transmission" in candidates:
        return "transmission"
    if not candidates:
        raise InputError(f"No parameter scales this model's infections. {_CHOOSE}")
    values = parameters(model)
    doubled = {n: Knob.parse(f"scale:{n}", values).apply(model, 2.0) for n in candidates}
    return max(candidates, key=lambda name: _infections(doubled[name]))


def default_axes(model: AbstractModel, r0: float) -> dict[str, list[float]]:
    """A factor on the infected's noise, or failing that on their removal, and one on transmission."""
    structure, written = describe(model), formulas(model)
    infected, flows = structure.infected, list(zip(structure.edges, written.flows, strict=True))
    flows = [(edge, flow) for edge, flow in flows if not edge.between]
    infections = (flux(flow, written.y) for edge, flow in flows if edge.infection)
    up = _transmission(model, _named(model, infections))
    noise = [written.noise[name].intensity for name in infected if name in written.noise]
    noise += [flow.noise for edge, flow in flows if {edge.source, edge.target} & set(infected)]
    noise = [term for entry in noise for term in by_motion(entry).values()]
    in_rates = _named(model, (flux(flow, written.y) for _, flow in flows))
    across = [name for name in _named(model, noise) if name not in in_rates]
    across = across or [
        f"{name}.volatility" for name, x in diffusions(model).items() if np.any(x.volatility)
    ]
    if not across:
        leaving = (f for _, f in flows if f.source in infected and f.target not in infected)
        exits = [flux(flow, written.y) for flow in leaving]
        across = [name for name in _named(model, exits) if name != up][:1]
    if not across:
        raise InputError(
            f"No parameter scales the noise on the infected, or their removal. {_CHOOSE}"
        )
    # Wide enough to hold R0 = 1, if R0 is in proportion to the factor.
    critical = 1 / r0 if 0 < r0 < math.inf else 1.0
    low, high = min(_LEAST, critical / 2), min(max(_MOST, 2 * critical), _FARTHEST)
    return {
        "scale:" + ",".join(across): [_LEAST, _MOST],
        f"scale:{up}": [float(f"{low:.2g}"), float(f"{high:.2g}")],
    }
