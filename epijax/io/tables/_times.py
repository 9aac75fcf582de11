"""Cells as times: numbers, dates, timestamps or weeks."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from epijax._errors import InputError
from epijax.io.tables._numbers import is_number, read_number
from epijax.io.tables._options import SeriesOptions, option
from epijax.io.tables._table import text

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_ZONE = r"(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)"
_CLOCK = rf"(?:[T ,]+(?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?{_ZONE}?)?"
_WRITTEN = {
    "year-first": rf"(?P<a>\d{{4}})(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d\d?)\.?{_CLOCK}",
    "year-last": rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{{4}}|\d\d){_CLOCK}",
    "day and month name": rf"(?P<a>\d\d?)[-. ]*(?P<b>{_MONTH})[-, ]*(?P<c>\d{{4}}|\d\d){_CLOCK}",
    "month name and day": rf"(?P<b>{_MONTH}) (?P<a>\d\d?),? (?P<c>\d{{4}}){_CLOCK}",
    "week": r"(?P<a>\d{4})[- ]?K?W ?(?P<b>\d\d?)",
    "year and number": r"(?P<a>\d{4})[-/](?P<b>\d\d?)",
}
_SHAPES = {name: re.compile(shape, re.IGNORECASE) for name, shape in _WRITTEN.items()}
_MONTHS = {name: k + 1 for k, name in enumerate(re.findall(r"[a-z]{3}", _MONTH)[:12])}

# Names the place of the cell with a given number, for messages.
Place = Callable[[int], str]


class Times(NamedTuple):
    values: np.ndarray  # float or datetime64[s]
    form: str
    unit: Literal["week", "month", "year"] | None = None  # if the cells label periods, not days
    weeks: Literal["iso", "mmwr"] | None = None
    days: np.ndarray | None = None  # local calendar days, if `values` have times of day

    def take(self, rows: Any) -> "Times":
        days = None if self.days is None else self.days[rows]
        return self._replace(values=self.values[rows], days=days)


def _shape(cell: Any) -> str | None:
    return next((name for name, shape in _SHAPES.items() if shape.fullmatch(text(cell))), None)


def is_date(cell: Any) -> bool:
    return _shape(cell) is not None


def _refuse(place: Place, cells: Sequence[Any], bad: Any, wanted: str) -> InputError:
    k = int(np.argmax(bad))
    return InputError(f"{place(k)}: {text(cells[k])!r:.60} is not {wanted}.")


def week_ends(years: np.ndarray, weeks: np.ndarray, system: str | None, place: Place) -> Times:
    """Each week's last day. Without `system`, a week 53 may tell which is meant."""
    import epiweeks

    def ends(system: str) -> np.ndarray:
        days = []
        for year, week in zip(years.tolist(), weeks.tolist(), strict=True):
            try:
                days.append(
                    epiweeks.Week(
                        int(year), int(week), "iso" if system == "iso" else "cdc"
                    ).enddate()
                )
            except (ValueError, OverflowError):
                days.append(None)
        return np.array(days, "datetime64[s]")

    readings = {name: ends(name) for name in ([system] if system else ["iso", "mmwr"])}
    sound = [name for name, days in readings.items() if not np.isnat(days).any()]
    if not sound:
        name = min(readings, key=lambda name: np.isnat(readings[name]).sum())
        k = int(np.argmax(np.isnat(readings[name])))
        raise InputError(
            f"{place(k)}: {years[k]:g} has no {name.upper()} week {weeks[k]:g}. Check it, and "
            f"{option('weeks', 'iso|mmwr')}."
        )
    if len(sound) > 1:
        raise InputError(
            "The weeks may be ISO weeks, from Monday, or the CDC's MMWR weeks, from Sunday. Give "
            f"{option('weeks', 'iso|mmwr')}."
        )
    used = "iso" if sound[0] == "iso" else "mmwr"
    return Times(readings[used], f"{used.upper()} weeks, dated by their last day", "week", used)


def _dates(years: Any, months: Any, days: Any) -> np.ndarray:
    """NaT where there is no such day."""
    first = ((years - 1970) * 12 + months - 1).astype("datetime64[M]")
    dates = first.astype("datetime64[D]") + (days - 1)
    sound = (months >= 1) & (months <= 12) & (days >= 1) & (dates.astype("datetime64[M]") == first)
    return np.where(sound, dates, np.datetime64("NaT", "D")).astype("datetime64[s]")


def _century(years: np.ndarray) -> np.ndarray:
    """A year of two digits is the latest that is not past next year."""
    latest = datetime.date.today().year + 1
    return np.where(years < 100, latest - (latest - years) % 100, years)


def _ordered(
    a: Any, b: Any, c: Any, dotted: bool, cells: Sequence[Any], order: str | None, place: Place
) -> Times:
    readings = {"day-first": _dates(_century(c), b, a), "month-first": _dates(_century(c), a, b)}
    sound = {
        name: d for name, d in readings.items() if order in (None, name) and not np.isnat(d).any()
    }
    if not sound:
        name = order or min(readings, key=lambda name: np.isnat(readings[name]).sum())
        raise _refuse(
            place, cells, np.isnat(readings[name]), f"a {name} date, as the others are taken to be"
        )
    name, dates = next(iter(sound.items()))
    if order is None and len(sound) > 1 and not dotted and np.any(dates != readings["month-first"]):
        example = text(cells[int(np.argmax(dates != readings["month-first"]))])
        raise InputError(
            f"Nothing settles whether {example!r} has its day or its month first. Give "
            f"{option('dates', 'day-first|month-first')}."
        )
    backwards = _dates(_century(a), b, c)
    if order is None and not np.isnat(backwards).any() and np.ptp(backwards) < np.ptp(dates):
        raise InputError(
            f"{text(cells[0])!r} may have its year first. Give {option('dates', name)}, or a "
            "format such as %y/%m/%d."
        )
    return Times(dates, f"{name} dates")


def _with_clock(times: Times, parts: pd.DataFrame, cells: Sequence[Any], place: Place) -> Times:
    clock, zone = parts["clock"].fillna("0:00"), parts["zone"].fillna("Z")

    def seconds(clock: str) -> float:
        hour, minute, second = [*map(float, re.findall(r"[\d.]+", clock)), 0][:3]
        hour = hour % 12 + 12 * ("p" in clock.lower()) if clock[-1] in "mM" else hour
        return 3600 * hour + 60 * minute + second if hour <= 24 and minute < 60 else np.nan

    def offset(zone: str) -> float:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        return (-1 if zone[0] == "-" else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:]))

    of_day, ahead = (
        column.map({x: f(x) for x in column.unique()}).to_numpy(float)
        for column, f in [(clock, seconds), (zone, offset)]
    )
    if np.isnan(of_day).any():
        raise _refuse(place, cells, np.isnan(of_day), "a time of day")
    stamps = times.values + (of_day - ahead).round().astype("timedelta64[s]")
    return _daily(times, stamps) if of_day.any() else times


def _daily(days: Times, stamps: np.ndarray) -> Times:
    """Daily reports are dated by their day, whatever hour they came out."""
    gaps = np.diff(np.unique(stamps)).astype(float)
    if not len(gaps) or np.median(gaps) >= 20 * 3600:
        return Times(
            days.values,
            days.form + ("; the hours are set aside" if np.any(stamps != days.values) else ""),
        )
    return Times(stamps, days.form + " with times of day", days=days.values)


def _by_format(cells: Sequence[Any], form: str, place: Place) -> Times:
    try:
        parsed = pd.to_datetime(
            [text(cell) for cell in cells], format=form, errors="coerce", utc=True
        )
    except (ValueError, re.error) as error:
        raise InputError(f"Cannot use the date format {form!r}: {error}") from None
    stamps = parsed.tz_localize(None).to_numpy().astype("datetime64[s]")
    if np.isnat(stamps).any():
        raise _refuse(place, cells, np.isnat(stamps), f"a date of the form {form}")
    return _daily(
        Times(stamps.astype("datetime64[D]").astype(stamps.dtype), f"dates as {form}"), stamps
    )


def _numeric(cells: Sequence[Any], options: SeriesOptions, form: str | None, place: Place) -> Times:
    values = np.array([read_number(cell, form or "point") for cell in cells], float)
    if not np.isfinite(values).all():
        raise _refuse(place, cells, ~np.isfinite(values), "a number, as the other times are")
    if np.all(values == values.round()) and values.max() < 1e8:
        whole = values.astype(np.int64)
        if (
            whole.min() > 15000000
            and not np.isnat(days := _dates(whole // 10000, whole // 100 % 100, whole % 100)).any()
        ):
            return Times(days, "dates as YYYYMMDD")
        if np.all((whole > 180000) & (whole < 220000) & (whole % 100 <= 53) & (whole % 100 > 0)):
            return _year_and_number(whole // 100, whole % 100, cells, options, place)
    return Times(values, "numbers")


def _year_and_number(
    years: Any, numbers: Any, cells: Sequence[Any], options: SeriesOptions, place: Place
) -> Times:
    if options.weeks or numbers.max() > 12:
        return week_ends(years, numbers, options.weeks, place)
    if len(set(years)) == 1:
        form = re.sub(r"\d{4}(\D?)\d+", r"%Y\1%m", text(cells[0]))
        raise InputError(
            f"{text(cells[0])!r} may be a week or a month. Give {option('weeks', 'iso|mmwr')}, or "
            f"{option('dates', form)}."
        )
    if numbers.min() < 1:
        raise _refuse(place, cells, numbers < 1, "a month")
    return Times(
        _dates(years, numbers, np.ones_like(years)), "months, dated by their first day", "month"
    )


def read_times(
    cells: Sequence[Any], options: SeriesOptions, decimal: Callable[[], str | None], place: Place
) -> Times:
    """`cells` are the different cells of a column, all of which must have the same form."""
    order = options.dates
    if order is not None and "%" in order:
        return _by_format(cells, order, place)
    if order not in (None, "day-first", "month-first"):
        raise InputError(
            f"dates must be day-first, month-first or a format such as %d/%m/%Y, not {order!r}."
        )
    if is_number(cells[0]) and not is_date(cells[0]):
        return _numeric(cells, options, decimal(), place)
    shape = _shape(cells[0])
    if shape is None:
        raise _refuse(
            place,
            cells,
            [True],
            "a number, a date or a week. If it is a date, give its format with "
            f"{option('dates', '%d/%m/%Y')}",
        )
    matches = [_SHAPES[shape].fullmatch(text(cell)) for cell in cells]
    if not all(matches):
        raise _refuse(
            place,
            cells,
            [not match for match in matches],
            f"written as {text(cells[0])!r} is. Write all times one way",
        )
    pattern = _SHAPES[shape]
    parts = pd.DataFrame(
        [match.groups() for match in matches if match],
        columns=list(pattern.groupindex),
        dtype=object,
    )
    if "month name" in shape:
        parts["b"] = [_MONTHS[name[:3].lower()] for name in parts["b"]]
    a, b, c = (
        parts[key].to_numpy().astype(np.int64) if key in parts else np.empty(0) for key in "abc"
    )
    if shape == "week":
        return week_ends(a, b, options.weeks or "iso", place)
    if shape == "year and number":
        return _year_and_number(a, b, cells, options, place)
    if shape == "year-last":
        times = _ordered(a, b, c, set(parts["mark"]) == {"."}, cells, order, place)
    else:
        times = (
            Times(_dates(a, b, c), "ISO dates")
            if shape == "year-first"
            else Times(_dates(_century(c), b, a), "dates with month names")
        )
    if np.isnat(times.values).any():
        raise _refuse(place, cells, np.isnat(times.values), "a day of the calendar")
    return _with_clock(times, parts, cells, place)
