"""The top Lyapunov exponent of a linear system dx = A(t) x dt + Σ B_k(t) x dW_k, by simulation.

The system is rescaled to |x| = 1 at every step, and the logarithms of the factors are summed
(Benettin et al. 1980), in the norm |x| = Σ w_i |x_i|. The martingale part of each logarithm has mean
0, and is subtracted as a control variate.

So over a time T in steps of h, after a burn-in,

    λ(h) = mean over paths of (1/T) Σ (log |x_{n+1}|/|x_n| − Σ_k |B_k x_n|′ ΔW_k/|x_n|),

where ′ is the norm's slope at x_n. Jumps less their means are subtracted likewise.
T is measured in two halves, whose difference shows a trend.

The same Brownian path is run at several steps, and the rates are extrapolated to step 0: see
`solve/engine/_coupling.py`.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray

from epijax.core._tracing import concrete_or_none, detach, has_tracer, is_eager, safe_divide
from epijax.core._types import Scalar
from epijax.models._state import State, total
from epijax.runtime._devices import in_parallel, on_cpu
from epijax.runtime._xla import jit_quickly
from epijax.runtime.checkpoint._schema import stored_as, stored_if_set
from epijax.solve.engine._choice import may_fuse
from epijax.solve.engine._coupling import (
    coupled_draws,
    coupled_increments,
    extrapolated,
    level_parts,
    second_order_term,
    through_parts,
)
from epijax.solve.engine._driver import FIXED_BLOCK, run_one_tile
from epijax.solve.engine._ensemble import plan, run
from epijax.solve.engine._grid import Grid, PlannedGrid
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._environment import Drawn, Draws
from epijax.solve.schemes._stepper import Stepper
from epijax.thresholds.lyapunov._event_slopes import event_derivative
from epijax.thresholds.lyapunov._totals import Totals

FEW_PATHS = 64  # enough for a standard error, and one tile
SIGNIFICANT = 3.5  # standard errors, which chance passes once in 2,000 times
# A short run shows no progress and cannot be interrupted, so it must end within a second or so.
_SHORT_WIDTH, _SHORT_LENGTH = 1024, 1_000_000  # entries of the state, and those times the steps


class RenormalisedPath(NamedTuple):
    """A path whose infected are rescaled to size 1 at each step, and its log growth so far.

    That is of the "number" infected, and, where the population's size moves, of their "fraction".
    """

    y: State
    growth: dict[str, Scalar]
    kahan_error: dict[str, Scalar]  # what rounding has taken from `growth` (Kahan's summation)


@stored_as("lyapunov exponent", "stepper initial weights totals")
@stored_if_set("cycle")
class LyapunovKernel(AbstractPathKernel):
    """The same Brownian path in whole steps and in shorter ones, whose differences show the bias."""

    stepper: Stepper
    initial: State
    weights: State
    totals: Totals | None = None
    cycle: Scalar | None = None  # of the pulses, if that is not fixed by a period of the rates

    @property
    def _first_order(self) -> bool:
        """Whether the step has weak order 1. Such noise can also make the infected negative."""
        return self.structure.weak_order < 2

    @property
    def draws(self) -> Draws:
        return coupled_draws(self.structure)

    def size(self, x: State, at: State) -> Scalar:
        """The norm of the infected if `x` is `at`, and else its slope there towards `x`."""
        weights = self.weights
        if self._first_order:
            weights = {name: jnp.where(at[name] < 0, -w, w) for name, w in weights.items()}
        return sum(total(weight * x[name]) for name, weight in weights.items())[0]  # pyright: ignore[reportIndexIssue]

    def rescaled(self, y: State, size: Scalar) -> State:
        shrink = 1 / size
        return y | {name: y[name] * shrink for name in self.weights}

    def substep(self, t: Scalar, h: Scalar, y: State, drawn: Drawn) -> tuple[State, Scalar, Scalar]:
        """The new state, the martingale part of the infected's log growth, and the population's
        log growth less its own."""
        dynamics = self.stepper.dynamics.given(drawn.middle or {})
        noise_part = dynamics.diffusion_product(t + h / 2, y, drawn.dw)
        for jumped in drawn.jumps or ():
            for name, log in jumped.logs.items():
                noise_part[name] += y[name] * (log - jumped.means[name])
        martingale, new = (
            self.size(noise_part, y) / self.size(y, y),
            self.stepper.take(t, h, y, None, drawn)[0],
        )
        if self.totals is None:
            return new, martingale, jnp.zeros_like(martingale)
        before, after, noise = (self.totals.size(x) for x in (y, new, noise_part))
        population = jnp.log1p(safe_divide(after - before, before)) - safe_divide(noise, before)
        return self.totals.restore(new), martingale, population

    def _advance(
        self, t: Scalar, h: Scalar, level: RenormalisedPath, increments: list[Drawn]
    ) -> RenormalisedPath:
        def substep(t: Scalar, h: Scalar, carry: tuple, drawn: Drawn) -> tuple:
            y, martingale, population = self.substep(t, h, carry[0], drawn)
            return y, carry[1] + martingale, carry[2] + population

        carry = level.y, jnp.zeros_like(t), jnp.zeros_like(t)
        y, martingale, population = through_parts(self.structure, substep, t, h, carry, increments)
        size = self.size(y, y)
        gains = {"number": jnp.log(size) - martingale}
        gains["fraction"] = gains["number"] - population
        gains = {name: gains[name] + kahan_error for name, kahan_error in level.kahan_error.items()}
        growth = {name: level.growth[name] + gain for name, gain in gains.items()}
        kahan_error = {
            name: gain - (growth[name] - level.growth[name]) for name, gain in gains.items()
        }
        return RenormalisedPath(self.rescaled(y, size), growth, kahan_error)

    def start(self, t: Scalar, h: Scalar, y: State) -> tuple[RenormalisedPath, ...]:
        names = ["number"] if self.totals is None else ["number", "fraction"]
        zeros = dict.fromkeys(names, jnp.zeros_like(t))
        return (RenormalisedPath(self.rescaled(y, self.size(y, y)), zeros, zeros),) * len(
            level_parts(self.structure)
        )

    def step(
        self, t: Scalar, h: Scalar, state: tuple[RenormalisedPath, ...], dw: Float[Array, " width"]
    ) -> tuple[RenormalisedPath, ...]:
        levels = coupled_increments(self.stepper.dynamics, t, h, state[-1].y, dw)
        return tuple(self._advance(t, h, *pair) for pair in zip(state, levels, strict=True))

    def report(self, t: Scalar, state: tuple[RenormalisedPath, ...]) -> Report:
        return {
            name: jnp.stack([level.growth[name] for level in state]) for name in state[0].growth
        }

    def failed(self, state: tuple[RenormalisedPath, ...]) -> Bool[Array, ""]:
        return ~jnp.isfinite(sum(level.growth["number"] for level in state))


class RunLength(NamedTuple):
    """Whole steps of `dt`: `burn` of them are discarded, then two halves of `half` are measured."""

    dt: Scalar
    burn: Int32[Array, ""]
    half: Int32[Array, ""]
    # The steps in a cycle of pulses. If that changes, the step does too, and the run stays whole cycles.
    to_a_cycle: Scalar | None = None


class Measurement(NamedTuple):
    by_path: Float[Array, " paths"]  # extrapolated to step 0
    sampling: Scalar  # the standard error of their mean
    step_bias: Scalar  # the term in h² that the extrapolation removed
    trend: Scalar  # the change from one half to the next, where it is significant
    fraction: Scalar  # the growth rate of the infected as a fraction of the population
    fraction_sampling: Scalar

    @property
    def value(self) -> Scalar:
        return self.by_path.mean()


def _richardson_estimate(growth: Report, half: Scalar, numpy: Any = jnp) -> Measurement:
    """`growth` has the axes (paths, times, levels)."""

    def stderr(x: Array) -> Scalar:
        return numpy.std(detach(x), ddof=1) / math.sqrt(len(x))

    def rates(name: str) -> Float[Array, "paths 2 levels"]:
        return numpy.diff(growth[name][:, 1:], axis=1) / half

    halves = extrapolated(rates("number"))
    by_path, change = halves.mean(1), detach(halves[:, 1] - halves[:, 0])
    gap = numpy.abs(change.mean())
    trend = numpy.where(gap > SIGNIFICANT * stderr(change), gap, 0)
    step_bias = detach(numpy.abs(second_order_term(rates("number")).mean()))
    fraction = extrapolated(rates("fraction")).mean(1) if "fraction" in growth else by_path
    return Measurement(
        by_path, stderr(by_path), step_bias, trend, fraction.mean(), stderr(fraction)
    )


@jax.jit
def _estimate_on_device(growth: Report, grid: Grid) -> Measurement:
    return _richardson_estimate(growth, grid.lengths[1] * grid.counts[1])


@eqx.filter_jit
def _grid(dt: Scalar, burn: Array, half: Array) -> Grid:
    counts = jnp.stack([burn, half, half]).astype(jnp.int32)
    times = dt * jnp.cumulative_sum(counts, include_initial=True).astype(dt.dtype)
    return Grid(times, jnp.full(3, dt), counts, dt)


@jit_quickly
def _few_paths(
    kernel: LyapunovKernel, length: RunLength, key: PRNGKeyArray, first: Any, fused: bool
) -> Report:
    return run_one_tile(
        kernel, _grid(*length[:3]), key, FEW_PATHS, "paths", fused, first, ragged=False
    )


def _measure_short(
    kernel: LyapunovKernel, length: RunLength, key: PRNGKeyArray, paths: int
) -> Measurement:
    def tile(first: int) -> Report:
        return _few_paths(kernel, length, key, np.asarray(first, np.uint32), may_fuse())

    tiles = list(in_parallel(tile, range(0, paths, FEW_PATHS))) if paths > FEW_PATHS else [tile(0)]
    growth = {name: np.concatenate([t[name] for t in tiles])[:paths] for name in tiles[0]}
    half = np.asarray(length.dt) * np.asarray(length.half, growth["number"].dtype)
    with np.errstate(all="ignore"):
        return _richardson_estimate(growth, half, np)  # pyright: ignore[reportArgumentType]


def measure(
    kernel: LyapunovKernel, length: RunLength, key: PRNGKeyArray, paths: int
) -> Measurement:
    if kernel.cycle is not None and length.to_a_cycle is not None:
        length = length._replace(dt=kernel.cycle / length.to_a_cycle)
    found = _measure(kernel, length, key, paths)
    if not (kernel.structure.has_events and has_tracer(kernel)):
        return found

    def rates(kernel: LyapunovKernel, length: RunLength, key: PRNGKeyArray) -> Array:
        nearby = _measure(kernel, length, key, paths)
        return jnp.append(nearby.by_path, nearby.fraction)

    change = event_derivative(rates, kernel, length, key, jnp.zeros(paths + 1, found.value.dtype))
    return found._replace(by_path=found.by_path + change[:-1], fraction=found.fraction + change[-1])


def _measure(
    kernel: LyapunovKernel, length: RunLength, key: PRNGKeyArray, paths: int
) -> Measurement:
    burn, half = concrete_or_none(length.burn), concrete_or_none(length.half)
    noisy = kernel.structure.is_random
    paths = paths if noisy else 2  # which would all be alike
    counts = None if burn is None or half is None else np.array([burn, half, half])
    if noisy and counts is not None and paths <= 4 * FEW_PATHS and on_cpu():
        entries = kernel.structure.entries
        short = entries <= _SHORT_WIDTH and entries * int(counts.sum()) <= _SHORT_LENGTH
        if short and is_eager((kernel, length, key)):
            return _measure_short(kernel, length, key, paths)
    grid = _grid(*length[:3])
    ensemble = plan(kernel, PlannedGrid(grid, counts), key, paths, "paths", block=FIXED_BLOCK)
    return _estimate_on_device(run(ensemble, "Growth rate").each, grid)
