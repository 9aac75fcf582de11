"""`log_likelihood` and its result."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from epijax._errors import listing, warn
from epijax._progress import progress
from epijax._results import draw, estimate, plain
from epijax._tracing import detach, has_tracer, is_eager
from epijax.inference._curvature import refusing_kinks, undiscounted_curvature
from epijax.inference._filter import Pass
from epijax.inference._problem import (
    Initial,
    Kernel,
    Observations,
    Problem,
    check_discount,
    check_particles,
    pose,
)
from epijax.inference._records import rows_at, spell_time
from epijax.inference._rounding import rounding_doubts
from epijax.inference._run_doubts import doubts_of_scheme, doubts_of_totals
from epijax.inference._spans import Span, spans
from epijax.inference._transitions import Transitions, doubt_of_density
from epijax.inference._work import check_work
from epijax.io._scenario import Scenario
from epijax.models._knobs import Case
from epijax.models._model import AbstractModel
from epijax.solve._brownian import check_key
from epijax.solve._ensemble import check_count
from epijax.solve._jobs import Job, batch_size
from epijax.solve._meshes import mesh_aware
from epijax.solve._positive import Positive
from epijax.solve._stepper import Method

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

DISCOUNT = 0.97
_FEWEST_EFFECTIVE = 3.0  # particles
_WIDEST_SPREAD = 2.0  # of single runs' log-likelihoods, beyond which their mean is too skewed

Rows = Float[Array, " rows"]


class Likelihood(eqx.Module):
    """The log-likelihood `value` and its standard error, with a row for each series and time.

    `conditional` is each time's log-likelihood given those before, and sums to `value`. `ess` is
    the effective number of particles there. `failed_particles` turned negative or non-finite, over
    all runs, and got no weight. Exact data need no particles: their `stderr` is 0, and `ess` NaN.
    `spans` give the model time that each column's first and last rows cover.
    """

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    series: Int[Array, " rows"]
    times: Rows
    conditional: Rows
    conditional_stderr: Rows
    ess: Rows
    failed_particles: Int[Array, ""]
    particles: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    _spread: Float[Array, ""]
    _dt: Float[Array, ""]
    spans: tuple[Span, ...] = eqx.field(static=True, default=())

    @property
    def dt(self) -> Any:
        """The longest step that was taken."""
        return plain(self._dt)

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        names = ("series", "times", "conditional", "conditional_stderr", "ess")
        table = pd.DataFrame({name: np.asarray(getattr(self, name)) for name in names})
        return table.rename(columns={"times": "time"})

    def plot(self, time_unit: str | None = None) -> "Figure":
        """The conditional log-likelihood and the effective sample size by time."""
        return draw("likelihood", self, time_unit)

    def __repr__(self) -> str:
        if has_tracer(self) or self.value.ndim:
            return f"Likelihood(value={self.value}, stderr={self.stderr})"
        runs = f"; {self.replicates} runs of {self.particles:,} particles" * (self.replicates > 1)
        return f"Likelihood({estimate(self.value, self.stderr)}{runs}; dt={self.dt:g})"


def _pooled(runs: Pass) -> tuple[Array, ...]:
    """A series' log-likelihood from independent runs, whose likelihoods are each unbiased."""
    count, fixed = len(runs.conditional), detach(runs.conditional)
    if count == 1:
        zero = jnp.zeros_like(fixed[0, 0])
        return runs.conditional.sum(), zero, zero, runs.conditional[0], jnp.zeros_like(fixed[0])
    # What the runs share is set aside, so that a long sum keeps the digits in which they differ.
    shared = jnp.where(jnp.isfinite(fixed.max(0)), fixed.max(0), 0)
    own = runs.conditional - shared[None]
    usual = jnp.nan_to_num(detach(own).mean(0), nan=0, neginf=0)
    shared, running = shared + usual, jnp.cumsum(own - usual[None], 1)
    pooled, totals = logsumexp(running, 0) - math.log(count), detach(running[:, -1])
    # From a collapse on, the differences are undefined, but each time's own estimate stands.
    by_time = shared + jnp.diff(pooled, prepend=0)
    by_time = jnp.where(jnp.isfinite(by_time), by_time, logsumexp(fixed, 0) - math.log(count))
    # The jackknife, which unlike the delta method sees when one run outweighs the rest.
    others = logsumexp(jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, totals[None]), 1)
    variance = (count - 1) * jnp.var(others)
    return (
        shared.sum() + pooled[-1],
        variance,
        totals.std(ddof=1),
        by_time,
        fixed.std(0, ddof=1) / math.sqrt(count),
    )


@eqx.filter_jit
def summarise(runs: Sequence[Pass], kernels: Sequence[Kernel], seen: Sequence[Any]) -> Likelihood:
    """`seen` are the rows of each series that hold data."""
    values, variances, spreads, by_time, errors = zip(*map(_pooled, runs), strict=True)

    def joined(columns: Any) -> Array:
        return jnp.concatenate([x[rows] for x, rows in zip(columns, seen, strict=True)])

    return Likelihood(
        value=jnp.stack(values).sum(),
        stderr=jnp.sqrt(jnp.stack(variances).sum()),
        series=joined(jnp.full(len(x), index) for index, x in enumerate(by_time)),
        times=joined(kernel.record_times for kernel in kernels),
        conditional=joined(by_time),
        conditional_stderr=joined(errors),
        ess=joined(detach(run.ess).mean(0) for run in runs),
        failed_particles=jnp.stack([detach(run.failed).sum() for run in runs]).sum().astype(int),
        particles=kernels[0].particles,
        replicates=len(runs[0].conditional),
        _spread=jnp.stack(spreads).max(),
        _dt=jnp.stack([detach(kernel.dt) for kernel in kernels]).max(),
    )


def rows_with_data(problem: Problem) -> list[np.ndarray]:
    return [
        np.unique(rows_at(record.times, np.concatenate([c.times for c in record.columns])))
        for record in problem.records
    ]


def _name_rows(problem: Problem, found: Likelihood, chosen: np.ndarray) -> str:
    def name(series: int, row: int) -> str:
        record, values = problem.records[series], []
        for entry, cells in zip(problem.cases[series].observe, record.cells, strict=True):
            bounds = zip(np.asarray(cells.lower)[row], np.asarray(cells.upper)[row], strict=True)
            known = [f"{a:g}" if a == b else f"{a:g} to {b:g}" for a, b in bounds if a <= b]
            values += [f"{entry.label} = {listing(known, 8)}"] * bool(known)
        which = f" of series {series}" if problem.records[1:] else ""
        return f"{spell_time(problem.calendar, record.times[row])}{which} ({'; '.join(values)})"

    places = np.c_[np.asarray(found.series), np.concatenate(rows_with_data(problem))][chosen]
    more = f" and {len(places) - 3:,} more" if len(places) > 3 else ""
    return ", ".join(name(*place) for place in places[:3]) + more


def _doubts_of_reporting(case: Case) -> list[str]:
    """A factor above 1 is right for a model in fractions, and suspect for one in counts."""
    counts = sum(np.sum(x) for x in case.initial.values()) > 100
    return [
        f"The reporting of {entry.label} is {most:g}, so the data count that many for each one in "
        f"the model. If you mean {most:g}%, give the fraction {most / 100:g}."
        for entry in case.observe
        if counts and 2 <= (most := np.max(entry.parameters.get("reporting", 1))) <= 100
    ]


def _failures(problem: Problem, count: int) -> str:
    remedy = "Check that no rate is negative or undefined"
    if not isinstance(problem.solver, Positive):
        remedy = 'Use the method "positive" or a smaller dt, and check that no rate is negative'
    if any(callable(o.distribution) or callable(o.of) for o in problem.cases[0].observe):
        remedy += ", and that your own `of` or density gives a number for every state, 0 included"
    return (
        f"{count:,} time(s) a particle turned negative or non-finite, and got no weight. {remedy}."
    )


def doubts(
    problem: Problem, cases: Sequence[Case], kernels: Sequence[Kernel], found: Likelihood
) -> list[str]:
    """What the user must know about a likelihood that has been computed."""
    found, notes = jax.device_get(found), _doubts_of_reporting(cases[0])
    impossible, thin = ~np.isfinite(found.conditional), found.ess < _FEWEST_EFFECTIVE
    if impossible.any():
        what = (
            "The filter collapsed: no particle can give"
            if problem.random
            else "The model cannot give"
        )
        notes.append(
            f"{what} the data at {_name_rows(problem, found, impossible)}. Check those values and the "
            "initial state, or allow for more noise or a wider distribution."
        )
    elif problem.random and thin.any() and found.particles > 10 * _FEWEST_EFFECTIVE:
        notes.append(
            f"The filter all but collapsed, to {np.min(found.ess):.2g} effective particles, at "
            f"{_name_rows(problem, found, np.asarray(thin))}. The log-likelihood is too low by more "
            "than its standard error shows. Check those values, or take more particles, more noise or "
            "a wider distribution."
        )
    elif problem.random and not found._spread <= _WIDEST_SPREAD:
        notes.append(
            f"The filter's runs differ by {found._spread:.2g} in log-likelihood, so their mean is too "
            "low by more than its standard error shows. Take more particles."
        )
    if found.failed_particles:
        notes.append(_failures(problem, int(found.failed_particles)))
    if problem.exact and not np.any(found.conditional):
        notes.append(
            "No noise acts on any of these states, so the data were not used and the log-likelihood "
            "of 0 means nothing. Give the model some noise."
        )
    pairs = zip(kernels, cases, strict=True)
    sparse = (doubt_of_density(k, case) for k, case in pairs if isinstance(k, Transitions))
    notes += next(filter(None, sparse), [])
    by_series = [np.asarray(found.conditional)[found.series == k] for k in range(len(kernels))]
    notes += rounding_doubts(problem, cases, kernels, by_series, float(found.stderr))
    notes += doubts_of_totals(problem, cases, kernels)
    return notes + doubts_of_scheme(problem, cases, kernels)


def _pass(shared: tuple[Kernel, Case, PRNGKeyArray], number: Array) -> Pass:
    kernel, case, key = shared
    return kernel(case, jax.random.fold_in(key, number))


_passes = Job(_pass)


@mesh_aware
def log_likelihood(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray | None = None,
    initial: Initial = None,
    observe: Observations = None,
    particles: int = 5000,
    replicates: int = 16,
    dt: ArrayLike | None = None,
    method: Method | None = None,
    discount: ArrayLike = DISCOUNT,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
) -> Likelihood:
    """The log-likelihood of `data`, by a particle filter or, for exact data, by transitions.

    Args:
        model: a model, or a scenario, which then supplies what is not given below.
        data: a file, a DataFrame, a `Series`, (times, values), or a dict of the last two by column.
            A list of those is several independent series.
        key: needed unless the data are exact or the model has no noise.
        initial: the state at time 0; or a list, with one for each series.
        observe: an `Observe` for each column.
        particles, replicates: the filter's size, and how many independent runs are averaged.
        discount: the α of the MOP-α gradient. With 1 the gradient is consistent; a smaller one
            trades some bias for less variance. The value does not depend on it, and second
            derivatives always take 1.
        start, time_unit: for data with dates, the date of time 0 and a unit such as "day".
    """
    problem = pose(model, initial, observe, dt, method, start, time_unit).with_data(data)
    key = jax.random.key(0) if key is None and not problem.random else key
    check_key(key)
    particles, replicates = (
        check_particles(particles),
        check_count("replicates", replicates, 10_000),
    )
    step = None if problem.exact else problem.step_for(problem.cases)
    check_work(problem, problem.cases, step)
    discount = undiscounted_curvature(check_discount(discount), (problem.cases, problem.records))
    kernels, runs = problem.kernels(particles, step, discount), []
    count = replicates if problem.random else 1
    with progress("Filtering", count * len(kernels)) as advance:
        for index, (kernel, case) in enumerate(zip(kernels, problem.cases, strict=True)):
            numbers = np.arange(index * count, (index + 1) * count, dtype=np.uint32)
            size = batch_size(kernel.particles, count)
            run = _passes((kernel, case, key), numbers, size, advance)
            runs.append(run._replace(conditional=refusing_kinks(problem, run.conditional)))
    found = summarise(runs, kernels, rows_with_data(problem))
    if problem.random and count == 1:  # one run cannot show its own error
        unknown = jnp.full_like(found.stderr, jnp.nan), jnp.full_like(found.conditional, jnp.nan)
        found = eqx.tree_at(lambda f: (f.stderr, f.conditional_stderr), found, unknown)
    if is_eager(detach((found, kernels, problem.cases))):
        problem = dataclasses.replace(problem, records=detach(problem.records))
        for doubt in doubts(problem, detach(problem.cases), detach(kernels), detach(found)):
            warn(doubt)
    return dataclasses.replace(found, spans=spans(problem.records, problem.cases[0].observe))
