"""Moving a set of particles from one time to the next, as a tile of the ensemble engine."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from epijax.core._tracing import is_eager
from epijax.inference.kalman._filter import Kalman
from epijax.inference.kalman._guide import Guide, GuidedKernel
from epijax.inference.likelihoods._base import Options
from epijax.inference.observations._alignment import AlignedObservation
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import ModelInstance
from epijax.models._structure import Structure
from epijax.runtime._xla import jit_quickly
from epijax.runtime.checkpoint._schema import stored_as, stored_if_set
from epijax.solve._path_kernel import PathKernel
from epijax.solve.engine._choice import is_fused
from epijax.solve.engine._grid import Grid, PlannedGrid
from epijax.solve.engine._layout import Layout, cut_into_blocks
from epijax.solve.engine._tile import Keep, Tile
from epijax.solve.schemes._stepper import Solver, Stepper

_LONGER_BLOCKS = 4  # than a simulation's, which pay since each block must allow for resampling

Observed = Sequence[AlignedObservation]
_guide = jit_quickly(Guide.of)


def _path_kernel(options: Any, case: ModelInstance, cells: Observed, begin: Any) -> PathKernel:
    """Whose paths total the flows that `cells` observe."""
    flows = tuple(dict.fromkeys(name for c in cells for name in c.observation_map.flows))
    dynamics = Dynamics(case.model, options.structure)
    scored = options.structure.has_events and not options.structure.whole
    stepper = Stepper(dynamics, options.solver, options.generator, scored)
    return PathKernel(stepper, case.initial, begin, flows)


def _has_one_motion(structure: Structure) -> bool:
    plain = structure.is_diffusion and not structure.motions
    return plain and sum(driver.size for _, driver in structure.channels) == 1


@stored_as("propagator", "grid solver structure size generator")
@stored_if_set("kalman")
class Propagator(eqx.Module):
    grid: Grid
    solver: Solver
    blocks: int | Int[Array, ""]
    structure: Structure = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    generator: str = eqx.field(static=True)
    kalman: Kalman | None = None  # which guides the particles

    @staticmethod
    def of(
        options: Options,
        case: ModelInstance,
        cells: Observed,
        steps: PlannedGrid,
        kalman: Kalman | None = None,
    ) -> "Propagator":
        """For cases such as this one."""
        structure, solver, generator, size, *_ = options
        kernel = _path_kernel(options, case, cells, np.zeros((), steps.grid.times.dtype))
        if kalman is not None:
            shapes = _guide(kalman, case, shapes_only=True)
            kernel = GuidedKernel(
                kernel, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
            )
        rows = 1 if _has_one_motion(structure) and kalman is None else None
        fused = is_fused(kernel, not is_eager((case, steps.grid)), rows)
        layout, blocks = cut_into_blocks(
            steps, size, size * kernel.draws.width // _LONGER_BLOCKS, True, fused
        )
        return Propagator(steps.grid, solver, blocks, structure, layout, generator, kalman)

    def until(self, row: int) -> "Propagator":
        """One that stops at that time of its grid."""
        blocks = np.sum(-(-np.asarray(self.grid.counts)[:row] // self.layout.block))
        return dataclasses.replace(
            self, blocks=np.asarray(blocks, np.int32), layout=self.layout._replace(ragged=True)
        )

    @property
    def size(self) -> int:
        return self.layout.size

    def tile(self, case: ModelInstance, cells: Observed, key: PRNGKeyArray, keep: Keep) -> Tile:
        kernel = _path_kernel(self, case, cells, self.grid.times[0])
        if self.kalman is not None:
            return Tile.of(
                GuidedKernel(kernel, _guide(self.kalman, case)), self.grid, key, self.layout, keep
            )
        tile = Tile.of(kernel, self.grid, key, self.layout, keep)
        return dataclasses.replace(tile, share_normal_pairs=_has_one_motion(self.structure))
