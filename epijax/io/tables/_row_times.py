"""The time of each row: which columns hold it, and what they say."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from epijax._errors import InputError, listing, warn
from epijax.io.tables._numbers import decimal_mark, is_number, read_column
from epijax.io.tables._options import SeriesOptions, option
from epijax.io.tables._sheets import fold
from epijax.io.tables._table import Table, is_blank
from epijax.io.tables._times import Times, is_date, read_times, week_ends

_YEAR = re.compile(r"(iso|mmwr|epi|melde)?\W?(year|yr|jahr|ano|año|anno|année|annee|jaar)")
_WEEK = re.compile(
    r"(iso|mmwr|epi|melde|kalender)?\W?(week|wk|woche|kw|semana|settimana|semaine)(no|nr|num|number)?"
)
_TIME = re.compile(r"(t|time|times|step|date|datum|day|days|tag|dia|día|jour|month|hour)(\W.*)?")
_SAMPLE = 200


def _mostly(table: Table, column: int, test: Any) -> bool:
    """Whether a column's cells vary and pass `test`, footnotes aside."""
    rows = np.unique(np.linspace(0, len(table.cells) - 1, _SAMPLE).astype(int))
    cells = [cell for cell in table.cells[rows, column] if not is_blank(cell)]
    passed = list(filter(test, cells))
    filled = sum(sum(not is_blank(cell) for cell in row) > 1 for row in table.cells[rows])
    return len(passed) > filled / 2 and (len(set(passed)) > 1 or filled == 1)


def time_columns(table: Table, asked: str | None, taken: Sequence[int]) -> list[int]:
    """One column, or those of the year and the week."""
    if asked is not None:
        return [
            table.index(name)
            for name in (asked.split(",", 1) if "," in asked and not table.has(asked) else [asked])
        ]
    free = [k for k in range(len(table.names)) if k not in taken]
    years, weeks, others = (
        [k for k in free if kind.fullmatch(fold(table.names[k]))] for kind in (_YEAR, _WEEK, _TIME)
    )
    dated = [k for k in free if _mostly(table, k, is_date)]
    counted = [k for k in others + weeks + years if k not in dated and _mostly(table, k, is_number)]
    pairs = [[y, w] for y in years for w in weeks if w not in dated]
    found = [[k] for k in dated + counted if not any(k in pair for pair in pairs)] + pairs
    named = [k for k in free if table.names[k]]
    found = found or [[k] for k in others or (named if len(named) == 1 else [])]
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(
            f"No column looks like a time. Name it with {option('time', 'COLUMN')}; there are "
            f"{listing(table.names[k] for k in named)}."
        )
    choices = " or ".join(repr(",".join(table.names[k] for k in columns)) for columns in found)
    raise InputError(f"The time could be {choices}. Choose with {option('time', 'COLUMN')}.")


def _serial_dates(times: Times, name: str) -> Times:
    """A column of dates that has lost its format holds a spreadsheet's count of days."""
    days = times.values
    if not (re.search("date|datum|fecha", fold(name)) and days.dtype.kind == "f"):
        return times
    if not np.all((days > 15_000) & (days < 80_000) & (days % 1 == 0)):
        return times
    dates = np.datetime64("1899-12-30") + days.astype("timedelta64[D]")
    warn(
        f"The column {name!r} is read as a spreadsheet's day numbers, so that {days[0]:g} is "
        f"{dates[0]}."
    )
    return Times(dates.astype("datetime64[s]"), "spreadsheet day numbers")


def row_times(whole: Table, table: Table, columns: list[int], options: SeriesOptions) -> Times:
    """The time of each row of `table`, which is a selection from `whole`."""
    if len(columns) == 2:
        parts = [read_column(table, column, "point").lower for column in columns]
        pairs, first, codes = np.unique(
            np.nan_to_num(np.transpose(parts)), axis=0, return_index=True, return_inverse=True
        )
        named = next(
            (s for s in ("iso", "mmwr") if fold(table.names[columns[1]]).startswith(s)), None
        )
        times = week_ends(
            pairs[:, 0],
            pairs[:, 1],
            options.weeks or named,
            lambda k: table.place(first[k], columns[1]),
        )
        return times.take(codes.ravel())

    def read(table: Table) -> tuple[np.ndarray, Times]:
        codes, cells = table.distinct(columns[0])
        times = read_times(
            cells, options, lambda: decimal_mark(whole, cells, options.decimal),
            lambda k: table.place(int(np.argmax(codes == k)), columns[0]),
        )  # fmt: skip
        return codes, _serial_dates(times, table.names[columns[0]])

    try:
        codes, times = read(table)
        return times.take(codes)
    except InputError as doubt:
        if len(table.cells) == len(whole.cells):
            raise
        try:  # the rows that were not selected may settle the form
            codes, times = read(whole)
        except InputError:
            raise doubt from None
        return times.take(codes[np.isin(whole.lines, table.lines)])
