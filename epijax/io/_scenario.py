"""Scenario files: a model, its initial state and how to run it, as data."""

import dataclasses
import datetime
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from epijax.core._checks import check_positive
from epijax.core._errors import InputError, error_context, unknown
from epijax.io._build import build_model
from epijax.io._files import PathLike, read_bytes, unicode_encoding
from epijax.io._fit_file import is_fit_file, read_fit_file
from epijax.io._misaligned import warn_of_misalignment
from epijax.io._parameter_tables import resolve_parameters
from epijax.io._schema import Document, check_document, parse
from epijax.models._knobs import ModelInstance, owner, parameters, stated_parameter
from epijax.models._model import AbstractModel
from epijax.models._state import State
from epijax.models._structure import describe
from epijax.models.observations._observe import Observe, check_observations
from epijax.solve._default_step import round_step
from epijax.solve.engine._grid import MAX_TIMES
from epijax.solve.whole._restating import WHOLE_SOLVERS

MAX_BYTES = 20 * 10**6
EXAMPLES = Path(__file__).parent.parent / "examples"
_USUAL_OUTPUTS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """A loaded scenario. `groups` are labels, and `start` is the date of time 0."""

    name: str
    model: AbstractModel
    initial: State
    groups: tuple[str, ...] | None
    time_unit: str | None
    start: datetime.date | None
    _text: str = dataclasses.field(repr=False)
    _document: Document = dataclasses.field(repr=False)
    _stated: dict[str, Any] = dataclasses.field(repr=False)
    observe: tuple[Observe, ...] = ()
    # What a fit file holds beside the scenario, so long as no knob has been turned.
    _fit: dict[str, Any] | None = dataclasses.field(default=None, repr=False)

    @property
    def _method(self) -> str:
        return self._document.simulate.method

    @property
    def times(self) -> np.ndarray:
        """The output times that `[simulate]` asks for."""
        return output_times(self)

    def set(self, knob: str, value: Any) -> "Scenario":
        """A copy with a knob turned. `initial.I` names an initial value."""
        case = ModelInstance(self.model, self.initial, self.observe)
        parsed = case.knob(knob)
        model, initial, observe = case.with_knob(parsed, value)
        # Building anew checks the values, and lets a default follow the parameter it comes from.
        names = {owner(model, name) for name, _ in parsed.entries if name in parameters(model)}
        stated = self._stated | {name: stated_parameter(model, name) for name in names}
        model = build_model(self._document, stated, list(self.groups) if self.groups else None)
        return dataclasses.replace(
            self,
            model=model,
            initial=model.state(initial),
            observe=check_observations(observe),
            _stated=stated,
            _fit=None,
        )


def output_times(
    scenario: Scenario,
    until: float | None = None,
    every: float | None = None,
    dt: float | None = None,
) -> np.ndarray:
    """Times from 0 to `until`. Arguments that are given overrule the scenario's."""
    settings = scenario._document.simulate
    until = settings.until if until is None else until
    if until is None:
        raise InputError(
            f"{scenario.name} does not say how long to run: set `until` under [simulate], or give "
            "--until."
        )
    until = float(check_positive("until", until))
    every, dt = settings.every if every is None else every, settings.dt if dt is None else dt
    if every is None:
        every = float(round_step(until / _USUAL_OUTPUTS))
        if dt is not None:  # a whole number of steps, so that the step is the one asked for
            every = dt * math.ceil(every / float(check_positive("dt", dt)) - 1e-9)
    every = float(check_positive("every", every))
    if until / every >= MAX_TIMES:
        raise InputError(
            f"Reporting every {every:g} until {until:g} is past the limit of {MAX_TIMES:,} "
            "output times. Raise `every`."
        )
    inner = every * np.arange(max(math.ceil(until / every - 1e-9), 1))
    return np.append(np.round(inner, 13 - math.ceil(math.log10(until))), until)


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise unknown("example", name, example_names())
    return EXAMPLES / f"{name}.toml"


def example_data(source: PathLike) -> list[Path]:
    """The synthetic series that comes with the example `source`, if it is one and has one."""
    path = _locate(source).with_suffix(".csv")
    return [path] if path.parent == EXAMPLES and path.is_file() else []


def _locate(source: PathLike) -> Path:
    path = Path(source)
    if path.suffix or len(path.parts) > 1 or len(path.name) > 100 or path.is_file():
        return path
    with error_context(f"There is no file {source}"):
        return example_path(str(source))


def load_scenario(source: PathLike) -> Scenario:
    """Load a TOML file, a bundled example by name, or a saved fit at its estimates. No code is run.

    Returns:
        A `Scenario`, with its `model`, `initial`, `times` and `observe`.

    Examples:
        >>> import epijax as ej
        >>> scenario = ej.load_scenario("sis")
        >>> scenario.initial["I"].tolist(), scenario.time_unit
        ([10.0], 'day')
    """
    path = _locate(source)
    if is_fit_file(path):
        return fitted_scenario(path, read_fit_file(path))
    data = read_bytes(path, MAX_BYTES)
    with error_context(source):
        try:
            text = data.decode(unicode_encoding(data) or "utf-8")
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"Line {line} is not Unicode text. Save the file as UTF-8.") from None
        return _assemble(path, parse(text), text)


def fitted_scenario(path: Path, content: dict[str, Any]) -> Scenario:
    with error_context(path):
        if content.get("scenario") is None:
            raise InputError(
                "This fit is of a model or an observation written in Python, which a file cannot "
                "hold. Open it with epijax.load_fit(path, model=..., observe=...)."
            )
        document = check_document(content["scenario"])
        scenario = _assemble(path, document, json.dumps(content["scenario"]))
    flows = describe(scenario.model).flow_sizes
    totals = [
        any(name in flows for name in re.split(r"\s*[,\[]\s*", str(o.of).strip()))
        for o in scenario.observe
    ]
    warn_of_misalignment(path, content, totals)
    return dataclasses.replace(scenario, _fit=content)


def _assemble(path: Path, document: Document, text: str) -> Scenario:
    stated, labels = resolve_parameters(document, path.parent)
    model = build_model(document, stated, labels)
    with error_context("[initial]"):
        initial = model.state(document.initial)
    groups, count = labels, max(len(x) for x in initial.values())
    if groups is not None and not len(groups) == len(set(groups)) == count:
        raise InputError(f"groups must be {count} different label(s), one per group, not {groups}.")
    observe = [
        Observe(**section.model_dump(exclude={"where", "cumulative"}, exclude_none=True))
        for section in document.observe
    ]
    return Scenario(
        name=path.stem,
        model=model,
        initial=initial,
        groups=None if groups is None else tuple(groups),
        time_unit=document.time_unit,
        start=document.start,
        observe=check_observations(observe),
        _text=text,
        _document=document,
        _stated=stated,
    )


def document_of(scenario: Scenario) -> Document:
    return scenario._document


def text_of(scenario: Scenario) -> str:
    return scenario._text


def stored_fit(scenario: Scenario) -> dict[str, Any] | None:
    """What its file holds beside it, if that is a fit's and no knob has been turned."""
    return scenario._fit


def counts_individuals(scenario: Scenario) -> bool:
    return document_of(scenario).simulate.method in WHOLE_SOLVERS
