"""The figure of a sweep."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.core._errors import InputError
from epijax.core._estimates import Z95
from epijax.report._style import COLOURS, knob_label, panels, text, titled
from epijax.solve._sweep import Sweep

_MOST_LINES = 5
_TIMES = ("extinction_time", "peak_time", "high_to_low", "low_to_high")


def check_plottable(knobs: int) -> None:
    if not 1 <= knobs <= 2:
        raise InputError("A figure shows one or two knobs. Fix the others, or use the table.")


def _lines(panel: Axes, axes: list[np.ndarray], value: np.ndarray, error: np.ndarray) -> None:
    value, error = value.reshape(len(value), -1), Z95 * error.reshape(len(value), -1)
    for column, colour in zip(range(value.shape[1]), COLOURS, strict=False):
        y, band = value[:, column], error[:, column]
        label = f"{axes[1][column]:.4g}" if len(axes) > 1 else None
        panel.fill_between(axes[0], y - band, y + band, color=colour, alpha=0.25, linewidth=0)
        panel.plot(axes[0], y, color=colour, marker=".", label=label)


def _stationary(
    sweep: Sweep, orders: list[np.ndarray], axes: list[np.ndarray], labels: list[str]
) -> Figure:
    def columns(values: np.ndarray) -> np.ndarray:
        return np.asarray(values)[np.ix_(*orders)].reshape(len(axes[0]), -1).T

    figure, (panel,) = panels(1, (6.4, 4.0))
    parts = (*sweep["mean"], sweep["low"].value, sweep["high"].value, sweep.settled)
    rows = zip(*map(columns, parts), COLOURS, strict=False)  # pyright: ignore[reportArgumentType]
    for k, (mean, error, low, high, settled, colour) in enumerate(rows):
        label = f"{labels[1]} = {axes[1][k]:.4g}" if len(axes) > 1 else None
        panel.fill_between(axes[0], low, high, color=colour, alpha=0.2, linewidth=0)
        panel.errorbar(axes[0], mean, Z95 * error, color=colour, marker=".", label=label)
        if not settled.all():
            panel.plot(axes[0][~settled], mean[~settled], "kx", label="not settled", zorder=3)
    panel.set(xlabel=labels[0], ylabel="Stationary level")
    handles = dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    if handles:
        panel.legend(handles.values(), handles, frameon=False, fontsize="small")
    return titled(figure, "The stationary mean, and the band that holds 90% of the time")


def plot(sweep: Sweep, time_unit: str | None) -> Figure:
    check_plottable(len(sweep.knobs))
    orders = [np.argsort(values) for values in sweep.knobs.values()]
    axes = [np.sort(values) for values in sweep.knobs.values()]
    labels = list(map(knob_label, sweep.knobs))
    as_map = len(axes) == 2 and len(axes[1]) > _MOST_LINES
    if sweep.settled is not None and not as_map:
        return _stationary(sweep, orders, axes, labels)
    figure, frames = panels(len(sweep.names))
    for panel, name in zip(frames, sweep.names, strict=True):
        value, error = (np.asarray(x)[np.ix_(*orders)] for x in sweep[name])
        unit = text(f" ({time_unit})") if time_unit and name in _TIMES else ""
        title = name.replace("_", " ").capitalize() + unit
        panel.set(xlabel=labels[0], ylabel=labels[1] if as_map else title)
        if np.isnan(value).all():
            note = f"{title}:\nnever observed"
            panel.text(0.5, 0.5, note, ha="center", va="center", transform=panel.transAxes)
        elif as_map:
            mesh = panel.pcolormesh(*axes, value.T, shading="nearest", cmap="cividis")
            figure.colorbar(mesh, label=title)
            largest = np.nanmax(np.append(error, 0))
            panel.set_title(f"Standard error up to {largest:.2g}", fontsize="small")
        else:
            _lines(panel, axes, value, error)
    drawn = [panel for panel in frames if panel.lines]
    if len(axes) == 2 and drawn:
        lines, below = list(drawn[0].lines), "outside lower center"
        figure.legend(handles=lines, title=labels[1], loc=below, ncols=_MOST_LINES, frameon=False)
    bands = "" if as_map else ", with 95% bands"
    return titled(figure, f"Means of {sweep.paths:,} paths at each point{bands}")
