"""A model, its observations and its data, checked and ready for a likelihood."""

import contextlib
import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np

from epijax._errors import InputError, blame
from epijax._tracing import float_type, known
from epijax.inference._filter import Engine, ParticleFilter
from epijax.inference._records import Column, Record, make_record
from epijax.inference._sources import read_columns
from epijax.inference._transitions import Transitions, is_exact, transitions
from epijax.io._calendar import Calendar
from epijax.io._scenario import Scenario
from epijax.io._schema import Document
from epijax.models._arrays import as_array
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Case
from epijax.models._model import AbstractModel
from epijax.models._observe import Observe, check_observations
from epijax.models._parameters import Values
from epijax.models._schedules import check_covered
from epijax.models._structure import Structure
from epijax.solve import _devices
from epijax.solve._default_step import default_step
from epijax.solve._ensemble import check_count
from epijax.solve._grid import check_positive, make_grid
from epijax.solve._stepper import Method, solver_for

MAX_PARTICLES = 10_000_000
MAX_SERIES = 1000
_COPIES = 24  # of the particles' state, that a step and its noise may hold at once

Kernel = ParticleFilter | Transitions
Initial = Mapping[str, Values] | Sequence[Mapping[str, Values]] | None
Observations = Observe | Sequence[Observe] | None


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """There is a case and a record for each independent series. `dt` is None if ours to choose."""

    cases: tuple[Case, ...]
    records: tuple[Record, ...]
    structure: Structure
    solver: diffrax.AbstractSolver
    dt: Any
    calendar: Calendar
    groups: tuple[str, ...] | None
    document: Document | None

    @property
    def exact(self) -> bool:
        return is_exact(self.cases[0].observe)

    @property
    def random(self) -> bool:
        """Whether the likelihood is a Monte Carlo estimate."""
        return bool(self.structure.channels) and not self.exact

    def labels(self, name: str, size: int, series: int) -> Sequence[str]:
        """Of the groups of a column or a compartment."""
        columns = zip(self.cases[0].observe, self.records[series].columns, strict=True)
        own = [column.groups for entry, column in columns if entry.label == name]
        known = [labels for labels in (*own, self.groups) if labels and len(labels) == size]
        return known[0] if known else ["all"] if size == 1 else [str(k) for k in range(size)]

    def step_of(self, case: Case, record: Record) -> Any:
        dynamics = Dynamics(case.model, self.structure)
        return default_step(dynamics, case.initial, 0, record.times[-1], self.solver, record.times)

    def step_for(self, cases: Sequence[Case]) -> Any:
        """The step that was asked for, or else the shortest that `cases` need."""
        if self.dt is not None:
            return self.dt
        steps = [self.step_of(*pair) for pair in zip(cases, self.records, strict=True)]
        return jnp.stack(steps).min() if known(steps[0]) is None else float(min(steps))

    def kernels(self, particles: int, dt: Any, discount: Any = 1.0) -> list[Kernel]:
        """Each series' likelihood, as a function of its case and a key."""
        if self.exact:
            pairs = zip(self.records, self.cases, strict=True)
            return [transitions(record, case, self.structure) for record, case in pairs]
        dtype, size = float_type(self.cases[0].model), particles if self.random else 1
        needed = size * sum(self.structure.sizes.values()) * dtype.itemsize * _COPIES
        if needed * _devices.workers() > 0.8 * _devices.host_memory():
            raise InputError(
                f"{size:,} particles would take about {needed / 1e9:,.0f} GB on each core. Take fewer."
            )
        return [
            ParticleFilter(
                Engine.of(self.structure, self.solver, make_grid(record.times, dt, dtype), size),
                record.cells,
                jnp.asarray(discount, dtype),
            )
            for record in self.records
        ]

    def with_data(self, data: Any) -> "Problem":
        every = data if isinstance(data, list) else [data]
        if not 1 <= len(every) <= MAX_SERIES:
            raise InputError(f"Give 1 to {MAX_SERIES:,} series of data, not {len(every):,}.")
        observe, series = self.cases[0].observe, []
        for index, source in enumerate(every):
            with _blame_series(index, len(every)):
                series.append(read_columns(source, observe, self.calendar, self.document))
        return self.with_columns(series)

    def with_columns(self, series: Sequence[Sequence[Column]]) -> "Problem":
        if len(self.cases) not in (1, len(series)):
            raise InputError(
                f"There are {len(self.cases)} initial states for {len(series)} series of data. Give "
                "one for all, or one for each."
            )
        (model, _, observe), dtype = self.cases[0], float_type(self.cases[0].model)
        records = []
        for index, columns in enumerate(series):
            with _blame_series(index, len(series)):
                records.append(
                    make_record(columns, observe, self.structure, self.calendar, self.groups, dtype)
                )
        check_covered(model, 0.0, max(record.times[-1] for record in records))
        cases = self.cases * (len(series) // len(self.cases))
        return dataclasses.replace(self, cases=cases, records=tuple(records))


def _blame_series(index: int, count: int) -> contextlib.AbstractContextManager:
    return blame(f"Series {index}") if count > 1 else contextlib.nullcontext()


def check_particles(particles: Any) -> int:
    return check_count("particles", particles, MAX_PARTICLES, least=2)


def check_discount(discount: Any) -> Any:
    value = known(as_array("discount", discount))
    if value is not None and (value.shape or not 0 <= value <= 1):
        raise InputError(f"discount must be one number from 0 to 1, not {discount}.")
    return discount


def pose(
    model: AbstractModel | Scenario,
    initial: Initial,
    observe: Observations,
    dt: Any = None,
    method: Method | None = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
) -> Problem:
    """A problem without its data yet. Arguments that are given overrule a scenario's."""
    groups = document = None
    if isinstance(model, Scenario):
        scenario, model, groups, document = model, model.model, model.groups, model._document
        initial = scenario.initial if initial is None else initial
        start, time_unit = start or scenario.start, time_unit or scenario.time_unit
        dt = document.simulate.dt if dt is None else dt
        method = method or document.simulate.method
        if observe is None:
            observe = scenario.observe
        else:
            document = document.model_copy(update={"observe": []})
    dynamics = Dynamics.of(model, lean=True)
    observe = check_observations(() if observe is None else observe)
    if not observe:
        raise InputError(
            "Nothing is observed. Add an [[observe]] table to the scenario, with `column`, `of` and "
            "`distribution`, or give observe=epijax.Observe(...)."
        )
    if initial is None and not is_exact(observe):
        raise InputError("Give `initial`, the state at time 0, such as {'S': 762, 'I': 1}.")
    states = (
        initial
        if isinstance(initial, list | tuple) and initial
        else [{} if initial is None else initial]
    )
    return Problem(
        cases=tuple(Case(model, dynamics.state(state), observe) for state in states),  # pyright: ignore[reportArgumentType]
        records=(),
        structure=dynamics.structure,
        solver=solver_for(method or "positive"),
        dt=None if dt is None else check_positive("dt", dt),
        calendar=Calendar(_date(start), time_unit),
        groups=groups,
        document=document,
    )


def _date(start: Any) -> datetime.date | None:
    try:
        return None if start is None else np.datetime64(str(start), "D").item()
    except ValueError:
        raise InputError(f"start must be a date such as 2020-03-01, not {start!r:.60}.") from None
