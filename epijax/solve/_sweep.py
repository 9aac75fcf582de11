"""Outcomes over a grid of knobs, on common random numbers."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from epijax.core._checks import as_array, check_count, check_values
from epijax.core._errors import InputError, error_context, unknown, warn, without_figures
from epijax.core._estimates import Estimate
from epijax.core._figures import draw
from epijax.core._progress import progress
from epijax.core._tracing import to_python_scalar
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import INITIAL, Knob, ModelInstance, check_apart
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.runtime._devices import in_parallel, on_cpu
from epijax.runtime._distribute import worker_count
from epijax.runtime._parallel_map import batch_size, in_batches
from epijax.runtime.checkpoint._schema import Inputs
from epijax.solve._default_step import default_step
from epijax.solve._outcomes import (
    OutcomeOptions,
    Outcomes,
    build_kernel,
    run_outcomes,
    warn_about_outcomes,
)
from epijax.solve._simulate import run_doubts
from epijax.solve.engine._ensemble import MAX_PATHS
from epijax.solve.schemes._stepper import dynamics_for, solver_for, state_for
from epijax.solve.whole._base import AbstractWholeSolver

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000
_MOST_KNOBS = 6  # every corner of the grid is checked
_CPU_POINTS = 4  # in a batch: more would not fit a core's cache


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """`result["peak"]` has `.value` and `.stderr`, with an axis to each of `knobs`.

    A stationary sweep also tells where it has `settled`, and where infection `dies_out`.
    """

    knobs: dict[str, np.ndarray]
    _estimates: Outcomes | dict[str, Estimate]
    paths: int
    kernel: str
    failed_paths: np.ndarray
    dt: float
    settled: np.ndarray | None = None
    dies_out: np.ndarray | None = None

    @property
    def names(self) -> tuple[str, ...]:
        own = self._estimates
        return own.names if isinstance(own, Outcomes) else tuple(own)

    def __getitem__(self, name: str) -> Estimate:
        if isinstance(self._estimates, dict) and name not in self._estimates:
            raise unknown("stationary figure", name, self.names)
        return self._estimates[name]

    def to_xarray(self) -> "xr.Dataset":
        import xarray as xr

        columns = {}
        for name in self.names:
            columns[name], columns[f"{name}_stderr"] = self[name]
        columns["failed_paths"] = self.failed_paths
        if self.settled is not None:
            columns |= {"settled": self.settled, "dies_out": self.dies_out}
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


def check_axes(knobs: Mapping[str, Values]) -> dict[str, np.ndarray]:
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
    case: ModelInstance, knobs: list[Knob], axes: list[np.ndarray], options: OutcomeOptions, dt: Any
) -> None:
    """Each doubt once, whatever its figures, with the first corner that has it unless all do."""
    corners, found = list(_corners(knobs, axes)), {}
    for place, corner in corners:
        model, initial, _ = case.with_knobs(knobs, corner)
        kernel, steps = build_kernel(model, initial, options, dt)
        for doubt in run_doubts(kernel.path, steps.grid):
            found.setdefault(without_figures(doubt), []).append((place, doubt))
    for (place, doubt), *others in found.values():
        everywhere = sum(other == doubt for _, other in others) >= len(corners) - 1
        warn(doubt if everywhere else f"{place}: {doubt}")


def _common_step(
    case: ModelInstance, knobs: list[Knob], axes: list[np.ndarray], options: OutcomeOptions, dt: Any
) -> Any:
    """Check the grid's corners, which the batched run cannot, and take the shortest step they need."""
    steps = []
    for place, corner in _corners(knobs, axes):
        with error_context(place):
            model, initial, _ = case.with_knobs(knobs, corner)
            solver = solver_for(options.method)
            whole = isinstance(solver, AbstractWholeSolver)
            dynamics = dynamics_for(model, solver) if whole else Dynamics.of(model)
            y = state_for(dynamics, initial)
            if dt is None:
                steps.append(default_step(dynamics, y, 0.0, options.until, solver))
    return min(steps, default=dt)


def sweep_outcomes(
    model: AbstractModel,
    initial: Mapping[str, Values],
    axes: dict[str, np.ndarray],
    key: PRNGKeyArray,
    paths: int,
    options: OutcomeOptions,
    dt: ArrayLike | None,
) -> Sweep:
    paths, until = check_count("paths", paths, MAX_PATHS), options.until
    base = build_kernel(model, initial, options, until if dt is None else dt)[0]
    case = ModelInstance(base.stepper.dynamics.model, base.path.initial)
    parsed = [case.knob(text) for text in axes]
    check_apart(parsed, case.values)
    for knob, values in zip(parsed, axes.values(), strict=True):
        if base.structure.whole and knob.entries[0].name.startswith(INITIAL):
            for x in values:
                state_for(base.stepper.dynamics, case.with_knob(knob, x).initial)
    dt = _common_step(case, parsed, list(axes.values()), options, dt)
    _warn_at_corners(case, parsed, list(axes.values()), options, dt)
    points = np.stack(np.meshgrid(*axes.values(), indexing="ij"), -1).reshape(-1, len(axes))

    @jax.jit
    @jax.vmap
    def batch(point: Float[Array, " knobs"]) -> Outcomes:
        model, initial, _ = case.with_knobs(parsed, point)
        return run_outcomes(*build_kernel(model, initial, options, dt), key, paths)

    # The points of a batch share their random numbers, which are then drawn only once.
    size = min(
        _CPU_POINTS if on_cpu() else batch_size(paths, len(points)),
        -(-len(points) // worker_count()),
    )
    padded = np.pad(points, ((0, -len(points) % size), (0, 0)), "edge").reshape(-1, size, len(axes))
    compiled = batch.lower(jnp.asarray(padded[0])).compile()
    inputs = Inputs(
        "sweep", case=case, knobs=parsed, grid=padded, options=options, dt=dt, key=key, paths=paths
    )
    # With several devices, each batch's paths are already split over them.
    spread = in_parallel if jax.local_device_count() == 1 else map
    with progress("Sweeping", len(points)) as advance:
        found = in_batches(
            compiled, lambda _: compiled.out_info, points, size, inputs, advance, spread
        )
    whole = jax.tree.map(lambda x: x.reshape(tuple(map(len, axes.values()))), found)
    warn_about_outcomes(base, whole)
    facts = whole.paths, whole.kernel, np.asarray(whole._failed), to_python_scalar(whole._dt.max())
    return Sweep(axes, whole, *facts)
