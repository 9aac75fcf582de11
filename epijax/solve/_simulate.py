"""`simulate`."""

from collections.abc import Mapping, Sequence
from typing import get_args

import diffrax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from epijax._errors import InputError, unknown, warn
from epijax._tracing import detach, float_type, is_eager, known
from epijax.models._dynamics import Dynamics
from epijax.models._model import AbstractModel
from epijax.models._parameters import Values
from epijax.models._schedules import check_covered
from epijax.solve._default_step import default_step
from epijax.solve._ensemble import plan, run
from epijax.solve._grid import Grid, Steps, check_times, make_grid
from epijax.solve._meshes import mesh_aware, vary_with
from epijax.solve._milstein import Milstein
from epijax.solve._noise_checks import commutes
from epijax.solve._path_walker import PathWalker, check_track
from epijax.solve._quantiles import check_levels
from epijax.solve._scheme_doubts import scheme_doubts
from epijax.solve._simulation import Simulation
from epijax.solve._stepper import Method, Stepper, solver_for
from epijax.solve._stream import as_simulation, check_memory, stream, warn_of_failures
from epijax.solve._walk import Keep
from epijax.solve._workload import MOST_STEPS, exceeds, explain_steps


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
) -> Simulation:
    """Simulate `paths` independent paths, and report them at `times`, the first being the start.

    Args:
        initial: each compartment's size, as one number or one per group. Those left out are 0.
        key: path number p is the same for a given key, however many others are run.
        dt: the longest step. It is shortened where needed to land on each output time. By default
            it is chosen from the model's rates and noise; the result's `dt` tells.
        method: "positive", "milstein", "euler", or a diffrax Itô solver.
        keep: every path ("paths"), every path's last state ("final"), or the mean, standard
            deviation and minimum over paths at each time ("summary").
        track: further series to compute. A flow's name gives its total since the start, and
            "average:I" the time average of I since the start.
        quantiles: levels, such as [0.05, 0.5, 0.95], for a summary to hold. They are found in
            bounded memory; see `Simulation.quantile`. Kept paths give any level without this.
    """
    if keep not in get_args(Keep):
        raise unknown("value of keep", keep, get_args(Keep))
    levels = check_levels(quantiles)
    walker, steps = prepare(model, initial, times, dt, method, track)
    warn_of_scheme(walker, steps.grid)
    if levels and keep == "summary":
        ensemble = plan(walker, steps, key, paths, "paths", pool=True)
        if not ensemble.eager:
            raise InputError(
                "A summary's quantiles cannot be found under jit, vmap or grad. Call simulate "
                'directly, or use keep="paths" or "final", whose .quantile() works there.'
            )
        return stream(walker, ensemble, (), levels)
    ensemble = plan(walker, steps, key, paths, keep)
    check_memory(walker, ensemble)
    result = as_simulation(walker, ensemble, run(ensemble))
    if known(result.failed) is not None:
        warn_of_failures(result.failed_paths, result.paths, result.method)
    return result


def prepare(
    model: AbstractModel,
    initial: Mapping[str, Values],
    times: Values,
    dt: ArrayLike | None,
    method: Method,
    track: str | Sequence[str] = (),
) -> tuple[PathWalker, Steps]:
    """The walker for these arguments, checked, and the steps to take."""
    dynamics, solver = Dynamics.of(model, lean=True), solver_for(method)
    y, span = dynamics.state(initial), check_times(times)
    check_covered(model, span[0], span[-1])
    begin = jnp.asarray(span[0], float_type(model))
    walker = PathWalker(Stepper(dynamics, solver), y, begin, check_track(dynamics.structure, track))
    if dt is None:
        dt = default_step(*vary_with((), (dynamics, y)), span[0], span[-1], solver, span)
        if is_eager(detach((dynamics, y, span))) and exceeds(
            MOST_STEPS, float(detach(span[-1] - span[0])), float(dt), len(span) - 1
        ):
            warn(explain_steps(dynamics, y, *map(float, detach((span[0], span[-1], dt)))))
    return walker, make_grid(times, dt, begin.dtype)


def run_doubts(walker: PathWalker, grid: Grid) -> list[str]:
    """What to warn of before a run whose single paths are looked at."""
    doubts = scheme_doubts(walker.stepper, walker.initial, grid)
    walker = detach(walker)
    dynamics, solver = walker.stepper.dynamics, walker.stepper.solver
    if (
        isinstance(solver, Milstein | diffrax.ItoMilstein)
        and any(channel.kind != "compartment" for channel in dynamics.structure.channels)
        and is_eager(walker)
        and (dynamics.structure.demographic or not commutes(dynamics, walker.begin, walker.initial))
    ):
        doubts.append(
            "This model's noises do not commute, so Milstein's strong order is 1/2, not 1. Means "
            "and distributions keep their accuracy; for accurate single paths, take a smaller dt."
        )
    return doubts


def warn_of_scheme(walker: PathWalker, grid: Grid) -> None:
    for doubt in run_doubts(walker, grid):
        warn(doubt)
