"""Following a branch of equilibria along a knob, by Moore–Penrose continuation (Allgower & Georg 1990).

With v the logarithms of the entries that are not empty, and last the knob's share q of its range, the
branch solves F(v) = 0. A step goes along the null vector of F′, and v ← v − F′⁺F brings it back. So it
turns at a fold. A bifurcation is where the number of growing disturbances changes, found by bisection.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epijax.theory._balance import Balance, Marks, Point

_KNOB_STEP, _STATE_STEP, _LOG_STEP = 1 / 60, 1 / 40, 0.4  # the longest, as shares of their ranges
_LEAST_COSINE = 0.97  # between the directions of two steps
_MOST_STEPS, _MOST_HALVINGS, _CORRECTIONS, _BISECTIONS = 2000, 16, 8, 40
_HUGE = 1e4  # times an entry's usual size: a branch that gets there is leaving for infinity
_ON_IT = 0.02  # the distance in v within which a point lies on a branch


class Node(NamedTuple):
    v: np.ndarray
    direction: np.ndarray
    growing: int  # how many eigenvalues have a positive real part
    oscillates: bool  # whether the one nearest to the imaginary axis is complex


@dataclasses.dataclass(frozen=True)
class Branches:
    """Those inside one face."""

    balance_at: Callable[[float], Balance]  # of q
    present: Marks
    sizes: Point  # the usual size of each entry

    def state(self, v: np.ndarray) -> Point:
        x = np.zeros(len(self.present))
        x[self.present] = np.exp(v[:-1])
        return x

    def coordinates(self, x: Point, share: float) -> np.ndarray:
        return np.append(np.log(x[self.present]), share)

    def _equations(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        balance, x = self.balance_at(v[-1]), self.state(v)[None]
        nudge = balance.tolerance * (1 if v[-1] < 0.5 else -1)
        with np.errstate(all="ignore"):
            (residual,), (jacobian,) = balance.equations(x)
            (nearby,), _ = self.balance_at(v[-1] + nudge).equations(x)
        if nearby.shape != residual.shape:  # a total is conserved at this very setting only
            return None
        whole = np.column_stack([jacobian[:, self.present], (nearby - residual) / nudge])
        return (residual, whole) if np.isfinite(whole).all() else None

    def corrected(self, v: np.ndarray, along: np.ndarray | None = None) -> Node | None:
        """The node beside `v`, pointing `along`. At an end of the range it stays at that end."""
        at_end, tolerance = v[-1] in (0, 1), self.balance_at(v[-1]).tolerance
        for _ in range(_CORRECTIONS):
            if (found := self._equations(v)) is None:
                return None
            residual, jacobian = found
            left, sizes, right = np.linalg.svd(jacobian)
            rank = len(v) - 1
            with np.errstate(all="ignore"):
                step = -right[:rank].T @ (left[:, :rank].T @ residual / sizes[:rank])
                step = step - right[-1] * step[-1] / right[-1, -1] if at_end else step
            v = np.append(v[:-1] + step[:-1], v[-1] if at_end else v[-1] + step[-1])
            if not (0 <= v[-1] <= 1 and np.abs(step).max() < 2 * _LOG_STEP):
                return None
            if np.abs(step).max() < tolerance and np.abs(residual).max() < 10 * tolerance:
                values = self.balance_at(v[-1]).eigenvalues(self.state(v))
                nearest = values[np.argmin(np.abs(values.real))] if len(values) else 0j
                direction = right[-1] * (1 if along is None or along @ right[-1] > 0 else -1)
                return Node(v, direction, int(np.sum(values.real > 0)), bool(nearest.imag))
        return None

    def _next(self, node: Node) -> Node | None:
        v, direction = node.v, node.direction
        moves = np.abs(direction[:-1])
        shares = np.minimum(np.exp(v[:-1]) / self.sizes[self.present], 1)
        paces = [
            *(moves / _LOG_STEP),
            *(moves * shares / _STATE_STEP),
            abs(direction[-1]) / _KNOB_STEP,
        ]
        for halvings in range(_MOST_HALVINGS):
            step = direction / max(paces) / 2**halvings
            end = float(np.clip(v[-1] + step[-1], 0, 1))
            if end != v[-1] + step[-1]:
                step = step * (end - v[-1]) / step[-1]
            new = self.corrected(np.append((v + step)[:-1], end), direction) if step.any() else None
            if new is not None and new.direction @ direction > _LEAST_COSINE:
                return new
        return None

    def _onward(self, first: Node) -> tuple[list[Node], bool]:
        """The nodes from `first` on, and whether they come back to it."""
        nodes, least = [first], self.balance_at(first.v[-1]).tolerance ** 0.8
        while len(nodes) < _MOST_STEPS and (new := self._next(nodes[-1])) is not None:
            if (
                len(nodes) > 3
                and lies_on(first.v, [nodes[-1], new])
                and new.direction @ first.direction > 0
                and not lies_on(first.v, nodes[-2:])
            ):
                return [*nodes, first], True
            nodes.append(new)
            shares, falling = np.exp(new.v[:-1]) / self.sizes[self.present], new.direction[:-1] < 0
            if np.any(falling & (shares < least)) or np.any(shares > _HUGE):
                break
        return nodes, False

    def through(self, first: Node) -> list[Node]:
        """The whole branch."""
        onward, closed = self._onward(first)
        if closed:
            return onward
        back = self._onward(first._replace(direction=-first.direction))[0]
        return [node._replace(direction=-node.direction) for node in back[:0:-1]] + onward

    def bifurcation(self, a: Node, b: Node) -> tuple[str, Node]:
        """Its kind and place, between neighbours that differ in stability."""
        turns = a.direction[-1] * b.direction[-1] < 0
        for _ in range(_BISECTIONS):
            middle = self.corrected((a.v + b.v) / 2, a.direction)
            if middle is None or np.abs(a.v - b.v).max() < self.balance_at(a.v[-1]).tolerance / 100:
                break
            a, b = (middle, b) if middle.growing == a.growing else (a, middle)
        return "hopf" if a.oscillates and b.oscillates else "fold" if turns else "transcritical", a


def lies_on(v: np.ndarray, nodes: list[Node]) -> bool:
    points = np.array([node.v for node in nodes + nodes[-1:]])
    chords = np.diff(points, axis=0)
    along = np.sum((v - points[:-1]) * chords, 1) / np.maximum(np.sum(chords**2, 1), 1e-300)
    gaps = v - points[:-1] - along.clip(0, 1)[:, None] * chords
    return bool(np.linalg.norm(gaps, axis=1).min() < _ON_IT)
