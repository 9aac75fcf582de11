"""Whether a large infection can persist although a rare one dies out.

That is so if the equation without noise has a stable endemic state beside a stable disease-free one.
Where R0 > 1 and only noise stops a rare infection, new infections are first scaled to bring R0 just
below 1. An endemic state that survives this comes from a backward bifurcation (Hadeler & van den
Driessche 1997): infection does better when common, so noise that stops a rare one need not end it.
"""

import numpy as np

from epijax.core._errors import InputError
from epijax.models._model import AbstractModel
from epijax.theory._disease_free import DiseaseFree, Initial, disease_free, has_uninfected
from epijax.theory._equilibria import find_endemic
from epijax.theory._long_run import averaged, long_run
from epijax.theory.theorems._theorems import extinction_is_global

BISTABLE = (
    "the model is bistable: it has a stable endemic state, so a large infection can persist although "
    "a rare one dies out. Simulate from the infection that you have."
)
_JUST_BELOW = 0.999  # R0. Nearer to 1, float32 could not tell a forward bifurcation's side.


def _factor(free: DiseaseFree) -> float | None:
    """On new infections, at most 1, that makes the disease-free state stable; if any does."""
    new_infections, transitions = (
        np.asarray(free.new_infections, float),
        np.asarray(free.transitions, float),
    )
    if not np.all(np.linalg.eigvals(transitions).real > 0):
        return None
    radius = np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new_infections))).max()
    return _JUST_BELOW / max(radius, _JUST_BELOW)


def is_bistable(model: AbstractModel, initial: Initial) -> bool:
    """For a model with known values, whose growth rate is at most 0. Cycles are averaged."""
    if extinction_is_global(model):
        return False
    dynamics = averaged(long_run(model))
    try:
        free = disease_free(dynamics, initial)
    except InputError:
        return False
    laws = free.conservation.endemic
    if laws.diluted and not has_uninfected(dynamics.structure, laws):
        return False  # the fractions settle whether the infection grows or dies out
    factor = _factor(free)
    return factor is not None and find_endemic(dynamics, free, factor)[1] is True
