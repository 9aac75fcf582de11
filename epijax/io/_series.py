"""`read_series` and its result."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from epijax._results import draw
from epijax.io._sections import validate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Cells = Float[np.ndarray, "times groups"]


def spell_times(times: np.ndarray) -> list[Any]:
    """Numbers as they are, and dates in ISO form, with the time of day only if one has any."""
    if times.dtype.kind == "f":
        return [int(time) if time.is_integer() else time for time in times.tolist()]
    days = times.astype("datetime64[D]")
    return np.datetime_as_string(days if np.all(days == times) else times).tolist()


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Observations in order of time, with the axes (times, groups).

    `times` are numbers or `datetime64`. Each cell lies between `lower` and `upper`, both included:
    they are equal where it is known, and NaN where it is missing. `omitted` marks the times that
    the table skipped. `corrections` lists (time, group, fall) where a cumulative count fell, and
    `reading` tells how the table was read.
    """

    name: str
    times: np.ndarray
    lower: Cells
    upper: Cells
    groups: tuple[str, ...] | None
    omitted: Bool[np.ndarray, " times"]
    corrections: tuple[tuple[Any, str | None, float], ...]
    reading: dict[str, str]
    _first_is_total: bool = False  # of all that came before, in a cumulative series

    @property
    def values(self) -> Cells:
        """NaN where missing or censored."""
        return np.where(self.lower == self.upper, self.lower, np.nan)

    @property
    def missing(self) -> Bool[np.ndarray, "times groups"]:
        return np.isnan(self.lower) | np.isnan(self.upper)

    @property
    def censored(self) -> Bool[np.ndarray, "times groups"]:
        return self.lower < self.upper

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each time and group."""
        import pandas as pd

        columns: dict[str, Any] = {"time": np.repeat(self.times, self.lower.shape[1])}
        if self.groups is not None:
            columns["group"] = list(self.groups) * len(self.times)
        cells = {"value": self.values, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(columns | {name: x.ravel() for name, x in cells.items()})

    def plot(self) -> "Figure":
        return draw("series", self)

    def __repr__(self) -> str:
        first, last = spell_times(self.times[[0, -1]])
        groups = f" in {len(self.groups)} groups" if self.groups else ""
        return (
            f"Series({self.name!r}: {len(self.times):,} times{groups}, {first} to {last}; "
            f"sum {np.nansum(self.values):,.10g}, {self.missing.sum()} missing, "
            f"{self.censored.sum()} censored)"
        )


def read_series(
    source: Any,
    column: str | Sequence[str] | None = None,
    *,
    time: str | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | None = None,
    group: str | None = None,
    cumulative: bool = False,
    corrections: str = "keep",
    start: Any = None,
    end: Any = None,
    weeks: str | None = None,
    dates: str | None = None,
    missing: Sequence[Any] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Series:
    """Read a series from a CSV, TSV, text or xlsx file, a DataFrame, or (times, values).

    What the table itself does not settle is an error that names the option to give.

    Args:
        column: the column of values, or several to be read as groups.
        time: the column of times, or "YEAR,WEEK".
        where, exclude: keep, or drop, the rows in which each named column has this value, or one of these.
        group: spread the rows over groups by this column.
        cumulative: turn running totals into increments.
        corrections: where a total falls, "keep" the negative increment, take it off "earlier" ones,
            or make it "zero" or "missing".
        start, end: the first and last times to keep.
        weeks: "iso" or "mmwr".
        dates: "day-first", "month-first", or a format such as "%d/%m/%Y".
        missing: further cells that mean no data.
        decimal: "point" or "comma".
    """
    # pandas comes with these, and `import epijax` should not wait for it.
    from epijax.io.tables._options import SeriesOptions
    from epijax.io.tables._read import read

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, tuple | list | np.ndarray):
            return [plain(item) for item in value]
        return (
            str(value)
            if isinstance(value, np.datetime64)
            else value.item()
            if isinstance(value, np.generic)
            else value
        )

    given = {
        "time": time, "where": where, "exclude": exclude, "group": group, "cumulative": cumulative,
        "corrections": corrections, "from": start, "to": end, "weeks": weeks, "dates": dates,
        "missing": [missing] if isinstance(missing, str | int | float) else missing,
        "sheet": sheet, "encoding": encoding, "separator": separator, "decimal": decimal,
    }  # fmt: skip
    options = validate(
        SeriesOptions, {name: plain(x) for name, x in given.items() if x is not None}
    )
    columns = (
        [] if column is None else [column] if isinstance(column, str) else list(map(str, column))
    )
    return read(source, columns, options)
