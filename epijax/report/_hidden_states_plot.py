"""The figure of the hidden state."""

import numpy as np
from matplotlib.figure import Figure

from epijax.inference._hidden_states import REPRODUCTION, HiddenStates
from epijax.inference._problem import Problem
from epijax.report._data_panels import MOST_PANELS, label_clock
from epijax.report._simulation_plot import fan
from epijax.report._style import COLOURS, GREY, panels, text, titled

_WIDE = 100  # a ratio of medians from which the axis is logarithmic


def plot(found: HiddenStates, problem: Problem) -> Figure:
    names, dates = found.names[-MOST_PANELS:], problem.calendar.dates(found.times)
    (figure, axes), clock = panels(len(names)), found.times if dates is None else dates
    for panel, name in zip(axes, names, strict=True):
        counted, groups = name in problem.structure.sizes, found[name].shape[-1]
        filtered, smoothed = (
            x[name].sum(-1) / (1 if counted else groups) for x in (found.filtered, found.smoothed)
        )
        fan(panel, clock, smoothed, COLOURS[0], "smoothed")
        low, median, high = np.quantile(filtered, [0.05, 0.5, 0.95], axis=0)
        panel.plot(clock, median, color=COLOURS[1], linewidth=0.9, label="filtered")
        panel.plot(clock, np.c_[low, high], color=COLOURS[1], linewidth=0.6, linestyle=":")
        if name == REPRODUCTION:
            panel.axhline(1, color=GREY, linewidth=0.8)
        if counted and 0 < _WIDE * median.min() < median.max():
            panel.set_yscale("log")
        panel.set_ylabel(
            text(name + (", all groups" if counted else ", mean of groups") * (groups > 1))
        )
        label_clock(panel, problem, dates is not None)
    axes[0].legend(frameon=False, fontsize="small")
    return titled(
        figure, "The hidden state: medians, with smoothed 50% and 90% bands and the filtered 90%"
    )
