"""`fit`: maximum likelihood, from a poor start to intervals."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax.core._checks import check_count
from epijax.core._errors import warn
from epijax.core._progress import stages
from epijax.inference._likelihood import DISCOUNT
from epijax.inference._problem import (
    InitialStates,
    Observations,
    check_discount,
    check_particles,
)
from epijax.inference.mle._finalise import finalise
from epijax.inference.mle._intervals import coordinates
from epijax.inference.mle._objective import Objective, Request
from epijax.inference.mle._record import FitRecord, FittedProblem
from epijax.inference.mle._single_start import SingleStart, StartResult
from epijax.io._scenario import Scenario
from epijax.models._model import AbstractModel
from epijax.runtime._distribute import decided_by_first, map_over_processes, process_count
from epijax.solve.random._threefry import check_key
from epijax.solve.schemes._stepper import Method
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._data import problem_of, with_data
from epijax.workflows._fit_result import Fit
from epijax.workflows._free import first_objective, free_knobs, inputs_of, listed

MAX_STARTS = 1000


@in_float64_if_whole
def fit(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray,
    initial: InitialStates = None,
    observe: Observations = None,
    free: Sequence[str] | None = None,
    separate: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, Any] | None = None,
    starts: int = 1,
    profile: Sequence[str] | None = None,
    particles: int | None = None,
    dt: float | None = None,
    method: Method | None = None,
    discount: float = DISCOUNT,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    generator: str | None = None,
    likelihood: str | None = None,
) -> Fit:
    """Maximise the likelihood over the `free` knobs, starting from their present values.

    The arguments that it shares with `log_likelihood` mean the same.

    Args:
        free: knobs. A bare name frees each entry.
        separate: those of them that take a value of their own in each series.
        bounds: (low, high) by knob. Rates stay above 0 without.
        priors: by knob, {"normal": (mean, sd)}, {"lognormal": (median, sd)}, {"uniform": (low,
            high)}, {"gamma": (shape, rate)}, {"beta": (a, b)}, {"walk": sd} on the logarithms of
            successive entries, or a JAX function that gives the log-density.
        starts: how many independent searches to make. All but the first start from scattered values.
        profile: knobs whose intervals come from the profile likelihood. By default, a few that
            the information matrix cannot serve: a noise near 0, or any that is not quadratic.
        particles: by default 2,000, or up to 32,000 where the filter needs them.

    Returns:
        A `Fit`, with `estimates` and their 95% intervals, `r0`, `growth_rate` and `converged`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.3)
        >>> seen = {"initial": {"I": 1000}, "observe": ej.Observe("ill", "I", "poisson")}
        >>> data = [1, 2, 3], [607, 368, 223]  # synthetic: 1000 exp(−t/2)
        >>> found = ej.fit(model, data, key=jax.random.key(0), free="recovery", **seen)
        >>> print(found.converged, f"{found.estimates['recovery'].value:.2f}")
        True 0.50
    """
    check_key(key)
    problem, document = problem_of(
        model, initial, observe, dt, method, start, time_unit, generator, likelihood
    )
    problem = with_data(problem, data, document)
    space, penalties = free_knobs(problem, document, free, separate, bounds, priors)
    asked = None if profile is None else coordinates(space, listed("profile", profile))
    starts = check_count("starts", starts, MAX_STARTS)
    particles = None if particles is None else check_particles(particles)
    discount = check_discount(discount)
    objective = first_objective(problem, space, penalties, key)
    inputs = inputs_of("fit", objective, particles=particles, discount=discount)
    with stages("Fitting") as (say, _):

        def search(number: int, objective: Objective = objective) -> StartResult:
            which = f"start {number + 1} of {starts}, " * (starts > 1)
            one = SingleStart.numbered(
                objective, number, particles, lambda stage: say(which + stage)
            )
            return one.run(number > 0, discount)

        def decide(ask: Any) -> FitRecord:
            shared = dataclasses.replace(objective, ask=ask)
            ends = found or [search(number, shared) for number in range(starts)]
            return finalise(SingleStart.numbered(shared, MAX_STARTS, particles, say), ends, asked)

        # Processes take whole starts if there are enough for all, and else share each one's runs.
        whole = starts >= process_count()
        found = map_over_processes(search, starts, inputs, StartResult.blank()) if whole else []
        record = decided_by_first(decide, objective.answering(), inputs, Request())
    for note in record.notes:
        warn(note)
    return Fit(FittedProblem(problem, space, record), document)
