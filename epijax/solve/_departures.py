from epijax.models._flows import State
from epijax.solve._grid import Grid
from epijax.solve._stepper import Stepper


def departures(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    return []
