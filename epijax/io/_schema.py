"""What a scenario file may contain, and the messages for one that does not comply."""

import datetime
import tomllib
import typing
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import Field

from epijax._errors import InputError, unknown

FORMAT = 1
MAX_NESTING = 20

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(ge=1)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


class SimulateSection(Section):
    until: Positive | None = None
    every: Positive | None = None
    dt: Positive | None = None
    paths: Count = 1000
    method: Literal["positive", "milstein", "euler"] = "positive"


class ContactsSection(Section):
    contacts: str | list[list[float]]
    per_contact: float | list[float]
    population: float | list[float]


When = float | str | datetime.datetime | datetime.date


class SeriesSection(Section):
    times: list[When]
    values: list[Any]


class SeasonalSection(Section):
    amplitude: float
    period: Positive
    peak: When = 0.0


class CovariateSection(Section):
    file: str
    column: str
    time: str | None = None


class ScheduleSection(Section):
    base: Any = 1.0
    steps: SeriesSection | None = None
    spline: SeriesSection | None = None
    seasonal: SeasonalSection | None = None
    covariate: CovariateSection | None = None


class DataSection(Section):
    time: str | None = None


class ObserveSection(Section):
    column: str
    of: str
    distribution: Literal["poisson", "negative-binomial", "normal", "lognormal"]
    reporting: Positive = 1.0
    size: Positive | None = None


class FitSection(Section):
    free: list[str]


class Document(Section):
    format: Literal[1]
    model: str
    time_unit: str | None = None
    start: Annotated[datetime.date, Field(strict=False)] | None = None
    groups: list[str] | None = None
    demographic_noise: bool = False
    structure: dict[str, Any] | None = None
    parameters: dict[str, Any] = {}
    initial: dict[str, Any]
    simulate: SimulateSection = SimulateSection()
    data: DataSection = DataSection()
    observe: list[ObserveSection] = []
    fit: FitSection | None = None


S = TypeVar("S", bound=Section)


def _section_at(section: type[Section], place: tuple[int | str, ...]) -> type[Section]:
    """The section that holds the key at the end of `place`."""
    for key in place[:-1]:
        fields = {field.alias or name: field for name, field in section.model_fields.items()}
        kinds = [fields[key].annotation] if key in fields else []
        while kinds:
            kind = kinds.pop()
            kinds += typing.get_args(kind)
            if isinstance(kind, type) and issubclass(kind, Section):
                section = kind
    return section


def _explain(section: type[Section], error: Any, prefix: str) -> str:
    # Pydantic adds the name of a union's member to the place; those are no keys of the user's.
    place = tuple(k for k in error["loc"] if isinstance(k, int) or "[" not in k)
    if error["type"] not in ("extra_forbidden", "missing"):
        place = tuple(k for k in place if k not in ("str", "float", "int", "bool", "date"))

    def spell(keys: tuple) -> str:
        return (prefix + "".join(f"[{k}]" if isinstance(k, int) else f".{k}" for k in keys)).strip(
            "."
        )

    if error["type"] == "extra_forbidden":
        fields = _section_at(section, place).model_fields
        problem = unknown("key", place[-1], [field.alias or name for name, field in fields.items()])
        return f"{spell(place[:-1])}: {problem}" if spell(place[:-1]) else str(problem)
    if error["type"] == "missing":
        return f"{spell(place)} is missing. Add it; `epijax examples` lists files to start from."
    rule = error["msg"].replace("Input should", "it should").replace("dictionary", "table")
    return f"{spell(place)} is {error['input']!r:.60}, but {rule.split(' or instance of')[0]}."


def validate(section: type[S], content: Any, prefix: str = "") -> S:
    try:
        return section.model_validate(content)
    except pydantic.ValidationError as failure:
        # A misspelt key is also a missing one, and the spelling is the more useful news.
        first = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(section, first, prefix)) from None


def _depth(value: Any) -> int:
    level, depth = [value], 0
    while level and depth <= MAX_NESTING:
        inner = [
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)
        ]
        level, depth = [item for items in inner for item in items], depth + 1
    return depth


def parse(text: str) -> Document:
    too_deep = f"Lists and tables are nested past the limit of {MAX_NESTING}."
    try:
        content = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        raise InputError(
            f"This is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None
    if _depth(content) > MAX_NESTING:
        raise InputError(too_deep)
    if "format" not in content:
        raise InputError(f"The first line must be `format = {FORMAT}`.")
    if isinstance(content["format"], int) and content["format"] > FORMAT:
        raise InputError(
            f"It has format {content['format']}, and this epijax reads up to {FORMAT}. Upgrade epijax."
        )
    return validate(Document, content)
