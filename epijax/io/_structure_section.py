"""What a scenario's `[structure]` may contain, and its expressions as terms."""

import datetime
import re
from typing import Any, Literal

from pydantic import Field

from epijax.core._calendar import Calendar
from epijax.core._errors import InputError, error_context
from epijax.io._sections import PositiveNumber, Section, validate
from epijax.io.tables._options import Moment
from epijax.models._flows import Flow, by_motion
from epijax.models.events._jumps import MARKS, Jump
from epijax.models.events._pulses import Pulse
from epijax.models.expressions._expression import MARK, TIME, Expression, Name
from epijax.models.expressions._parser import DELAY_WORDS, NO_DELAYS, parse_expression
from epijax.models.expressions._spec import Term, WrittenFlow, WrittenJump, WrittenPulse
from epijax.models.noise._motions import CALCULI

MAX_TEXT = 200_000
_NAMES = ("name", "from", "to", "compartments", "infected", "ungrouped")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")

Source = str | float
NoiseSource = Source | dict[str, Source]


class FlowSection(Section):
    name: str | None = None
    source: str | None = Field(None, alias="from")
    to: str | None = None
    rate: Source | None = None
    inflow: Source | None = None
    between: Source | None = None
    noise: NoiseSource | None = None
    infection: bool = False


class JumpSection(Section):
    rate: Source
    sizes: dict[str, Source]
    compensated: bool = False
    mark: Literal[tuple(MARKS)] | None = None  # pyright: ignore[reportInvalidTypeForm]


class PulseSection(Section):
    name: str | None = None
    source: str | None = Field(None, alias="from")
    to: str | None = None
    share: Source | None = None
    amount: Source | None = None
    between: Source | None = None
    every: Source | None = None
    first: Moment | None = None
    times: list[Moment] | None = None


class StructureSection(Section):
    compartments: list[str]
    infected: list[str]
    flows: list[FlowSection]
    noise: dict[str, NoiseSource] = Field(default_factory=dict)
    ungrouped: list[str] = Field(default_factory=list)
    period: PositiveNumber | None = None
    brownian: list[str] = Field(default_factory=list)
    brownian_by_group: list[str] = Field(default_factory=list)
    correlation: dict[str, Source] = Field(default_factory=dict)
    calculus: Literal[CALCULI] = "ito"  # pyright: ignore[reportInvalidTypeForm]
    jumps: list[JumpSection] = Field(default_factory=list)
    pulses: list[PulseSection] = Field(default_factory=list)


def _text_length(value: Any) -> int:
    """Of the expressions. Names count for nothing."""
    if isinstance(value, dict):
        return sum(_text_length(x) for key, x in value.items() if key not in _NAMES)
    if isinstance(value, list):
        return sum(map(_text_length, value))
    return len(value) if isinstance(value, str) else 0


def read_structure(structure: dict[str, Any]) -> StructureSection:
    flows = structure.get("flows")
    tables = {
        f"structure.flows[{k}]": x for k, x in enumerate(flows if isinstance(flows, list) else ())
    }
    for place, table in ({"structure": structure} | tables).items():
        for word in (word for word in DELAY_WORDS if isinstance(table, dict) and word in table):
            raise InputError(f"{place}.{word}: {NO_DELAYS}")
    if (length := _text_length(structure)) > MAX_TEXT:
        raise InputError(
            f"structure has {length:,} characters of expressions; the limit is {MAX_TEXT:,}. Write "
            "what repeats once, with groups."
        )
    return validate(StructureSection, structure, prefix="structure")


class TermReader:
    """Reads expressions over `names`.

    A bare number in a correlation, jump or pulse becomes a parameter, named by its place in the file,
    so that it is a knob. Those are gathered in `numbers`.
    """

    def __init__(self, parameters: list[str], compartments: list[str], calendar: Calendar) -> None:
        self.names, self.compartments = dict.fromkeys([*parameters, *compartments]), compartments
        self.calendar, self.numbers = calendar, {}

    def _term(self, owner: str, part: str, source: Source, *more_names: str, key: str = "") -> Term:
        text = repr(source)
        place = f"{owner}, {key or part} = {text if len(text) <= 80 else text[:79] + '…'}"
        with error_context(place):
            return Term(
                place, part, parse_expression(source, self.names | dict.fromkeys(more_names))
            )

    def _knob(self, owner: str, part: str, source: Source, *more_names: str, key: str = "") -> Term:
        if isinstance(source, str):
            return self._term(owner, part, source, *more_names, key=key)
        name = f"{owner}.{key or part}"
        self.numbers[name] = source
        return Term(name, part, Expression(name, Name(name), frozenset([name])))

    def _without_state(self, term: Term, what: str, *others: str) -> Term:
        if inside := [
            name for name in (*self.compartments, *others) if name in term.expression.names
        ]:
            raise InputError(
                f"{term.place}: {what} cannot depend on {inside[0]}. Use parameters alone."
            )
        return term

    def noise(self, owner: str, source: NoiseSource | None) -> list[Term]:
        if source == {}:
            raise InputError(
                f"{owner}: its noise is an empty table. Name a motion, or leave it out."
            )
        return [
            self._term(
                owner, "noise", text, key="" if motion is None else f"noise.{motion}"
            )._replace(motion=motion)
            for motion, text in by_motion(source).items()
        ]

    def flow(self, index: int, flow: FlowSection) -> WrittenFlow:
        stated = _given(flow, "rate", "inflow", "between")
        with error_context(f"structure.flows[{index}]"):
            _check_name(flow.name)
            outline: dict[str, Any] = dict.fromkeys([*stated, *_given(flow, "noise")], 0.0)
            owner = f"Flow {Flow(flow.source, flow.to, name=flow.name, **outline).label}"
        terms = [self._term(owner, part, source) for part, source in stated.items()]
        return WrittenFlow(
            flow.source,
            flow.to,
            flow.name,
            flow.infection,
            (*terms, *self.noise(owner, flow.noise)),
        )

    def correlation(self, key: str, source: Source) -> tuple[tuple[str, str], Term]:
        pair = tuple(name.strip() for name in key.split(","))
        if len(pair) != 2:
            raise InputError(
                f'structure.correlation: {key!r:.60} must name two motions, as "W,B" does.'
            )
        term = self._knob("correlation", "correlation", source, key=".".join(pair))
        return (pair[0], pair[1]), self._without_state(term, "a correlation")

    def jump(self, index: int, jump: JumpSection) -> WrittenJump:
        owner, marks = f"jumps[{index}]", [MARK] * bool(jump.mark)
        if marks and MARK in self.names:
            raise InputError(
                f"{owner}: {MARK!r} is the mark of each event here. Rename your {MARK}."
            )
        if (
            not marks
            and MARK not in self.names
            and re.search(rf"\b{MARK}\b", str(list(jump.sizes.values())))
        ):
            raise InputError(
                f'{owner}: a size uses {MARK}, so give its law, such as mark = "uniform".'
            )
        rate = self._without_state(self._knob(owner, "rate", jump.rate), "the rate of jumps")
        sizes = {
            name: self._without_state(
                self._knob(owner, "size", source, *marks, key=f"sizes.{name}"),
                "a size, which multiplies X already,",
            )
            for name, source in jump.sizes.items()
        }
        with error_context(owner):
            outline = {
                n: abs if marks and MARK in x.expression.names else 0.0 for n, x in sizes.items()
            }
            Jump(0.0, outline, mark=jump.mark)
        return WrittenJump(rate, tuple(sizes.items()), jump.compensated, jump.mark)

    def pulse(self, index: int, pulse: PulseSection) -> WrittenPulse:
        owner, stated = (
            f"pulses[{index}]",
            _given(pulse, "share", "amount", "between", "every", "first"),
        )
        times = None if pulse.times is None else f"{owner}.times"
        with error_context(owner):
            _check_name(pulse.name)
            outline: dict[str, Any] = dict.fromkeys([*stated, *_given(pulse, "times")], 0.0)
            Pulse(pulse.source, pulse.to, **outline)
            if isinstance(pulse.first, datetime.date) or _DATE.fullmatch(str(pulse.first)):
                stated["first"] = self.calendar.time(stated["first"])
            if times:
                self.numbers[times] = [self.calendar.time(time) for time in pulse.times or ()]
        terms = [self._knob(owner, part, source) for part, source in stated.items()]
        for term in (term for term in terms if term.part in ("every", "first")):
            self._without_state(term, "the time of a pulse", TIME)
        return WrittenPulse(pulse.source, pulse.to, pulse.name, tuple(terms), times)


def _given(section: Section, *keys: str) -> dict[str, Any]:
    return {key: getattr(section, key) for key in keys if getattr(section, key) is not None}


def _check_name(name: str | None) -> None:
    if name is not None and not name.strip():
        raise InputError("Its name is empty. Give one, or leave `name` out.")
