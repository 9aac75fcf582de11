"""From a scenario's `[structure]` to a model."""

import re
from collections import Counter
from typing import Any

from epijax.core._calendar import Calendar
from epijax.core._checks import as_array
from epijax.core._errors import InputError, error_context, listing, unknown
from epijax.io._structure_section import StructureSection, TermReader, read_structure
from epijax.models._dynamics import Dynamics
from epijax.models._outline import MAX_EVENTS
from epijax.models._parameters import parameter, shape_of
from epijax.models._schedules import Clock
from epijax.models.expressions._checks import check_slopes, check_start
from epijax.models.expressions._custom import CustomModel
from epijax.models.expressions._expression import TIME
from epijax.models.expressions._parser import check_name
from epijax.models.expressions._spec import ModelSpec
from epijax.models.latent._regimes import Regimes
from epijax.models.noise._motions import check_pairs

MAX_COMPARTMENTS = 500
MAX_FLOWS = 2000
_NO_DATES = Calendar(None, None)
_OF_A_TABLE = re.compile(r"(correlation|(jumps|pulses)\[\d+\])\.")


def _check_limits(section: StructureSection) -> None:
    for what, count, limit in [
        ("compartments", len(section.compartments), MAX_COMPARTMENTS),
        ("flows", len(section.flows), MAX_FLOWS),
        ("jumps", len(section.jumps), MAX_EVENTS),
        ("pulses", len(section.pulses), MAX_EVENTS),
    ]:
        if count > limit:
            raise InputError(
                f"structure has {count:,} {what}; the limit is {limit:,}. Write what repeats once, "
                "with groups."
            )


def _check_names(section: StructureSection, values: dict[str, Any]) -> None:
    compartments = section.compartments
    if not compartments:
        raise InputError("structure.compartments is empty. Name one or more.")
    for name, count in Counter(compartments).items():
        with error_context("structure.compartments"):
            check_name("compartment", name)
            if count > 1:
                raise InputError(f"{name!r} is listed twice.")
    for name in values:
        with error_context("parameters"):
            check_name("parameter", name)
            if name in compartments:
                raise InputError(f"{name!r} is a compartment too. Rename one of them.")
    for key in ("infected", "ungrouped", "noise"):
        for name in getattr(section, key):
            if name not in compartments:
                raise InputError(f"structure.{key}: {unknown('compartment', name, compartments)}")


def _count_groups(labels: list[str] | None, shapes: dict[str, tuple[int, ...]]) -> int:
    lengths = {"groups": len(labels)} if labels else {}
    for place, shape in shapes.items():
        if len(shape) > 2 or len(set(shape)) > 1:
            raise InputError(
                f"{place} has shape {shape}, but must be one number, a list by group, or a square "
                "matrix."
            )
        lengths |= {place: shape[0]} if shape else {}
    first, groups = next(iter(lengths.items()), ("", 1))
    for place, length in lengths.items():
        if length != groups:
            raise InputError(
                f"{place} is for {length} group(s), but {first} is for {groups}. Give every list "
                "one entry per group, or one number for all."
            )
    return groups


def _motions(section: StructureSection, groups: int) -> tuple[tuple[str, int], ...]:
    names = [*section.brownian, *section.brownian_by_group]
    for name, count in Counter(names).items():
        if count > 1 or not name.isidentifier():
            raise InputError(
                f"structure.brownian: {name!r:.60} must be listed once, and be named by letters, "
                "digits and _."
            )
    return tuple((name, 1 if name in section.brownian else groups) for name in names)


def _check_motions(spec: ModelSpec) -> None:
    pairs = [pair for pair, _ in spec.correlation]
    if len(set(pairs)) < len(pairs):
        raise InputError("structure.correlation gives one pair twice. Keep one of them.")
    check_pairs(dict.fromkeys(pairs, 0), dict(spec.brownian))
    if spec.brownian and not any(term.motion for term in spec.terms()):
        first = spec.brownian[0][0]
        raise InputError(
            "structure.brownian names motions, but no noise uses one, so each has a motion of its "
            f'own. Write a noise as a table, such as {{ {first} = "sigma" }}, or leave brownian out.'
        )


def _check_use(spec: ModelSpec, values: dict[str, Any], period: float | None) -> set[str]:
    """The names that expressions use, once nothing is left idle."""
    used = {name for term in spec.terms() for name in term.expression.names}
    used |= {pulse.times for pulse in spec.pulses if pulse.times}
    if idle := [name for name in values if name not in used]:
        raise InputError(
            f"parameters: no expression uses {listing(idle)}. Use or remove what is named."
        )
    if period is not None and TIME not in used:
        raise InputError(
            "structure.period is that of expressions in t, but none uses t. Leave it out."
        )
    return used


def build_custom(
    structure: dict,
    values: dict,
    initial: dict,
    labels: list[str] | None,
    demographic_noise: bool,
    regimes: Regimes | None = None,
    calendar: Calendar = _NO_DATES,
) -> CustomModel:
    """The model that `structure` states, checked at the `initial` state."""
    section = read_structure(structure)
    # A knob that has been turned overrules the number in its table.
    turned = {name: value for name, value in values.items() if _OF_A_TABLE.match(name)}
    values = {name: value for name, value in values.items() if name not in turned}
    _check_limits(section)
    _check_names(section, values)
    with error_context("[initial]"):
        for name in initial:
            if name not in section.compartments:
                raise unknown("compartment", name, section.compartments)
        starts = {name: as_array(name, value).shape for name, value in initial.items()}
    single = {*section.ungrouped, *(name for name, shape in starts.items() if shape == (1,))}
    shapes = {name: shape_of(name, value) for name, value in values.items()}
    groups = _count_groups(
        labels,
        {f"parameters.{name}": shape for name, shape in shapes.items()}
        | {f"initial.{name}": shape for name, shape in starts.items() if name not in single},
    )

    read = TermReader(list(values), section.compartments, calendar)
    spec = ModelSpec(
        sizes=tuple((name, 1 if name in single else groups) for name in section.compartments),
        infected=tuple(section.infected),
        groups=groups,
        flows=tuple(read.flow(index, flow) for index, flow in enumerate(section.flows)),
        noise=tuple(
            (name, term)
            for name, source in section.noise.items()
            for term in read.noise(f"Compartment {name}", source)
        ),
        brownian=_motions(section, groups),
        correlation=tuple(read.correlation(*entry) for entry in section.correlation.items()),
        stratonovich=section.calculus == "stratonovich",
        jumps=tuple(read.jump(index, jump) for index, jump in enumerate(section.jumps)),
        pulses=tuple(read.pulse(index, pulse) for index, pulse in enumerate(section.pulses)),
    )
    _check_motions(spec)
    values = values | read.numbers | turned
    used = _check_use(spec, values, section.period)
    # Pyright takes Equinox's abstract variables for arguments.
    model = CustomModel(
        parameters={n: parameter(n, x, shape_of(n, x), signed=True) for n, x in values.items()},
        clock=Clock() if TIME in used else None,  # pyright: ignore[reportCallIssue]
        spec=spec,
        demographic_noise=demographic_noise,
        period=section.period,
        regimes=regimes,
    )
    Dynamics.of(model)
    with error_context("[initial]"):
        state = model.state(initial)
    check_start(spec, model.parameters, section.period, state)
    check_slopes(spec, model.parameters, state)
    return model
