"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev & King 2015), which needs no gradient.

Each particle has a point u of its own, which is resampled with it, and moves at each of the n times by

    u ← u + σ z/√n,    z standard normal.

Initial values move once, by σ z, at the start. The swarm that one pass leaves begins the next, with a
smaller σ, and closes in on the maximum. Several series take turns (Bretó, Ionides & King 2020), and a prior
is spread evenly over the times.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from epijax.core._tracing import float_type
from epijax.core._types import Flag, Scalar
from epijax.inference.likelihoods._particle_filter import FilterStep
from epijax.inference.mle._objective import Objective
from epijax.inference.mle._quadratic import FreeMatrix
from epijax.inference.mle._warm_start import Trace
from epijax.inference.parameters._priors import Prior, log_prior
from epijax.inference.parameters._space import ParameterSpace, Point
from epijax.models._knobs import INITIAL, ModelInstance
from epijax.models._state import LATENT, State
from epijax.models.observations._observe import Observe
from epijax.runtime._xla import jit_quickly
from epijax.solve._path_kernel import PathKernel, PathState
from epijax.solve.engine._driver import drive
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.engine._tile import Carry, Tile
from epijax.solve.random._threefry import fold_in
from epijax.solve.schemes._stepper import Stepper

Swarm = Float[Array, "free particles"]

_POINT, _ENTRIES, _PRIOR = (LATENT + name for name in ("point", "free entries", "log prior"))
# σ in each pass: from a factor of 1.6 on a rate, to what Newton's method can finish.
_SPREADS = np.geomspace(0.5, 0.03, 50)
_AVERAGED = 4  # last passes, whose swarms' mean is the estimate
_FIRST_SCALE, _RESCALINGS, _MOST_RESCALING = 0.1, 4, 4  # of the search along each axis
_DROP = 4.0  # in log-likelihood, that stands out from the noise
_RUNS = 2  # of the filter at each point


class _OwnParameters(eqx.Module):
    space: ParameterSpace
    base: ModelInstance
    priors: tuple[Prior, ...]
    times: Scalar  # in all series
    series: int = eqx.field(static=True)

    def state(self, point: Array) -> State:
        """What a particle carries, so that its steps need not transform the point."""
        prior = jnp.asarray(log_prior(self.space, self.priors, point), point.dtype) / self.times
        return {_POINT: point, _ENTRIES: self.space.entries(point), _PRIOR: prior[None]}

    def case(self, y: State) -> ModelInstance:
        return self.space.case_of(self.base, y[_ENTRIES], self.series)

    def __call__(self, y: State) -> tuple[tuple[Observe, ...], Scalar]:
        return self.case(y).observe, y[_PRIOR][0]


class _SwarmKernel(AbstractPathKernel):
    path: PathKernel
    own: _OwnParameters
    swarm: Swarm

    @property
    def stepper(self) -> Stepper:
        return self.path.stepper

    @property
    def initial(self) -> State:
        return self._start(self.swarm[:, 0])

    def _start(self, point: Array) -> State:
        return (y := self.own.state(point)) | self.own.case(y).initial

    def own_starts(self, numbers: UInt32[Array, " paths"]) -> State:
        return jax.vmap(self._start, -1, -1)(self.swarm)

    def start(self, t: Scalar, h: Scalar, y: State) -> PathState:
        return self.path.start(t, h, y)

    def step(self, t: Scalar, h: Scalar, state: PathState, dw: Float[Array, " width"]) -> PathState:
        path = eqx.tree_at(
            lambda k: k.stepper.dynamics.model, self.path, self.own.case(state.y).model
        )
        return path.step(t, h, state, dw)

    def report(self, t: Scalar, state: PathState) -> Report:
        return {}

    def failed(self, state: PathState) -> Flag:
        return self.path.failed(state._replace(y={n: state.y[n] for n in self.structure.sizes}))


class _Perturbing(eqx.Module):
    filtering: FilterStep
    own: _OwnParameters
    spreads: Float[Array, " free"]
    key: PRNGKeyArray

    def __call__(self, tile: Tile, carry: Carry) -> Carry:
        carry = self.filtering(tile, carry)
        y = carry.state.y
        z = jax.random.normal(
            jax.random.fold_in(self.key, carry.interval), y[_POINT].shape, jnp.float32
        )
        moved = jax.vmap(self.own.state, -1, -1)(y[_POINT] + self.spreads[:, None] * z)
        return carry._replace(state=carry.state._replace(y=y | moved))


@jit_quickly
def _pass(
    likelihood: Any, own: _OwnParameters, swarm: Swarm, spreads: Array, key: PRNGKeyArray
) -> tuple[Swarm, Scalar]:
    """Through one series, with its particle filter. `spreads` are those at its start, and at each time."""
    moving, choosing, starting, walking = jax.random.split(key, 4)
    swarm = swarm + spreads[0][:, None] * jax.random.normal(starting, swarm.shape, swarm.dtype)
    tile = likelihood.propagator.tile(own.base, likelihood.cells, moving, "final")
    tile = dataclasses.replace(tile, kernel=_SwarmKernel(tile.kernel, own, swarm))  # pyright: ignore[reportArgumentType]
    offsets = jax.random.uniform(choosing, tile.grid.times.shape, swarm.dtype)
    step = FilterStep(own.base.observe, likelihood.cells, offsets, None, 0, own=own)
    end = drive(
        tile,
        step.init(tile),
        likelihood.propagator.blocks,
        _Perturbing(step, own, spreads[1], walking),
    )
    return end.state.y[_POINT], end.shared.output.conditional.sum()


def iterated_filtering(
    objective: Objective, start: Point, trace: Trace, say: Callable[[str], None]
) -> Point:
    density, space = objective.density, objective.space
    times, dtype = (
        sum(len(r.times) - 1 for r in objective.problem.records),
        float_type(density.terms[0].base),
    )
    at_start = [
        all(name.startswith(INITIAL) for name, _ in part.knob.entries) for part in space.parts
    ]
    at_start = np.repeat(at_start, [len(part.names) for part in space.parts])[list(space.free)]
    shares = np.stack(
        [np.where(at_start, len(density.terms), times) ** -0.5, ~at_start / np.sqrt(times)]
    )
    separate, means = any(part.separate for part in space.parts), []
    swarm = jnp.asarray(np.tile(start[:, None], objective.likelihoods[0].particles), dtype)
    for number, spread in enumerate(_SPREADS):
        say(f"iterated filtering, pass {number + 1} of {len(_SPREADS)}")
        value = 0.0
        for k, term in enumerate(density.terms):
            own = _OwnParameters(
                space, term.base, density.priors, jnp.asarray(times, dtype), k * separate
            )
            key = fold_in(objective.key, 2**30 + next(objective.numbers))
            swarm, part = _pass(term.likelihood, own, swarm, (spread * shares).astype(dtype), key)
            value += float(part)
        means.append(np.asarray(swarm).mean(1))
        trace += [(value, means[-1])] * bool(np.isfinite(value))
    return np.mean(means[-_AVERAGED:], 0)


def axis_scales(objective: Objective, point: Point) -> FreeMatrix:
    """Each coordinate's standard error with the others held, roughly, from the drop on both sides."""
    scales = np.full(len(point), _FIRST_SCALE)
    for _ in range(_RESCALINGS):
        moves = np.vstack([0 * point, 0 * point, np.diag(scales), -np.diag(scales)])
        values = objective.values(np.repeat(point + moves, _RUNS, 0)).reshape(-1, _RUNS).mean(1)
        with np.errstate(all="ignore"):
            drops = values[:2].mean() - values[2:].reshape(2, -1).mean(0)
            factors = np.sqrt(_DROP / np.maximum(np.nan_to_num(drops, nan=np.inf), 0))
        scales = np.minimum(
            scales * factors.clip(1 / _MOST_RESCALING, _MOST_RESCALING), np.sqrt(_DROP)
        )
    return np.diag(scales / np.sqrt(2 * _DROP))
