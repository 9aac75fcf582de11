"""Simulating in pieces, for consumers of more paths than fit in memory."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from epijax.solve._ensemble import Ensemble, merge_now, run_tiles
from epijax.solve._path_walker import PathWalker
from epijax.solve._simulate import as_simulation, warn_of_failures
from epijax.solve._simulation import Simulation
from epijax.solve._walk import Walked

# Takes the number of a piece's first path, and the piece.
Consumer = Callable[[int, Simulation], None]


def stream(walker: PathWalker, ensemble: Ensemble, consumers: Sequence[Consumer]) -> Simulation:
    """Hand each tile of a pooled ensemble to the consumers in turn, and return the summary."""
    failed, pooled, done = np.empty(ensemble.paths, bool), None, 0
    for part in run_tiles(ensemble, "Simulating"):
        for consume in consumers:
            consume(done, as_simulation(walker, ensemble, part))
        pooled = part.pooled if pooled is None else merge_now(pooled, part.pooled)
        failed[done : done + len(part.failed)] = part.failed
        done += len(part.failed)
    whole = as_simulation(walker, ensemble, Walked(jnp.asarray(failed), {}, pooled or {}))
    warn_of_failures(whole.failed_paths, whole.paths, whole.method)
    return dataclasses.replace(whole, keep="summary")
