"""`outcomes`: what becomes of an epidemic, over an ensemble whose paths are not kept."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from epijax.core._checks import check_positive, shaped
from epijax.core._errors import InputError, error_context, unknown, warn
from epijax.core._estimates import Estimate
from epijax.core._tracing import concrete_or_none, safe_divide, safe_sqrt, to_python_scalar
from epijax.models._knobs import Knob
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._state import SCORE
from epijax.models._structure import describe
from epijax.runtime._meshes import mesh_aware
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve._outcome_kernel import Levels, OutcomeKernel
from epijax.solve._simulate import prepare, warn_of_scheme
from epijax.solve._stream import warn_of_failures
from epijax.solve.checks._few_infected import suggest_counts
from epijax.solve.engine._choice import kernel_name
from epijax.solve.engine._ensemble import plan, run
from epijax.solve.engine._grid import PlannedGrid
from epijax.solve.engine._kernel import Report
from epijax.solve.schemes._stepper import Method, method_name
from epijax.solve.statistics._moments import Moments
from epijax.solve.statistics._score import only_pathwise, rates_marker
from epijax.solve.whole._restating import in_float64_if_whole

if TYPE_CHECKING:
    import pandas as pd

NAMES = (
    "extinction_probability", "extinction_time", "peak", "peak_time", "final_size",
    "high_to_low", "low_to_high",
)  # fmt: skip
_SMOOTH = ("peak", "final_size")  # functions of a path, whose means have every derivative


class Outcomes(eqx.Module):
    """Means over paths. `result["peak"]` has `.value` and `.stderr`; `names` lists what there is."""

    _estimates: dict[str, Estimate]
    _failed: Array
    _dt: Float[Array, ""]
    paths: int = eqx.field(static=True)
    kernel: str = eqx.field(static=True, default="xla")
    _rates: Float[Array, ""] | None = None  # their `rates_marker`

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in NAMES if name in self._estimates)

    @property
    def failed_paths(self) -> Any:
        return to_python_scalar(self._failed)

    @property
    def dt(self) -> Any:
        return to_python_scalar(self._dt)

    def __getitem__(self, name: str) -> Estimate:
        if name in NAMES and name not in self._estimates:
            raise InputError(
                f"{name} was not computed. Extinction needs `extinct_below`, passages need `levels`, "
                "and the final size needs flows that are marked as infections."
            )
        if name not in self._estimates:
            raise unknown("outcome", name, self.names)
        rates = None if name in _SMOOTH else self._rates
        return only_pathwise(self._estimates[name], rates, name, " or ".join(_SMOOTH))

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
        moments = Moments.of(notes[name], kept, notes.get(SCORE))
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


@stored_as("outcome options", "until of extinct_below levels method generator")
class OutcomeOptions(NamedTuple):
    """The arguments of `outcomes` that say what to watch and how to run."""

    until: Any
    of: str | None
    extinct_below: Any
    levels: Any
    method: Method
    generator: str


def build_kernel(
    model: AbstractModel, initial: Mapping[str, Values], options: OutcomeOptions, dt: Any
) -> tuple[OutcomeKernel, PlannedGrid]:
    infections = tuple(edge.name for edge in describe(model).edges if edge.infection and edge.name)
    times = [0.0, check_positive("until", options.until)]
    path, steps = prepare(model, initial, times, dt, options.method, infections, options.generator)
    structure = path.structure
    names = ",".join(structure.infected) if options.of is None else options.of
    if not isinstance(names, str) or not names:
        raise InputError('Say what to watch with `of`, such as "I", "I[0]" or "E,I".')
    with error_context("of"):
        masks = Knob.parse(f"scale:{names}", path.initial).masks(path.initial)

    def number(name: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
        return None if value is None else shaped(name, value, shape).astype(path.begin.dtype)

    below = 0.0 if options.extinct_below is None and structure.absorbing else options.extinct_below
    low, high = (None, None) if options.levels is None else number("levels", options.levels, (2,))
    if low is not None and concrete_or_none(low >= high):
        raise InputError(f"levels must be a low level and a higher one, not {options.levels}.")
    weights = {name: jnp.asarray(mask, path.begin.dtype) for name, mask in masks.items()}
    return OutcomeKernel(
        path, weights, Levels(number("extinct_below", below), low, high), infections
    ), steps


def run_outcomes(
    kernel: OutcomeKernel, steps: PlannedGrid, key: PRNGKeyArray, paths: int
) -> Outcomes:
    ensemble = plan(kernel, steps, key, paths, "final")
    (failed, notes, _), name = run(ensemble), kernel_name(ensemble.tile.layout.fused)
    found, rates = _summarise(notes, failed), rates_marker(kernel.stepper)
    return Outcomes(found, failed.sum(), steps.grid.dt, paths, name, rates)


def warn_about_outcomes(kernel: OutcomeKernel, result: Outcomes) -> None:
    failed = concrete_or_none(result._failed)
    if failed is not None:
        method = method_name(kernel.path.stepper.solver)
        warn_of_failures(int(failed.sum()), result.paths * failed.size, method)
    below, start = kernel.levels.extinct_below, kernel.level(kernel.path.initial)
    if below is not None and np.any(concrete_or_none(start < below)):  # pyright: ignore[reportArgumentType, reportCallIssue]
        warn("Every path starts below extinct_below, and so counts as extinct at time 0. Lower it.")
    fading = result._estimates.get("extinction_probability", Estimate(0, 0)).value
    suggest_counts(kernel.stepper.dynamics, kernel.initial, fading * kernel.structure.absorbing)


@in_float64_if_whole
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
    generator: str = "threefry",
) -> Outcomes:
    """Peak, final size, extinction and recurrence from time 0 to `until`, with standard errors.

    Args:
        of: what to watch, summed: "I", "I[0]" or "E,I". By default all the infected.
        extinct_below: a path is extinct once it falls below this. With demographic noise or whole
            individuals the default is to reach 0.
        levels: (low, high), for the mean times of passage from each to the other.
        generator: "threefry", or "fast" for cheaper random numbers, which give other paths.

    Returns:
        `Outcomes`. Each of its `names` gives a `value` and its `stderr`.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5, noise_i=0.2)
        >>> found = ej.outcomes(model, {"I": 100}, 20, key=jax.random.key(0), extinct_below=20)
        >>> print(f"{found['extinction_time'].value:.1g}")  # about log(5)/0.52
        3
    """
    kernel, steps = build_kernel(
        model, initial, OutcomeOptions(until, of, extinct_below, levels, method, generator), dt
    )
    warn_of_scheme(kernel.path, steps.grid)
    result = run_outcomes(kernel, steps, key, paths)
    warn_about_outcomes(kernel, result)
    return result
