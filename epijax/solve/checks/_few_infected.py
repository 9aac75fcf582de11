"""Suggesting whole individuals for a diffusion that spends time at a handful of infected."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from epijax.core._errors import Suggestion, warn
from epijax.core._tracing import is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.solve._path_kernel import PathKernel
from epijax.solve.whole._restating import is_whole, why_not_whole

if TYPE_CHECKING:
    from epijax.solve._simulation import Simulation

HANDFUL = 10
_SOME = 0.05  # a share of the time, or of the paths
_POPULATION = 20  # from which whole initial values are taken for counts


def _could_count(dynamics: Dynamics, y: State) -> bool:
    structure = dynamics.structure
    if structure.whole or not (
        structure.is_random and structure.infected and is_eager((dynamics, y))
    ):
        return False
    counts = np.concatenate(list(jax.device_get(y).values()))
    return counts.sum() >= _POPULATION and bool(is_whole(counts).all())


def suggest_counts(dynamics: Dynamics, y: State, share: Any) -> None:
    """For a run from `y`, which has a handful of infected for that `share` of its time or paths."""
    if not (is_eager(share) and _could_count(dynamics, y)):
        return
    first = sum(np.sum(np.asarray(y[name])) for name in dynamics.structure.infected)
    if (0 < first < HANDFUL or np.max(share) >= _SOME) and not why_not_whole(dynamics, True):
        warn(
            f"This run spends time with fewer than {HANDFUL} infected, where a diffusion misjudges fade-out. "
            'The method "counts" follows whole individuals along the same flows.',
            Suggestion,
        )


def suggest_counts_for_run(kernel: PathKernel, run: "Simulation") -> None:
    if not _could_count(kernel.stepper.dynamics, kernel.initial) or not is_eager(run):
        return
    names = kernel.structure.infected
    mean, sd = (sum(np.asarray(of(name)).sum(-1) for name in names) for of in (run.mean, run.sd))
    share = np.mean((mean > 0) & (mean - np.nan_to_num(sd) < HANDFUL))
    suggest_counts(kernel.stepper.dynamics, kernel.initial, share)
