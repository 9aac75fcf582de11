"""Every way in which a run may differ from the equation as stated, for any command to report."""

from epijax.models._state import State
from epijax.solve.checks._departures import departures
from epijax.solve.checks._events import event_doubts
from epijax.solve.checks._time_features import unseen_features
from epijax.solve.checks._whole_steps import whole_doubts
from epijax.solve.engine._grid import Grid
from epijax.solve.schemes._stepper import Stepper


def scheme_doubts(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    """For a run from the state `y` over `grid`. Empty under `jit` or `vmap`, which hide values."""
    return (
        event_doubts(stepper.dynamics, grid)
        + departures(stepper, y, grid)
        + whole_doubts(stepper, y, grid)
        + unseen_features(stepper, y, grid)
    )
