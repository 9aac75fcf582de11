"""What a scenario file may contain, and the messages for one that does not comply."""

import datetime
import tomllib
from typing import Annotated, Any, Literal

from pydantic import Field

from epijax.core._errors import InputError
from epijax.io._sections import Count, PositiveNumber, Section, validate
from epijax.io.tables._options import Choice, FileOptions, Moment, SeriesOptions
from epijax.models.observations._observe import DISTRIBUTIONS

FORMAT = 1
MAX_NESTING = 20
_TOO_DEEP = f"Lists and tables are nested past the limit of {MAX_NESTING}."


class SimulateSection(Section):
    until: PositiveNumber | None = None
    every: PositiveNumber | None = None
    dt: PositiveNumber | None = None
    paths: Count = 1000
    method: Literal["positive", "milstein", "euler", "counts", "gillespie"] = "positive"
    generator: Literal["threefry", "fast"] = "threefry"


class ContactsSection(FileOptions):
    contacts: str | list[list[float]]
    per_contact: float | list[float]
    population: float | list[float]
    person: str | None = None
    column: str | None = None


class KnotsSection(Section):
    times: list[Moment]
    values: list[Any]


class SeasonalSection(Section):
    amplitude: float
    period: PositiveNumber
    peak: Moment = 0.0


class TermsSection(Section):
    amplitude: float
    period: PositiveNumber
    spans: list[list[Moment]]
    share: PositiveNumber | None = None


class CovariateSection(SeriesOptions):
    delay: float = 0.0
    file: str | None = None
    column: str | list[str] | None = None
    times: list[Moment] | None = None
    values: list[Any] | None = None


class ProcessSection(Section):
    reversion: float | list[float]
    volatility: float | list[float]
    initial: float | list[float] | None = None


class RegimesSection(Section):
    rates: list[list[float]]
    initial: int | None = None


class ScheduleSection(Section):
    base: Any = 1.0
    steps: KnotsSection | None = None
    spline: KnotsSection | None = None
    seasonal: SeasonalSection | None = None
    terms: TermsSection | None = None
    covariate: CovariateSection | None = None
    by_regime: list[Any] | None = None
    log_ou: ProcessSection | None = None
    ou: ProcessSection | None = None
    initial: float | list[float] | None = None  # of its one process


class ObserveSection(Section):
    column: str | list[str]
    of: str
    distribution: Literal[DISTRIBUTIONS]  # pyright: ignore[reportInvalidTypeForm]
    reporting: float | list[float] | None = None
    size: float | list[float] | None = None
    sd: float | list[float] | None = None
    cv: float | list[float] | None = None
    where: dict[str, Choice | list[Choice]] = Field(default_factory=dict)
    cumulative: bool | None = None


class FitSection(Section):
    free: list[str]
    likelihood: Literal["particle", "guided", "gaussian"] | None = None
    separate: list[str] = Field(default_factory=list)
    bounds: dict[str, list[float]] = Field(default_factory=dict)
    priors: dict[str, dict[str, Any]] = Field(default_factory=dict)


class Document(Section):
    format: Literal[1]
    model: str
    time_unit: str | None = None
    start: Annotated[datetime.date, Field(strict=False)] | None = None
    groups: list[str] | None = None
    demographic_noise: bool = False
    structure: dict[str, Any] | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    regimes: RegimesSection | None = None
    initial: dict[str, Any]
    simulate: SimulateSection = SimulateSection()
    data: SeriesOptions = SeriesOptions()
    observe: list[ObserveSection] = Field(default_factory=list)
    fit: FitSection | None = None


def _depth(value: Any) -> int:
    level, depth = [value], 0
    while level and depth <= MAX_NESTING:
        nests = [value for value in level if isinstance(value, dict | list)]
        level = [x for nest in nests for x in (nest.values() if isinstance(nest, dict) else nest)]
        depth += 1
    return depth


def parse(text: str) -> Document:
    try:
        content = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(
            f"This is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None
    return check_document(content)


def check_document(content: Any) -> Document:
    if _depth(content) > MAX_NESTING:
        raise InputError(_TOO_DEEP)
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f"The first line must be `format = {FORMAT}`.")
    if isinstance(content["format"], int) and content["format"] > FORMAT:
        raise InputError(
            f"It has format {content['format']}, and this epijax reads up to {FORMAT}. Upgrade epijax."
        )
    return validate(Document, content)
