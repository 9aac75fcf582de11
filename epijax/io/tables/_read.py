"""From a table to a series: the steps of `read_series`, in order."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from epijax._errors import InputError, blame, listing, warn
from epijax._progress import progress
from epijax.io._series import Series, spell_times
from epijax.io.tables import _groups, _layout
from epijax.io.tables._intervals import Fall, increments, with_gaps
from epijax.io.tables._numbers import Bounds, decimal_mark, is_number, read_column
from epijax.io.tables._options import SeriesOptions, option
from epijax.io.tables._sheets import MAX_CELLS, fold, read_sheets
from epijax.io.tables._table import NotHere, Table, first_that_reads, from_memory, make_table, text
from epijax.io.tables._times import read_times

_RULES = {
    "keep": "kept as negative increments",
    "earlier": "taken off the latest earlier increments",
    "zero": "set to 0, so the sum exceeds the last total",
    "missing": "marked missing",
}


def _wide(
    table: Table, dated: list[int], columns: list[str], options: SeriesOptions
) -> tuple[Table, Table]:
    """A wide table in long form, whole and selected. There, `column` may name a row."""
    filled = [any(map(is_number, row)) for row in table.cells[:, dated]]
    if not any(filled):
        raise NotHere("There are no numbers under the dates in its header.")
    table = table.take(slice(len(filled) - filled[::-1].index(True)))  # without footnotes
    _layout.check_fit(table)
    chosen = _layout.select(table, options.where, options.exclude)
    if len(columns) > 1:
        raise InputError(
            f"The dates run across this table. For several rows, give {option('group')}."
        )
    if columns:
        labels = np.delete(chosen.cells, dated, axis=1)
        named = np.array([fold(columns[0]) in map(fold, row) for row in labels])
        if named.any():
            chosen = chosen.take(named)
        elif not (options.where or options.group):
            raise NotHere(
                f"The dates run across this table, and no row is labelled {columns[0]!r}. "
                f"Name a row's label as the column, or give {option('where', 'COLUMN=VALUE')}."
            )
    name = columns[0] if columns else "value"
    return _layout.lengthen(table, dated, name), _layout.lengthen(chosen, dated, name)


def _locate(
    table: Table, columns: list[str], options: SeriesOptions
) -> tuple[Table, Table, list[int], list[int]]:
    """The whole table, the rows wanted, and the columns of their times and of their values."""
    dated = _layout.date_columns(table)
    if dated and not (columns and all(map(table.has, columns))):
        whole, chosen = _wide(table, dated, columns, options)
        return whole, chosen, [len(whole.names) - 2], [len(whole.names) - 1]
    values = [table.index(name) for name in columns]
    labels = [
        table.index(name) for name in [*options.where, *options.exclude, options.group] if name
    ]
    times = _layout.time_columns(table, options.time, values + labels)
    values = values or [k for k, name in enumerate(table.names) if name and k not in times + labels]
    if not columns and len(values) != 1 and (table.facts or not values):
        raise NotHere(
            f"Say which column to read with {option('column', 'NAME')}: "
            f"{listing(table.names[k] for k in values)}."
        )
    table = _layout.without_notes(table, times[0], values, options.dates)
    _layout.check_fit(table)
    return table, _layout.select(table, options.where, options.exclude), times, values


def _within(times: np.ndarray, options: SeriesOptions) -> np.ndarray:
    kept = np.ones(len(times), bool)
    for name, limit, side in [("from", options.start, 1), ("to", options.end, -1)]:
        if limit is None:
            continue
        plain = SeriesOptions(weeks=options.weeks)
        edge = read_times(
            [text(limit)], plain, lambda: "point", lambda _, name=name: f"`{name}`"
        ).values[0]
        if edge.dtype.kind != times.dtype.kind:
            kind = "number" if times.dtype.kind == "f" else "date such as 2020-03-23"
            raise InputError(
                f"`{name}` must be a {kind}, as the table's times are, not {text(limit)!r}."
            )
        days = times if times.dtype.kind == "f" else times.astype("datetime64[D]")
        kept &= days >= edge if side > 0 else days <= edge
    if not kept.any():
        first, last = spell_times(times[[0, -1]])
        raise InputError(
            f"No row lies between `from` and `to`: the table runs from {first} to {last}."
        )
    return kept


def _report_falls(
    falls: list[Fall], times: np.ndarray, labels: list[str] | None, rule: str
) -> tuple:
    found = tuple(
        (spell_times(times[[f.row]])[0], labels and labels[f.group], f.size) for f in falls
    )
    if found:
        told = listing(
            (
                f"by {size:,.10g} on {when}" + (f" in {label}" if label else "")
                for when, label, size in found
            ),
            5,
        )
        warn(
            f"The cumulative count falls {told}. These corrections are {_RULES[rule]}; "
            f"{option('corrections', '|'.join(_RULES))} chooses."
        )
    return found


def _assemble(
    whole: Table, table: Table, time: list[int], values: list[int], options: SeriesOptions
) -> Series:
    times = _layout.row_times(whole, table, time, options)
    own = [cell for k in values for cell in whole.distinct(k)[1]]
    form = decimal_mark(whole, own, options.decimal)
    cells = np.transpose([read_column(table, k, form, options.missing) for k in values], (1, 2, 0))

    groups, labels = (
        np.zeros(len(table.cells), int),
        [table.names[k] for k in values] if values[1:] else None,
    )
    if options.group:
        if labels:
            raise InputError("Give several columns or `group`, not both.")
        groups, labels = _groups.row_groups(table, options)
    distinct, rows = np.unique(times.values, return_inverse=True)
    width = len(labels) if labels else 1
    _groups.check_unrepeated(table, rows * width + groups, time + values, times.values)
    timeline = with_gaps(distinct)
    if len(timeline.times) * width > MAX_CELLS:
        raise InputError(
            f"{width:,} groups at {len(timeline.times):,} times are past the limit of "
            f"{MAX_CELLS:,} cells."
        )
    spread = np.full((2, len(timeline.times), width), np.nan)
    spread[:, timeline.present[rows][:, None], groups[:, None] + np.arange(len(values))] = cells
    if labels and options.group and _groups.listed_groups(table, options) is None:
        _groups.check_no_total(spread[0], labels, table.names[table.index(options.group)])

    bounds, falls, kept = Bounds(*spread), [], _within(timeline.times, options)
    reading = whole.facts | {
        "time": f"{' and '.join(table.names[k] for k in time)}: {times.form}",
        "step": timeline.step,
        "numbers": f"decimal {form}" if form else "no decimal or thousands marks in text",
    }
    if options.cumulative:
        bounds, falls = increments(bounds, options.corrections)
        reading["cumulative"] = "turned into increments" + (
            "; the first is all that came before" if kept[0] else ""
        )
    elif np.any(spread[1] < 0) and np.all(np.nan_to_num(spread[1]) % 1 == 0):
        warn(
            f"Some counts are negative, down to {np.nanmin(spread[1]):g}. If that is a code for "
            f"no data, give {option('missing', 'TEXT')}."
        )
    omitted = np.ones(len(kept), bool)
    omitted[timeline.present] = False
    falls = [fall for fall in falls if kept[fall.row]]
    return Series(
        name=", ".join(table.names[k] for k in values),
        times=timeline.times[kept],
        lower=bounds.lower[kept],
        upper=bounds.upper[kept],
        groups=None if labels is None else tuple(labels),
        omitted=omitted[kept],
        corrections=_report_falls(falls, timeline.times, labels, options.corrections),
        reading=reading,
        _first_is_total=bool(options.cumulative and kept[0]),
    )


def read(source: Any, columns: list[str], options: SeriesOptions) -> Series:
    if not isinstance(source, str | os.PathLike):
        return _assemble(*_locate(from_memory(source), columns, options), options)
    names = [
        *columns,
        *options.where,
        *options.exclude,
        *filter(None, [options.time, options.group]),
    ]
    choices = [
        text(value) for wanted in options.where.values() for value in _layout.as_list(wanted)
    ]
    with blame(source), progress("Reading", None):
        sheets = read_sheets(Path(source), options, names + choices)
        parts = first_that_reads(
            sheets, lambda sheet: _locate(make_table(sheet, names), columns, options)
        )
        return _assemble(*parts, options)
