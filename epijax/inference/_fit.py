"""`fit`: maximum likelihood, from a poor start to intervals."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax._errors import InputError, warn
from epijax._progress import stages
from epijax._tracing import is_eager
from epijax.inference._climb import Climb, Climber
from epijax.inference._conclusion import conclude
from epijax.inference._fitted import Fit
from epijax.inference._intervals import coordinates
from epijax.inference._likelihood import DISCOUNT
from epijax.inference._priors import make_priors
from epijax.inference._problem import (
    Initial,
    Observations,
    Problem,
    check_discount,
    check_particles,
    pose,
)
from epijax.inference._space import Space, make_space
from epijax.inference._surface import Surface
from epijax.inference._work import MOST_IN_A_FIT, check_work
from epijax.io._scenario import Scenario
from epijax.io._schema import FitSection
from epijax.models._model import AbstractModel
from epijax.solve._brownian import check_key
from epijax.solve._ensemble import check_count
from epijax.solve._sharing import one_by_one
from epijax.solve._stepper import Method

MAX_STARTS = 1000


def _listed(name: str, knobs: str | Sequence[str]) -> list[str]:
    if not isinstance(knobs, str | list | tuple):
        raise InputError(f"{name} must be a list of knobs, not {knobs!r:.60}.")
    return [knobs] if isinstance(knobs, str) else list(knobs)


def _space(
    problem: Problem, free: Any, separate: Any, bounds: Any, priors: Any
) -> tuple[Space, Any]:
    """The scenario's [fit] supplies what is not given, as far as it concerns the free knobs."""
    stated = (problem.document and problem.document.fit) or FitSection(free=[])
    own, free = free is not None, stated.free if free is None else _listed("free", free)

    def chosen(name: str, given: Any, table: Mapping[str, Any]) -> Mapping[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{name} must be a dict by knob, not {given!r:.60}.")
        return {k: x for k, x in table.items() if k in free or not own} if given is None else given

    if separate is None:
        separate = list(chosen("separate", None, dict.fromkeys(stated.separate)))
    span = max(record.times[-1] for record in problem.records)
    bounds = chosen("bounds", bounds, stated.bounds)
    space = make_space(problem.cases, span, free, _listed("separate", separate), bounds)
    return space, make_priors(space, chosen("priors", priors, stated.priors))


def fit(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray,
    initial: Initial = None,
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
) -> Fit:
    """Maximise the likelihood over the `free` knobs, starting from their present values.

    The arguments that it shares with `log_likelihood` mean the same.

    Args:
        free: knobs. A bare name frees each entry.
        separate: those of them that take a value of their own in each series.
        bounds: (low, high) by knob. Rates stay above 0 without.
        priors: by knob, {"normal": (mean, sd)}, {"lognormal": (median, sd)}, {"walk": sd} on the
            logarithms of successive entries, or a JAX function that gives the log-density.
        starts: how many independent searches to make. All but the first start from scattered values.
        profile: knobs whose intervals come from the profile likelihood. By default, up to four that
            the information matrix cannot serve, such as a noise near 0.
        particles: by default 2,000, or up to 32,000 where the filter needs them.
    """
    check_key(key)
    problem = pose(model, initial, observe, dt, method, start, time_unit).with_data(data)
    if not is_eager((problem.cases, problem.records, key)):
        raise InputError("A fit decides as it goes, so it cannot run under a JAX transformation.")
    space, penalties = _space(problem, free, separate, bounds, priors)
    asked = None if profile is None else coordinates(space, _listed("profile", profile))
    starts = check_count("starts", starts, MAX_STARTS)
    particles = None if particles is None else check_particles(particles)
    discount, surface = (
        check_discount(discount),
        Surface(problem, space, penalties, problem.kernels(1, None) if problem.exact else [], key),
    )
    inputs = (
        problem.cases,
        # What a column says of its intervals is in the record's cells too.
        [
            (record.times, record.cells, [column[:5] for column in record.columns])
            for record in problem.records
        ],
        problem.solver,
        problem.dt,
        space,
        penalties,
        key,
        particles,
        discount,
    )

    if not problem.exact:
        first = surface.cases(space.origin)
        check_work(problem, first, problem.step_for(first), MOST_IN_A_FIT)

    with stages("Fitting") as (say, _):

        def climb(number: int) -> Climb:
            which = f"start {number + 1} of {starts}, " * (starts > 1)
            climber = Climber.numbered(surface, number, particles, lambda stage: say(which + stage))
            return climber.climb(number > 0, discount)

        climbs = one_by_one(climb, starts, inputs, Climb.blank())
        findings = conclude(Climber.numbered(surface, MAX_STARTS, particles, say), climbs, asked)
    for note in findings.notes:
        warn(note)
    return Fit(problem, space, findings)
