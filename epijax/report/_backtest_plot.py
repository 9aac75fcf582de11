"""The figure of a backtest."""

from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from epijax.core._estimates import Z95
from epijax.inference._backtest import Backtest
from epijax.inference._problem import Problem
from epijax.report._data_panels import views
from epijax.report._style import COLOURS, GREY, panels, text, titled

_WIDE = 30  # a ratio of medians from which the axis is logarithmic


def plot(found: Backtest, problem: Problem) -> Figure:
    (shown, cut), table = views(problem, 0), cast(Any, found.to_pandas())
    figure, (*axes, last) = panels(len(shown) + 1, (4.6, 3.0) if shown[1:] else (5.6, 3.6))
    origins = table["origin"].unique()
    # Only so many that they do not overlap.
    reach = (table["time"] - table["origin"]).max()
    origins = origins[:: max(int(np.sum(origins < origins[0] + reach * (1 - 1e-6))), 1)]
    for panel, view in zip(axes, shown, strict=True):
        own = table[(table["series"] == view.name) & table["origin"].isin(origins)]
        own = own[own["group"] == own["group"].unique()[view.group]]
        for _, rows in own.groupby("origin"):
            bands = rows.pivot(index="time", columns="quantile", values="value")
            clock = view.clock(bands.index.to_numpy())
            for low, high, alpha in [(0.05, 0.95, 0.18), (0.25, 0.75, 0.3)]:
                panel.fill_between(
                    clock, bands[low], bands[high], color=COLOURS[1], alpha=alpha, linewidth=0
                )
            panel.plot(clock, bands[0.5], color=COLOURS[1], marker="." if len(bands) == 1 else None)
        view.show_data(panel, since=origins[0] - (table["time"].max() - origins[0]) / 8)
        medians = own[own["quantile"] == 0.5]["value"]
        if 0 < _WIDE * medians.min() < medians.max():
            panel.set_yscale("log")
    pooled = (
        found.scores.groupby("series", sort=False)["group"].transform("first")
        == found.scores["group"]
    )
    for (name, rows), colour in zip(
        found.scores[pooled].groupby("series", sort=False), COLOURS, strict=False
    ):
        last.errorbar(
            rows["horizon"],
            rows["relative"],
            Z95 * rows["relative_stderr"],
            color=colour,
            marker="o",
            label=text(name),
        )
    last.axhline(1, color=GREY, linestyle=":", label="baseline")
    last.set(xlabel="Reporting intervals ahead", ylabel="Score ÷ the baseline's", ylim=(0, None))
    last.xaxis.set_major_locator(MaxNLocator(integer=True))
    last.legend(frameon=False, fontsize="small")
    return titled(
        figure, f"Some of the forecasts, with 50% and 90% bands, and the scores of all{cut}"
    )
