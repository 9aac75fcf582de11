"""The report's figures, as images that travel inside the page."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.ergodic._result import Stationary
from epijax.report._simulation_plot import MOST_GROUPS, fans, label_panel
from epijax.report._stationary_plot import MOST_PANELS, by_phase, marginal, varying


class Picture(NamedTuple):
    source: str
    alt: str


def embed(figure: Figure, alt: str) -> Picture:
    file = io.BytesIO()
    # With no date and no random ids, the same seed gives the same page.
    with plt.rc_context({"svg.hashsalt": "epijax"}):
        figure.savefig(file, format="svg", metadata={"Date": None})
    plt.close(figure)
    return Picture("data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode(), alt)


def _panel() -> tuple[Figure, Axes]:
    """One panel to an image, so that the page can stack them on a narrow screen."""
    figure, panel = plt.subplots(figsize=(4.4, 2.8), layout="constrained")
    panel.spines[["top", "right"]].set_visible(False)
    return figure, panel


def _slope(panel: Axes, times: np.ndarray, values: np.ndarray, rate: float) -> None:
    """A logarithmic axis, and a line at the growth rate through the median's last value above 0."""
    median = np.median(values.sum(-1), 0)
    last = np.flatnonzero(median > 0)[-1]
    panel.set_yscale("log", nonpositive="mask")
    limits, shown = panel.get_ylim(), times[: last + 1]
    line = np.exp(np.minimum(np.log(median[last]) + rate * (shown - shown[-1]), np.log(limits[1])))
    line[line >= limits[1] * (1 - 1e-9)] = np.nan
    panel.plot(
        shown, line, color="black", linestyle="--", linewidth=1, label=f"growth rate {rate:.3g}"
    )
    panel.set_ylim(limits)


def paths_picture(
    name: str,
    times: np.ndarray,
    values: np.ndarray,
    groups: Sequence[str] | None,
    unit: str | None,
    rate: float | None = None,
) -> Picture:
    """`values` has the axes (paths, times, groups). Infection that dies out comes with its `rate`."""
    if values.shape[-1] > MOST_GROUPS:
        name, values = f"{name}, all groups", values.sum(-1, keepdims=True)
    figure, panel = _panel()
    fans(panel, times, values, groups)
    medians, scale = np.median(values.sum(-1), 0), ""
    if rate is not None and np.sum(medians > 0) > 1:
        _slope(panel, times, values, rate)
        scale = ", on a logarithmic scale with the growth rate's slope"
    label_panel(panel, name, unit)
    change = f"Its median total goes from {medians[0]:.3g} to {medians[-1]:.3g}."
    return embed(figure, f"{name} over time{scale}. {change}")


def stationary_pictures(law: Stationary, unit: str | None) -> list[Picture]:
    """Each compartment's density or, in a periodic model, its law by phase."""
    pictures = []
    for name in varying(law)[:MOST_PANELS]:
        figure, panel = _panel()
        if len(law.phases):
            by_phase(panel, law, name, unit)
        else:
            marginal(panel, law, name)
        low, median, high = law.quantile(f"sum({name})", [0.05, 0.5, 0.95]).value[:, 0]
        alt = (
            f"The stationary law of {name}: median {median:.3g}, 90% from {low:.3g} to {high:.3g}."
        )
        pictures.append(embed(figure, alt))
    return pictures
