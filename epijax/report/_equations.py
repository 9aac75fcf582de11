"""A model's equations as epijax understood them, in pieces that any notation can set."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from epijax.models._flows import Edge, Flow, flux
from epijax.models._formulas import formulas
from epijax.models._knobs import owner, parameters, stated_parameter
from epijax.models._model import AbstractModel
from epijax.models._schedules import is_schedule, layers, schedules
from epijax.models._structure import Structure, describe, silent_compartments
from epijax.models._symbols import ATOM, Symbol, bracketed
from epijax.models.events._pulses import as_flow
from epijax.models.expressions._expression import MARK
from epijax.models.latent._processes import chain, diffusions, random_parameters
from epijax.models.latent._regimes import ByRegime
from epijax.models.noise._base import Coefficients
from epijax.models.noise._motions import correlations
from epijax.report._notation import Differential, Formula, Line, Sign

_PLUS, _MINUS, _EQUALS = map(Sign, "+−=")
_DT = Differential("t")
_LAWS = {
    "uniform": "uniform on (0, 1)",
    "normal": "standard normal",
    "exponential": "exponential with mean 1",
}
_MOST_LISTED = 12


class Equations(NamedTuple):
    structure: Structure  # without the noise that is 0
    fluxes: list[str]  # of each flow
    sides: dict[str, tuple[list[Line], list[Line]]]  # each compartment's drift, and its other terms
    remarks: list[Line]  # what the symbols mean, and what happens beside the equations


def _amounts(flow: Flow, written: Coefficients) -> tuple[str, str]:
    """What leaves the source, and what reaches the target."""
    if flow.between is None:
        return (amount := bracketed(flux(flow, written.y))), amount
    matrix = bracketed(flow.between)
    return f"colsum({flow.between}) * {flow.source}", f"({matrix} @ {flow.source})"


def _terms(
    structure: Structure, name: str, edge: Edge, leaving: Line, arriving: Line
) -> list[Line]:
    summed = (Sign("Σ"),) * (edge.size > structure.sizes[name])
    ends = [(edge.source, _MINUS, leaving), (edge.target, _PLUS, arriving)]
    return [(sign, *summed, *line) for end, sign, line in ends if end == name]


def _noise_terms(structure: Structure, written: Coefficients, name: str) -> Iterator[Line]:
    for effect in structure.effects:
        index = effect.edge.label if effect.flow < 0 else str(effect.flow + 1)
        motion = (
            Differential(effect.driven_by)
            if effect.driven_by
            else Differential(effect.motion, index)
        )
        circle = (Sign("∘"),) * (structure.stratonovich and effect.smooth)
        if effect.edge.between:  # demographic noise, with a motion for each pair of groups
            matrix, source = bracketed(written.flows[effect.flow].between, ATOM), effect.edge.source
            lines = [
                (
                    Sign("Σ"),
                    Formula(f"√({matrix}[{to}, {of}] * {source}[{of}])"),
                    Differential(effect.motion, index + to + of),
                )
                for to, of in ("jk", "kj")
            ]
        else:
            lines = [(Formula(bracketed(effect.formula(written))), *circle, motion)] * 2
        yield from _terms(structure, name, effect.edge, *lines)
    for number, jump in enumerate(written.model.levy_jumps(written.t), 1):
        if (size := jump.sizes.get(name)) is not None:
            size = Symbol(size(Symbol(MARK)) if callable(size) else size)
            yield (
                _PLUS,
                Formula(size * Symbol(name)),
                Differential("Ñ" if jump.compensated else "N", str(number)),
            )


def _listed(values: Any) -> str:
    array = np.asarray(values)
    if array.size > _MOST_LISTED:
        return f"{array.size:,} values"
    return f"{array.item():.6g}" if array.size == 1 else "[" + ", ".join(map(_listed, array)) + "]"


def _is_one_number(base: Any) -> bool:
    return not is_schedule(base) and base.size == 1


def _of_motions(structure: Structure, written: Coefficients) -> Iterator[Line]:
    if not structure.channels:
        return
    reading = "Stratonovich" if structure.stratonovich else "Itô"
    yield (
        f"The noise is read in {reading}'s sense. Different Brownian motions are independent"
        f"{', except as stated here' * structure.correlated}.",
    )
    grouped = max(structure.sizes.values()) > 1
    for name, driver in structure.motions if grouped else ():
        yield (
            Formula(name),
            "is one motion for all groups." if driver.size == 1 else "is a motion in each group.",
        )
    if grouped and any(effect.driven_by is None for effect in structure.effects):
        yield ("A motion with a subscript is a separate one in each group.",)
    for (a, b), value in (
        correlations(written.model, written.t) if structure.correlated else {}
    ).items():
        yield Differential(a), Differential(b), _EQUALS, Formula(bracketed(value)), _DT, "."
    if structure.absorbing:
        yield ("The terms under a root are demographic noise, which is always Itô's.",)
    if structure.may_go_negative:
        yield (
            "A star marks the endemic equilibrium. With this noise, paths may truly go negative.",
        )


def _of_processes(model: AbstractModel) -> Iterator[Line]:
    for name in (name for name in parameters(model) if owner(model, name) == name):
        if kinds := [layer.kind for layer in schedules(stated_parameter(model, name))]:
            yield Formula(name), f"changes in time, by its {' and '.join(kinds)}."
    for number, (name, layer) in enumerate(diffusions(model).items(), 1):
        name, x, single = (
            name.rpartition(".")[0],
            f"X{number}",
            layer.reversion.size == layer.volatility.size == 1,
        )
        rate, size = (
            _listed(v) if single else part
            for v, part in [(layer.reversion, "reversion"), (layer.volatility, "volatility")]
        )
        base = _listed(layer.base) if _is_one_number(layer.base) else "base"
        value = f"{base} * exp({x})" if layer.kind == "log_ou" else f"{base} + {x}"
        usual = "its stationary law" if np.any(np.asarray(layer.reversion)) else "0"
        yield (
            Formula(name), _EQUALS, Formula(value),
            ", where", Differential(x), _EQUALS, _MINUS, Formula(f"{rate} * {x}"), _DT,
            _PLUS, Formula(size), Differential(f"Z{number}"),
            f", from {usual if layer.initial is None else _listed(layer.initial)}.",
        )  # fmt: skip
    for name, parameter in random_parameters(model).items():
        for layer in (layer for layer in layers(parameter) if isinstance(layer, ByRegime)):
            alone = layer is parameter and _is_one_number(layer.base)
            values = np.asarray(layer.values) * (np.asarray(layer.base).item() if alone else 1)
            each = ", ".join(f"{_listed(x)} in regime {k}" for k, x in enumerate(values))
            yield Formula(name), f"is {'' if alone else 'multiplied by '}{each}."
    if (regimes := chain(model)) is not None:
        rates = np.asarray(regimes.rates)
        moves = ", ".join(
            f"{i} → {j} at the rate {rates[i, j]:.6g}" for i, j in np.argwhere(rates) if i != j
        )
        start = "its stationary law" if regimes.initial is None else f"regime {regimes.initial}"
        yield (
            f"The regime is a Markov chain that starts from {start}, and goes {moves or 'nowhere'}.",
        )


def _of_events(structure: Structure, written: Coefficients) -> Iterator[Line]:
    for number, jump in enumerate(written.model.levy_jumps(written.t), 1):
        count, rate = Differential("N", str(number)), Formula(bracketed(jump.rate))
        marks = f", each with a mark that is {_LAWS[jump.mark]}" if jump.mark else ""
        less = (", and", Differential("Ñ", str(number)), "is that less its mean") * jump.compensated
        yield (
            count,
            "counts the events of a Poisson process of rate",
            rate,
            *[marks] * bool(marks),
            *less,
            ".",
        )
    for pulse, outline in zip(
        written.model.exact_pulses(written.t, written.y), structure.pulses, strict=True
    ):
        when = (f"At the time(s) {_listed(pulse.times)},",) if pulse.every is None else (
            "At time", Formula(pulse.first or pulse.every), "and then every", Formula(pulse.every), ","
        )  # fmt: skip
        amount = Formula(_amounts(as_flow(pulse), written)[1])
        yield *when, "a pulse moves", amount, f"along {outline.edge.label}."


def equations(model: AbstractModel) -> Equations:
    """Of a built-in model or a scenario's own."""
    structure, written = describe(model).without(silent_compartments(model)), formulas(model)
    amounts, sides = [_amounts(flow, written) for flow in written.flows], {}
    for name in structure.sizes:
        drift = [
            term
            for edge, pair in zip(structure.edges, amounts, strict=True)
            for term in _terms(structure, name, edge, *((Formula(x),) for x in pair))
        ]
        sides[name] = drift, list(_noise_terms(structure, written, name))
    remarks = [
        *_of_motions(structure, written),
        *_of_processes(model),
        *_of_events(structure, written),
    ]
    if max(structure.sizes.values()) > 1:
        between = " colsum adds each column of a matrix." * any(e.between for e in structure.edges)
        between += " A sum in j and k is over j, in the equation of group k." * bool(
            between and structure.absorbing
        )
        remarks.append(
            (
                "The equations hold in each group. Products are taken group by group, a matrix is applied "
                f"to what follows it, and a sum is over groups.{between}",
            )
        )
    return Equations(structure, [pair[1] for pair in amounts], sides, remarks)
