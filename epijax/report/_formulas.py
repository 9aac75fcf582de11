"""A model's rates as text, in the language of a scenario's expressions."""

from typing import NamedTuple

from epijax.models._custom import CustomModel
from epijax.models._differential_infectivity import DifferentialInfectivity
from epijax.models._model import AbstractModel
from epijax.models._multigroup_seir import MultigroupSEIR
from epijax.models._multigroup_sir import MultigroupSIR
from epijax.models._noisy_transmission_sir import NoisyTransmissionSIR
from epijax.models._structure import describe

_INCIDENCE = {
    "bilinear": "I",
    "saturating": "(I / (1 + saturation * I))",
    "nonmonotone": "(I / (1 + saturation * I**2))",
}


class Formula(NamedTuple):
    rate: str
    per_head: bool
    noise: str | None = None


class Formulas(NamedTuple):
    """`flows` in the order of the structure's edges, and the `noise` on compartments."""

    flows: list[Formula]
    noise: dict[str, str]


def _custom(model: CustomModel) -> Formulas:
    flows = []
    for flow in model.blueprint.flows:
        parts = {term.part: term.expression.text for term in flow.terms}
        flows.append(
            Formula(parts.get("rate") or parts["inflow"], "rate" in parts, parts.get("noise"))
        )
    return Formulas(flows, {name: term.expression.text for name, term in model.blueprint.noise})


def _unlike_their_names(model: AbstractModel) -> dict[str, str]:
    """The rates of a built-in model that are not just the parameter named as the flow is."""
    if isinstance(model, MultigroupSEIR):
        return {"infection": "transmission @ I"}
    if isinstance(model, MultigroupSIR):
        return {"infection": f"transmission @ {_INCIDENCE.get(str(model.incidence), 'φ(I)')}"}
    deaths = {"death_s": "turnover", "death_i": "turnover"}
    if isinstance(model, DifferentialInfectivity):
        force = "share * sum(transmission * I)"
        return deaths | {"recruitment": "turnover * baseline", "infection": force}
    assert isinstance(model, NoisyTransmissionSIR), "a scenario holds no other model"
    return deaths | {
        "recruitment": "turnover",
        "infection": "transmission * I",
        "death_r": "turnover",
    }


def formulas(model: AbstractModel) -> Formulas:
    """Built-in models compute their rates in Python, so a test holds these texts to that code."""
    if isinstance(model, CustomModel):
        return _custom(model)
    structure, rates = describe(model), _unlike_their_names(model)
    noisy = {channel.flow for channel in structure.channels if channel.kind == "flow"}
    flows = [
        Formula(
            rates.get(str(edge.name), str(edge.name)),
            edge.source is not None,
            "noise * I" if number in noisy else None,
        )
        for number, edge in enumerate(structure.edges)
    ]
    names = [c.compartment for c in structure.channels if c.kind == "compartment"]
    return Formulas(flows, {name: f"noise_{name.lower()}" for name in names})
