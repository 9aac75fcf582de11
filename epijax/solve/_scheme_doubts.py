"""Every way in which a run may differ from the equation as stated, for any command to report."""

from epijax.models._flows import State
from epijax.solve._departures import departures
from epijax.solve._grid import Grid
from epijax.solve._stepper import Stepper
from epijax.solve._time_features import unseen_features


def scheme_doubts(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    """For a run from the state `y` over `grid`. Empty under `jit` or `vmap`, which hide values."""
    return departures(stepper, y, grid) + unseen_features(stepper, y, grid)
