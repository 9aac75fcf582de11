"""The growth rate of E |x|ᵖ in a linear system, by a population of paths that is resampled.

That mean comes from ever rarer paths. So every few steps the paths are resampled with the weights
w = (growth of |x|)ᵖ (Giardinà, Kurchan & Peliti 2006; Vanneste 2010). The product Z of the mean weights
is unbiased for E |x|ᵖ, and its logarithm is nearly normal, so over a time T

    Λ(p) = (E log Z + Var(log Z)/2) / T.

Each Brownian increment is also given the drift θ = p ∂log|x|/∂W, for which the weight takes Girsanov's
factor exp(−θ ΔW − θ² h/2). For one compartment with constant rates that leaves no variance.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from epijax.core._types import Scalar
from epijax.models._state import State, total
from epijax.runtime._devices import in_parallel
from epijax.runtime._xla import jit_quickly
from epijax.solve.engine._choice import is_fused
from epijax.solve.engine._driver import drive
from epijax.solve.engine._grid import Grid
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.engine._layout import Layout
from epijax.solve.engine._tile import Carry, Tile
from epijax.solve.random._threefry import fold_in
from epijax.solve.schemes._environment import draw
from epijax.solve.schemes._stepper import Stepper
from epijax.solve.statistics._resampling import systematic, take_ancestors
from epijax.thresholds.lyapunov._lyapunov_exponent import LyapunovKernel

POPULATIONS = 32  # independent ones, for a standard error
_BLOCK, _BLOCKS = 4, 32  # steps between resamplings, and of those in a stretch
STRETCH = _BLOCK * _BLOCKS


class WeightedPath(NamedTuple):
    y: State
    log_weight: Scalar


class CloningKernel(AbstractPathKernel):
    linear: LyapunovKernel
    order: Scalar

    @property
    def stepper(self) -> Stepper:
        return self.linear.stepper

    @property
    def initial(self) -> State:
        return self.linear.initial

    def start(self, t: Scalar, h: Scalar, y: State) -> WeightedPath:
        return WeightedPath(self.linear.rescaled(y, self.linear.size(y, y)), jnp.zeros_like(t))

    def step(
        self, t: Scalar, h: Scalar, state: WeightedPath, dw: Float[Array, " width"]
    ) -> WeightedPath:
        dynamics, linear, (y, log_weight) = self.stepper.dynamics, self.linear, state
        drawn = draw(dynamics, t, h, y, [dw])[0]
        if self.structure.channels:
            given = dynamics.given(drawn.middle or {})
            gains = jax.grad(lambda dw: linear.size(given.diffusion_product(t + h / 2, y, dw), y))
            drift = self.order * gains(drawn.dw)
            log_weight -= total(drift * (drawn.dw + drift * h / 2))[0]
            drawn = drawn._replace(dw=drawn.dw + drift * h)
        y = linear.substep(t, h, y, drawn)[0]
        size = linear.size(y, y)
        return WeightedPath(linear.rescaled(y, size), log_weight + self.order * jnp.log(size))

    def report(self, t: Scalar, state: WeightedPath) -> Report:
        return {}

    def failed(self, state: WeightedPath) -> Bool[Array, ""]:
        return ~jnp.isfinite(state.log_weight)


class _Resample(eqx.Module):
    offsets: Float[Array, " times"]

    def __call__(self, tile: Tile, carry: Carry) -> Carry:
        peak = carry.state.log_weight.max()
        weights = jnp.exp(carry.state.log_weight - peak)
        y = take_ancestors(carry.state.y, systematic(weights, self.offsets[carry.interval]))
        gained = peak + jnp.log(weights.mean())
        return carry._replace(state=WeightedPath(y, 0 * weights), shared=carry.shared + gained)


@jit_quickly
def _start(tile: Tile) -> Carry:
    return tile.start()._replace(shared=jnp.zeros_like(tile.grid.times[0]))


@jit_quickly
def _stretch(tile: Tile, carry: Carry, offsets: Array) -> Carry:
    carry = carry._replace(interval=0 * carry.interval, shared=0 * carry.shared)
    return drive(tile, carry, jnp.int32(_BLOCKS), _Resample(offsets))


def log_growths(
    kernel: CloningKernel, dt: float, stretches: int, paths: int, key: PRNGKeyArray
) -> Float[np.ndarray, "populations stretches"]:
    """What each `STRETCH` of steps adds to log Z."""
    dtype, layout = kernel.order.dtype, Layout(paths, _BLOCK, False, is_fused(kernel, False))
    lengths, counts = np.full(_BLOCKS, dt, dtype), np.full(_BLOCKS, _BLOCK, np.int32)

    def grid(stretch: int) -> Grid:
        times = dt * _BLOCK * (stretch * _BLOCKS + np.arange(_BLOCKS + 1))
        return Grid(times.astype(dtype), lengths, counts, np.asarray(dt, dtype))  # pyright: ignore[reportArgumentType]

    first = Tile.of(kernel, grid(0), key, layout, "final")
    seed = np.asarray(jax.random.key_data(fold_in(key, 1))).tolist()

    def population(number: int) -> list[float]:
        tile = dataclasses.replace(first, first=np.uint32(number * paths))
        carry, random, found = _start(tile), np.random.default_rng([number, *seed]), []
        for stretch in range(stretches):
            offsets = random.random(_BLOCKS + 1, np.float32).astype(dtype)
            carry = _stretch(dataclasses.replace(tile, grid=grid(stretch)), carry, offsets)
            found.append(float(carry.shared))
        return found

    return np.array(list(in_parallel(population, range(POPULATIONS))))
