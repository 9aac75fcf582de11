"""Options and output that the commands share."""

import contextlib
import dataclasses
import functools
import json
import math
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.core._errors import InputError, error_context, warn

if TYPE_CHECKING:
    from epijax.inference.observations._spans import Span
    from epijax.io._scenario import Scenario

Source = Annotated[
    str,
    typer.Argument(metavar="SCENARIO", help="A scenario file, a saved fit, or an example's name."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KNOB=VALUE", help="Change a parameter first. Repeatable."),
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Seed of the noise.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
Float32 = Annotated[bool, typer.Option("--float32", help="Compute in single precision.")]
Step = Annotated[
    float | None, typer.Option(help="The longest step. By default chosen from the rates and noise.")
]
Paths = Annotated[int | None, typer.Option(help="How many paths; 1,000 by default.")]
Until = Annotated[float | None, typer.Option(help="The time to stop at.")]
Method = Annotated[
    str | None,
    typer.Option(
        help="positive (the default), milstein or euler; counts or gillespie for whole individuals."
    ),
]
Generator = Annotated[
    str | None, typer.Option(help="threefry (the default), or fast for cheaper random numbers.")
]
Plot = Annotated[Path | None, typer.Option(help="Draw a figure to this .png, .svg or .pdf file.")]
Table = Annotated[Path | None, typer.Option(help="Save the table to this .csv file.")]
Data = Annotated[
    list[Path] | None,
    typer.Argument(metavar="[DATA]...", help="A table; or several, as independent series."),
]
Dated = Annotated[str | None, typer.Option(help="A row's time marks its interval's start or end.")]
Omitted = Annotated[
    str | None, typer.Option(help="An omitted row is missing, zero, or carried into the next.")
]
At = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Hold changing parameters as they are at this time or date."),
]
Bound = Annotated[
    str | None,
    typer.Option(metavar="ID", help="Use this theorem's bound c in place of the growth rate."),
]
Likelihood = Annotated[
    str | None,
    typer.Option(
        help="particle (the default); guided, for large counts; or gaussian, an approximation."
    ),
]
Free = Annotated[
    list[str] | None,
    typer.Option(metavar="KNOB", help="Fit this, in place of the scenario's list. Repeatable."),
]
Quantiles = Annotated[
    str | None, typer.Option(metavar="Q,Q,...", help="Those that --out and --json hold.")
]
Hubverse = Annotated[
    Path | None, typer.Option(help="Save the quantiles in the hubverse's format to this .csv file.")
]
Location = Annotated[
    str | None, typer.Option(help="For --hubverse. By default the groups' labels.")
]
Watched = Annotated[
    str | None, typer.Option(help="What to watch: I, I[0] or E,I. By default all the infected.")
]
Precision = Annotated[
    float | None, typer.Option(help="The standard error to aim for in the growth rate.")
]


def split_setting(flag: str, setting: str) -> tuple[str, str]:
    name, equals, value = setting.partition("=")
    if not (equals and name.strip()):
        raise InputError(f"{flag} {setting}: write it as NAME=VALUE.")
    return name.strip(), value.strip()


def number_from(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{text!r:.60} is not a number.") from None


def numbers(text: str) -> Any:
    """One number, or a list of them in brackets."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if text.startswith("[") else float(text)
    except (ValueError, RecursionError):
        raise InputError(f"{text!r:.60} is not a number, or a list such as [0.1, 0.2].") from None


def time_or_date(text: str) -> Any:
    return numbers(text) if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text) else text


def ranges(settings: Sequence[str], form: str, lengths: tuple[int, ...]) -> dict[str, list[float]]:
    """What repeated `--vary KNOB=A,B` options say."""
    found = {}
    for setting in settings:
        knob, _, values = setting.partition("=")
        with error_context(f"--vary {setting:.80}"):
            parts = values.split(",")
            if len(parts) not in lengths:
                raise InputError(f"write it as {form}.")
            if knob.strip() in found:
                raise InputError("that knob is given twice.")
            found[knob.strip()] = [number_from(part) for part in parts]
    return found


def group_labels(scenario: "Scenario", size: int) -> Sequence[str]:
    if scenario.groups is not None and len(scenario.groups) == size:
        return scenario.groups
    return [str(index) for index in range(size)] if size > 1 else [""]


def interpreted(command: Callable[..., None]) -> Callable[..., None]:
    """For a command that would spend much of its time compiling small functions, to run each a few times."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        from epijax.cli._setup import configure

        configure(options["float32"])
        from epijax.runtime.interpreter._program import interpreting

        with interpreting():
            command(**options)

    return run


def load(
    source: str,
    settings: Sequence[str] | None,
    float32: bool,
    at: str | None = None,
    method: str | None = None,
) -> "Scenario":
    """Set JAX up, and load the scenario with its settings applied."""
    from epijax.cli._setup import configure

    configure(float32)
    import jax

    from epijax.io._scenario import document_of, load_scenario, stored_fit
    from epijax.solve.whole._restating import WHOLE_SOLVERS

    scenario = load_scenario(source)
    if float32 and (method or document_of(scenario).simulate.method) in WHOLE_SOLVERS:
        jax.config.update("jax_enable_x64", True)  # which alone holds every count exactly
        scenario = load_scenario(source)
    if (fit := stored_fit(scenario)) and fit["summary"].get("converged") is not True:
        warn(f"The fit in {source} has not converged, so its estimates cannot be trusted.")
    for setting in settings or ():
        knob, value = split_setting("--set", setting)
        with error_context(f"--set {setting:.80}"):
            scenario = scenario.set(knob, numbers(value))
    if at is not None:
        from epijax.core._calendar import Calendar

        with error_context("--at"):
            time = Calendar(scenario.start, scenario.time_unit).time(time_or_date(at))
            scenario = dataclasses.replace(scenario, model=scenario.model.at(time), _fit=None)
    from epijax.models._shared_noise import shared_intensities

    for caution in shared_intensities(scenario.model):
        warn(caution)
    return scenario


def as_a_diffusion(scenario: "Scenario", what: str = "This is of") -> "Scenario":
    """For an analysis, which says so if the scenario asks for whole individuals."""
    from epijax.io._scenario import counts_individuals
    from epijax.solve.whole._restating import AS_A_DIFFUSION

    if counts_individuals(scenario):
        warn(
            f"The scenario counts whole individuals. {what} {AS_A_DIFFUSION} "
            "The commands extinction, sweep and simulate follow the individuals."
        )
    return scenario


def reading(scenario: "Scenario", dated: str | None, omitted: str | None) -> "Scenario":
    """With these of the reader's options in place of those in `[data]`."""
    from epijax.io._scenario import document_of
    from epijax.io._sections import validate
    from epijax.io.tables._options import SeriesOptions

    given = {name: x for name, x in [("dated", dated), ("omitted", omitted)] if x is not None}
    if not given:
        return scenario
    validate(SeriesOptions, given)
    document = document_of(scenario)
    data = document.data.model_copy(update=given)
    return dataclasses.replace(scenario, _document=document.model_copy(update={"data": data}))


def data_for(source: str, data: Sequence[Path] | None) -> list[Path]:
    """The files that were given, or else those that come with an example."""
    from epijax.io._scenario import example_data

    files = list(data or example_data(source))
    if not files:
        raise InputError(f"Give a table of data after {source}.")
    return files


@contextlib.contextmanager
def outputs(out: Path | None, plot: Path | None, *style: Any) -> Iterator[Callable[[Any], None]]:
    """Checks the files before the work, and yields a function that saves a result's table and figure."""
    with contextlib.ExitStack() as files:
        savers = []
        if out:
            from epijax.io._output import csv_file

            savers.append((files.enter_context(csv_file(out)), lambda result: result.to_pandas()))
        if plot:
            from epijax.report._style import figure_file

            savers.append(
                (files.enter_context(figure_file(plot)), lambda result: result.plot(*style))
            )

        def save(result: Any) -> None:
            for write, view in savers:
                write(view(result))

        yield save


@contextlib.contextmanager
def hubverse_file(
    path: Path | None, scenario: "Scenario", location: str | None
) -> Iterator[Callable[[Any], None]]:
    """Checks the file and the dates first, and yields a function that saves a result's quantiles."""
    if path is None:
        yield lambda result: None
        return
    from epijax.core._calendar import Calendar
    from epijax.inference._hubverse import check_dated
    from epijax.io._output import csv_file

    check_dated(Calendar(scenario.start, scenario.time_unit))
    with csv_file(path, own=False) as save:
        yield lambda result: save(result.to_hubverse(location))


def quantile_levels(text: str | None) -> Any:
    from epijax.inference._forecast_result import QUANTILES, check_quantiles

    with error_context("--quantiles"):
        return check_quantiles(QUANTILES if text is None else [*map(number_from, text.split(","))])


def fit_or_scenario(
    source: str, scenario: "Scenario", data: Sequence[Path] | None, reread: bool
) -> tuple:
    """What a forecast starts from, and its data. `reread` tells that the reader was given options."""
    import epijax as ej
    from epijax.io._scenario import stored_fit

    if not stored_fit(scenario):
        return scenario, data_for(source, data)
    if reread:
        raise InputError(
            "A fit reads data as it did when it was made. Leave out --dated and --omitted."
        )
    return ej.load_fit(source), data or None


def records(table: Any) -> list[dict[str, Any]]:
    """A table's rows for JSON, with dates as text."""
    from epijax.core._calendar import spell_times

    dates = {name: spell_times(table[name].to_numpy()) for name in table.select_dtypes("datetime")}
    return table.assign(**dates).to_dict("records")


def headline(result: dict[str, Any]) -> str:
    return f"{result['verdict']}{', but bistable' * result['bistable']}; {result['explanation']}"


def print_assumptions(scenario: "Scenario", closed: bool) -> None:
    """What the growth rate behind a result rests on."""
    if closed:
        print(
            "The population settles at no size of its own, so this rests on the initial "
            "susceptibles, joined by any who would become so."
        )
    if getattr(scenario.model, "demographic_noise", False):
        print("This leaves out demographic noise, by which even a growing outbreak can fade out.")


def print_spans(scenario: "Scenario", spans: Sequence["Span"]) -> None:
    from epijax.core._calendar import Calendar
    from epijax.inference.observations._spans import spell_span

    for span in spans:
        print(spell_span(span, Calendar(scenario.start, scenario.time_unit), spans[-1].series > 0))


def print_json(result: dict[str, Any]) -> None:
    from epijax.io._output import jsonable

    print(json.dumps(jsonable(result), allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title in header:
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(*(cell if isinstance(cell, str) else number(cell) for cell in row))
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def number(value: Any) -> str:
    value = math.nan if value is None else float(value)
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.6g}"
