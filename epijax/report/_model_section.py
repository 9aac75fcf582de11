"""What the report says of the model itself: its diagram, equations, parameters and states."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.io._scenario import Scenario, document_of
from epijax.models._knobs import parameters, stated_parameter
from epijax.models._schedules import layers, schedules
from epijax.report._diagram import diagram
from epijax.report._equations import equations
from epijax.report._notation import Html, typeset
from epijax.theory._long_run import what_is_left_out

_MOST_ENTRIES, _MOST_COLUMNS, _MOST_GROUPS = 12, 6, 8
_SCHEDULES = {
    "steps": "steps.values, which change at steps.times",
    "seasonal": "1 + amplitude · cos(2π(t − peak) / period)",
    "terms": "1 + amplitude · (1/share − 1) in term, and 1 − amplitude outside it",
    "spline": "a smooth curve through spline.values at spline.times",
    "covariate": "a measured covariate",
    "by_regime": "the regime's entry of by_regime",
    "log_ou": "exp(X) of its process",
    "ou": "the X of its process",
}


class Parameter(NamedTuple):
    name: str
    rows: list[str]
    note: str


def number(value: Any) -> str:
    if value is None or math.isnan(value := float(value)):
        return "–"
    text = f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return text.replace("-", "−").replace("inf", "∞")


def _row(values: np.ndarray) -> str:
    return "; ".join(map(number, values))  # not commas, which set off thousands


def spell(value: Any) -> list[str]:
    """An array as rows of text; one too large to read, by its shape and range."""
    array = np.asarray(value)
    if array.size and np.all(array == array.flat[0]):
        return [number(array.flat[0]) + " in every entry" * (array.size > 1)]
    if array.ndim == 1 and array.size <= _MOST_ENTRIES:
        return [_row(array)]
    if array.ndim == 2 and max(array.shape) <= _MOST_COLUMNS:
        return [f"[{_row(row)}]" for row in array]
    if array.ndim == 3 and array.size <= _MOST_ENTRIES:
        return [" ".join(f"[{_row(row)}]" for row in matrix) for matrix in array]
    shape = " × ".join(f"{length:,}" for length in array.shape)
    low, high, mean = map(number, (array.min(), array.max(), array.mean()))
    return [f"{shape} values from {low} to {high}, with mean {mean}"]


def parameter_rows(scenario: Scenario) -> list[Parameter]:
    rows, values = [], parameters(scenario.model)
    for name in sorted(values, key=lambda name: name.split(".")):
        notes = []
        for layer in [] if "." in name else layers(stated_parameter(scenario.model, name))[::-1]:
            period = f", with period {number(p)}" if (p := getattr(layer, "period", None)) else ""
            held = "" if layer.pinned is None else f", held as at time {number(layer.pinned)}"
            joined = "plus" if layer.kind == "ou" else "times"
            notes.append(f"{joined} {_SCHEDULES.get(layer.kind, layer.kind)}{period}{held}")
        rows.append(Parameter(name, spell(values[name]), "; ".join(notes)))
    return rows


def state_rows(groups: Sequence[str] | None, *states: Mapping[str, Any]) -> list[list[Any]]:
    """A compartment, a group, and its value in each state. Many groups are summed."""
    rows = []
    for name, first in states[0].items():
        values, size = np.array([state[name] for state in states]), len(first)
        if size > _MOST_GROUPS:
            rows.append([name, f"sum of {size:,}", *values.sum(1)])
            continue
        labels = groups if groups and len(groups) == size else range(size) if size > 1 else [""]
        rows += [[name, str(label), *row] for label, row in zip(labels, values.T, strict=True)]
    return rows


def model_section(scenario: Scenario) -> dict[str, Any]:
    model = scenario.model
    (structure, fluxes, sides, remarks), html = equations(model), Html()
    marks = {effect.edge.label: ["dW"] for effect in structure.effects if effect.flow < 0}
    for name in dict.fromkeys(name for jump in structure.jumps for name in jump.compartments):
        marks.setdefault(name, []).append("jumps")
    pulses = [pulse.edge for pulse in structure.pulses]
    noisy_flows = sorted({effect.flow for effect in structure.effects} - {-1})
    initial = {name: scenario.initial[name] for name in structure.sizes}
    return {
        "kind": document_of(scenario).model,
        "structure": structure,
        "changing": any(layer.pinned is None for layer in schedules(model)),
        "diagram": diagram(structure, marks, noisy_flows),
        "flows": list(zip(structure.edges, map(typeset, fluxes), strict=True)),
        "pulses": pulses,
        "demographic": getattr(model, "demographic_noise", False),
        "grouped": max(structure.sizes.values()) > 1,
        "without_noise": what_is_left_out(structure),
        "equations": {name: html.side(*terms) for name, terms in sides.items()},
        "remarks": [html.sentence(line) for line in remarks],
        "parameters": parameter_rows(scenario),
        "initial": state_rows(scenario.groups, initial),
    }
