"""What the small trial runs share, by which a run's departures from its equation are found."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from epijax.models._dynamics import Dynamics
from epijax.models._schedules import schedules
from epijax.solve.engine._grid import Grid

# A trial of more steps would take over a tenth of a second, and takes longer steps instead.
_MOST_STEPS = 2**15


def count_steps(grid: Grid) -> int:
    return int(np.sum(np.asarray(grid.counts), dtype=np.int64))


def pilot_steps(grid: Grid) -> tuple[float, float, int]:
    """The start, length and number of equal steps that cover `grid`."""
    span = float(np.asarray(grid.lengths, float) @ np.asarray(grid.counts))
    count = min(count_steps(grid), _MOST_STEPS)
    return float(np.asarray(grid.times)[0]), span / count, count


def changes_in_time(dynamics: Dynamics) -> bool:
    timed = dynamics.structure.reads_time or bool(dynamics.structure.pulses)
    return timed or any(s.pinned is None for s in schedules(dynamics))


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """A long loop over a few numbers is far slower on an accelerator."""
    device = None
    with contextlib.suppress(RuntimeError):  # JAX may have been told to leave the CPU alone
        device = jax.local_devices(backend="cpu")[0]
    with jax.default_device(device):
        yield
