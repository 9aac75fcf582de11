"""`sweep`: outcomes over a grid of knobs, on common random numbers."""

import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from epijax._errors import InputError, blame, warn
from epijax._progress import progress
from epijax._results import draw, plain
from epijax._tracing import is_eager
from epijax.models._arrays import as_array, check_values
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Case, Knob, check_apart
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.solve._brownian import check_key
from epijax.solve._default_step import default_step
from epijax.solve._devices import in_parallel, on_cpu
from epijax.solve._ensemble import MAX_PATHS, check_count
from epijax.solve._outcomes import Estimate, Outcomes, Question, caution, observe, watch
from epijax.solve._sharing import distribute, lanes
from epijax.solve._simulate import run_doubts
from epijax.solve._stepper import Method, solver_for

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000
_MOST_KNOBS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """`result["peak"]` has `.value` and `.stderr`, with an axis to each of `knobs`."""

    knobs: dict[str, np.ndarray]
    _outcomes: Outcomes

    @property
    def names(self) -> tuple[str, ...]:
        return self._outcomes.names

    @property
    def paths(self) -> int:
        return self._outcomes.paths

    @property
    def failed_paths(self) -> np.ndarray:
        return np.asarray(self._outcomes._failed)

    @property
    def dt(self) -> float:
        return plain(self._outcomes._dt.max())

    def __getitem__(self, name: str) -> Estimate:
        return self._outcomes[name]

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        columns = {}
        for name in self.names:
            columns[name], columns[f"{name}_stderr"] = self[name]
        columns["failed_paths"] = self.failed_paths
        # A parameter may share an outcome's name.
        axes = {f"knob:{k}" if k in columns else k: values for k, values in self.knobs.items()}
        variables = {name: (tuple(axes), np.asarray(x)) for name, x in columns.items()}
        return xr.Dataset(variables, axes, {"paths": self.paths, "dt": self.dt})

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each point of the grid."""
        data = self.to_xarray()
        return data.to_dataframe(data["failed_paths"].dims).reset_index()

    def plot(self, time_unit: str | None = None) -> "Figure":
        """A panel to each outcome: lines with 95% bands, or for a large grid of two knobs a map."""
        return draw("sweep", self, time_unit)

    def __repr__(self) -> str:
        grid = " × ".join(f"{knob} ({len(values)})" for knob, values in self.knobs.items())
        return f"Sweep({grid}; {', '.join(self.names)}; {self.paths:,} paths each, dt={self.dt:g})"


def _turned(case: Case, knobs: list[Knob], point: Any) -> Case:
    for knob, setting in zip(knobs, point, strict=True):
        case = case.turned(knob, setting)
    return case


def _axes(knobs: Mapping[str, Values]) -> dict[str, np.ndarray]:
    if not isinstance(knobs, Mapping) or not 1 <= len(knobs) <= _MOST_KNOBS:
        raise InputError(f"A sweep takes 1 to {_MOST_KNOBS} knobs, each with a list of values.")
    axes = {text: np.atleast_1d(as_array(text, values)) for text, values in knobs.items()}
    for text, values in axes.items():
        check_values(text, values, signed=True)
        if values.ndim != 1 or len(np.unique(values)) < len(values):
            raise InputError(f"The values of {text} must be a flat list with no repeats.")
    points = math.prod(map(len, axes.values()))
    if points > MAX_POINTS:
        raise InputError(f"The grid has {points:,} points; the limit is {MAX_POINTS:,}.")
    return axes


def _corners(knobs: list[Knob], axes: list[np.ndarray]) -> Iterator[tuple[str, tuple]]:
    for corner in itertools.product(*(sorted({values.min(), values.max()}) for values in axes)):
        yield ", ".join(f"{k.text} = {x:g}" for k, x in zip(knobs, corner, strict=True)), corner


def _warn_at_corners(
    case: Case, knobs: list[Knob], axes: list[np.ndarray], question: Question, dt: Any
) -> None:
    """Each doubt once, whatever its figures, with the first corner that has it unless all do."""
    corners, found = list(_corners(knobs, axes)), {}
    for place, corner in corners:
        model, initial, _ = _turned(case, knobs, corner)
        watcher, steps = watch(model, initial, question, dt)
        for doubt in run_doubts(watcher.path, steps.grid):
            found.setdefault(re.sub(r"\b\d[\d.,e+-]*", "", doubt), []).append((place, doubt))
    for (place, doubt), *others in found.values():
        everywhere = sum(other == doubt for _, other in others) >= len(corners) - 1
        warn(doubt if everywhere else f"{place}: {doubt}")


def _common_step(
    case: Case, knobs: list[Knob], axes: list[np.ndarray], question: Question, dt: Any
) -> Any:
    """Check the grid's corners, which the batched run cannot, and take the shortest step they need."""
    steps = []
    for place, corner in _corners(knobs, axes):
        with blame(place):
            model, initial, _ = _turned(case, knobs, corner)
            dynamics = Dynamics.of(model)
            y = dynamics.state(initial)
            if dt is None:
                steps.append(
                    default_step(dynamics, y, 0.0, question.until, solver_for(question.method))
                )
    return min(steps, default=dt)


def sweep(
    model: AbstractModel,
    initial: Mapping[str, Values],
    until: float,
    knobs: Mapping[str, Values],
    *,
    key: PRNGKeyArray,
    paths: int = 1000,
    of: str | None = None,
    extinct_below: ArrayLike | None = None,
    levels: Values | None = None,
    dt: ArrayLike | None = None,
    method: Method = "positive",
) -> Sweep:
    """`outcomes` at every combination of the values of `knobs`, all with the same step and noise."""
    if not is_eager((model, initial, knobs, key)):
        raise InputError(
            "A sweep cannot run under a JAX transformation: use jax.vmap of `outcomes`."
        )
    check_key(key)
    paths, axes = check_count("paths", paths, MAX_PATHS), _axes(knobs)
    question = Question(until, of, extinct_below, levels, method)
    base = watch(model, initial, question, until if dt is None else dt)[0]
    case = Case(model, base.path.initial)
    parsed = [case.knob(text) for text in axes]
    check_apart(parsed, case.values)
    dt = _common_step(case, parsed, list(axes.values()), question, dt)
    _warn_at_corners(case, parsed, list(axes.values()), question, dt)
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))

    @jax.jit
    @jax.vmap
    def batch(point: Float[Array, " knobs"]) -> Outcomes:
        model, initial, _ = _turned(case, parsed, point)
        return observe(*watch(model, initial, question, dt), key, paths)

    # The points of a batch share their random numbers, which are then drawn only once.
    size = min(4 if on_cpu() else max(2**20 // paths, 1), -(-len(points) // lanes()))
    padded = np.pad(points, ((0, -len(points) % size), (0, 0)), "edge").reshape(-1, size, len(axes))
    compiled, parts = batch.lower(jnp.asarray(padded[0])).compile(), []
    with progress("Sweeping", len(padded)) as advance:
        for part in distribute(
            lambda number, _: jax.device_get(compiled(padded[number])),
            len(padded),
            (case, parsed, padded, question, dt, key, paths),
            lambda: compiled.out_info,
            # With several devices, each batch's paths are already split over them.
            in_parallel if jax.local_device_count() == 1 else map,
        ):
            parts.append(part)
            advance(1)
    shape = tuple(map(len, axes.values()))
    whole = jax.tree.map(lambda *xs: np.concatenate(xs)[: len(points)].reshape(shape), *parts)
    caution(base, whole)
    return Sweep(axes, whole)
