"""One series of data, laid on a model's clock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.core._calendar import Calendar, spell_time
from epijax.core._errors import InputError, error_context, listing, warn
from epijax.core._tracing import concrete_or_none, has_tracer
from epijax.inference.observations._observation_map import ObservationMap, make_observation_map
from epijax.models._structure import Structure
from epijax.models.observations._distributions import NAMED
from epijax.models.observations._observe import Observe
from epijax.runtime.checkpoint._schema import stored_as

MAX_ROWS = 1_000_000
_MERGED = 1e-10  # of the last time: times that are closer differ by rounding alone
_SLIGHT = 0.02  # of an interval, which times such as 0.019 may lack through rounding
MONTHS_DIFFER = 0.12  # in length, by that share


class Column(NamedTuple):
    """What was read for one observation, in model time. Cells are as in a `Series`.

    A count covers the time from its entry of `starts`, or from time 0 if that is NaN, to its row's
    entry of `times`.
    """

    times: np.ndarray
    lower: Any
    upper: Any
    groups: tuple[str, ...] | None
    first_is_total: bool
    starts: np.ndarray  # by time and group
    level_times: np.ndarray | None = None  # where they are not `times`
    faults: tuple[str, str] = ("", "")  # why it cannot be observed as a level, and as a total
    doubt: str = ""  # about its intervals, which matters for a total


@stored_as("observation", "lower upper closes observation_map")
class AlignedObservation(eqx.Module):
    """One observation's data at every time of a record, NaN where it has none."""

    lower: Float[Array, "times width"]
    upper: Float[Array, "times width"]
    # Whether a reporting interval ends there: by group, if the groups have different gaps.
    closes: Bool[Array, "times *width"]
    observation_map: ObservationMap = eqx.field(static=True)
    censored: bool = eqx.field(static=True)
    spans: bool = eqx.field(static=True)  # whether an interval holds other times of the record


class AlignedSeries(NamedTuple):
    """`times` start at 0. Any rows after `last` hold no data, and are there to keep the shapes."""

    times: np.ndarray
    cells: tuple[AlignedObservation, ...]
    columns: tuple[Column, ...]
    last: int | None = None


def rows_at(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where `wanted` lie in a record's `times`, which keep the first of any that were merged."""
    return np.searchsorted(times, wanted, "right") - 1


def _check_cells(observe: Observe, column: Column, calendar: Calendar) -> None:
    if has_tracer(column):
        return
    lower, upper, law = column.lower, column.upper, NAMED.get(observe.distribution)
    exact = lower == upper
    rules = {"is infinite": exact & np.isinf(lower)}
    if law is None:
        rules["is censored, which needs one of the named distributions"] = lower < upper
    else:
        rules |= law.refusals(lower, upper, observe.parameters)
    for rule, broken in rules.items():
        if broken.any():
            row, group = np.argwhere(broken)[0]
            when = spell_time(calendar, float(column.times[row]))
            raise InputError(f"The value at {when}, {upper[row, group]:g}, {rule}.")


def since_the_last(times: np.ndarray, width: int, first_is_total: bool = False) -> np.ndarray:
    """The starts of counts that each follow the one before. The first is as long as the second."""
    first = np.nan if first_is_total or len(times) == 1 else 2 * times[0] - times[1]
    first = max(first, 0) if first >= -MONTHS_DIFFER * times[0] else first
    return np.repeat(np.r_[first, times[:-1]][:, None], width, 1)


def _as_totals(column: Column, calendar: Calendar) -> Column:
    """With no interval that starts before the model does."""
    times, starts = column.times, np.nan_to_num(column.starts)
    if times[0] <= 0:
        raise InputError(
            f"The first row is a total up to {spell_time(calendar, times[0])}, when the model starts. "
            "Start the model a reporting interval earlier, or leave that row out with `from`."
        )
    early = starts < -_SLIGHT * (times[:, None] - starts)
    if not has_tracer(column) and (early := early & ~np.isnan(column.lower)).any():
        warn(
            f"The total up to {spell_time(calendar, times[early.any(1)][0])} covers a shorter "
            "interval than it should, since the model starts within it. Start the model at "
            f"{spell_time(calendar, starts[early].min())} or earlier."
        )
    return column._replace(starts=np.where(starts > 1e-6 * times[0], starts, 0))


def _closes(times: np.ndarray, column: Column, width: int) -> np.ndarray:
    """Where in a record's `times` a column's totals begin again."""
    ends, starts = rows_at(times, column.times), rows_at(times, column.starts + _MERGED * times[-1])
    closes = np.zeros((len(times), width), bool)
    inside = np.zeros(closes.shape, int)
    groups = np.broadcast_to(np.arange(width), starts.shape)
    closes[0], closes[ends], closes[starts, groups] = True, True, True
    known = np.ones(starts.shape, bool) if has_tracer(column) else ~np.isnan(column.lower)
    np.add.at(inside, (starts[known] + 1, groups[known]), 1)
    np.add.at(inside, (np.broadcast_to(ends[:, None], starts.shape)[known], groups[known]), -1)
    closes &= inside.cumsum(0) <= 0
    return closes[:, 0] if np.all(closes == closes[:, :1]) else closes


def _in_order(column: Column, labels: tuple[str, ...] | None) -> Column:
    """With its groups in the model's order."""
    if not labels or not column.groups or len(labels) != len(column.groups):
        return column
    if set(labels) != set(column.groups):
        warn(
            f"The data's groups ({listing(column.groups)}) are matched by position to the model's "
            f"({listing(labels)}). To match them by name, give both the same labels."
        )
        return column
    order = [column.groups.index(label) for label in labels]
    lower, upper, starts = (x[:, order] for x in (column.lower, column.upper, column.starts))
    return column._replace(lower=lower, upper=upper, starts=starts, groups=labels)


def _checked(observe: Observe, column: Column, total: bool, calendar: Calendar) -> Column:
    if column.faults[total]:
        raise InputError(column.faults[total])
    if not total and column.level_times is not None:
        column = column._replace(times=column.level_times)
    if column.times[0] < 0:
        raise InputError(
            f"The data begin at {spell_time(calendar, column.times[0])}, before the model "
            "starts. Start it earlier, or leave those rows out with `from`."
        )
    _check_cells(observe, column, calendar)
    if total and column.doubt:
        warn(f"In the data for {observe.label}, {column.doubt}. Giving it as `end` confirms that.")
    return _as_totals(column, calendar) if total else column


def _laid(
    observe: Observe, column: Column, observation_map: ObservationMap, times: np.ndarray, dtype: Any
) -> AlignedObservation:
    ends = np.r_[0, column.times]
    rows = rows_at(times, ends)
    merged = np.diff(rows) == 0
    merged[0] &= bool(observation_map.flows)  # a level may be seen at the start
    if merged.any():
        first, second = ends[np.argmax(merged) :][:2].tolist()
        raise InputError(
            f"The times {first} and {second} differ only by rounding. Combine their rows, or leave "
            "one out."
        )
    closes, source = np.zeros(len(times), bool), np.full(len(times), -1)
    closes[rows], source[rows[1:]] = True, np.arange(len(column.times))
    closes = _closes(times, column, observation_map.width) if observation_map.flows else closes
    if closes.ndim > 1 and callable(observe.of):
        raise InputError(
            "Its groups' totals cover different gaps, which a function `of` cannot follow. Name the "
            "flow, or observe each group by itself."
        )
    numpy: Any = jnp if has_tracer(column) else np
    lower, upper = (
        jnp.asarray(numpy.where(source[:, None] < 0, np.nan, bound[source]), dtype)
        for bound in (column.lower, column.upper)
    )
    censored = not has_tracer(column) and bool(np.any(column.lower < column.upper))
    spans = bool(observation_map.flows) and not closes.all()
    return AlignedObservation(lower, upper, jnp.asarray(closes), observation_map, censored, spans)


def align(
    columns: Sequence[Column],
    observe: tuple[Observe, ...],
    structure: Structure,
    calendar: Calendar,
    labels: tuple[str, ...] | None,
    dtype: np.dtype,
) -> AlignedSeries:
    maps, ordered = [], []
    for entry, column in zip(observe, columns, strict=True):
        with error_context(f"Observing {entry.label}"):
            maps.append(make_observation_map(entry, structure, column.lower.shape[1]))
            column = _checked(entry, column, bool(maps[-1].flows), calendar)
            ordered.append(_in_order(column, labels) if isinstance(entry.column, str) else column)
    starts = [np.unique(column.starts) for column, g in zip(ordered, maps, strict=True) if g.flows]
    ends = np.unique(np.concatenate([[0], *(column.times for column in ordered)]))
    # A start is nearly always an earlier end, which is then kept to its last digit.
    starts = np.concatenate([[0], *starts])
    apart = starts - ends[rows_at(ends, starts + _MERGED * ends[-1])] > _MERGED * ends[-1]
    times = np.union1d(ends, starts[apart])
    times = times[np.r_[True, np.diff(times) > _MERGED * times[-1]]]
    if not 1 < len(times) <= MAX_ROWS + 2:
        raise InputError(f"The data must have 1 to {MAX_ROWS:,} times after time 0.")

    cells = []
    for entry, column, observation_map in zip(observe, ordered, maps, strict=True):
        with error_context(f"Observing {entry.label}"):
            cells.append(_laid(entry, column, observation_map, times, dtype))
    values = [concrete_or_none(entry.lower) for entry in cells]
    if all(x is not None and np.isnan(x).all() for x in values):
        raise InputError("Every value is missing. See how the table is read with `epijax data`.")
    return AlignedSeries(times, tuple(cells), tuple(ordered))


def cut_at(series: AlignedSeries, last: int) -> AlignedSeries:
    """Without the data after row `last`, in the same shapes, so that nothing is compiled anew."""
    later, cells, columns = (np.arange(len(series.times)) > last)[:, None], [], []
    for entry, column in zip(series.cells, series.columns, strict=True):
        bounds = (
            jnp.asarray(np.where(later, np.nan, x).astype(x.dtype))
            for x in (entry.lower, entry.upper)
        )
        cells.append(eqx.tree_at(lambda x: (x.lower, x.upper), entry, tuple(bounds)))
        past = rows_at(series.times, column.times) <= last
        columns.append(
            column._replace(
                **{n: getattr(column, n)[past] for n in ("times", "lower", "upper", "starts")}
            )
        )
    return AlignedSeries(series.times, tuple(cells), tuple(columns), last)
