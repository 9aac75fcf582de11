"""What users must know about a log-likelihood that has been computed."""

from collections.abc import Sequence

import jax
import numpy as np

from epijax.core._calendar import spell_time
from epijax.core._errors import listing, once_each
from epijax.core._tracing import is_eager
from epijax.inference._likelihood import Likelihood, rows_with_data
from epijax.inference._problem import Problem
from epijax.inference.likelihoods._base import AbstractLikelihood
from epijax.inference.likelihoods._float32 import rounding_doubts
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.solve.checks._few_infected import HANDFUL, suggest_counts
from epijax.solve.schemes._positive import Positive

_FEWEST_EFFECTIVE = 3.0  # particles
_WIDEST_SPREAD = 2.0  # of single runs' log-likelihoods, beyond which their mean is too skewed
_COUNTS = 100  # a population from which a model is surely not in fractions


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


def _doubts_of_reporting(case: ModelInstance) -> list[str]:
    """A factor above 1 is right for a model in fractions, and suspect for one in counts."""
    counts = sum(np.sum(x) for x in case.initial.values()) > _COUNTS
    return [
        f"The reporting of {entry.label} is {most:g}, so the data count that many for each one in "
        f"the model. If you mean {most:g}%, give the fraction {most / 100:g}."
        for entry in case.observe
        if counts and 2 <= (most := np.max(entry.parameters.get("reporting", 1))) <= 100
    ]


def _failures(problem: Problem, count: int) -> str:
    remedy = "Check that no rate is negative or undefined"
    if not (isinstance(problem.solver, Positive) or problem.structure.whole):
        remedy = 'Use the method "positive" or a smaller dt, and check that no rate is negative'
    if any(callable(o.distribution) or callable(o.of) for o in problem.cases[0].observe):
        remedy += ", and that your own `of` or density gives a number for every state, 0 included"
    return (
        f"{count:,} time(s) a particle turned negative or non-finite, and got no weight. {remedy}."
    )


def diagnostics(
    problem: Problem,
    cases: Sequence[ModelInstance],
    likelihoods: Sequence[AbstractLikelihood],
    found: Likelihood,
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
    errors = []
    for k, (likelihood, case) in enumerate(zip(likelihoods, cases, strict=True)):
        at, conditional = (
            problem.evaluated(k, case),
            np.asarray(found.conditional)[found.series == k],
        )
        notes += likelihood.doubts_of_value(at, conditional)
        notes += likelihood.doubts_of_totals(at) + likelihood.doubts_of_paths(at)
        if conditional.dtype == np.float32:
            with np.errstate(all="ignore"):
                errors.append(likelihood.float32_error(at, conditional))
    if errors:
        notes += rounding_doubts(np.array(errors), float(found.value), float(found.stderr))
    return once_each(notes)


def suggest_counts_for_data(problem: Problem) -> None:
    """By the share of times at which all that is counted stands for a handful."""
    if not (problem.kind.takes_steps and is_eager((problem.cases, problem.records))):
        return
    (model, initial, observe), shares = problem.cases[0], []
    for entry, column in zip(observe, problem.records[0].columns, strict=True):
        totals = np.sum(np.asarray(column.upper), 1) / np.min(
            np.asarray(entry.parameters["reporting"])
        )
        shares.append(np.mean(totals < HANDFUL))
    suggest_counts(Dynamics(model, problem.structure), initial, min(shares))
