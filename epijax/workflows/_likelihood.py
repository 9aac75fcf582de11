"""`log_likelihood`."""

import dataclasses
import datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from epijax.core._checks import check_count
from epijax.core._errors import warn
from epijax.core._progress import progress
from epijax.core._tracing import detach, first_order_only, has_tracer, is_eager
from epijax.inference._diagnostics import diagnostics
from epijax.inference._likelihood import DISCOUNT, Likelihood, rows_with_data, summarise
from epijax.inference._problem import (
    MAX_RUNS,
    InitialStates,
    Observations,
    check_discount,
    check_particles,
)
from epijax.inference._work import check_work
from epijax.inference.likelihoods._base import AbstractLikelihood, FilterOutput
from epijax.inference.likelihoods._mop_alpha import undiscounted_curvature
from epijax.inference.observations._spans import spans
from epijax.io._scenario import Scenario
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.runtime._meshes import mesh_aware
from epijax.runtime._parallel_map import ParallelMap, batch_size
from epijax.solve.random._threefry import check_key
from epijax.solve.schemes._stepper import Method
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._data import problem_of, with_data


def _run(
    shared: tuple[AbstractLikelihood, ModelInstance, PRNGKeyArray], number: Array
) -> FilterOutput:
    likelihood, case, key = shared
    return likelihood(case, jax.random.fold_in(key, number))


_runs = ParallelMap("likelihood runs", _run)


def _refusing_curvature(conditional: Array, kink: str | None) -> Array:
    if kink is None or not has_tracer(conditional):
        return conditional
    return first_order_only(
        conditional,
        f"This log-likelihood has no second derivative by automatic differentiation, because {kink}. "
        "Take differences of its gradient with discount=1, or use the intervals of epijax.fit.",
    )


@in_float64_if_whole
@mesh_aware
def log_likelihood(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray | None = None,
    initial: InitialStates = None,
    observe: Observations = None,
    particles: int = 5000,
    replicates: int = 16,
    dt: ArrayLike | None = None,
    method: Method | None = None,
    discount: ArrayLike = DISCOUNT,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    generator: str | None = None,
    likelihood: str | None = None,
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
        generator: "threefry", or "fast" for cheaper random numbers.
        likelihood: "particle", the bootstrap filter; "guided", one that needs far fewer particles for
            large counts; or "gaussian", a Kalman filter's approximation, which needs no key.

    Returns:
        A `Likelihood`, with its `value` and `stderr`, and the part of each time.

    Examples:
        >>> import epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = [1, 2, 3], [607, 368, 223]  # synthetic: 1000 exp(−t/2)
        >>> print(f"{ej.log_likelihood(model, data, **seen).value:.1f}")
        -11.6
    """
    problem, document = problem_of(
        model, initial, observe, dt, method, start, time_unit, generator, likelihood
    )
    problem = with_data(problem, data, document)
    key = jax.random.key(0) if key is None and not problem.random else key
    check_key(key)
    particles, count = check_particles(particles), check_count("replicates", replicates, MAX_RUNS)
    step, count = problem.step_for(problem.cases), count if problem.random else 1
    check_work(problem, problem.cases, step)
    discount = undiscounted_curvature(check_discount(discount), (problem.cases, problem.records))
    likelihoods, runs = problem.likelihoods(particles, step, discount), []
    if is_eager((problem.cases, likelihoods)):
        likelihoods = [own.for_values() for own in likelihoods]
    with progress("Filtering", count * len(likelihoods)) as advance:
        for index, (own, case) in enumerate(zip(likelihoods, problem.cases, strict=True)):
            numbers = np.arange(index * count, (index + 1) * count, dtype=np.uint32)
            run = _runs((own, case, key), numbers, batch_size(own.particles, count), advance)
            conditional = _refusing_curvature(run.conditional, own.kink(case))
            runs.append(run._replace(conditional=conditional))
    found = summarise(runs, likelihoods, rows_with_data(problem))
    if problem.random and count == 1:  # one run cannot show its own error
        unknown = jnp.full_like(found.stderr, jnp.nan), jnp.full_like(found.conditional, jnp.nan)
        found = eqx.tree_at(lambda f: (f.stderr, f.conditional_stderr), found, unknown)
    if is_eager(fixed := detach((problem.cases, likelihoods, found))):
        for doubt in diagnostics(
            dataclasses.replace(problem, records=detach(problem.records)), *fixed
        ):
            warn(doubt)
    return dataclasses.replace(
        found,
        spans=spans(problem.records, problem.cases[0].observe),
        likelihood=problem.likelihood_name,
    )
