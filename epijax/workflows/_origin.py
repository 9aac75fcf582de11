"""What a forecast or a hidden state starts from: a fit, a posterior, or a model taken as known."""

from typing import Any, NamedTuple

import numpy as np

from epijax.core._checks import check_count
from epijax.core._errors import InputError, listing, warn
from epijax.inference._forecast import ParameterDraws
from epijax.inference._forecast_result import BATCHES
from epijax.inference._problem import Problem, check_particles
from epijax.inference._work import check_work
from epijax.inference.likelihoods._base import AbstractLikelihood
from epijax.inference.likelihoods._kinds import GUIDED
from epijax.inference.mle._record import FittedProblem
from epijax.workflows._data import problem_of, with_data
from epijax.workflows._fit_result import AbstractEstimates, parts_of

_PARTICLES, _GUIDED_PARTICLES = 2000, 256  # as a fit begins with


class Origin(NamedTuple):
    problem: Problem
    series: int
    draws: ParameterDraws
    likelihood: AbstractLikelihood
    dt: float


def _warn_of_fit(fitted: FittedProblem) -> None:
    pairs = zip(fitted.space.names, fitted.record.stderr, strict=True)
    if not fitted.record.converged:
        warn(
            "The fit has not converged, so neither its estimates nor their uncertainty can be trusted."
        )
    elif vague := [name for name, error in pairs if np.isnan(error)]:
        warn(
            f"The data hardly determine {listing(vague)}, and the forecast may not show all of the "
            "uncertainty that follows. Compare forecasts with other values of those knobs."
        )


def origin_of(
    fit: Any, data: Any, count: int, rng: np.random.Generator, series: int, particles: int | None,
    likelihood: str | None, stated: tuple,
) -> Origin:  # fmt: skip
    """With `count` draws of the parameters. `stated` are `initial`, `observe`, `start` and `time_unit`."""
    if isinstance(fit, AbstractEstimates):
        if any(x is not None for x in stated):
            raise InputError(
                "A fit has its own initial, observe, start and time_unit. Leave them out."
            )
        fitted, document = parts_of(fit)
        problem, dt = fitted.problem.using(likelihood), fitted.record.dt
        series = check_count("series", series, len(problem.cases) - 1, least=0)
        # A posterior's filter has as few particles as it can do with, which is too few to draw states.
        same = problem is fitted.problem and fitted.draws is None
        particles = particles or (max(fitted.record.particles, 2) if same else None)
        problem = problem if data is None else with_data(problem, data, document)
        draws = ParameterDraws(
            fitted.space, fitted.parameter_draws(count, rng, BATCHES), fitted.case(series)
        )
        least = fitted.record.particles if problem.named == fitted.problem.named else 0
        _warn_of_fit(fitted)
    else:
        if data is None:
            raise InputError("This starts from data. Give them, or give a fit.")
        initial, observe, start, unit = stated
        problem, document = problem_of(
            fit, initial, observe, None, None, start, unit, None, likelihood
        )
        problem = with_data(problem, data, document)
        series = check_count("series", series, len(problem.cases) - 1, least=0)
        draws, least = ParameterDraws(None, np.zeros((count, 0)), problem.cases[series]), 0
        dt = problem.step_for(problem.cases)
        check_work(problem, problem.cases, dt)
    particles = particles or max(
        _GUIDED_PARTICLES if problem.named == GUIDED else _PARTICLES, least
    )
    return Origin(
        problem, series, draws, problem.likelihoods(check_particles(particles), dt)[series], dt
    )
