"""One run of independent paths past their burn-in, and estimates from it.

A figure is taken over all paths, and again over groups of them. The paths are independent, so the
spread of those gives a standard error that allows for any autocorrelation along a path. Each path is
run at two or three steps (`solve/engine/_coupling.py`). Moments are extrapolated to step 0, and their
error gains a quarter of the term in h² that this removes. Quantiles and shares, which extrapolation could
take out of their range, are the finest step's, and their error gains its whole bias.

In a periodic model the samples fall on evenly spaced phases. A figure over all phases also gains the
error of that sum, which is judged by leaving out every other phase.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from epijax.core._estimates import Estimate
from epijax.core._tracing import has_tracer
from epijax.ergodic._kernel import StationaryKernel
from epijax.models._state import SCORE
from epijax.solve.engine._coupling import extrapolated, second_order_term
from epijax.solve.engine._ensemble import plan, run
from epijax.solve.engine._grid import Grid, PlannedGrid
from epijax.solve.statistics._score import with_score

_GROUPS = 32  # of paths, for the standard error of a figure that is no mean
_BLOCK = 16  # steps, on XLA
_ROUNDING = 4  # ulps of a mean


class Length(NamedTuple):
    """From `begin`, `burn` steps of `dt` are discarded. Then come `rows` samples, `spacing` apart."""

    begin: float
    dt: float
    burn: int
    spacing: int
    rows: int
    stride: int  # the phases of a cycle from one sample to the next

    @property
    def steps(self) -> int:
        return self.burn + self.spacing * self.rows

    @property
    def burn_in(self) -> float:
        return self.dt * self.burn

    @property
    def duration(self) -> float:
        return self.dt * self.spacing * self.rows


def without_chance(by_path: Any) -> Any:
    """The size of the mean along the first axis, less what sampling alone would give it."""
    numpy: Any = jnp if has_tracer(by_path) else np
    excess = by_path.mean(0) ** 2 - by_path.var(0, ddof=1) / len(by_path)
    return numpy.sqrt(numpy.maximum(excess, 0))


def _unless_overshot(value: Any, variance: Any, finest: Any) -> tuple[Any, Any]:
    """Extrapolation that takes away half of a figure is not believed, and counts as an error instead."""
    numpy: Any = jnp if has_tracer(value) else np
    overshot = value * finest < finest**2 / 2
    return numpy.where(overshot, finest, value), variance + numpy.where(
        overshot, (value - finest) ** 2, 0
    )


class Samples(eqx.Module):
    """Row k of `states` is on phase (k + 1) modulo `phases`."""

    states: Float[Array, "paths rows entries levels"]
    averages: Float[Array, "paths rows entries levels"]  # over each interval
    start: Float[Array, " paths"]  # the number of each path's start
    phases: int = eqx.field(static=True, default=1)

    def only(self, kept: Bool[np.ndarray, " paths"]) -> "Samples":
        if kept.all():
            return self
        return Samples(self.states[kept], self.averages[kept], self.start[kept], self.phases)

    def at_phase(self, phase: int) -> "Samples":
        states = self.states[:, (phase - 1) % self.phases :: self.phases]
        return Samples(states, states, self.start)

    def of_sums(self, weights: Float[np.ndarray, "entries sums"]) -> "Samples":
        """With weighted sums of the entries in their place."""
        used = np.flatnonzero(weights.any(1))
        own = np.array_equal(weights[used], np.eye(len(used)))

        def summed(x: Array) -> Any:
            x = x[:, :, used]
            return (
                x if own else (x.swapaxes(-1, -2) @ weights[used].astype(x.dtype)).swapaxes(-1, -2)
            )

        return dataclasses.replace(self, states=summed(self.states), averages=summed(self.averages))

    @property
    def by_path(self) -> Float[Array, "paths entries levels"]:
        return self.averages.mean(1, dtype=None if has_tracer(self) else float)

    @property
    def step_bias(self) -> Float[Array, " entries"]:
        """Of the means: the term in h² that extrapolation removes."""
        return without_chance(second_order_term(self.by_path))

    @property
    def variance_bias(self) -> tuple[np.ndarray, np.ndarray]:
        """The same of the variances, beyond three standard errors, and the variances themselves."""
        squares = np.mean((self.states - self.by_path.mean(0)) ** 2, 1)
        terms = second_order_term(squares)
        error = terms.std(0, ddof=1) / math.sqrt(len(terms))
        return np.maximum(np.abs(terms.mean(0)) - 3 * error, 0), squares.mean(0)[:, -1]

    def mean(self) -> Estimate:
        limits = extrapolated(self.by_path)
        value, sampling = limits.mean(0), limits.var(0, ddof=1) / len(limits)
        value, sampling = _unless_overshot(value, sampling, self.by_path.mean(0)[..., -1])
        rounding = _ROUNDING * float(np.finfo(self.states.dtype).eps) * value
        return Estimate(value, (sampling + (self.step_bias / 4) ** 2 + rounding**2) ** 0.5)

    def estimate(self, figure: Callable[[np.ndarray], Any], extrapolate: bool) -> Estimate:
        """`figure` takes samples with the axes (samples, entries)."""

        def by_level(states: np.ndarray) -> np.ndarray:
            flat = states.reshape(-1, *states.shape[2:]).astype(float, copy=False)
            return np.stack([figure(flat[..., level]) for level in range(flat.shape[-1])], -1)

        states = np.asarray(self.states)
        whole = by_level(states)
        groups = np.stack([by_level(x) for x in np.array_split(states, min(_GROUPS, len(states)))])
        if extrapolate:
            value, each, bias = (
                extrapolated(whole),
                extrapolated(groups),
                second_order_term(groups) / 4,
            )
        else:
            value, each, bias = (
                whole[..., -1],
                groups[..., -1],
                extrapolated(groups) - groups[..., -1],
            )
        variance = each.var(0, ddof=1) / len(each) + without_chance(bias) ** 2
        if extrapolate:
            value, variance = _unless_overshot(value, variance, whole[..., -1])
        if self.phases > 1:
            even, odd = (by_level(states[:, k::2, :, -1:])[..., 0] for k in range(2))
            variance += np.maximum((even - odd) ** 2 / 4 - variance, 0)
        return Estimate(value, np.sqrt(variance))


def sample(
    kernel: StationaryKernel, length: Length, key: PRNGKeyArray, paths: int, phases: int
) -> tuple[Samples, Bool[Array, " paths"], bool]:
    """The samples, which paths failed, and whether the kernel was the fused one."""
    dtype, counts = kernel.burnt_in.dtype, np.array([length.burn, *[length.spacing] * length.rows])
    times = length.begin + length.dt * np.append(0, np.cumsum(counts))
    parts = times.astype(dtype), np.full(len(counts), length.dt, dtype), counts.astype(np.int32)
    grid = Grid(*map(jnp.asarray, (*parts, parts[1][0])))
    kernel = dataclasses.replace(kernel, burnt_in=jnp.asarray(parts[0][1]))
    # The layout must not depend on the length, or each round would be compiled anew.
    steps = PlannedGrid(grid, counts if has_tracer(kernel) else None)
    ensemble = plan(kernel, steps, key, paths, "paths", block=_BLOCK, long=True)
    failed, each, _ = run(ensemble, "Stationary distribution")
    numpy: Any = jnp if has_tracer(each) else np
    states, integrals = (numpy.asarray(each[name]) for name in ("state", "integral"))
    with np.errstate(all="ignore"):
        averages = numpy.diff(integrals[:, 1:], axis=1) / (length.dt * length.spacing)
        negative = (states < 0).any((1, 2, 3)) & (not kernel.structure.may_go_negative)
    if SCORE in each:
        # An interval's mean has forgotten the events before a burn-in ago, whose score is only noise.
        rows = np.arange(2, length.rows + 2)
        earlier = np.maximum(rows - 1 - math.ceil(length.burn / length.spacing), 0)
        score = (each[SCORE][:, rows] - each[SCORE][:, earlier] * (earlier > 0)[None]).T
        scored = with_score(
            jnp.moveaxis(averages, 0, -1), jnp.ones((1, 1, 1, paths), bool), score[:, None, None]
        )
        averages = jnp.moveaxis(scored, -1, 0)
    numbers = np.arange(paths) % next(iter(kernel.starts.values())).shape[1]
    rows = np.arange(length.rows)
    in_order = np.lexsort((((rows + 1) * length.stride - 1) % phases, rows // phases))
    found = Samples(states[:, 2 + in_order], averages, numbers, phases)  # pyright: ignore[reportArgumentType]
    return found, numpy.asarray(failed) | negative, ensemble.tile.layout.fused
