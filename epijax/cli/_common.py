"""Options and output that the commands share."""

import json
import math
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax._errors import InputError

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario

Source = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A scenario file, or the name of an example.")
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
Plot = Annotated[Path | None, typer.Option(help="Draw a figure to this .png, .svg or .pdf file.")]


def split_setting(flag: str, setting: str) -> tuple[str, str]:
    name, equals, value = setting.partition("=")
    if not (equals and name.strip()):
        raise InputError(f"{flag} {setting}: write it as NAME=VALUE.")
    return name.strip(), value.strip()


def numbers(text: str) -> Any:
    """One number, or a list of them in brackets."""
    try:
        return tomllib.loads(f"value = {text}")["value"] if text.startswith("[") else float(text)
    except (ValueError, RecursionError):
        raise InputError(f"{text!r:.60} is not a number, or a list such as [0.1, 0.2].") from None


def load(source: str, settings: Sequence[str] | None, float32: bool) -> "Scenario":
    """Set JAX up, and load the scenario with its settings applied."""
    from epijax.cli._setup import configure

    configure(float32)
    from epijax.io._scenario import blame, load_scenario

    scenario = load_scenario(source)
    for setting in settings or ():
        knob, value = split_setting("--set", setting)
        with blame(f"--set {setting:.80}"):
            scenario = scenario.set(knob, numbers(value))
    return scenario


def print_json(result: dict[str, Any]) -> None:
    from epijax.io._results import jsonable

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
    console.width = console.width if console.is_terminal else 120
    console.print(table)


def number(value: Any) -> str:
    value = math.nan if value is None else float(value)
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.6g}"
