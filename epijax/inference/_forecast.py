"""`forecast`: onward from the filtered state, with parameter, process and observation uncertainty."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from epijax._errors import InputError, blame, listing, warn
from epijax._progress import progress
from epijax._tracing import float_type
from epijax.inference._distributions import NAMED, own_parameters
from epijax.inference._filter import Engine
from epijax.inference._fitted import Fit
from epijax.inference._forecast_result import BATCHES, Forecast
from epijax.inference._problem import Initial, Kernel, Observations, Problem, check_particles, pose
from epijax.inference._records import Cells, Record
from epijax.inference._run_doubts import doubts_of_scheme, doubts_of_totals, once_each
from epijax.inference._space import Space
from epijax.inference._spans import later_months, reporting_interval
from epijax.inference._totals import NOTABLE, negative_totals, noisy_flows, observed_mean
from epijax.inference._transitions import Transitions
from epijax.inference._work import check_work, refusal
from epijax.io._calendar import Calendar
from epijax.io._scenario import Scenario
from epijax.models._arrays import as_array
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.models._knobs import INITIAL, Case, Knob
from epijax.models._model import AbstractModel
from epijax.models._observe import EXACT, Observe, check_observations
from epijax.models._schedules import check_covered
from epijax.solve import _devices
from epijax.solve._brownian import check_key, host_generator
from epijax.solve._default_step import default_step
from epijax.solve._ensemble import check_count
from epijax.solve._grid import check_positive, make_grid
from epijax.solve._jobs import Job, batch_size
from epijax.solve._loops import repeat
from epijax.solve._scheme_doubts import scheme_doubts
from epijax.solve._stepper import Stepper
from epijax.solve._workload import MANY_STEPS, MOST_STEPS, exceeds, explain_steps

MAX_TIMES = 100_000
_PATHS = 16  # from each draw of the parameters
_LARGEST_MEAN = 1e16  # that NumPy can draw a count about
_USUAL_HORIZON = 4  # reporting intervals


class _Onward(eqx.Module):
    """Filters one draw of the parameters, and carries some of its particles on."""

    space: Space | None
    base: Case
    kernel: Kernel
    engine: Engine
    cells: tuple[Cells, ...]
    settings: list[Array]
    key: PRNGKeyArray
    knobs: tuple[Knob, ...] = eqx.field(static=True)
    series: int = eqx.field(static=True)

    def __call__(self, item: tuple[Array, Array]) -> tuple:
        point, number = item
        case = self.base if self.space is None else self.space.case(self.base, point, self.series)
        past, future = jax.random.split(jax.random.fold_in(self.key, number))
        found, cloud = self.kernel.cloud(case, past, _PATHS)
        for knob, setting in zip(self.knobs, self.settings, strict=True):
            case = case.turned(knob, setting)
        tile = self.engine.tile(case, self.cells, future, "paths")
        carry = tile.start()
        carry = carry._replace(state=carry.state._replace(y=carry.state.y | cloud.last))
        walked = tile.finish(repeat(tile, carry, self.engine.blocks, self.engine.block))
        sizes = self.engine.structure.sizes
        x = {
            name: y[:, 1:] if name in sizes else jnp.diff(y, axis=1)
            for name, y in walked.each.items()
        }
        means, negative = [], []
        for entry, cells in zip(case.observe, self.cells, strict=True):
            one = functools.partial(observed_mean, entry, cells.gauge, self.engine.structure)
            mean, raised = jax.vmap(jax.vmap(one), (None, 0))(tile.grid.times[1:], x)
            means.append(mean)
            negative.append(
                raised.any(-1) if noisy_flows(cells.gauge, self.engine.structure) else None
            )
        failed = walked.failed | ~jnp.isfinite(found.conditional.sum())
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


def _with_totals(onward: _Onward, item: tuple[Array, Array]) -> tuple:
    return onward(item)


# A checkpoint knows pieces by their job's name, and those that hold negative totals are longer.
_onward, _onward_with_totals = Job(_Onward.__call__), Job(_with_totals)


def _reported(
    observe: Observe, means: np.ndarray, p: dict[str, Any], rng: np.random.Generator
) -> np.ndarray:
    """Data as they would be reported, about the `means` of one draw."""
    if observe.distribution in NAMED:
        return NAMED[observe.distribution].sample(rng, means, p).astype(float)
    if observe.distribution == EXACT or observe.sample is None:
        return means
    return np.asarray(observe.sample(rng, means, **p), float).reshape(means.shape)


def _times(
    record: Record, calendar: Calendar, origin: float, horizon: Any, every: Any
) -> np.ndarray:
    own_every, own_horizon = every is None, horizon is None
    gaps = [
        reporting_interval(column.times, column.starts[0].min() if cells.gauge.flows else 0)
        for column, cells in zip(record.columns, record.cells, strict=True)
    ]
    totals = [gap for gap, cells in zip(gaps, record.cells, strict=True) if cells.gauge.flows]
    interval = max(totals or gaps)
    every = interval if every is None else float(check_positive("every", every))
    horizon = float(
        check_positive("horizon", _USUAL_HORIZON * every if horizon is None else horizon)
    )
    if any(abs(gap / every - 1) > 0.12 for gap in totals):
        warn(
            f"Totals are forecast over intervals of {every:g}, which are not those of all the data."
        )
    if horizon / every > MAX_TIMES:
        raise InputError(
            f"A horizon of {horizon:g} in steps of {every:g} is past the limit of {MAX_TIMES:,} times."
        )
    count = max(math.ceil(horizon / every - 1e-6), 1)
    rows = record.columns[gaps.index(interval)].times
    months = later_months(rows, calendar, 2 * count) if own_every and rows[-1] == origin else None
    if months is None:
        return origin + every * np.arange(count + 1)
    # A horizon of 90 days is three months, whichever they are.
    count = count if own_horizon else 1 + np.searchsorted(months, origin + horizon - every / 10)
    return np.r_[origin, months[:count]]


def _changed(case: Case, changes: Mapping[str, Any]) -> tuple[Case, tuple[Knob, ...]]:
    knobs = tuple(case.knob(text) for text in changes)
    for knob, setting in zip(knobs, changes.values(), strict=True):
        with blame(knob.text):
            if any(name.startswith(INITIAL) for name, _ in knob.entries):
                raise InputError(
                    "A forecast starts from the filtered state, so this would change nothing."
                )
            case = case.turned(knob, setting)
            check_observations(case.observe)
            Dynamics.of(case.model)
    return case, knobs


def forecast(
    fit: Fit | Scenario | AbstractModel,
    horizon: float | None = None,
    *,
    key: PRNGKeyArray,
    data: Any = None,
    changes: Mapping[str, Any] | None = None,
    every: float | None = None,
    paths: int = 4096,
    particles: int | None = None,
    series: int = 0,
    initial: Initial = None,
    observe: Observations = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
) -> Forecast:
    """Forecast `horizon` beyond the last observation; by default four reporting intervals.

    Args:
        fit: or a scenario or a model, whose parameters are then taken as known. Those need `data`,
            and take `initial`, `observe`, `start` and `time_unit` as `log_likelihood` does.
        data: to filter in place of the data that were fitted, such as a longer series.
        changes: settings by knob, which hold from the last observation on.
        every: the time between forecasts, and the interval of totals. By default the data's last.
        paths: rounded up to 16 from each draw of the parameters.
        particles: of the filter that runs for each draw. By default the fit's, or 2,000.
        series: which of several to forecast, counting from 0.
    """
    check_key(key)
    draws = -(-check_count("paths", paths, 10_000_000, least=32) // _PATHS)
    rng = host_generator(key)
    if isinstance(fit, Fit):
        if any(x is not None for x in (initial, observe, start, time_unit)):
            raise InputError(
                "A fit has its own initial, observe, start and time_unit. Leave them out."
            )
        problem, space, found = fit._problem, fit._space, fit._findings
        problem = problem if data is None else problem.with_data(data)
        series = check_count("series", series, len(fit._problem.cases) - 1, least=0)
        points = found.point + _balanced(rng, draws, len(found.point)) @ found.frame.T
        case, dt, particles = fit._case(series), found.dt, particles or max(found.particles, 2)
        _warn_of_fit(fit)
    else:
        if data is None:
            raise InputError("A forecast starts from data. Give them, or give a fit.")
        problem = pose(fit, initial, observe, None, None, start, time_unit).with_data(data)
        series = check_count("series", series, len(problem.cases) - 1, least=0)
        space, points, case = None, np.zeros((draws, 0)), problem.cases[series]
        dt, particles = problem.step_for(problem.cases), particles or 2000
        check_work(problem, problem.cases, dt)

    record, kernel = (
        problem.records[series],
        problem.kernels(check_particles(particles), dt)[series],
    )
    origin, state = record.times[-1], case.initial
    if isinstance(kernel, Transitions):  # which know the state only where all of it was seen
        origin, state = (
            record.times[int(kernel.rows[-1])],
            {n: x[-1] for n, x in kernel.states.items()},
        )
    times, dtype = _times(record, problem.calendar, origin, horizon, every), float_type(case.model)
    later, knobs = _changed(case, changes or {})
    check_covered(later.model, times[0], times[-1])
    dynamics = Dynamics.of(later.model, lean=True)
    dt = _step_ahead(problem, dynamics, state, times, dt, bool(knobs))
    needed = 3 * draws * _PATHS * len(times) * sum(dynamics.structure.sizes.values()) * 8
    if needed > 0.5 * _devices.host_memory():
        raise InputError(
            f"This forecast would take {needed / 1e9:,.0f} GB. Ask for fewer paths or times."
        )
    engine = Engine.of(dynamics.structure, problem.solver, make_grid(times, dt, dtype), _PATHS)
    settings = [jnp.asarray(as_array(text, x), dtype) for text, x in (changes or {}).items()]
    onward = _Onward(
        space, problem.cases[series], kernel, engine, record.cells, settings, key, knobs, series
    )
    with progress("Forecasting", draws) as advance:
        items = points.astype(dtype), np.arange(draws, dtype=np.uint32)
        size = batch_size(max(kernel.particles, 64), draws)
        noisy = any(noisy_flows(cells.gauge, problem.structure) for cells in record.cells)
        job = _onward_with_totals if noisy else _onward
        *found, negative = job(onward, items, size, advance)
    result = _gathered(problem, series, times[1:], rng, *found)
    failed, states = found[:2]
    # The state at the first forecast stands for that at the last observation.
    state = {name: jnp.asarray(x[~failed][:, 0].mean(0)) for name, x in states.items()}
    alone = dataclasses.replace(problem, records=(record,))
    notes = _doubts_of_totals(alone, case, [x if x is None else x[~failed] for x in negative])
    notes = notes or doubts_of_totals(alone, [case], [kernel])
    notes += doubts_of_scheme(alone, [case], [kernel])
    notes += scheme_doubts(Stepper(dynamics, problem.solver), state, engine.grid)
    for note in once_each(notes):
        warn(note)
    return result


def _step_ahead(
    problem: Problem, dynamics: Dynamics, y: State, times: np.ndarray, dt: float, changed: bool
) -> float:
    """The filter's step `dt`, or a shorter one if the model has `changed` and needs it."""
    needed = math.inf
    if changed or problem.exact:
        needed = float(default_step(dynamics, y, times[0], times[-1], problem.solver, times))
    chosen, past = problem.dt is None or needed < dt, problem.records[0].times
    told = not needed < dt and exceeds(MANY_STEPS, past[-1], dt, len(past) - 1)
    dt = float(np.fmin(dt, needed))
    run = times[-1] - times[0], dt, len(times) - 1
    if chosen and exceeds(MANY_STEPS, *run):
        reason = explain_steps(dynamics, y, times[0], times[-1], dt)
        if problem.dt is None and exceeds(MOST_STEPS, *run):
            raise refusal(reason, MOST_STEPS)
        if not told:
            warn(reason)
    return dt


def _doubts_of_totals(problem: Problem, case: Case, negative: list[np.ndarray | None]) -> list[str]:
    """`negative` says of each observation, by path and time, whether its total was."""
    return [
        negative_totals(
            entry,
            noisy_flows(cells.gauge, problem.structure),
            f"on up to {share:.0%} of the forecast's paths at one time",
        )
        for entry, cells, x in zip(case.observe, problem.records[0].cells, negative, strict=True)
        if x is not None and (share := x.mean(0).max()) > NOTABLE
    ]


def _balanced(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Standard normal draws in opposite pairs, which stay in one batch."""
    half = rng.standard_normal((-(-count // (2 * BATCHES)), 1, BATCHES, size))
    return np.concatenate([half, -half], 1).reshape(-1, size)[:count]


def _warn_of_fit(fit: Fit) -> None:
    if not fit.converged:
        warn(
            "The fit has not converged, so neither its estimates nor their uncertainty can be trusted."
        )
        return
    found = fit._findings
    if vague := [
        name for name, error in zip(fit._space.names, found.stderr, strict=True) if np.isnan(error)
    ]:
        warn(
            f"The data hardly determine {listing(vague)}, and the forecast may not show all of the "
            "uncertainty that follows. Compare forecasts with other values of those knobs."
        )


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
