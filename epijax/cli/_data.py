"""`epijax data`."""

import datetime
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax._errors import listing
from epijax.cli import _common as common

if TYPE_CHECKING:
    from epijax.io._series import Series


def _text(help: str, *names: str, metavar: str = "TEXT") -> Any:
    return typer.Option(*names, help=help, metavar=metavar)


def _rules(flag: str, settings: list[str] | None) -> dict[str, list[str]]:
    rules: dict[str, list[str]] = {}
    for setting in settings or ():
        name, value = common.split_setting(flag, setting)
        rules.setdefault(name, []).append(value)
    return rules


def data(
    file: Annotated[str, typer.Argument(help="A CSV, TSV, text or xlsx file.")],
    column: Annotated[
        list[str] | None, _text("The column of values. Several are groups.", metavar="COL")
    ] = None,
    time: Annotated[str | None, _text("The column of times, or YEAR,WEEK.", metavar="COL")] = None,
    where: Annotated[
        list[str] | None, _text("Keep these rows. Repeatable.", metavar="COL=VALUE")
    ] = None,
    exclude: Annotated[
        list[str] | None, _text("Drop these rows. Repeatable.", metavar="COL=VALUE")
    ] = None,
    group: Annotated[
        str | None, _text("Spread the rows over groups by this column.", metavar="COL")
    ] = None,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="Turn running totals into increments.")
    ] = False,
    corrections: Annotated[
        str, _text("Where a total falls: keep, earlier, zero or missing.")
    ] = "keep",
    start: Annotated[str | None, _text("The first time to keep.", "--from")] = None,
    end: Annotated[str | None, _text("The last time to keep.", "--to")] = None,
    weeks: Annotated[str | None, _text("iso or mmwr.")] = None,
    dates: Annotated[
        str | None, _text("day-first, month-first, or a format such as %d/%m/%Y.")
    ] = None,
    missing: Annotated[
        list[str] | None, _text("A further cell that means no data. Repeatable.")
    ] = None,
    sheet: Annotated[str | None, _text("The workbook's sheet.")] = None,
    encoding: Annotated[str | None, _text("Such as cp1252.")] = None,
    separator: Annotated[
        str | None, _text("comma, semicolon, tab, bar, space, or a character.")
    ] = None,
    decimal: Annotated[str | None, _text("The decimal mark: point or comma.")] = None,
    out: common.Table = None,
    plot: common.Plot = None,
    json: common.Json = False,
) -> None:
    """Show how a surveillance file is read."""
    from epijax.io._series import read_series

    with common.outputs(out, plot) as save:
        series = read_series(
            file, column, time=time, where=_rules("--where", where), exclude=_rules("--exclude", exclude),
            group=group, cumulative=cumulative, corrections=corrections, start=start, end=end,
            weeks=weeks, dates=dates, missing=missing or (),
            sheet=sheet, encoding=encoding, separator=separator, decimal=decimal,
        )  # fmt: skip
        save(series)
    result = _summary(series)
    if json:
        common.print_json(result)
        return
    lines = series.reading | {
        "rows": f"{result['rows']:,}, from {result['first']} to {result['last']}",
        "groups": series.groups and listing(series.groups),
        "omitted": result["omitted"] and listing(result["omitted"], 8),
        "missing": f"{result['missing']:,}",
        "censored": f"{result['censored']:,}",
        "corrections": len(series.corrections),
        "sum": f"{result['sum']:,.10g}"
        + (" (of the known cells)" if result["missing"] or result["censored"] else ""),
    }
    print(f"{file}: {series.name}")
    for name, line in lines.items():
        if line:
            print(f"  {name:<16}{line}")


def _summary(series: "Series") -> dict[str, Any]:
    import numpy as np

    from epijax.io._series import spell_times

    ends = spell_times(series.times[[0, -1]])
    if "ISO weeks" in series.reading["time"]:
        ends = [datetime.date.fromisoformat(day).strftime("%G-W%V") for day in ends]
    total = float(np.nansum(series.values))
    return {
        "rows": len(series.times),
        "first": ends[0],
        "last": ends[1],
        "sum": int(total) if total.is_integer() else total,
        "missing": int(series.missing.sum()),
        "censored": int(series.censored.sum()),
        "groups": series.groups,
        "omitted": spell_times(series.times[series.omitted]),
        "corrections": [
            dict(zip(("time", "group", "fall"), c, strict=True)) for c in series.corrections
        ],
        "reading": series.reading,
    }
