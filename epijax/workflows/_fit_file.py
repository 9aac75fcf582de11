"""Saving a fit whole, with its data, and loading it again."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax.core._errors import InputError, error_context, listing
from epijax.inference._problem import Observations
from epijax.inference.mle._record import FitRecord, FittedProblem
from epijax.inference.observations._alignment import Column, since_the_last
from epijax.inference.parameters._space import FreeParameter, Limits, ParameterSpace
from epijax.inference.posterior._draws import DERIVED, Draws, by_knob
from epijax.io._files import PathLike, atomic, check_suffix
from epijax.io._fit_file import as_document, read_fit_file, write_fit_file, write_posterior_file
from epijax.io._misaligned import warn_of_misalignment
from epijax.io._results import versions
from epijax.io._scenario import fitted_scenario
from epijax.io._schema import Document
from epijax.models._knobs import ModelInstance
from epijax.solve.schemes._stepper import SOLVERS, Method, method_name
from epijax.solve.whole._restating import in_float64_if_whole
from epijax.workflows._data import problem_of

# The keys of format 1's tables. Each holds the attribute of its name, or the one after its "=".
_COLUMN = "times lower upper groups first_is_total starts"
_KNOB = "knob=knob.text shape first separate shares"
_SPACE = "start free low=limits.low high=limits.high scale=limits.scale"
_RECORD = (
    "point frame=covariance_factor low high stderr how log_likelihood log_prior converged notes r0 "
    "growth_rate remarks particles dt starts trace profiles"
)
_INPUTS = (".toml", ".csv", ".tsv", ".xlsx")


def _table(value: Any, schema: str) -> dict[str, Any]:
    entries = (entry.partition("=") for entry in schema.split())
    return {key: operator.attrgetter(path or key)(value) for key, _, path in entries}


def _content(fitted: FittedProblem, source: Document | None) -> dict[str, Any]:
    problem, space, record, draws = fitted
    start, unit = problem.calendar
    top = {"start": start and start.isoformat(), "time_unit": unit, "groups": problem.groups}
    document, method = as_document(fitted.usable_case(), source, **top), method_name(problem.solver)
    if document is not None:
        # What the fit ran with, and a run as long as the data, unless the scenario said otherwise.
        run = {"until": problem.records[0].times[-1]} | document.get("simulate", {})
        run |= {"method": method} if method in SOLVERS else {}
        if run.get("generator", "threefry") != problem.generator:
            run["generator"] = problem.generator
        document["simulate"] = run | ({} if problem.dt is None else {"dt": float(problem.dt)})
        free = [part.knob.text for part in space.parts]
        if document.get("fit", {}).get("free") != free:
            document["fit"] = {"free": free}
        if problem.named:
            document["fit"] = document["fit"] | {"likelihood": problem.named}
    more = {"likelihood": problem.named, "check": record.check, "draws": draws and draws._asdict()}
    return {name: x for name, x in more.items() if x is not None} | {
        "versions": versions(),
        "summary": fitted.summary(),
        "scenario": document,
        **top,
        "method": method,
        "generator": problem.generator,
        "started_from": [case.values for case in problem.cases],
        "data": [[_table(column, _COLUMN) for column in each.columns] for each in problem.records],
        "knobs": [_table(part, _KNOB) for part in space.parts],
        "space": _table(space, _SPACE),
        "findings": _table(record, _RECORD),
    }


@contextlib.contextmanager
def fit_file(path: PathLike) -> Iterator[Callable[..., None]]:
    """Yields a function that saves a fit to `path`, which is checked first."""
    if Path(path).suffix.lower() in _INPUTS:
        raise InputError(f"Cannot write {path}: a fit is saved as JSON, so end its name in .json.")
    with atomic(path) as scratch:
        yield lambda *parts: write_fit_file(scratch, _content(*parts))


@contextlib.contextmanager
def posterior_file(path: PathLike) -> Iterator[Callable[..., None]]:
    """The same for a posterior, with ArviZ's groups beside what a fit's file holds."""
    check_suffix(Path(path), (".nc",))

    def save(fitted: FittedProblem, source: Document | None) -> None:
        draws, space = fitted.draws, fitted.space
        assert draws is not None
        groups = {
            "posterior": by_knob(space, draws.entries(space)),
            "sample_stats": draws.statistics,
            "predictions": draws.derived,
        }
        write_posterior_file(scratch, _content(fitted, source), groups)

    with atomic(path) as scratch:
        yield save


def _array(value: Any, *shape: int) -> np.ndarray:
    return np.array(value, float).reshape(shape)


def _restored(case: ModelInstance, stored: dict[str, Any]) -> ModelInstance:
    values = case.values
    wrong = set(values) ^ set(stored)
    wrong = wrong or {name for name, x in values.items() if x.size != np.size(stored[name])}
    if wrong:
        raise InputError(
            "The model and observations are not those that were fitted: they differ in "
            f"{listing(sorted(wrong))}."
        )
    return case.with_values(
        {n: jnp.asarray(_array(stored[n], *x.shape), x.dtype) for n, x in values.items()}
    )


def _column(stored: dict[str, Any]) -> Column:
    times, groups = _array(stored["times"], -1), stored["groups"]
    lower, upper = (_array(stored[bound], len(times), -1) for bound in ("lower", "upper"))
    total, starts = bool(stored["first_is_total"]), stored.get("starts")
    starts = (
        since_the_last(times, lower.shape[1], total)
        if starts is None
        else _array(starts, *lower.shape)
    )
    return Column(times, lower, upper, groups and tuple(groups), total, starts)


def _record(stored: dict[str, Any], space: ParameterSpace) -> FitRecord:
    entries, free = len(space.start), len(space.free)
    return FitRecord(
        _array(stored["point"], free),
        _array(stored["frame"], free, free),
        *(_array(stored[key], entries) for key in ("low", "high", "stderr")),  # pyright: ignore
        **{key: list(map(str, stored[key])) for key in ("how", "notes", "remarks")},
        log_likelihood=_array(stored["log_likelihood"], 2),
        log_prior=float(stored["log_prior"]),
        converged=stored["converged"] is True,
        r0=_array(stored["r0"], 3),
        growth_rate=_array(stored["growth_rate"], 4),
        particles=int(stored["particles"]),
        dt=float(stored["dt"]),
        starts=_array(stored["starts"], -1, entries + 2),
        trace=_array(stored["trace"], -1, entries + 1),
        profiles={name: _array(rows, -1, 3) for name, rows in stored["profiles"].items()},
    )


def _draws(stored: dict[str, Any], space: ParameterSpace) -> Draws:
    chains = len(stored["points"])
    statistics = {name: _array(x, chains, -1) for name, x in stored["statistics"].items()}
    return Draws(
        str(stored["sampler"]),
        _array(stored["points"], chains, -1, len(space.free)),
        {name: x > 0 if name == "diverging" else x for name, x in statistics.items()},
        {name: _array(x, len(space.start)) for name, x in stored["by_entry"].items()},
        {name: _array(stored["derived"][name], chains, -1) for name in DERIVED},
        _array(stored["extinction"], 2),
        {name: _array(x, len(DERIVED)) for name, x in stored["derived_errors"].items()},
    )


@in_float64_if_whole
def _fit(content: dict[str, Any], source: Any, observe: Observations, *, method: Method) -> tuple:
    generator = content.get("generator")
    problem, document = problem_of(
        source,
        {},
        observe,
        None,
        method,
        content["start"],
        content["time_unit"],
        generator,
        content.get("likelihood"),
    )
    cases = tuple(_restored(problem.cases[0], values) for values in content["started_from"])
    groups = content["groups"] and tuple(content["groups"])
    problem = dataclasses.replace(problem, cases=cases, groups=groups)
    problem = problem.with_columns([list(map(_column, series)) for series in content["data"]])
    parts = tuple(
        FreeParameter(
            cases[0].knob(p["knob"]), tuple(p["shape"]), p["first"], p["separate"], p["shares"]
        )
        for p in content["knobs"]
    )
    stored, count = content["space"], parts[-1].span.stop
    limits = Limits(*(_array(stored[name], count) for name in ("low", "high", "scale")))
    space = ParameterSpace(_array(stored["start"], count), limits, parts, tuple(stored["free"]))
    check = _array(content["check"], 2) if "check" in content else None
    draws = _draws(content["draws"], space) if "draws" in content else None
    fitted = FittedProblem(
        problem, space, _record(content["findings"], space)._replace(check=check), draws
    )
    fitted.summary()  # which fails now if the parts do not belong together
    return fitted, document


def read_fit(path: Path, model: Any, observe: Observations, method: Method | None) -> tuple:
    content = read_fit_file(path)
    source = fitted_scenario(path, content) if model is None else model
    with error_context(path):
        try:
            fitted, document = _fit(content, source, observe, method=method or content["method"])
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"This fit file is damaged ({type(error).__name__}: {error!s:.80}). Restore it, or fit again."
            ) from None
    if model is not None:  # for a scenario, loading it has warned
        warn_of_misalignment(
            path, content, [bool(c.observation_map.flows) for c in fitted.problem.records[0].cells]
        )
    return fitted, document
