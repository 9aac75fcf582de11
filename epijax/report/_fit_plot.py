"""The diagnostic figure of a fit or a posterior."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.core._estimates import estimate
from epijax.inference.likelihoods._kinds import GUIDED
from epijax.inference.mle._profile_likelihood import CUTOFF
from epijax.inference.mle._record import FittedProblem
from epijax.report._data_panels import MOST_PANELS, views
from epijax.report._simulation_plot import fan
from epijax.report._style import COLOURS, GREY, panels, text, titled


def _trace(fit: FittedProblem, heights: Axes, knobs: Axes) -> None:
    found, names = fit.record, fit.space.names
    gap = found.trace[:, 0] - found.log_likelihood[0] - found.log_prior
    heights.plot(gap, color=COLOURS[0], linewidth=1)
    heights.set_yscale("symlog", linthresh=1)
    heights.set(xlabel="Iteration", ylabel="Log-likelihood − its maximum")
    final, styles = fit.space.entries(found.point), itertools.product(["-", "--", ":"], COLOURS)
    for entry, (dashes, colour) in zip(fit.space.free, itertools.cycle(styles)):
        ratio = found.trace[:, 1 + entry] / (final[entry] or 1)
        knobs.plot(ratio, color=colour, linestyle=dashes, linewidth=1, label=text(names[entry]))
    knobs.set(xlabel="Iteration", ylabel="Knob ÷ its estimate")
    if np.all(fit.space.limits.low >= 0):
        knobs.set_yscale("log")
    if len(fit.space.free) <= 10:
        knobs.legend(frameon=False, fontsize="x-small")


def _profile(panel: Axes, name: str, rows: np.ndarray) -> None:
    values, drops, errors = rows[np.isfinite(rows[:, 1])].T
    panel.errorbar(values, -drops, 2 * errors, color=COLOURS[0], marker=".", linewidth=1)
    panel.axhline(-CUTOFF, color=GREY, linestyle=":", label="95% cutoff")
    panel.set(xlabel=text(name), ylabel="Profile log-likelihood", ylim=(-3 * CUTOFF, 1))
    panel.legend(frameon=False, fontsize="small")


def _marginals(fit: FittedProblem, axes: list[Axes]) -> None:
    assert fit.draws is not None
    entries = fit.draws.entries(fit.space)
    for panel, entry in zip(axes, fit.space.free, strict=False):
        values = entries[..., entry]
        edges = np.histogram_bin_edges(
            values, 30, tuple(np.quantile(values, [0.002, 0.998]))
        ).tolist()
        panel.hist(values.ravel(), edges, density=True, color=COLOURS[0], alpha=0.3)
        for chain, colour in zip(values, COLOURS[:4], strict=False):
            panel.hist(chain, edges, density=True, histtype="step", color=colour, linewidth=0.8)
        r_hat = fit.draws.by_entry["r_hat"][entry]
        panel.set(xlabel=text(fit.space.names[entry]), ylabel="Posterior density")
        panel.set_title(f"R-hat {r_hat:.3f}; lines are chains", fontsize="small", color=GREY)
        panel.locator_params(axis="x", nbins=5)


def plot(fit: FittedProblem, series: int) -> Figure:
    samples, problem, profiles = fit.filtered(series), fit.problem, fit.record.profiles
    shown, cut = views(problem, series)
    others = 2 + len(profiles) if fit.draws is None else min(len(fit.space.free), MOST_PANELS)
    figure, axes = panels(len(shown) + others)
    record, what = (
        problem.records[series],
        "smoothed mean" if problem.named == GUIDED else problem.kind.sampled,
    )
    for panel, view in zip(axes, shown, strict=False):
        cells = record.cells[view.which]
        # A total is drawn where its own intervals end, from the first that the data cover.
        closes = np.asarray(cells.closes)
        closes = closes if closes.ndim == 1 else closes[:, view.group]
        rows = closes & (record.times >= record.columns[view.which].times[0])
        rows = rows if cells.observation_map.flows else np.ones_like(rows)
        values = samples[view.which][rows, view.group].T
        fan(panel, view.clock(record.times[rows]), values, COLOURS[0], what)
        view.show_data(panel)
    axes[0].legend(frameon=False, fontsize="small")
    if fit.draws is None:
        _trace(fit, *axes[len(shown) : len(shown) + 2])
        for panel, profile in zip(axes[len(shown) + 2 :], profiles.items(), strict=True):
            _profile(panel, *profile)
    else:
        _marginals(fit, axes[len(shown) :])
    state = "converged" if fit.record.converged else "NOT converged"
    height = estimate(*fit.record.log_likelihood)
    return titled(figure, f"Log-likelihood {height}, {state}. Bands hold 50% and 90%{cut}")
