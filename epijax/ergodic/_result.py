"""What `stationary` returns."""

import dataclasses
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from epijax.core._checks import as_array, check_count, check_values
from epijax.core._errors import InputError
from epijax.core._estimates import Estimate
from epijax.core._figures import draw
from epijax.core._tracing import has_tracer
from epijax.ergodic._gaussian import Gaussian
from epijax.ergodic._samples import Samples
from epijax.ergodic._tables import dataset, table
from epijax.models._knobs import Knob
from epijax.models._parameters import Values
from epijax.solve.engine._coupling import extrapolated
from epijax.solve.statistics._quantiles import check_levels
from epijax.theory._balance import Marks, Point, by_compartment, flattened

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_OUTSIDE = 1e-3  # the share of the samples beyond each end of a density
_MOST_BINS = 1000


class Density(NamedTuple):
    """A histogram: `edges` has an array for each axis of `value` and `stderr`."""

    edges: tuple[np.ndarray, ...]
    value: np.ndarray
    stderr: np.ndarray


class Normal(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    covariance: np.ndarray


class DistanceBound(NamedTuple):
    """A theorem proves that the long-run mean of `distance` is at most `bound`. It is `value`."""

    distance: str
    bound: float
    value: float
    stderr: float


class Limits(NamedTuple):
    """By entry, which moments do not exist."""

    grows: Marks  # for ever, as a count of the dead does
    tail: Point  # the index α
    tail_stderr: Point

    def infinite(self, order: int) -> Marks:
        return self.grows | (self.tail + 2 * self.tail_stderr < order)

    def doubtful(self, order: int) -> Marks:
        return ~self.grows & (self.tail - 2 * self.tail_stderr <= order)


def _selection(of: str, sizes: dict[str, int]) -> Float[np.ndarray, "entries sums"]:
    if not isinstance(of, str):
        raise InputError(
            f'Name a compartment, or a sum such as "I[0]", "E,I" or "sum(I)", not {of!r:.60}.'
        )
    zeros: Any = {name: np.zeros(size) for name, size in sizes.items()}
    names = re.sub(r"^\s*(?:sum\()+(.*?)\)+\s*$", r"\1", of)
    if not re.fullmatch(r"\s*\w+\s*(\[\s*\d+\s*\])?(\s*,\s*\w+\s*(\[\s*\d+\s*\])?)*\s*", names):
        raise InputError(
            f'Cannot read {of!r:.60}. Write a compartment, or a sum such as "I[0]", "E,I" or "sum(I)".'
        )
    marks = flattened(zeros | Knob.parse(f"scale:{names}", zeros, "compartment").masks(zeros))
    if of.strip() not in sizes:
        return marks[:, None]
    return (np.arange(len(marks))[:, None] == np.flatnonzero(marks)).astype(float)


def check_selection(of: str, state: dict[str, Array]) -> str:
    _selection(of, {name: len(x) for name, x in state.items()})
    return of


class Stationary(eqx.Module):
    """The stationary distribution of a model. Each figure is a pair of `value` and `stderr`.

    `of` names a compartment, for an array by group, or one sum: "I[0]", "E,I" or "sum(I)". Unless it has
    `settled`, the figures are those of the run and of no stationary distribution. `notes` are its
    warnings, and `bounds` the theorems' bounds on the distance from an equilibrium.
    """

    _samples: Samples
    _sizes: tuple[tuple[str, int], ...] = eqx.field(static=True)
    _infected: tuple[str, ...] = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    burn_in: float = eqx.field(static=True)
    duration: float = eqx.field(static=True)
    kernel: str = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    settled: bool | None = eqx.field(static=True, default=None)
    dies_out: bool | None = eqx.field(static=True, default=None)
    failed_paths: int | None = eqx.field(static=True, default=None)
    starts: tuple[str, ...] = eqx.field(static=True, default=())
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    bounds: dict[str, DistanceBound] = eqx.field(default_factory=dict)
    _limits: Limits | None = None
    _gaussian: Gaussian | None = None
    why_no_gaussian: str | None = eqx.field(static=True, default=None)
    _slopes: Samples | None = None  # a run that carries derivatives, beside known values

    @property
    def compartments(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self._sizes)

    @property
    def phases(self) -> np.ndarray:
        """The times within a cycle at which `at_phase` has the law. Empty without a cycle."""
        count = self._samples.phases
        return np.arange(count) * self.period / count if self.period and count > 1 else np.zeros(0)

    def _weights(self, of: str | None) -> Float[np.ndarray, "entries sums"]:
        sizes = dict(self._sizes)
        return _selection(f"sum({','.join(self._infected or sizes)})" if of is None else of, sizes)

    def _known(self, weights: np.ndarray) -> Samples:
        if has_tracer(self):
            raise InputError(
                "Of a stationary distribution only the means can be had under jit, vmap or grad. Ask for "
                "the rest in a direct call."
            )
        return jax.device_get(self._samples).of_sums(weights)

    def _unless_infinite(self, found: Estimate, weights: np.ndarray, order: int) -> Estimate:
        if self._limits is None or has_tracer(self._limits):
            return found
        limits = jax.device_get(self._limits)
        infinite = (limits.infinite(order) if order else limits.grows) @ weights > 0
        if not infinite.any():
            return found
        numpy: Any = jax.numpy if has_tracer(found) else np
        return Estimate(
            numpy.where(infinite, np.inf, found.value), numpy.where(infinite, np.nan, found.stderr)
        )

    def mean(self, of: str | None = None) -> Estimate:
        """By default of all the infected together. It can be differentiated in the parameters."""
        weights = self._weights(of)
        samples = self._samples.of_sums(weights)
        value, stderr = samples.mean()
        if self._limits is not None and not has_tracer(self._limits):
            limits = jax.device_get(self._limits)
            # What a heavy tail holds beyond the largest of the paths' means.
            index = np.where(
                limits.doubtful(2)[:, None] & (weights > 0), limits.tail[:, None], np.inf
            ).min(0)
            farthest = np.abs(extrapolated(samples.by_path) - value).max(0)
            stderr = np.hypot(stderr, farthest / len(samples.start) / np.maximum(index - 1, 0.05))
        if self._slopes is not None:
            moving: Array = extrapolated(self._slopes.of_sums(weights).by_path).mean(0)
            value = value.astype(moving.dtype) + (moving - jax.lax.stop_gradient(moving))
        return self._unless_infinite(Estimate(value, stderr), weights, 1)

    def variance(self, of: str | None = None) -> Estimate:
        weights = self._weights(of)
        samples = self._known(weights)
        centre = samples.mean().value
        value, stderr = samples.estimate(lambda x: np.mean((x - centre) ** 2, 0), True)
        return self._unless_infinite(Estimate(np.maximum(value, 0), stderr), weights, 2)

    def sd(self, of: str | None = None) -> Estimate:
        value, stderr = self.variance(of)
        with np.errstate(invalid="ignore"):
            return Estimate(np.sqrt(value), np.sqrt(value + stderr) - np.sqrt(value))

    def covariance(self, of: str, other: str | None = None) -> Estimate:
        """A matrix, with the groups of `of` down and those of `other`, by default the same, across."""
        return self._covariance(self._weights(of), self._weights(other or of))

    def _covariance(self, down: np.ndarray, across: np.ndarray) -> Estimate:
        samples, rows = self._known(np.hstack([down, across])), down.shape[1]
        centre = samples.mean().value
        found = samples.estimate(
            lambda x: (x - centre)[:, :rows].T @ (x - centre)[:, rows:] / len(x), True
        )
        if self._limits is None:
            return found
        first, second = (np.asarray(self._limits.infinite(2)) @ w > 0 for w in (down, across))
        undefined, same = first[:, None] | second, np.all(down[:, :, None] == across[:, None], 0)
        value = np.where(undefined, np.where(same, np.inf, np.nan), found.value)
        return Estimate(value, np.where(undefined, np.nan, found.stderr))

    def quantile(self, of: str | None, levels: Values) -> Estimate:
        """With an axis in front if `levels` is a list."""
        check_levels(levels)
        weights, levels = self._weights(of), np.asarray(levels, float)
        found = self._known(weights).estimate(lambda x: np.quantile(x, levels, axis=0), False)
        return self._unless_infinite(found, weights, 0)

    def share_above(self, of: str | None, level: Values) -> Estimate:
        """The share of time spent above `level`, which is one number or one for each group."""
        samples, level = self._known(self._weights(of)), np.asarray(as_array("level", level))
        check_values("level", level, signed=True)
        paths, rows, sums, _ = samples.states.shape
        if level.shape not in ((), (sums,)):
            raise InputError(f"level must be one number, or one for each of {sums} group(s).")
        value, stderr = samples.estimate(lambda x: np.mean(x > level, 0), False)
        # To see none is not to be certain.
        return Estimate(value, np.maximum(stderr, 1 / (paths * rows)))

    def density(
        self, of: str | None = None, other: str | None = None, *, bins: int = 40
    ) -> Density:
        """Of one sum, or of a pair, between the quantiles 0.001 and 0.999 of each."""
        bins, parts = check_count("bins", bins, _MOST_BINS), [of] if other is None else [of, other]
        weights = [self._weights(part) for part in parts]
        for part, own in zip(parts, weights, strict=True):
            if own.shape[1] > 1:
                raise InputError(
                    f'{part} has groups. Ask for the density of "{part}[0]" or of "sum({part})".'
                )
        samples = self._known(np.hstack(weights))
        low, high = np.quantile(
            np.asarray(samples.states[..., -1], float), [_OUTSIDE, 1 - _OUTSIDE], axis=(0, 1)
        )
        # Samples that differ only by rounding would leave the bins no width.
        pad = np.maximum(1e-5 * np.maximum(np.abs(high), 1e-30) - (high - low), 0)
        edges = tuple(np.linspace(low - pad, high + pad, bins + 1).T)
        cell = np.prod([x[1] - x[0] for x in edges])
        return Density(
            edges, *samples.estimate(lambda x: np.histogramdd(x, edges)[0] / len(x) / cell, False)
        )

    def by_start(self, of: str | None = None) -> Estimate:
        """The mean from each of the `starts`, on an axis in front. It is the finest step's."""
        samples, found = self._known(self._weights(of)), []
        for number in range(len(self.starts)):
            own = samples.by_path[samples.start == number, :, -1]
            unknown = np.full(own.shape[1], np.nan)
            error = own.std(0, ddof=1) / np.sqrt(len(own)) if len(own) > 1 else unknown
            found.append((own.mean(0) if len(own) else unknown, error))
        return Estimate(*np.moveaxis(np.array(found), 1, 0))

    def at_phase(self, number: int) -> "Stationary":
        """The law at the time `phases[number]` of each cycle, before any pulse at that time."""
        if not len(self.phases):
            raise InputError("Nothing in this model repeats, so its law is the same at all times.")
        number = check_count("The number of the phase", number, len(self.phases) - 1, least=0)
        slopes = None if self._slopes is None else self._slopes.at_phase(number)
        return dataclasses.replace(self, _samples=self._samples.at_phase(number), _slopes=slopes)

    def gaussian(self, of: str | None = None, other: str | None = None) -> Normal | None:
        """The approximation about the equilibrium: its `mean` and `sd`, and its `covariance` with `other`.

        It is None where there is none, for the reason in `why_no_gaussian`.
        """
        if self._gaussian is None:
            return None
        (centre, matrix), down = map(np.asarray, self._gaussian), self._weights(of)
        across = down if other is None else self._weights(other)
        sd = np.sqrt(np.maximum(np.sum(down * (matrix @ down), 0), 0))
        mean, sd = (
            self._unless_infinite(Estimate(x, x), down, 0).value for x in (centre @ down, sd)
        )
        return Normal(mean, sd, down.T @ matrix @ across)

    def tail_index(self, compartment: str) -> Estimate:
        """By group, the order from which moments are infinite. It is infinite if no such tail is seen."""
        weights = self._weights(compartment)
        self._known(weights)
        assert self._limits is not None
        found = np.asarray(self._limits.tail), np.asarray(self._limits.tail_stderr)
        first = np.argmin(np.where(weights > 0, np.minimum(found[0], 1e300)[:, None], np.inf), 0)
        return Estimate(found[0][first], found[1][first])

    def to_xarray(
        self, groups: tuple[str, ...] | None = None, quantiles: Values = QUANTILES
    ) -> "xr.Dataset":
        """Every figure, along `entry`: each compartment in each group."""
        return dataset(self, sizes_of(self), whole_covariance(self), groups, quantiles)

    def to_pandas(
        self, groups: tuple[str, ...] | None = None, quantiles: Values = QUANTILES
    ) -> "pd.DataFrame":
        """A row to each figure, but for the densities of pairs."""
        return table(self.to_xarray(groups, quantiles))

    def plot(self, time_unit: str | None = None) -> "Figure":
        """Each compartment's density beside the Gaussian one, a pair's density, and the law by phase."""
        return draw("stationary", self, time_unit)

    def __repr__(self) -> str:
        if has_tracer(self) or self._samples.states.ndim > 4:
            return "Stationary(traced)"
        totals = {name: self.mean(f"sum({name})") for name in self.compartments[:8]}
        means = ", ".join(
            f"{name} = {Estimate(*(x[0] for x in found))!r}" for name, found in totals.items()
        )
        verdict = {True: "settled", False: "NOT settled", None: "not checked"}[self.settled]
        return f"Stationary({verdict}{', infection dies out' * bool(self.dies_out)}; mean {means})"


def infected_of(law: Stationary) -> tuple[str, ...]:
    return law._infected


def sizes_of(law: Stationary) -> dict[str, int]:
    return dict(law._sizes)


def whole_covariance(law: Stationary) -> tuple[Estimate, np.ndarray | None]:
    """Among all entries, in the order of the compartments; and the Gaussian approximation's."""
    order = np.hstack([law._weights(name) for name in law.compartments])
    normal = (
        None if law._gaussian is None else order.T @ np.asarray(law._gaussian.covariance) @ order
    )
    return law._covariance(order, order), normal


def mean_of(law: Stationary, function: Any) -> Estimate:
    """Of a function of states, each a dict of arrays with the axes (samples, groups)."""
    return law._samples.estimate(lambda x: function(by_compartment(x, sizes_of(law))).mean(), True)
