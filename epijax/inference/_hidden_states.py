"""What the data say of the hidden state: for each draw θ of the parameters, draws of

    x_t ~ p(x_t | data up to t, θ)    and    x_t ~ p(x_t | all the data, θ).

The reproduction number at a time is the spectral radius of F V⁻¹ in the state and at the rates of that time
(Nishiura & Chowell 2009). Each row of F is scaled so that F x is the true incidence. So βSI/N gives βS/N,
however many are infected.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._errors import InputError, once_each, unknown, warn
from epijax.core._figures import draw
from epijax.core._progress import progress
from epijax.core._tracing import float_type, safe_divide
from epijax.core._types import Scalar
from epijax.inference._forecast import PATHS_TO_A_DRAW, ParameterDraws
from epijax.inference._forecast_result import BATCHES, QUANTILES, Paths, quantile_table
from epijax.inference._problem import Problem
from epijax.inference.likelihoods._base import AbstractLikelihood
from epijax.inference.likelihoods._kinds import GUIDED
from epijax.inference.parameters._space import ParameterSpace
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._state import LATENT, State
from epijax.models._structure import Structure
from epijax.runtime._memory import require_memory
from epijax.runtime._parallel_map import ParallelMap
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve._path_kernel import random_series, random_value
from epijax.theory._disease_free import infected_drifts
from epijax.theory._perron import perron_root

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

REPRODUCTION = "reproduction number"
_WIDEST_SPREAD = 2.0  # of single runs' log-likelihoods
_MOST_INFECTED = 100  # entries, past which a matrix for each draw and time is too much work


@dataclasses.dataclass(frozen=True, eq=False)
class HiddenStates:
    """`filtered[name]` and `smoothed[name]` are draws with the axes (draws, times, groups).

    A name is that of a compartment or a random parameter, or "reproduction number".
    """

    times: Float[np.ndarray, " times"]
    filtered: dict[str, Paths]
    smoothed: dict[str, Paths]
    _draws: np.ndarray
    _problem: Problem
    _series: int

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.smoothed)

    def __getitem__(self, name: str) -> Paths:
        """The smoothed draws."""
        if name not in self.smoothed:
            raise unknown("hidden series", name, self.names)
        return self.smoothed[name]

    def to_pandas(self, quantiles: Sequence[float] = QUANTILES) -> "pd.DataFrame":
        """A row to each estimate, series, time, group and quantile, with its Monte Carlo standard error."""
        import pandas as pd

        tables = {
            kind: quantile_table(
                getattr(self, kind), self._draws, self.times, self._problem, self._series, quantiles
            )
            for kind in ("filtered", "smoothed")
        }
        return pd.concat(tables, names=["estimate"]).reset_index(level=0).reset_index(drop=True)

    def plot(self) -> "Figure":
        """The smoothed bands of each series, and its filtered ones as lines."""
        return draw("hidden_states", self, self._problem)

    def __repr__(self) -> str:
        return f"HiddenStates({', '.join(self.names)}; {len(self.times)} times; {len(self._draws):,} draws)"


def _reproduction(dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
    x, unravel = ravel_pytree({name: y[name] for name in dynamics.structure.infected})

    def drifts(x: Array) -> tuple[Array, Array]:
        return infected_drifts(dynamics.given(y), t, y | unravel(x))

    new, whole = jax.jacfwd(drifts)(x)
    shares = safe_divide(
        drifts(x)[0] - drifts(0 * x)[0], jnp.matmul(new, x, precision="highest"), 1
    )

    # V⁻¹F by Gauss–Jordan elimination. V needs no pivoting, and this needs no batch of factorisations.
    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k]
        return (rows - jnp.outer(rows[:, k], pivot)).at[k].set(pivot)

    both = jax.lax.fori_loop(0, len(x), eliminate, jnp.hstack([new - whole, shares[:, None] * new]))
    return perron_root(jnp.maximum(both[:, len(x) :], 0))


@stored_as("hidden states", "space base likelihood key structure series")
class _Kernel(eqx.Module):
    space: ParameterSpace | None
    base: ModelInstance
    likelihood: AbstractLikelihood
    key: PRNGKeyArray
    structure: Structure = eqx.field(static=True)
    series: int = eqx.field(static=True)

    def __call__(self, item: tuple[Array, Array]) -> tuple[dict[str, Array], Scalar]:
        """With the axes (filtered and smoothed, draws, times, groups)."""
        case = self.base if self.space is None else self.space.case(self.base, item[0], self.series)
        *both, value = self.likelihood.hidden_states(
            case, jax.random.fold_in(self.key, item[1]), PATHS_TO_A_DRAW
        )
        dynamics, structure = Dynamics(case.model, self.structure), self.structure

        def shown(t: Scalar, y: State) -> State:
            found = {name: x for name, x in y.items() if not name.startswith(LATENT)}
            found |= {name: random_value(dynamics, t, y, name) for name in random_series(dynamics)}
            return found | (
                {REPRODUCTION: _reproduction(dynamics, t, y)[None]}
                if _has_reproduction(structure)
                else {}
            )

        states = jax.tree.map(lambda *x: jnp.moveaxis(jnp.stack(x), -1, 1), *both)
        by_time = jax.vmap(jax.vmap(jax.vmap(shown), (None, 0)), (None, 0))
        return by_time(self.likelihood.record_times, states), value


def _has_reproduction(structure: Structure) -> bool:
    infected = sum(structure.sizes[name] for name in structure.infected)
    return 0 < infected <= _MOST_INFECTED and any(edge.infection for edge in structure.edges)


_states = ParallelMap("hidden states", _Kernel.__call__)


def hidden_states_from(
    problem: Problem,
    series: int,
    draws: ParameterDraws,
    likelihood: AbstractLikelihood,
    key: PRNGKeyArray,
) -> HiddenStates:
    structure, times, count = problem.structure, problem.records[series].times, len(draws.points)
    held = (
        len(times)
        * structure.entries
        * 8
        * max(4 * count * PATHS_TO_A_DRAW, 4 * likelihood.particles)
    )
    require_memory(held, "These hidden states", "Ask for fewer paths or particles.")
    kernel = _Kernel(draws.space, problem.cases[series], likelihood, key, structure, series)
    items = draws.points.astype(float_type(draws.centre.model)), np.arange(count, dtype=np.uint32)
    with progress("Smoothing", count) as advance:
        found, values = _states(kernel, items, 1, advance)
    kept = np.flatnonzero(np.isfinite(values))
    if len(np.unique(kept % BATCHES)) < 2:
        raise InputError(
            "The filter collapsed for nearly every draw of the parameters. `epijax likelihood` shows where."
        )
    at = problem.evaluated(series, draws.centre)
    notes = likelihood.doubts_of_totals(at) + likelihood.doubts_of_paths(at)
    if len(kept) < count:
        notes.append(
            f"The filter collapsed for {count - len(kept)} of {count} parameter draws, which are left out."
        )
    if problem.named == GUIDED and problem.random:
        notes.append(
            "Guided particles know the later data, so these states are the Gaussian approximation's."
        )
    elif (
        problem.random and draws.space is None and (spread := np.std(values[kept])) > _WIDEST_SPREAD
    ):
        notes.append(
            f"The filter's runs differ by {spread:.2g} in log-likelihood, so its particles are too few "
            'to follow the data. Take more, or the likelihood "gaussian".'
        )
    for note in once_each(notes):
        warn(note)
    order = [
        *structure.sizes,
        *(name for name in found if name not in (*structure.sizes, REPRODUCTION)),
        REPRODUCTION,
    ]
    filtered, smoothed = (
        {name: np.concatenate(found[name][kept, k]) for name in order if name in found}
        for k in range(2)
    )
    return HiddenStates(
        times, filtered, smoothed, np.repeat(kept, PATHS_TO_A_DRAW), problem, series
    )
