"""From an ensemble to a `Simulation`: whole, or in pieces for more paths than fit in memory."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from epijax.core._errors import warn
from epijax.runtime._devices import workers
from epijax.runtime._memory import require_memory
from epijax.solve._path_kernel import PathKernel, trackable
from epijax.solve._simulation import Simulation
from epijax.solve.checks._few_infected import suggest_counts_for_run
from epijax.solve.engine._choice import kernel_name
from epijax.solve.engine._ensemble import Ensemble, merge_now, run_tiles
from epijax.solve.engine._tile import TileResult
from epijax.solve.schemes._stepper import method_name
from epijax.solve.statistics._quantiles import Sketch, sketch_bytes
from epijax.solve.statistics._score import rates_marker
from epijax.solve.whole._gillespie import MOST_EVENTS

# Takes the number of a piece's first path, and the piece.
Consumer = Callable[[int, Simulation], None]


def stream(
    kernel: PathKernel,
    ensemble: Ensemble,
    consumers: Sequence[Consumer],
    levels: tuple[float, ...] = (),
    last_only: bool = False,
) -> Simulation:
    """Hand each tile of a pooled ensemble to the consumers in turn, and return the summary.

    It has the quantiles at `levels`, for every time or the `last_only`. They need the tiles' paths.
    """
    check_memory(kernel, ensemble, len(levels), last_only)
    failed, pooled, done = np.empty(ensemble.paths, bool), None, 0
    sketch, times = Sketch(levels, ensemble.paths), slice(-1 if last_only else 0, None)
    for part in run_tiles(ensemble, "Simulating"):
        for consume in consumers:
            consume(done, as_simulation(kernel, ensemble, part))
        if levels:
            series = {name: np.asarray(x)[:, times] for name, x in part.each.items()}
            sketch.add(series, np.asarray(part.failed))
        pooled = part.pooled if pooled is None else merge_now(pooled, part.pooled)
        failed[done : done + len(part.failed)] = part.failed
        done += len(part.failed)
    whole = as_simulation(kernel, ensemble, TileResult(jnp.asarray(failed), {}, pooled or {}))
    warn_of_failures(whole.failed_paths, whole.paths, whole.method)
    quantiles = sketch.finish() if levels else {}
    whole = dataclasses.replace(whole, keep="summary", _levels=levels, _quantiles=quantiles)
    suggest_counts_for_run(kernel, whole)
    return whole


def series_sizes(kernel: PathKernel) -> dict[str, int]:
    """The number of groups in each series that a path reports."""
    known = trackable(kernel.stepper.dynamics)
    return kernel.structure.sizes | {name: known[name] for name in kernel.track}


def check_memory(
    kernel: PathKernel, ensemble: Ensemble, levels: int = 0, last_only: bool = False
) -> None:
    """Refuse a run that would not fit even with tiles of one path."""
    times = 1 if ensemble.tile.keep == "final" else len(ensemble.grid.times)
    width, itemsize = sum(series_sizes(kernel).values()), kernel.begin.dtype.itemsize
    # A running path is held twice. Moments are three arrays, and a merge holds three sets.
    copies = 2 * min(workers(), ensemble.paths) + (9 if ensemble.tile.pool else 0)
    needed = copies * times * width * itemsize + ensemble.paths
    if levels:
        needed += sketch_bytes(
            levels, ensemble.paths, width * (1 if last_only else times), itemsize
        )
    fewer = " or ".join(["output times"] * (times > 1) + ["quantiles"] * bool(levels)) or "paths"
    require_memory(
        needed,
        f"Even in pieces, {ensemble.paths:,} paths of {width:,} values at {times:,} output times",
        f"Ask for fewer {fewer}{', or for fewer paths' * (fewer != 'paths')}, or allow more memory."
        + ' Or keep only the "final" state.' * (times > 1),
    )


def as_simulation(kernel: PathKernel, ensemble: Ensemble, result: TileResult) -> Simulation:
    method, keep, grid = method_name(kernel.stepper.solver), ensemble.tile.keep, ensemble.grid
    return Simulation(
        times=grid.times[-1:] if keep == "final" else grid.times,
        failed=result.failed,
        method=method,
        keep=keep,
        compartments=tuple(kernel.structure.sizes),
        _tracked=kernel.track,
        _dt=grid.dt,
        _each=result.each,
        _pooled=result.pooled,
        kernel=kernel_name(ensemble.tile.layout.fused),
        generator=kernel.stepper.generator,
        _rates=rates_marker(kernel.stepper),
    )


def warn_of_failures(failed: int, paths: int, method: str) -> None:
    if not failed:
        return
    rates = "where a rate is negative or not finite"
    remedy = {
        "positive": f"The positive method fails only {rates}, or the model itself "
        "overflows: check the rates.",
        "counts": f"It fails {rates}, at a count that is not whole or passes 2⁵³, "
        "and at noise that it cannot take.",
        "gillespie": f"It fails {rates}, and at noise. It also fails where one step holds "
        f"{MOST_EVENTS:,} events or a sharp peak of a rate: give a smaller dt.",
    }.get(method, 'Use the method "positive", or a smaller dt.')
    warn(
        f"{failed:,} of {paths:,} paths ({failed / paths:.1%}) turned negative or "
        f"non-finite with the method {method}. Summaries leave them out, which biases them. {remedy}"
    )
