"""What is free in a fit, a posterior or a backtest, and the objective that follows."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax.core._errors import InputError
from epijax.core._tracing import is_eager
from epijax.inference._log_density import LogDensity
from epijax.inference._problem import Problem
from epijax.inference._work import MOST_IN_A_FIT, check_work
from epijax.inference.mle._objective import Objective
from epijax.inference.parameters._priors import Prior, implied_bounds, make_priors
from epijax.inference.parameters._space import ParameterSpace, make_space
from epijax.io._schema import Document, FitSection
from epijax.runtime.checkpoint._schema import Inputs


def listed(name: str, knobs: str | Sequence[str]) -> list[str]:
    if not isinstance(knobs, str | list | tuple):
        raise InputError(f"{name} must be a list of knobs, not {knobs!r:.60}.")
    return [knobs] if isinstance(knobs, str) else list(knobs)


def free_knobs(
    problem: Problem, document: Document | None, free: Any, separate: Any, bounds: Any, priors: Any
) -> tuple[ParameterSpace, tuple[Prior, ...]]:
    """The scenario's [fit] supplies what is not given, as far as it concerns the free knobs."""
    if not is_eager((problem.cases, problem.records)):
        raise InputError("A fit decides as it goes, so it cannot run under a JAX transformation.")
    stated = (document and document.fit) or FitSection(free=[])
    own, free = free is not None, stated.free if free is None else listed("free", free)

    def chosen(name: str, given: Any, table: Mapping[str, Any]) -> Mapping[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{name} must be a dict by knob, not {given!r:.60}.")
        return {k: x for k, x in table.items() if k in free or not own} if given is None else given

    if separate is None:
        separate = list(chosen("separate", None, dict.fromkeys(stated.separate)))
    span = max(record.times[-1] for record in problem.records)
    priors = chosen("priors", priors, stated.priors)
    bounds = implied_bounds(priors, chosen("bounds", bounds, stated.bounds))
    space = make_space(problem.cases, span, free, listed("separate", separate), bounds)
    return space, make_priors(space, priors)


def first_objective(
    problem: Problem, space: ParameterSpace, priors: tuple[Prior, ...], key: PRNGKeyArray
) -> Objective:
    """At the step that the start needs, which is refused if it makes too much work."""
    if not is_eager(key):
        raise InputError("A fit decides as it goes, so it cannot run under a JAX transformation.")
    first = [space.case(base, space.origin, k) for k, base in enumerate(problem.cases)]
    check_work(problem, first, step := problem.step_for(first), MOST_IN_A_FIT)
    return Objective(problem, LogDensity.of(problem, space, priors, 2, step), key)


def inputs_of(job: str, objective: Objective, **options: Any) -> Inputs:
    problem = objective.problem
    # What a column says of its intervals is in its cells too.
    seen = [(r.times, r.cells, [column[:5] for column in r.columns]) for r in problem.records]
    named = {"likelihood": problem.named} if problem.named else {}
    return Inputs(
        job, cases=problem.cases, data=seen, solver=problem.solver, dt=problem.dt, space=objective.space,
        priors=objective.density.priors, key=objective.key, **options, generator=problem.generator, **named,
    )  # fmt: skip
