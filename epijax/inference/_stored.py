"""Saving a fit whole, with its data, and loading it again."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from epijax._errors import InputError, blame, listing
from epijax.inference._fitted import Findings, Fit
from epijax.inference._problem import Observations, pose
from epijax.inference._records import Column, since_the_last
from epijax.inference._space import Limits, Part, Space
from epijax.io._files import PathLike, atomic
from epijax.io._fit_file import as_document, read_fit_file, write_fit_file
from epijax.io._misaligned import warn_of_misalignment
from epijax.io._results import versions
from epijax.io._scenario import fitted_scenario
from epijax.models._knobs import Case
from epijax.models._model import AbstractModel
from epijax.solve._stepper import SOLVERS, Method, method_name

_COLUMN = ("times", "lower", "upper", "groups", "first_is_total", "starts")
_INPUTS = (".toml", ".csv", ".tsv", ".xlsx")


def _content(fit: Fit) -> dict[str, Any]:
    problem, space = fit._problem, fit._space
    start, unit = problem.calendar
    top = {"start": start and start.isoformat(), "time_unit": unit, "groups": problem.groups}
    document, method = (
        as_document(fit._case(), problem.document, **top),
        method_name(problem.solver),
    )
    if document is not None:
        # What the fit ran with, and a run as long as the data, unless the scenario said otherwise.
        run = {"until": problem.records[0].times[-1]} | document.get("simulate", {})
        run |= {"method": method} if method in SOLVERS else {}
        document["simulate"] = run | ({} if problem.dt is None else {"dt": float(problem.dt)})
        free = [part.knob.text for part in space.parts]
        if document.get("fit", {}).get("free") != free:
            document["fit"] = {"free": free}
    return {
        "versions": versions(),
        "summary": fit._summary(),
        "scenario": document,
        **top,
        "method": method,
        "started_from": [case.values for case in problem.cases],
        "data": [
            [{name: getattr(column, name) for name in _COLUMN} for column in record.columns]
            for record in problem.records
        ],
        "knobs": [part._asdict() | {"knob": part.knob.text} for part in space.parts],
        "space": {"start": space.start, "free": space.free, **space.limits._asdict()},
        "findings": fit._findings._asdict(),
    }


@contextlib.contextmanager
def fit_file(path: PathLike) -> Iterator[Callable[[Fit], None]]:
    """Yields a function that saves a fit to `path`, which is checked first."""
    if Path(path).suffix.lower() in _INPUTS:
        raise InputError(f"Cannot write {path}: a fit is saved as JSON, so end its name in .json.")
    with atomic(path) as scratch:
        yield lambda fit: write_fit_file(scratch, _content(fit))


def _array(value: Any, *shape: int) -> np.ndarray:
    return np.array(value, float).reshape(shape)


def _restored(case: Case, stored: dict[str, Any]) -> Case:
    values = case.values
    wrong = set(values) ^ set(stored)
    wrong = wrong or {name for name, x in values.items() if x.size != np.size(stored[name])}
    if wrong:
        raise InputError(
            "The model and observations are not those that were fitted: they differ in "
            f"{listing(sorted(wrong))}."
        )
    return case.having(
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


def _findings(stored: dict[str, Any], space: Space) -> Findings:
    entries, free = len(space.start), len(space.free)
    shapes = dict.fromkeys(("low", "high", "stderr"), (entries,)) | {
        "point": (free,),
        "frame": (free, free),
        "log_likelihood": (2,),
        "r0": (3,),
        "growth_rate": (4,),
        "starts": (-1, entries + 2),
        "trace": (-1, entries + 1),
    }
    lists: dict[str, Any] = {name: _array(stored[name], *shape) for name, shape in shapes.items()}
    lists |= {name: list(map(str, stored[name])) for name in ("how", "notes", "remarks")}
    return Findings(
        **lists,
        log_prior=float(stored["log_prior"]),
        converged=stored["converged"] is True,
        particles=int(stored["particles"]),
        dt=float(stored["dt"]),
        profiles={name: _array(rows, -1, 3) for name, rows in stored["profiles"].items()},
    )


def _fit(content: dict[str, Any], source: Any, observe: Observations, method: Method | None) -> Fit:
    method = method or content["method"]
    problem = pose(source, {}, observe, None, method, content["start"], content["time_unit"])
    cases = tuple(_restored(problem.cases[0], values) for values in content["started_from"])
    groups = content["groups"] and tuple(content["groups"])
    problem = dataclasses.replace(problem, cases=cases, groups=groups)
    problem = problem.with_columns([list(map(_column, series)) for series in content["data"]])
    parts = tuple(
        Part(cases[0].knob(p["knob"]), tuple(p["shape"]), p["first"], p["separate"], p["shares"])
        for p in content["knobs"]
    )
    stored, count = content["space"], parts[-1].span.stop
    limits = Limits(*(_array(stored[name], count) for name in Limits._fields))
    space = Space(_array(stored["start"], count), limits, parts, tuple(stored["free"]))
    fit = Fit(problem, space, _findings(content["findings"], space))
    fit._summary()  # which fails now if the parts do not belong together
    return fit


def load_fit(
    path: PathLike,
    *,
    model: AbstractModel | None = None,
    observe: Observations = None,
    method: Method | None = None,
) -> Fit:
    """Load what `Fit.save` wrote. No code is run, and no other file is needed.

    A file cannot hold Python code. If the model, an observation or the solver was your own, give
    them again; their numbers are replaced by the file's.
    """
    path = Path(path)
    content = read_fit_file(path)
    source = fitted_scenario(path, content) if model is None else model
    with blame(path):
        try:
            fit = _fit(content, source, observe, method)
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"This fit file is damaged ({type(error).__name__}: {error!s:.80}). Restore it, or fit again."
            ) from None
    if model is not None:  # for a scenario, loading it has warned
        warn_of_misalignment(
            path, content, [bool(c.gauge.flows) for c in fit._problem.records[0].cells]
        )
    return fit
