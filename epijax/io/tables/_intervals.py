"""Reporting intervals: those that were omitted, and the increments of cumulative counts."""

from typing import NamedTuple

import numpy as np

from epijax.io.tables._numbers import Bounds

# A table that would be mostly gaps is taken to be uneven instead.
_MOST_FILLED = 10


class Timeline(NamedTuple):
    times: np.ndarray
    present: np.ndarray  # where each of the times given now stands
    step: str


def _usual(gaps: np.ndarray) -> tuple[float, float]:
    """The commonest gap, the shortest if there is a tie, and its share of all."""
    _, first, counts = np.unique(
        np.round(np.log(gaps) * 1e4), return_index=True, return_counts=True
    )
    return float(gaps[first[counts.argmax()]]), counts.max() / len(gaps)


def _filled(positions: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The positions with the omitted ones put in, where the given ones stand, and the usual gap."""
    gaps, unchanged = np.diff(positions), (positions, np.arange(len(positions)), None)
    if not len(gaps):
        return unchanged
    usual, share = _usual(gaps)
    for unit in (usual, gaps.min()):
        spans = np.maximum(np.round(gaps / unit), 1)
        if np.all(np.abs(gaps / unit - spans) <= slack):
            break
    else:
        unit, spans = usual, np.maximum(np.round(gaps / usual), 1)
    regular = np.all(np.abs(gaps / unit - spans) <= slack)
    # One report a day early does not make a weekly series a daily one.
    if unit < usual and share >= 0.6:
        unit, spans, regular = usual, np.maximum(np.round(gaps / usual), 1), False
    if not (regular or share >= 0.6) or spans.sum() > _MOST_FILLED * len(gaps) + 100:
        return unchanged
    present = np.r_[0, spans.cumsum()].astype(int)
    return np.interp(np.arange(present[-1] + 1), present, positions), present, unit


def with_gaps(times: np.ndarray) -> Timeline:
    """The sorted, distinct `times`, with a time put in for each interval that was omitted."""
    if times.dtype.kind == "f":
        filled, present, unit = _filled(times, 0.06)  # times such as 2020.019 are rounded
        return Timeline(filled, present, "uneven" if unit is None else f"{unit:.6g}")
    for shift in np.array(
        [0, 1], "timedelta64[D]"
    ):  # months, dated by a fixed day or by their last
        months = (times + shift).astype("datetime64[M]")
        into = times + shift - months.astype(times.dtype)
        if len(times) > 2 and np.all(into == into[0]):
            filled, present, unit = _filled(months.astype(float), 0)
            filled = filled.round().astype(months.dtype).astype(times.dtype) + into[0] - shift
            return Timeline(filled, present, "uneven" if unit is None else f"{unit:g} month(s)")
    seconds = times.astype("datetime64[s]").astype(float)
    size, name = (86400, "day(s)") if np.all(seconds % 86400 == 0) else (1, "seconds")
    filled, present, unit = _filled(seconds / size, 0)
    filled = (filled.round() * size).astype("datetime64[s]")
    return Timeline(filled, present, "uneven" if unit is None else f"{unit:g} {name}")


class Fall(NamedTuple):
    row: int
    group: int
    size: float


def increments(totals: Bounds, rule: str) -> tuple[Bounds, list[Fall]]:
    """Cumulative counts (times, groups) as increments, the first from 0, and where they fell.

    The increment after a missing total is missing too: it would span two intervals.
    """
    lower, upper = (np.array(bound) for bound in totals)
    falls = []
    for group in range(lower.shape[1]):
        rows = np.flatnonzero(~np.isnan(lower[:, group]))
        drops = lower[rows[:-1], group] - upper[rows[1:], group]
        falls += [Fall(int(rows[k + 1]), group, float(drops[k])) for k in np.flatnonzero(drops > 0)]
    if rule == "earlier":
        ceiling = np.fmin.accumulate(upper[::-1], axis=0)[::-1]
        lower, upper = np.minimum(lower, ceiling), np.minimum(upper, ceiling)
    start = np.zeros((1, lower.shape[1]))
    with np.errstate(invalid="ignore"):
        lower, upper = lower - np.r_[start, upper[:-1]], upper - np.r_[start, lower[:-1]]
    lower = np.where((lower < 0) & (upper >= 0), 0, lower)
    if rule in ("zero", "missing"):
        fell, instead = upper < 0, 0 if rule == "zero" else np.nan
        lower, upper = np.where(fell, instead, lower), np.where(fell, instead, upper)
    return Bounds(lower, upper), falls
