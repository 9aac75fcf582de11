"""A model, its observations and its data, checked and ready for a likelihood."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from epijax.core._calendar import Calendar
from epijax.core._checks import as_array, check_count, check_positive
from epijax.core._errors import InputError, error_context, unknown
from epijax.core._tracing import concrete_or_none, float_type
from epijax.inference.likelihoods._base import AbstractLikelihood, Evaluated, Options
from epijax.inference.likelihoods._kinds import GUIDED, LIKELIHOODS, NAMED_LIKELIHOODS, PARTICLE
from epijax.inference.observations._alignment import AlignedSeries, Column, align
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._schedules import check_covered
from epijax.models._structure import Structure
from epijax.models.observations._observe import EXACT, Observe, check_observations
from epijax.solve._default_step import default_step
from epijax.solve.checks._whole_steps import FILTERING
from epijax.solve.schemes._stepper import Method, Solver, dynamics_for, solver_for, state_for
from epijax.solve.whole._restating import widened, without_derivative

MAX_PARTICLES = 10_000_000
MAX_SERIES = 1000
MAX_RUNS = 10_000

InitialStates = Mapping[str, Values] | Sequence[Mapping[str, Values]] | None
Observations = Observe | Sequence[Observe] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """There is a case and a record for each independent series. `dt` is None if ours to choose."""

    cases: tuple[ModelInstance, ...]
    records: tuple[AlignedSeries, ...]
    structure: Structure
    solver: Solver
    dt: Any
    calendar: Calendar
    groups: tuple[str, ...] | None
    kind: type[AbstractLikelihood]
    generator: str = "threefry"
    named: str | None = None  # the likelihood, if one was asked for

    @property
    def random(self) -> bool:
        """Whether the likelihood is a Monte Carlo estimate."""
        return self.kind.is_random(self.structure)

    @property
    def likelihood_name(self) -> str:
        return self.named or (PARTICLE if self.kind.takes_steps else EXACT)

    def using(self, name: str | None) -> "Problem":
        """With the likelihood of that name, if one is given."""
        if name is None or name == self.likelihood_name:
            return self
        if not isinstance(name, str) or name not in NAMED_LIKELIHOODS:
            raise unknown("likelihood", name, NAMED_LIKELIHOODS)
        if not self.kind.takes_steps:
            raise InputError(
                f"Exact data have a likelihood of their own. Leave out the likelihood {name}."
            )
        if self.structure.whole:
            raise InputError(
                f'The likelihood {name} is of a diffusion. With whole individuals use "{PARTICLE}"; or use '
                'the method "positive", with demographic_noise.'
            )
        return dataclasses.replace(self, kind=NAMED_LIKELIHOODS[name], named=name)

    def labels(self, name: str, size: int, series: int) -> Sequence[str]:
        """Of the groups of a column or a compartment."""
        columns = zip(self.cases[0].observe, self.records[series].columns, strict=True)
        own = [column.groups for entry, column in columns if entry.label == name]
        known = [labels for labels in (*own, self.groups) if labels and len(labels) == size]
        return known[0] if known else ["all"] if size == 1 else [str(k) for k in range(size)]

    def step_of(self, case: ModelInstance, record: AlignedSeries) -> Any:
        dynamics = Dynamics(case.model, self.structure)
        times = record.times
        return default_step(dynamics, case.initial, 0, times[-1], self.solver, times, FILTERING)

    def step_for(self, cases: Sequence[ModelInstance]) -> Any:
        """The step that was asked for, or else the shortest that `cases` need. NaN if none is taken."""
        if not self.kind.takes_steps:
            return math.nan
        if self.dt is not None:
            return self.dt
        steps = [self.step_of(*pair) for pair in zip(cases, self.records, strict=True)]
        return jnp.stack(steps).min() if concrete_or_none(steps[0]) is None else float(min(steps))

    def likelihoods(self, particles: int, dt: Any, discount: Any = 1.0) -> list[AbstractLikelihood]:
        options = Options(
            self.structure,
            self.solver,
            self.generator,
            particles,
            dt,
            discount,
            self.named == GUIDED,
        )
        return [self.kind.of(*pair, options) for pair in zip(self.records, self.cases, strict=True)]

    def evaluated(self, series: int, case: ModelInstance) -> Evaluated:
        name = f" of series {series}" * (len(self.records) > 1)
        return Evaluated(self.records[series], case, self.calendar, name)

    def with_columns(self, series: Sequence[Sequence[Column]]) -> "Problem":
        if len(self.cases) not in (1, len(series)):
            raise InputError(
                f"There are {len(self.cases)} initial states for {len(series)} series of data. Give "
                "one for all, or one for each."
            )
        (model, _, observe), dtype = self.cases[0], float_type(self.cases[0].model)
        records = []
        for index, columns in enumerate(series):
            with series_context(index, len(series)):
                records.append(
                    align(columns, observe, self.structure, self.calendar, self.groups, dtype)
                )
        check_covered(model, 0.0, max(record.times[-1] for record in records))
        cases = self.cases * (len(series) // len(self.cases))
        return dataclasses.replace(self, cases=cases, records=tuple(records))


def series_context(index: int, count: int) -> contextlib.AbstractContextManager:
    return error_context(f"Series {index}") if count > 1 else contextlib.nullcontext()


def check_particles(particles: Any) -> int:
    return check_count("particles", particles, MAX_PARTICLES, least=2)


def check_discount(discount: Any) -> Any:
    value = concrete_or_none(as_array("discount", discount))
    if value is not None and (value.shape or not 0 <= value <= 1):
        raise InputError(f"discount must be one number from 0 to 1, not {discount}.")
    return discount


def build_problem(
    model: AbstractModel,
    initial: InitialStates,
    observe: Observations,
    dt: Any,
    method: Method | None,
    calendar: Calendar,
    groups: tuple[str, ...] | None,
) -> Problem:
    """A problem without its data yet."""
    dynamics = dynamics_for(model, solver := solver_for(method or "positive"))
    model, observe = dynamics.model, check_observations(() if observe is None else observe)
    observe = without_derivative(widened(observe)) if dynamics.structure.whole else observe
    if not observe:
        raise InputError(
            "Nothing is observed. Add an [[observe]] table to the scenario, with `column`, `of` and "
            "`distribution`, or give observe=epijax.Observe(...)."
        )
    kind = next(kind for kind in LIKELIHOODS if kind.applies(model, observe))
    if dynamics.structure.whole and not kind.takes_steps:
        raise InputError(
            'The distribution "exact" is for a diffusion. Observe whole individuals exactly by the '
            'distribution "binomial", with reporting = 1.'
        )
    if initial is None and kind.takes_steps:
        raise InputError("Give `initial`, the state at time 0, such as {'S': 762, 'I': 1}.")
    several = isinstance(initial, list | tuple) and initial
    states: Any = initial if several else [{} if initial is None else initial]
    cases = tuple(ModelInstance(model, state_for(dynamics, state), observe) for state in states)
    dt = None if dt is None else check_positive("dt", dt)
    return Problem(cases, (), dynamics.structure, solver, dt, calendar, groups, kind)
