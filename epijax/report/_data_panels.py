"""Panels that show a problem's data, one to each column and group."""

from typing import NamedTuple

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes

from epijax.inference._problem import Problem
from epijax.report._style import mark_censored, text, time_label

MOST_PANELS = 18


class View(NamedTuple):
    """One group of one observation."""

    problem: Problem
    series: int
    which: int
    group: int

    @property
    def name(self) -> str:
        return self.problem.cases[0].observe[self.which].label

    def clock(self, times: np.ndarray) -> np.ndarray:
        dates = self.problem.calendar.dates(times)
        return times if dates is None else dates

    def show_data(self, panel: Axes, since: float = 0) -> None:
        column = self.problem.records[self.series].columns[self.which]
        rows, width = column.times >= since, column.lower.shape[1]
        times = self.clock(column.times[rows])
        lower, upper = (np.asarray(x)[rows, self.group] for x in (column.lower, column.upper))
        size = 5 if len(times) < 150 else 2
        known = np.where(lower == upper, lower, np.nan)
        panel.plot(times, known, ".k", markersize=size, label="data")
        mark_censored(panel, times, lower, upper)
        label = self.problem.labels(self.name, width, self.series)[self.group]
        named = label if label in self.name.split(", ") else f"{self.name}, {label}"
        panel.set_ylabel(text(named if width > 1 else self.name))
        label_clock(panel, self.problem, times.dtype.kind == "M")


def label_clock(panel: Axes, problem: Problem, dated: bool) -> None:
    panel.set_xlabel("Date" if dated else time_label(problem.calendar.unit))
    if dated:
        ticks = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(ticks)
        panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(ticks))


def views(problem: Problem, series: int) -> tuple[list[View], str]:
    """As many as a figure can hold, and words for its title if that is not all."""
    every = [
        View(problem, series, index, group)
        for index, cells in enumerate(problem.records[series].cells)
        for group in range(cells.observation_map.width)
    ]
    cut = f" (the first {MOST_PANELS} of {len(every)} groups)" * (len(every) > MOST_PANELS)
    return every[:MOST_PANELS], cut
