"""Forecasts by the posterior predictive recipe: for each draw θ of the parameters,

    x_T ~ p(x_T | data, θ),    x_t ~ p(x_t | x_T, θ),    y_t ~ p(y_t | x_t, θ).

So they carry the uncertainty of the parameters, the state, the process and the reporting.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from epijax.core._checks import as_array
from epijax.core._errors import InputError, error_context, once_each, warn
from epijax.core._progress import progress
from epijax.core._tracing import float_type
from epijax.inference._forecast_result import BATCHES, Forecast
from epijax.inference._forecast_times import forecast_times, step_ahead
from epijax.inference._problem import (
    Problem,
)
from epijax.inference._propagator import Propagator
from epijax.inference.likelihoods._base import AbstractLikelihood, Evaluated, Options
from epijax.inference.observations._alignment import AlignedObservation
from epijax.inference.observations._negative_totals import (
    NOTABLE,
    negative_totals,
    noisy_flows,
    observed_mean,
)
from epijax.inference.parameters._space import ParameterSpace
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import INITIAL, Knob, ModelInstance
from epijax.models._schedules import check_covered
from epijax.models.observations._distributions import NAMED
from epijax.models.observations._observe import EXACT, Observe, check_observations, own_parameters
from epijax.runtime._memory import require_memory
from epijax.runtime._parallel_map import ParallelMap, batch_size
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.checks._scheme_doubts import scheme_doubts
from epijax.solve.engine._driver import run_tile
from epijax.solve.engine._grid import make_grid
from epijax.solve.schemes._stepper import Stepper, dynamics_for

PATHS_TO_A_DRAW = 16  # of the parameters, which share the cost of its filter
_COPIES = 5  # of the paths, on their way to the result
_LEAST_WORK = 64  # particles, that a draw costs as much as however few it has
_LARGEST_MEAN = 1e16  # that NumPy can draw a count about


@stored_as("forecast", "space base likelihood propagator cells settings key knobs series")
class ForecastKernel(eqx.Module):
    """Filters one draw of the parameters, and carries some of its particles on."""

    space: ParameterSpace | None
    base: ModelInstance
    likelihood: AbstractLikelihood
    propagator: Propagator
    cells: tuple[AlignedObservation, ...]
    settings: list[Array]
    key: PRNGKeyArray
    knobs: tuple[Knob, ...] = eqx.field(static=True)
    series: int = eqx.field(static=True)

    def __call__(self, item: tuple[Array, Array]) -> tuple:
        point, number = item
        case = self.base if self.space is None else self.space.case(self.base, point, self.series)
        past, future = jax.random.split(jax.random.fold_in(self.key, number))
        found, filtered = self.likelihood.sample(case, past, PATHS_TO_A_DRAW)
        case = case.with_knobs(self.knobs, self.settings)
        tile = self.propagator.tile(case, self.cells, future, "paths")
        result = run_tile(tile, self.propagator.blocks, filtered.last)
        sizes = self.propagator.structure.sizes
        x = {
            name: y[:, 1:] if name in sizes else jnp.diff(y, axis=1)
            for name, y in result.each.items()
        }
        means, negative = [], []
        for entry, cells in zip(case.observe, self.cells, strict=True):
            one = functools.partial(
                observed_mean, entry, cells.observation_map, self.propagator.structure
            )
            mean, raised = jax.vmap(jax.vmap(one), (None, 0))(tile.grid.times[1:], x)
            means.append(mean)
            negative.append(
                raised.any(-1)
                if noisy_flows(cells.observation_map, self.propagator.structure)
                else None
            )
        failed = result.failed | ~jnp.isfinite(found.conditional.sum())
        for entry, mean in zip(case.observe, means, strict=True):
            if entry.distribution in NAMED and not NAMED[entry.distribution].signed:
                # A level can be negative in some models, and then no count can be drawn.
                failed = failed | ~jnp.all((mean >= 0) & (mean < _LARGEST_MEAN), (1, 2))
        return (
            failed,
            {name: x[name] for name in sizes},
            means,
            [own_parameters(o) for o in case.observe],
            negative,
        )


# The results that hold negative totals are longer, so a checkpoint tells them apart.
_draws = ParallelMap("forecast draws", ForecastKernel.__call__)
_draws_with_totals = ParallelMap("forecast draws with totals", ForecastKernel.__call__)


class ParameterDraws(NamedTuple):
    """Rows of `points` in `space`, which is None if nothing is free. `centre` stands for them all."""

    space: ParameterSpace | None
    points: np.ndarray
    centre: ModelInstance


def _reported(
    observe: Observe, means: np.ndarray, p: dict[str, Any], rng: np.random.Generator
) -> np.ndarray:
    """Data as they would be reported, about the `means` of one draw."""
    if observe.distribution in NAMED:
        return NAMED[observe.distribution].sample(rng, means, p).astype(float)
    if observe.distribution == EXACT or observe.sample is None:
        return means
    return np.asarray(observe.sample(rng, means, **p), float).reshape(means.shape)


def _changed(
    case: ModelInstance, changes: Mapping[str, Any]
) -> tuple[ModelInstance, tuple[Knob, ...]]:
    knobs = tuple(case.knob(text) for text in changes)
    for knob, setting in zip(knobs, changes.values(), strict=True):
        with error_context(knob.text):
            if any(name.startswith(INITIAL) for name, _ in knob.entries):
                raise InputError(
                    "A forecast starts from the filtered state, so this would change nothing."
                )
            case = case.with_knob(knob, setting)
            check_observations(case.observe)
            Dynamics.of(case.model)
    return case, knobs


def forecast_from(
    problem: Problem,
    series: int,
    draws: ParameterDraws,
    likelihood: AbstractLikelihood,
    dt: float,
    ahead: tuple[Any, Any],
    changes: Mapping[str, Any],
    key: PRNGKeyArray,
    rng: np.random.Generator,
) -> Forecast:
    """`ahead` is the horizon and the time between forecasts, each None for the usual one."""
    record, case, count = problem.records[series], draws.centre, len(draws.points)
    origin, state = likelihood.origin(record, case)
    times, dtype = forecast_times(record, problem.calendar, origin, *ahead), float_type(case.model)
    later, knobs = _changed(case, changes)
    check_covered(later.model, times[0], times[-1])
    dynamics = dynamics_for(later.model, problem.solver)
    steps = make_grid(times, step_ahead(problem, dynamics, state, times, dt, bool(knobs)), dtype)
    needed = _COPIES * count * PATHS_TO_A_DRAW * len(times) * dynamics.structure.entries * 8
    require_memory(needed, "This forecast", "Ask for fewer paths or times.")
    options = Options(dynamics.structure, problem.solver, problem.generator, PATHS_TO_A_DRAW, dt, 1)
    propagator = Propagator.of(options, later, record.cells, steps)
    settings = [jnp.asarray(as_array(text, x), dtype) for text, x in changes.items()]
    start = draws.space, problem.cases[series], likelihood, propagator
    kernel = ForecastKernel(*start, record.cells, settings, key, knobs, series)
    flows = [noisy_flows(cells.observation_map, problem.structure) for cells in record.cells]
    with progress("Forecasting", count) as advance:
        items = draws.points.astype(dtype), np.arange(count, dtype=np.uint32)
        size = batch_size(max(likelihood.particles, _LEAST_WORK), count)
        *found, negative = (_draws_with_totals if any(flows) else _draws)(
            kernel, items, size, advance
        )
    result, (failed, states) = _gathered(problem, series, times[1:], rng, *found), found[:2]
    notes = [
        negative_totals(entry, noisy, f"on up to {share:.0%} of the forecast's paths at one time")
        for entry, noisy, x in zip(case.observe, flows, negative, strict=True)
        if x is not None and (share := x[~failed].mean(0).max()) > NOTABLE
    ]
    past = Evaluated(record, case, problem.calendar, "")
    notes = (notes or likelihood.doubts_of_totals(past)) + likelihood.doubts_of_paths(past)
    # The state at the first forecast stands for that at the last observation.
    state = {name: jnp.asarray(x[~failed][:, 0].mean(0)) for name, x in states.items()}
    for note in once_each(
        notes + scheme_doubts(Stepper(dynamics, problem.solver), state, steps.grid)
    ):
        warn(note)
    return result


def _gathered(
    problem: Problem, series: int, times: np.ndarray, rng: np.random.Generator,
    failed: np.ndarray, states: dict, means: list, parameters: list,
) -> Forecast:  # fmt: skip
    kept, paths = np.flatnonzero(~failed.all(1)), {}
    if len(np.unique(kept % BATCHES)) < 2:
        raise InputError(
            "Nearly every path of the forecast failed: the filter collapsed, or the model went negative or "
            "non-finite. `epijax likelihood` shows where a filter collapses."
        )
    if failed.any():
        warn(
            f"{failed.sum():,} of {failed.size:,} paths are left out, because the filter collapsed for their "
            "parameters or they turned negative or non-finite. That biases the forecast."
        )
    for entry, mean, p in zip(problem.cases[0].observe, means, parameters, strict=True):
        if callable(entry.distribution) and entry.sample is None:
            warn(
                f"{entry.label} has no `sample`, so its forecast is of the mean, without observation error."
            )
        each = [
            _reported(entry, mean[k][~failed[k]], {n: x[k] for n, x in p.items()}, rng)
            for k in kept
        ]
        paths[entry.label] = np.concatenate(each)
    for name in problem.structure.sizes:
        paths[f"state:{name}" if name in paths else name] = states[name][~failed]
    return Forecast(times, int(failed.sum()), paths, np.nonzero(~failed)[0], problem, series)
