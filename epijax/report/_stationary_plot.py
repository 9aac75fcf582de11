"""The figure of a stationary distribution."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from epijax.core._estimates import Z95
from epijax.ergodic._result import Stationary, infected_of, sizes_of
from epijax.report._style import COLOURS, GREY, panels, text, time_label, titled

MOST_PANELS = 9


def varying(law: Stationary) -> list[str]:
    """The compartments that have a density: they neither grow for ever, nor stay at one value."""
    found = []
    for name in law.compartments:
        low, high = law.quantile(f"sum({name})", [0.01, 0.99]).value[:, 0]
        gone = law.dies_out and name in infected_of(law) and law.settled
        found += [name] if np.isfinite(high) and high - low > 1e-5 * abs(high) and not gone else []
    return found


def _label(law: Stationary, name: str) -> str:
    return text(f"{name}, all groups" if sizes_of(law)[name] > 1 else name)


def marginal(panel: Axes, law: Stationary, name: str) -> None:
    (edges,), value, stderr = law.density(f"sum({name})")
    panel.stairs(value, edges, fill=True, color=COLOURS[0], alpha=0.45, label="simulated")
    panel.errorbar(
        (edges[1:] + edges[:-1]) / 2,
        value,
        Z95 * stderr,
        fmt="none",
        color=COLOURS[0],
        linewidth=0.8,
    )
    normal = law.gaussian(f"sum({name})")
    if normal is not None and normal.sd[0] > 1e-3 * (edges[-1] - edges[0]):
        x = np.linspace(edges[0], edges[-1], 200)
        curve = np.exp(-(((x - normal.mean) / normal.sd) ** 2) / 2) / (
            normal.sd * np.sqrt(2 * np.pi)
        )
        panel.plot(x, curve, color=COLOURS[1], linestyle="--", label="Gaussian")
        panel.set_ylim(0, min(panel.get_ylim()[1], 2 * value.max()))
        panel.legend(frameon=False, fontsize="small")
    panel.set(xlabel=_label(law, name), ylabel="Density")
    panel.locator_params(axis="x", nbins=5)


def by_phase(panel: Axes, law: Stationary, name: str, time_unit: str | None) -> None:
    laws = [law.at_phase(k) for k in range(len(law.phases))]
    low, high = np.array([x.quantile(f"sum({name})", [0.05, 0.95]).value[:, 0] for x in laws]).T
    panel.fill_between(
        law.phases, low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="90% of cycles"
    )
    panel.plot(
        law.phases, [x.mean(f"sum({name})").value[0] for x in laws], color=COLOURS[0], label="mean"
    )
    panel.set(xlabel=time_label(time_unit) + " within the cycle", ylabel=_label(law, name))
    panel.legend(frameon=False, fontsize="small")


def _pair(panel: Axes, law: Stationary, first: str, second: str) -> None:
    edges, value, _ = law.density(f"sum({first})", f"sum({second})", bins=30)
    panel.pcolormesh(*edges, value.T, cmap="Blues")
    panel.set(xlabel=_label(law, first), ylabel=_label(law, second))
    panel.set_title("Joint density", fontsize="small", color=GREY)
    panel.locator_params(nbins=5)


def plot(law: Stationary, time_unit: str | None) -> Figure:
    names = varying(law)[:MOST_PANELS]
    infected = [name for name in names if name in infected_of(law)]
    watched = (infected or names)[-1:]
    others = [name for name in names if name not in watched][:1]
    cycles = watched if len(law.phases) else []
    figure, axes = panels(max(len(names) + len(others) + len(cycles), 1))
    frames = iter(axes)
    for name in names:
        marginal(next(frames), law, name)
    for name in others:
        _pair(next(frames), law, name, watched[0])
    for name in cycles:
        by_phase(next(frames), law, name, time_unit)
    if not names:
        axes[0].text(0.5, 0.5, "Every compartment settles at one value", ha="center")
        axes[0].set_axis_off()
    title = (
        "The stationary distribution"
        if law.settled
        else "NOT settled: this is no stationary distribution"
    )
    return titled(figure, title + "; the infection dies out" * bool(law.dies_out))
