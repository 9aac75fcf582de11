"""The figure of a quasi-stationary law."""

from matplotlib.figure import Figure

from epijax.core._estimates import Z95
from epijax.report._style import COLOURS, panels, titled
from epijax.solve._extinction import Extinction


def plot(found: Extinction) -> Figure:
    figure, (panel,) = panels(1)
    panel.errorbar(found.levels, found.law.value, Z95 * found.law.stderr, fmt=".", color=COLOURS[0])
    panel.set(xlabel="Number watched", ylabel="Probability, given no extinction", ylim=(0, None))
    return titled(figure, f"Quasi-stationary law; mean time to extinction {found.mean_time!r}")
