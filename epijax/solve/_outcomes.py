"""`outcomes`: what becomes of an epidemic, over an ensemble whose paths are not kept."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from epijax._errors import InputError, blame, unknown, warn
from epijax._results import estimate, plain
from epijax._tracing import has_tracer, known, safe_divide, safe_sqrt
from epijax.models._arrays import shaped
from epijax.models._knobs import Knob
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._structure import describe
from epijax.solve._ensemble import plan, run
from epijax.solve._grid import Steps, check_positive
from epijax.solve._meshes import mesh_aware
from epijax.solve._simulate import prepare, warn_of_failures, warn_of_scheme
from epijax.solve._stepper import Method, method_name
from epijax.solve._summaries import Moments
from epijax.solve._walk import Report
from epijax.solve._watcher import Levels, Watcher

if TYPE_CHECKING:
    import pandas as pd

NAMES = (
    "extinction_probability", "extinction_time", "peak", "peak_time", "final_size",
    "high_to_low", "low_to_high",
)  # fmt: skip


class Estimate(NamedTuple):
    value: Float[Array, "*batch"]
    stderr: Float[Array, "*batch"]

    def __repr__(self) -> str:
        single = not has_tracer(self) and not self.value.ndim
        return estimate(*self) if single else f"Estimate(value={self.value}, stderr={self.stderr})"


class Outcomes(eqx.Module):
    """Means over paths. `result["peak"]` has `.value` and `.stderr`; `names` lists what there is."""

    _estimates: dict[str, Estimate]
    _failed: Array
    _dt: Float[Array, ""]
    paths: int = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in NAMES if name in self._estimates)

    @property
    def failed_paths(self) -> Any:
        return plain(self._failed)

    @property
    def dt(self) -> Any:
        return plain(self._dt)

    def __getitem__(self, name: str) -> Estimate:
        if name in NAMES and name not in self._estimates:
            raise InputError(
                f"{name} was not computed. Extinction needs `extinct_below`, passages need `levels`, "
                "and the final size needs flows that are marked as infections."
            )
        if name not in self._estimates:
            raise unknown("outcome", name, self.names)
        return self._estimates[name]

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        rows = [(name, *map(float, self[name])) for name in self.names]
        return pd.DataFrame(rows, columns=["outcome", "value", "stderr"])

    def __repr__(self) -> str:
        found = ", ".join(f"{name}={self[name]!r}" for name in self.names)
        return f"Outcomes({found}; {self.paths:,} paths, {self.failed_paths} failed)"


def _ratio(top: Array, bottom: Array, kept: Bool[Array, " paths"]) -> Estimate:
    """Σ top / Σ bottom, with the delta method's standard error. NaN with nothing to divide by."""
    top, bottom = jnp.where(kept, top, 0), jnp.where(kept, bottom, 0)
    value, count = safe_divide(top.sum(), bottom.sum(), jnp.nan), jnp.sum(bottom > 0)
    squares = jnp.sum((top - value * bottom) ** 2) * safe_divide(count, count - 1, jnp.nan)
    return Estimate(value, (safe_sqrt(squares) / bottom.sum()).astype(value.dtype))


@jax.jit
def _summarise(notes: Report, failed: Bool[Array, " paths"]) -> dict[str, Estimate]:
    notes, kept, found = {name: x[:, 0] for name, x in notes.items()}, ~failed, {}
    for name in {"peak", "peak_time", "final_size"} & set(notes):
        moments = Moments.of(notes[name], kept)
        found[name] = Estimate(moments.mean, moments.stderr)
    if "extinct" in notes:
        share, count = (
            Moments.of(notes["extinct"], kept).mean,
            kept.sum().astype(notes["extinct"].dtype),
        )
        # Laplace's rule, so that seeing none does not pass for certainty.
        smoothed = (share * count + 1) / (count + 2)
        found["extinction_probability"] = Estimate(
            share, jnp.sqrt(smoothed * (1 - smoothed) / count)
        )
        found["extinction_time"] = _ratio(notes["extinction_time"], notes["extinct"], kept)
    if "falls" in notes:
        found["high_to_low"] = _ratio(notes["fall_time"], notes["falls"], kept)
        found["low_to_high"] = _ratio(notes["rise_time"], notes["rises"], kept)
    return found


class Question(NamedTuple):
    """The arguments of `outcomes` that say what to watch and how to run."""

    until: Any
    of: str | None
    extinct_below: Any
    levels: Any
    method: Method


def watch(
    model: AbstractModel, initial: Mapping[str, Values], question: Question, dt: Any
) -> tuple[Watcher, Steps]:
    structure = describe(model)
    infections = tuple(edge.name for edge in structure.edges if edge.infection and edge.name)
    times = [0.0, check_positive("until", question.until)]
    path, steps = prepare(model, initial, times, dt, question.method, infections)
    names = ",".join(structure.infected) if question.of is None else question.of
    if not isinstance(names, str) or not names:
        raise InputError('Say what to watch with `of`, such as "I", "I[0]" or "E,I".')
    with blame("of"):
        masks = Knob.parse(f"scale:{names}", path.initial).masks(path.initial)

    def number(name: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
        return None if value is None else shaped(name, value, shape).astype(path.begin.dtype)

    below = (
        0.0 if question.extinct_below is None and structure.demographic else question.extinct_below
    )
    low, high = (None, None) if question.levels is None else number("levels", question.levels, (2,))
    if low is not None and known(low >= high):
        raise InputError(f"levels must be a low level and a higher one, not {question.levels}.")
    weights = {name: jnp.asarray(mask, path.begin.dtype) for name, mask in masks.items()}
    return Watcher(
        path, weights, Levels(number("extinct_below", below), low, high), infections
    ), steps


def observe(watcher: Watcher, steps: Steps, key: PRNGKeyArray, paths: int) -> Outcomes:
    walked = run(plan(watcher, steps, key, paths, "final"))
    return Outcomes(
        _summarise(walked.each, walked.failed), walked.failed.sum(), steps.grid.dt, paths
    )


def caution(watcher: Watcher, result: Outcomes) -> None:
    failed = known(result._failed)
    if failed is not None:
        method = method_name(watcher.path.stepper.solver)
        warn_of_failures(int(failed.sum()), result.paths * failed.size, method)
    below, start = watcher.levels.extinct_below, watcher.level(watcher.path.initial)
    if below is not None and np.any(known(start < below)):  # pyright: ignore[reportArgumentType, reportCallIssue]
        warn("Every path starts below extinct_below, and so counts as extinct at time 0. Lower it.")


@mesh_aware
def outcomes(
    model: AbstractModel,
    initial: Mapping[str, Values],
    until: float,
    *,
    key: PRNGKeyArray,
    paths: int = 1000,
    of: str | None = None,
    extinct_below: ArrayLike | None = None,
    levels: Values | None = None,
    dt: ArrayLike | None = None,
    method: Method = "positive",
) -> Outcomes:
    """Peak, final size, extinction and recurrence from time 0 to `until`, with standard errors.

    Args:
        of: what to watch, summed: "I", "I[0]" or "E,I". By default all the infected.
        extinct_below: a path is extinct once it falls below this. With demographic noise the
            default is to reach 0.
        levels: (low, high), for the mean times of passage from each to the other.
    """
    watcher, steps = watch(model, initial, Question(until, of, extinct_below, levels, method), dt)
    warn_of_scheme(watcher.path, steps.grid)
    result = observe(watcher, steps, key, paths)
    caution(watcher, result)
    return result
