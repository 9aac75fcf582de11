"""Doubts about the paths behind a likelihood, which a fit and a forecast share."""

import re
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax
import numpy as np

from epijax.inference._filter import ParticleFilter
from epijax.inference._problem import Kernel, Problem
from epijax.inference._records import spell_time
from epijax.inference._totals import NOTABLE, may_be_raised, negative_totals, noisy_flows
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Case
from epijax.solve._devices import in_parallel
from epijax.solve._grid import make_grid
from epijax.solve._positive import Positive
from epijax.solve._scheme_doubts import scheme_doubts
from epijax.solve._stepper import Stepper
from epijax.solve._time_features import unseen_features

_NUMBER = re.compile(r"(?<![\w\[])[-+−]?\d[\d,.]*(e[-+]?\d+)?")
_negative_shares = eqx.filter_jit(ParticleFilter.negative_totals)


def once_each(notes: Iterable[str]) -> list[str]:
    """Of notes that differ only in their figures, the first."""
    first: dict[str, str] = {}
    for note in notes:
        first.setdefault(_NUMBER.sub("", note), note)
    return list(first.values())


def doubts_of_scheme(
    problem: Problem, cases: Sequence[Case], kernels: Sequence[Kernel]
) -> list[str]:
    notes = []
    for record, case, kernel in zip(problem.records, cases, kernels, strict=True):
        dynamics = Dynamics(case.model, problem.structure)
        if isinstance(kernel, ParticleFilter):
            stepper = Stepper(dynamics, problem.solver)
            notes += scheme_doubts(stepper, case.initial, kernel.engine.grid)
        else:  # each transition is one step from the data, so no path strays towards 0
            times = record.times[np.asarray(kernel.rows)]
            y = {name: x[0] for name, x in kernel.states.items()}
            grid = make_grid(times, np.diff(times).max(), kernel.gaps.dtype).grid
            notes += unseen_features(Stepper(dynamics, Positive()), y, grid)
    return once_each(notes)


def doubts_of_totals(
    problem: Problem, cases: Sequence[Case], kernels: Sequence[Kernel]
) -> list[str]:
    """By one more run of the filter, and only if a noisy flow is observed."""
    observe, structure = cases[0].observe, problem.structure
    gauges = [cells.gauge for cells in problem.records[0].cells]
    if not any(may_be_raised(*pair, structure) for pair in zip(observe, gauges, strict=True)):
        return []
    runs = in_parallel(
        lambda k: np.asarray(_negative_shares(kernels[k], cases[k], jax.random.key(0))),  # pyright: ignore[reportArgumentType]
        range(len(kernels)),
    )
    notes: dict[int, str] = {}
    for series, (record, shares) in enumerate(zip(problem.records, runs, strict=True)):
        for k in np.flatnonzero(shares.max(0) > NOTABLE).tolist():
            when = spell_time(problem.calendar, record.times[shares[:, k].argmax()])
            when += f" of series {series}" * (len(kernels) > 1)
            where = f"for {shares[:, k].max():.0%} of the particles at {when}"
            flows = noisy_flows(gauges[k], structure)
            notes.setdefault(k, negative_totals(observe[k], flows, where))
    return list(notes.values())
