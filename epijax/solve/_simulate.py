"""`simulate`."""

from collections.abc import Mapping, Sequence
from typing import get_args

import diffrax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from epijax.core._errors import InputError, unknown, warn
from epijax.core._tracing import concrete_or_none, detach, float_type, is_eager
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._schedules import check_covered
from epijax.runtime._meshes import mesh_aware, vary_with
from epijax.solve._default_step import default_step
from epijax.solve._path_kernel import PathKernel, check_track
from epijax.solve._simulation import Simulation
from epijax.solve._stream import as_simulation, check_memory, stream, warn_of_failures
from epijax.solve.checks._commutativity import commutes
from epijax.solve.checks._few_infected import suggest_counts_for_run
from epijax.solve.checks._scheme_doubts import scheme_doubts
from epijax.solve.checks._workload import MOST_STEPS, exceeds, explain_steps
from epijax.solve.engine._ensemble import plan, run
from epijax.solve.engine._grid import Grid, PlannedGrid, check_times, make_grid
from epijax.solve.engine._tile import Keep
from epijax.solve.random._generators import check_generator
from epijax.solve.schemes._milstein import Milstein
from epijax.solve.schemes._stepper import Method, Stepper, dynamics_for, solver_for, state_for
from epijax.solve.statistics._quantiles import check_levels
from epijax.solve.statistics._score import is_scored
from epijax.solve.whole._restating import in_float64_if_whole, without_derivative


@in_float64_if_whole
@mesh_aware
def simulate(
    model: AbstractModel,
    initial: Mapping[str, Values],
    times: Values,
    *,
    key: PRNGKeyArray,
    paths: int = 1,
    dt: ArrayLike | None = None,
    method: Method = "positive",
    keep: Keep = "paths",
    track: str | Sequence[str] = (),
    quantiles: Values = (),
    generator: str = "threefry",
) -> Simulation:
    """Simulate `paths` independent paths, and report them at `times`, the first being the start.

    Args:
        initial: each compartment's size, as one number or one per group. Those left out are 0.
        key: path number p is the same for a given key, however many others are run.
        dt: the longest step. It is shortened where needed to land on each output time. By default
            it is chosen from the model's rates and noise; the result's `dt` tells.
        method: "positive", "milstein", "euler", or a diffrax Itô solver. Or for whole individuals,
            "counts" or "gillespie", which compute in float64 and have no gradient.
        keep: every path ("paths"), every path's last state ("final"), or the mean, standard
            deviation and minimum over paths at each time ("summary").
        track: further series to compute. A flow's name gives its total since the start, and
            "average:I" the time average of I since the start. A random parameter's name gives its
            value, "beta.log_ou" the process behind it, and "regime" the regime's number.
        quantiles: levels, such as [0.05, 0.5, 0.95], for a summary to hold. They are found in
            bounded memory; see `Simulation.quantile`. Kept paths give any level without this.
        generator: "threefry", or "fast" for cheaper random numbers, which give other paths.

    Returns:
        A `Simulation`. `run["I"]` has the axes (paths, times, groups), and `run.mean("I")` and
        `run.stderr("I")` the last two.

    Examples:
        >>> import jax, epijax as ej
        >>> model = ej.MultigroupSIR(transmission=0, recovery=0.5, noise_i=0.2)
        >>> run = ej.simulate(model, {"I": 100}, [0, 1, 2], key=jax.random.key(0), paths=1000)
        >>> run["I"].shape
        (1000, 3, 1)
        >>> round(float(run.mean("I")[-1, 0]))  # 100/e
        37
    """
    if keep not in get_args(Keep):
        raise unknown("value of keep", keep, get_args(Keep))
    levels = check_levels(quantiles)
    kernel, steps = prepare(model, initial, times, dt, method, track, generator)
    warn_of_scheme(kernel, steps.grid)
    if levels and keep == "summary":
        ensemble = plan(kernel, steps, key, paths, "paths", pool=True)
        if not ensemble.eager:
            raise InputError(
                "A summary's quantiles cannot be found under jit, vmap or grad. Call simulate "
                'directly, or use keep="paths" or "final", whose .quantile() works there.'
            )
        return stream(kernel, ensemble, (), levels)
    ensemble = plan(kernel, steps, key, paths, keep)
    check_memory(kernel, ensemble)
    result = as_simulation(kernel, ensemble, run(ensemble))
    if concrete_or_none(result.failed) is not None:
        warn_of_failures(result.failed_paths, result.paths, result.method)
        suggest_counts_for_run(kernel, result)
    return result


def prepare(
    model: AbstractModel,
    initial: Mapping[str, Values],
    times: Values,
    dt: ArrayLike | None,
    method: Method,
    track: str | Sequence[str] = (),
    generator: str = "threefry",
) -> tuple[PathKernel, PlannedGrid]:
    """The kernel for these arguments, checked, and the steps to take."""
    dynamics = dynamics_for(model, solver := solver_for(method))
    y, span = state_for(dynamics, initial), check_times(times)
    times = without_derivative(times) if dynamics.structure.whole else times
    check_covered(model, span[0], span[-1])
    begin = jnp.asarray(span[0], float_type(dynamics))
    stepper = Stepper(dynamics, solver, check_generator(generator), is_scored(dynamics))
    kernel = PathKernel(stepper, y, begin, check_track(dynamics, track))
    if dt is None:
        dt = default_step(*vary_with((), (dynamics, y)), span[0], span[-1], solver, span)
        if is_eager(detach((dynamics, y, span))) and exceeds(
            MOST_STEPS, float(detach(span[-1] - span[0])), float(dt), len(span) - 1
        ):
            warn(explain_steps(dynamics, y, *map(float, detach((span[0], span[-1], dt)))))
    return kernel, make_grid(times, dt, begin.dtype)


def run_doubts(kernel: PathKernel, grid: Grid) -> list[str]:
    """What to warn of before a run whose single paths are looked at."""
    doubts = scheme_doubts(kernel.stepper, kernel.initial, grid)
    kernel = detach(kernel)
    dynamics, solver = kernel.stepper.dynamics, kernel.stepper.solver
    smooth = all(effect.smooth for effect in dynamics.structure.effects)
    if (
        isinstance(solver, Milstein | diffrax.ItoMilstein)
        and dynamics.structure.weak_order < 2  # noises on compartments alone always commute
        and is_eager(kernel)
        and not (smooth and commutes(dynamics, kernel.begin, kernel.initial))
    ):
        doubts.append(
            "This model's noises do not commute, so Milstein's strong order is 1/2, not 1. Means "
            "and distributions keep their accuracy; for accurate single paths, take a smaller dt."
        )
    return doubts


def warn_of_scheme(kernel: PathKernel, grid: Grid) -> None:
    for doubt in run_doubts(kernel, grid):
        warn(doubt)
