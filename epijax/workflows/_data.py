"""From a scenario or a model, and data in any of the forms that users give, to a `Problem`."""

import dataclasses
import datetime
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from epijax.core._calendar import Calendar
from epijax.core._checks import as_array
from epijax.core._errors import InputError, error_context, unknown
from epijax.core._tracing import concrete_or_none
from epijax.inference._diagnostics import suggest_counts_for_data
from epijax.inference._problem import (
    MAX_SERIES,
    InitialStates,
    Observations,
    Problem,
    build_problem,
    series_context,
)
from epijax.inference.observations._alignment import Column, since_the_last
from epijax.io._scenario import Scenario, document_of
from epijax.io._schema import Document
from epijax.io._series import Series, cover_of, off_the_grid
from epijax.io.tables._options import SeriesOptions
from epijax.models._model import AbstractModel
from epijax.models.observations._observe import Observe
from epijax.solve.random._generators import check_generator
from epijax.solve.schemes._stepper import Method

_FORMS = (
    "a file, a DataFrame, an epijax.Series, (times, values), or a dict of the last two by column; for "
    "several independent series, a list of any of those"
)


def _model_times(times: Any, calendar: Calendar) -> np.ndarray:
    values = concrete_or_none(times)
    if values is None:
        raise InputError(
            "The data's times must be fixed numbers: close over them, as NumPy arrays."
        )
    if values.dtype.kind == "m":
        raise InputError("The data's times are durations. Divide them by the model's unit of time.")
    if values.dtype.kind == "M":
        values = values.astype("datetime64[s]")
    if values.ndim != 1 or not len(values):
        raise InputError("The data's times must be a list of numbers or dates.")
    if values.dtype.kind not in "fiu":
        try:
            values = np.array([calendar.time(time) for time in values.tolist()])
        except TypeError:
            raise InputError(
                "Each of the data's times must be a number or a date. Leave out rows that have none."
            ) from None
    values = values.astype(float)  # before differences, which wrap around in unsigned integers
    if not (np.isfinite(values).all() and np.all(np.diff(values) > 0)):
        raise InputError("The data's times must be finite and increase. Sort them, each once.")
    return values


def _of_series(series: Series, calendar: Calendar) -> Column:
    cover, dates = cover_of(series), _model_times(series.times, calendar)
    ends, lengths = _model_times(series.ends, calendar), cover.lengths
    if lengths.dtype.kind == "m":
        lengths = lengths / np.timedelta64(1, "D") / (calendar.days or 1)
    lower, upper = (np.where(series.missing, np.nan, x) for x in (series.lower, series.upper))
    as_level = (
        "Its rows were counted or summed, so they are totals over time. Observe a named flow."
        if cover.sums
        else ""
    )
    return Column(
        ends,
        lower,
        upper,
        series.groups,
        series._first_is_total,
        ends[:, None] - lengths,
        dates if cover.levels_at_times else None,
        (as_level, cover.off_grid and off_the_grid(cover.off_grid)),
        cover.doubt,
    )


def _column(source: Any, calendar: Calendar) -> Column:
    if isinstance(source, Series):
        return _of_series(source, calendar)
    if not (isinstance(source, tuple) and len(source) == 2):
        raise InputError(f"data must be {_FORMS}; not a {type(source).__name__}.")
    times, values = _model_times(source[0], calendar), as_array("The data's values", source[1])
    if values.ndim not in (1, 2) or len(values) != len(times):
        raise InputError(
            f"For {len(times)} times the values must have the shape ({len(times)},) or "
            f"({len(times)}, groups), not {values.shape}."
        )
    values = values.reshape(len(times), -1)
    return Column(times, values, values, None, False, since_the_last(times, values.shape[1]))


def _options(document: Document | None, index: int) -> SeriesOptions:
    if document is None:
        return SeriesOptions()
    if not document.observe:
        return document.data
    shared, own = document.data, document.observe[index]
    cumulative = shared.cumulative if own.cumulative is None else own.cumulative
    return shared.model_copy(update={"where": shared.where | own.where, "cumulative": cumulative})


def read_columns(
    data: Any, observe: tuple[Observe, ...], calendar: Calendar, document: Document | None
) -> list[Column]:
    """One series. A table is read with the options of `document`, if there is one."""
    if isinstance(data, Mapping):
        for entry in observe:
            if entry.label not in data:
                raise unknown("column", entry.label, map(str, data))
        sources = [data[entry.label] for entry in observe]
    elif isinstance(data, str | os.PathLike) or hasattr(data, "columns"):
        from epijax.io.tables._read import read  # which needs pandas

        names = [[o.column] if isinstance(o.column, str) else list(o.column) for o in observe]
        sources = [read(data, name, _options(document, k)) for k, name in enumerate(names)]
    elif len(observe) > 1:
        raise InputError(f"With several observations, data must name its columns: give {_FORMS}.")
    else:
        sources = [data]
    columns = []
    for entry, source in zip(observe, sources, strict=True):
        with error_context(f"Observing {entry.label}"):
            columns.append(_column(source, calendar))
    return columns


def with_data(problem: Problem, data: Any, document: Document | None) -> Problem:
    """A list of data is several independent series."""
    every, series = data if isinstance(data, list) else [data], []
    if not 1 <= len(every) <= MAX_SERIES:
        raise InputError(f"Give 1 to {MAX_SERIES:,} series of data, not {len(every):,}.")
    for index, source in enumerate(every):
        with series_context(index, len(every)):
            series.append(
                read_columns(source, problem.cases[0].observe, problem.calendar, document)
            )
    suggest_counts_for_data(problem := problem.with_columns(series))
    return problem


def problem_of(
    model: AbstractModel | Scenario,
    initial: InitialStates,
    observe: Observations,
    dt: Any = None,
    method: Method | None = None,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
    generator: str | None = None,
    likelihood: str | None = None,
) -> tuple[Problem, Document | None]:
    """Without its data yet, and with the scenario's document. Arguments overrule the scenario."""
    groups = document = None
    if isinstance(model, Scenario):
        scenario, model, groups, document = model, model.model, model.groups, document_of(model)
        initial = scenario.initial if initial is None else initial
        start, time_unit = start or scenario.start, time_unit or scenario.time_unit
        dt, method = document.simulate.dt if dt is None else dt, method or document.simulate.method
        generator = generator or document.simulate.generator
        likelihood = likelihood or (document.fit and document.fit.likelihood)
        if observe is None:
            observe = scenario.observe
        else:
            document = document.model_copy(update={"observe": []})
    try:
        calendar = Calendar(
            None if start is None else np.datetime64(str(start), "D").item(), time_unit
        )
    except ValueError:
        raise InputError(f"start must be a date such as 2020-03-01, not {start!r:.60}.") from None
    problem = build_problem(model, initial, observe, dt, method, calendar, groups).using(likelihood)
    return dataclasses.replace(
        problem, generator=check_generator(generator or problem.generator)
    ), document
