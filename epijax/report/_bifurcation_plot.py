"""The bifurcation diagram."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from epijax.report._style import COLOURS, knob_label, panels, titled
from epijax.theory._bifurcation import Bifurcation

_LINES: dict[bool, Any] = {True: ("stable", COLOURS[0], "-"), False: ("unstable", COLOURS[1], "--")}
_MARKERS = {"fold": "o", "transcritical": "s", "hopf": "D"}


def plot(found: Bifurcation) -> Figure:
    figure, (panel,) = panels(1, (6.4, 4.0))
    infection = any(branch.infected.any() for branch in found.branches)

    def height(infected: np.ndarray | float, states: dict[str, np.ndarray]) -> np.ndarray | float:
        return (
            infected
            if infection
            else sum(np.where(np.isinf(x), 0, x).sum(-1) for x in states.values())
        )

    for branch in found.branches:
        heights = height(branch.infected, branch.states)
        for stable, (_, colour, style) in _LINES.items():
            shown = np.where(branch.stable == stable, heights, np.nan)
            panel.plot(branch.values, shown, color=colour, linestyle=style, linewidth=2)
    handles = [Line2D([], [], color=c, linestyle=s, label=name) for name, c, s in _LINES.values()]
    for kind, marker in _MARKERS.items():
        own = [(p.value, height(p.infected, p.state)) for p in found.points if p.kind == kind]
        if own:
            label = "Hopf" if kind == "hopf" else kind
            handles += panel.plot(
                *np.array(own).T, "k" + marker, markerfacecolor="white", label=label
            )
    label = "Infected at equilibrium" if infection else "Population at equilibrium"
    panel.set(xlabel=knob_label(found.knob), ylabel=label)
    panel.legend(handles=handles, frameon=False, fontsize="small")
    return titled(figure, "Equilibria without noise" + ": a backward bifurcation" * found.backward)
