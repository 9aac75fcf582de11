"""Measuring the top Lyapunov exponent of a linearised model on the ensemble engine."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray

from epijax._tracing import detach, is_eager, known
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State, total
from epijax.models._structure import Structure
from epijax.solve._brownian import stream_keys
from epijax.solve._devices import in_parallel, on_cpu, tuned
from epijax.solve._ensemble import plan, run
from epijax.solve._grid import Grid, Steps
from epijax.solve._stepper import Stepper
from epijax.solve._walk import AbstractWalker, Report, Scalar, Tile

BLOCK = 16
FEW_PATHS = 64
# A short run shows no progress and cannot be interrupted, so it must end within a second or so.
_SHORT_WIDTH, _SHORT_LENGTH = 1024, 1_000_000  # entries of the state, and those times the steps
_SECOND_HALF = 2**30  # added to the numbers of the Brownian motions of a step's second half


class Level(NamedTuple):
    """A path whose infected are rescaled to size 1 at each step, and its log growth so far."""

    y: State
    growth: Scalar
    lost: Scalar  # what rounding has taken from `growth` (Kahan's summation)


class LyapunovWalker(AbstractWalker):
    """The same Brownian path in whole steps and in half steps, whose difference shows the bias."""

    stepper: Stepper
    initial: State
    weights: State

    @property
    def structure(self) -> Structure:
        one = self.stepper.dynamics.structure
        pairs = one.pairs + tuple(pair + _SECOND_HALF for pair in one.pairs)
        return dataclasses.replace(one, pairs=pairs, width=2 * one.width)

    def _size(self, y: State) -> Scalar:
        return sum(total(weight * y[name]) for name, weight in self.weights.items())[0]  # pyright: ignore[reportIndexIssue]

    def _rescaled(self, y: State, size: Scalar) -> State:
        shrink = 1 / size
        return y | {name: y[name] * shrink for name in self.weights}

    def _advance(self, t: Scalar, h: Scalar, level: Level, increments: list[Array]) -> Level:
        y, luck, h = level.y, 0.0, h / len(increments)
        for index, dw in enumerate(increments):
            # This has mean 0 and carries most of the variance, so it is taken off.
            kick = self._size(self.stepper.dynamics.kick(t + (index + 0.5) * h, y, dw))
            luck = luck + (kick / self._size(y) if index else kick)
            y = self.stepper(t + index * h, h, y, None, dw)[0]
        size = self._size(y)
        gain = jnp.log(size) - luck + level.lost
        growth = level.growth + gain
        return Level(self._rescaled(y, size), growth, gain - (growth - level.growth))

    def start(self, t: Scalar, h: Scalar) -> tuple[Level, Level]:
        zero = jnp.zeros_like(t)
        level = Level(self._rescaled(self.initial, self._size(self.initial)), zero, zero)
        return level, level

    def step(
        self, t: Scalar, h: Scalar, state: tuple[Level, Level], dw: Float[Array, " width"]
    ) -> tuple[Level, Level]:
        first, second = jnp.split(dw * math.sqrt(0.5), 2)
        coarse = self._advance(t, h, state[0], [first + second])
        return coarse, self._advance(t, h, state[1], [first, second])

    def report(self, t: Scalar, state: tuple[Level, Level]) -> Report:
        return {"coarse": state[0].growth, "fine": state[1].growth}

    def failed(self, state: tuple[Level, Level]) -> Bool[Array, ""]:
        return ~jnp.isfinite(state[0].growth + state[1].growth)


class Effort(NamedTuple):
    """Whole steps of `dt`: `burn` of them are discarded, then two halves of `half` are measured."""

    dt: Scalar
    burn: Int32[Array, ""]
    half: Int32[Array, ""]


class Measurement(NamedTuple):
    by_path: Float[Array, " paths"]  # extrapolated to step 0
    sampling: Scalar  # the standard error of their mean
    step_bias: Scalar  # what that extrapolation removed
    trend: Scalar  # the change from one half to the next, where it is significant

    @property
    def value(self) -> Scalar:
        return self.by_path.mean()


def _digest(coarse: Array, fine: Array, half: Scalar, numpy: Any = jnp) -> Measurement:
    def stderr(x: Array) -> Scalar:
        return numpy.std(detach(x), ddof=1) / math.sqrt(len(x))

    coarse, fine = (numpy.diff(growth[:, 1:], axis=1) / half for growth in (coarse, fine))
    halves = fine + (fine - coarse) / 3  # Richardson's extrapolation, for weak order 2
    by_path, change = halves.mean(1), detach(halves[:, 1] - halves[:, 0])
    gap = numpy.abs(change.mean())
    trend = numpy.where(gap > 3.5 * stderr(change), gap, 0)
    step_bias = detach(numpy.abs(numpy.mean(fine - coarse)) / 3)
    return Measurement(by_path, stderr(by_path), step_bias, trend)


@jax.jit
def _digest_on_device(coarse: Array, fine: Array, grid: Grid) -> Measurement:
    return _digest(coarse, fine, grid.lengths[1] * grid.counts[1])


@eqx.filter_jit
def _grid(dt: Scalar, burn: Array, half: Array) -> Grid:
    counts = jnp.stack([burn, half, half]).astype(jnp.int32)
    times = dt * jnp.cumulative_sum(counts, include_initial=True).astype(dt.dtype)
    return Grid(times, jnp.full(3, dt), counts, dt)


def without_noise(walker: LyapunovWalker) -> LyapunovWalker:
    dynamics = walker.stepper.dynamics
    still = Dynamics(dynamics.model, dynamics.structure.deterministic())
    return eqx.tree_at(lambda walker: walker.stepper.dynamics, walker, still)


@tuned
def _few_paths(walker: LyapunovWalker, effort: Effort, key: PRNGKeyArray, first: Array) -> Report:
    """One tile from start to end. Planning a short run would take longer than running it."""
    grid, keys = _grid(*effort), stream_keys(key, walker.structure.pairs)
    tile = Tile(
        walker, grid, keys, first, first + FEW_PATHS, FEW_PATHS, BLOCK, False, "paths", False
    )
    blocks = grid.counts.sum() // BLOCK
    return tile.finish(jax.lax.fori_loop(0, blocks, lambda _, at: tile(at), tile.start())).each


def _measure_short(
    walker: LyapunovWalker, effort: Effort, key: PRNGKeyArray, paths: int
) -> Measurement:
    def tile(first: int) -> Report:
        return _few_paths(walker, effort, key, np.asarray(first, np.uint32))

    tiles = list(in_parallel(tile, range(0, paths, FEW_PATHS))) if paths > FEW_PATHS else [tile(0)]
    coarse, fine = (np.concatenate([t[name] for t in tiles])[:paths] for name in ("coarse", "fine"))
    half = np.asarray(effort.dt) * np.asarray(effort.half, coarse.dtype)
    with np.errstate(all="ignore"):
        return _digest(coarse, fine, half, np)  # pyright: ignore[reportArgumentType]


def measure(walker: LyapunovWalker, effort: Effort, key: PRNGKeyArray, paths: int) -> Measurement:
    burn, half = known(effort.burn), known(effort.half)
    counts = None if burn is None or half is None else np.array([burn, half, half])
    if counts is not None and paths <= 4 * FEW_PATHS and on_cpu():
        entries = sum(walker.stepper.dynamics.structure.sizes.values())
        short = entries <= _SHORT_WIDTH and entries * int(counts.sum()) <= _SHORT_LENGTH
        if short and is_eager((walker, effort, key)):
            return _measure_short(walker, effort, key, paths)
    grid = _grid(*effort)
    ensemble = plan(walker, Steps(grid, counts), key, paths, "paths", block=BLOCK)
    growth = run(ensemble, "Growth rate").each
    return _digest_on_device(growth["coarse"], growth["fine"], grid)
