"""Roots of the drift, stable or not, by Newton's method in the logarithms of the compartments.

Each equation is taken as log(gains/losses) = 0, which is nearly linear in log x (Savageau 1969), and
so is each conserved total. The steps are least-squares ones, since the totals make some equations
redundant. No root is found with an entry of 0 unless that entry starts at 0: such roots are sought
on the faces of the orthant that the flows do not leave.

Everything here is in NumPy, on states flattened as `ravel_pytree` does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from epijax.core._tracing import detach
from epijax.models._dynamics import Dynamics
from epijax.models._state import State
from epijax.runtime._xla import jit_unoptimised
from epijax.theory._conservation import Laws, conservation, gains_and_losses

Point = Float[np.ndarray, " entries"]
Points = Float[np.ndarray, "points entries"]
Marks = Bool[np.ndarray, "*points entries"]

_MOST_ITERATIONS = 40
_LONGEST_STEP = 2.0  # in a logarithm
_FARTHEST = 40.0  # in a logarithm, from its start: a search that goes there is leaving its face


def flattened(y: State) -> Point:
    return np.concatenate([np.asarray(y[name], float) for name in sorted(y)])


def by_compartment(x: np.ndarray, sizes: dict[str, int]) -> dict[str, Any]:
    """The inverse of `flattened` along the last axis, in the order of `sizes`."""
    names = sorted(sizes)
    parts = np.split(x, np.cumsum([sizes[name] for name in names])[:-1], axis=-1)
    return {name: parts[names.index(name)] for name in sizes}


def flow_parts(dynamics: Dynamics, like: State, points: Array) -> tuple[Array, Array]:
    """At each point, the Jacobians of the gains and of the losses, and those two themselves."""
    unravel = ravel_pytree(like)[1]

    def both(x: Array) -> tuple[Array, Array]:
        found = gains_and_losses(dynamics.flows(0.0, unravel(x)), unravel(x))
        return found, found

    return jax.vmap(jax.jacfwd(both, has_aux=True))(points)


def flow_values(dynamics: Dynamics, like: State, points: Array) -> Array:
    unravel = ravel_pytree(like)[1]
    return jax.vmap(lambda x: gains_and_losses(dynamics.flows(0.0, unravel(x)), unravel(x)))(points)


def plain_laws(dynamics: Dynamics, start: State) -> Laws:
    return conservation(dynamics, start).plain


_parts, _values = jit_unoptimised(flow_parts), jit_unoptimised(flow_values)
_laws = jit_unoptimised(plain_laws)


class Balance(NamedTuple):
    """The equations of a model's equilibria. The two functions take points in the precision `dtype`."""

    parts: Callable[[Any], Any]  # `flow_parts`
    values: Callable[[Any], Any]  # `flow_values`
    totals: Float[np.ndarray, "laws entries"]  # the rows that are conserved
    counters: Marks  # entries that only accumulate, and have no equation
    species: np.ndarray  # a label that entries in the same units share
    start: Point
    infected: Marks
    dtype: np.dtype

    @staticmethod
    def of(dynamics: Dynamics, start: State, laws: Laws | None = None) -> "Balance":
        dynamics, start, laws = detach((dynamics, start, laws))
        parts, values = (functools.partial(f, dynamics, start) for f in (_parts, _values))
        laws = _laws(dynamics, start) if laws is None else laws
        return Balance.given(parts, values, laws, start, dynamics.structure.infected)

    @staticmethod
    def given(
        parts: Callable, values: Callable, laws: Laws, start: State, infected: tuple[str, ...]
    ) -> "Balance":
        rows, pivots, counters, labels = map(
            np.asarray, (laws.rows, laws.pivots, laws.counters, laws.species)
        )
        marks = np.concatenate([np.full(len(start[n]), n in infected) for n in sorted(start)])
        totals = rows[pivots & ~counters].astype(float)
        return Balance(parts, values, totals, counters, labels, flattened(start), marks, rows.dtype)

    @property
    def tolerance(self) -> float:
        """Of a relative change or imbalance, after which one more Newton step leaves rounding."""
        return 3 * float(np.finfo(self.dtype).eps) ** 0.5

    def largest(self, x: Point) -> Point:
        """For each entry, the largest that is in the same units, or else the largest of all."""
        found = np.zeros(len(x))
        np.maximum.at(found, self.species, np.where(self.counters, 0, np.abs(x)))
        return np.where(found[self.species] > 0, found[self.species], found.max() or 1)

    def _call(self, function: Callable, points: Points) -> Any:
        # Powers of 2, so that few shapes are compiled.
        padded = np.pad(points, ((0, (1 << (len(points) - 1).bit_length()) - len(points)), (0, 0)))
        found = function(padded.astype(self.dtype))
        return jax.tree.map(lambda x: np.asarray(x, float)[: len(points)], found)

    def moving(self, present: Marks) -> tuple[Marks, Marks]:
        """With these entries not empty, which gain something, and which lose something."""
        generic = self.largest(self.start) * (1 + np.sin(np.arange(len(self.start)) + 1.0) / 4)
        found = self._call(self.values, np.where(present, generic, 0)) != 0
        return found[:, 0], found[:, 1]

    def closure(self, present: Marks) -> Marks:
        """For each row of marks, all that is then filled in time."""
        while (wider := present | self.moving(present)[0]).sum() > present.sum():
            present = wider
        return present

    def equations(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their Jacobians in the logarithms of the entries that are not empty."""
        slopes, values = self._call(self.parts, points)
        gains, losses, live = values[:, 0], values[:, 1], (points > 0) & ~self.counters
        slopes = np.where(live[:, None, None], slopes, 0) * points[:, None, None]
        both, net = (gains > 0) & (losses > 0), gains - losses
        relative = slopes[:, 0] / gains[..., None] - slopes[:, 1] / losses[..., None]
        # A flow that can change sign, such as a logistic one, has its equation per head instead.
        plain = slopes[:, 0] - slopes[:, 1]
        size = np.abs(plain).sum(-1) + np.abs(net)
        size = np.where(size > 0, size, 1)
        per_head = (plain - net[..., None] * np.eye(net.shape[1]) * live[..., None]) / size[
            ..., None
        ]
        residual = np.where(self.counters, 0, np.where(both, np.log(gains / losses), net / size))
        jacobian = np.where(live[..., None], np.where(both[..., None], relative, per_head), 0)

        plus, minus = self.totals.clip(0), (-self.totals).clip(0)
        over, under = (points @ a.T + b @ self.start for a, b in [(plus, minus), (minus, plus)])
        over, under = (np.maximum(x, np.finfo(float).tiny) for x in (over, under))
        of_totals = (plus / over[..., None] - minus / under[..., None]) * points[:, None]
        return (
            np.concatenate([residual, np.log(over) - np.log(under)], 1),
            np.concatenate([jacobian, np.where(live[:, None], of_totals, 0)], 1),
        )

    def roots(self, starts: Points) -> tuple[Points, Marks]:
        """Where Newton's method ends from each start, and whether that is a root."""
        points, found = starts.copy(), np.zeros(len(starts), bool)
        running = ~found
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                residual, jacobian = self.equations(points)
                running &= np.isfinite(residual).all(1) & np.isfinite(jacobian).all((1, 2))
                step = np.zeros_like(points)
                inverse = np.linalg.pinv(jacobian[running], rtol=10 * np.finfo(self.dtype).eps)
                step[running] = -np.einsum("pij,pj->pi", inverse, residual[running])
                length = np.abs(step).max(1)
                points *= np.exp(step * np.minimum(1, _LONGEST_STEP / length)[:, None])
                ended = running & (length < self.tolerance)
                found |= ended & (np.abs(residual).max(1) < 10 * self.tolerance)
                running &= ~ended & ~(np.abs(np.log(points / starts)) > _FARTHEST).any(1)
                if not running.any():
                    break
        return points, found

    def directions(self, among: Marks) -> Float[np.ndarray, "entries free"]:
        """An orthonormal basis of the changes in these entries that keep the conserved totals."""
        among = among & ~self.counters
        basis = np.eye(len(among))[:, among]
        if len(self.totals) and among.any():
            basis = basis @ scipy.linalg.null_space(self.totals[:, among], self.tolerance)
        return basis

    def jacobian(self, x: Point) -> Float[np.ndarray, "entries entries"]:
        """With nobody at all, a fraction has no slope; so that one is taken just inside."""
        inside = x if x[~self.counters].any() else self.tolerance**2 * self.largest(self.start)
        slopes = self._call(self.parts, inside[None])[0][0]
        return slopes[0] - slopes[1]

    def eigenvalues(self, x: Point) -> Any:
        """Of the disturbances that keep the conserved totals. NaN if the drift has no slope there."""
        basis = self.directions(np.ones(len(x), bool))
        reduced = basis.T @ self.jacobian(x) @ basis
        return np.linalg.eigvals(reduced) if np.isfinite(reduced).all() else np.array([np.nan])

    def is_rising(self, x: Point) -> Marks:
        """Which entries accumulate for ever in the state `x`."""
        gains, losses = self._call(self.values, x[None])[0]
        return self.counters & (gains > losses)
