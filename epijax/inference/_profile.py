"""Profile likelihood intervals that allow for Monte Carlo error."""

import dataclasses
from typing import NamedTuple

import numpy as np

from epijax.inference._space import Point
from epijax.inference._summit import Summit, summit
from epijax.inference._surface import Height, Points, Surface, Values
from epijax.thresholds._growth_rate import Z95

CUTOFF = Z95**2 / 2
EDGE = 12.0  # a move so far that it stands for the end of a range: a factor of 160,000
_PRECISION = 0.05
_MOST_POINTS = 12


class Station(NamedTuple):
    """The best point found with one coordinate held, and how far it lies below the maximum."""

    point: Point
    drop: float
    stderr: float
    cutoff: float

    @property
    def depth(self) -> float:
        """1 at the interval's end, and near enough linear in the coordinate."""
        return float(np.sqrt(max(self.drop, 0) / self.cutoff))


class Profile(NamedTuple):
    """`ends` are points, whose held coordinate is infinite where the interval has no end."""

    stations: list[Station]
    ends: tuple[Point, Point]
    sound: bool  # whether each of its climbs ended well


@dataclasses.dataclass(frozen=True)
class _Slice:
    """A surface with one coordinate held."""

    surface: Surface
    index: int
    value: float

    @property
    def random(self) -> bool:
        return self.surface.random

    def whole(self, points: Points) -> Points:
        return np.insert(points, self.index, self.value, -1)

    def values(self, points: Points) -> Values:
        return self.surface.values(self.whole(points))

    def slopes(self, points: Points) -> tuple[Values, Points]:
        values, gradients = self.surface.slopes(self.whole(points))
        return values, np.delete(gradients, self.index, 1)


def at_edge(surface: Surface, top: Summit, height: Height, index: int, side: int) -> bool:
    """Whether the end of a coordinate's range does as well as the maximum, all else being equal."""
    point = top.point + side * EDGE * np.eye(len(top.point))[index]
    return bool(surface.height(point, 2 * _PRECISION).value > height.value - CUTOFF)


def profile(
    surface: Surface,
    top: Summit,
    height: Height,
    index: int,
    open_sides: set[int],
    rng: np.random.Generator,
) -> Profile:
    """Walk out from the maximum, on each side that is not known to be open, until the drop is enough."""
    covariance, others = top.covariance, np.arange(len(top.point)) != index
    lean = covariance[index] / covariance[index, index]
    held = (covariance - np.outer(lean, covariance[index]))[np.ix_(others, others)]
    frame, troubles = np.linalg.cholesky(held), []

    def station(guess: Point) -> Station:
        shortfall = 0.0
        if others.any():
            terrain = _Slice(surface, index, guess[index])
            best = summit(terrain, guess[others], rng, [], frame)
            guess, shortfall = terrain.whole(best.point), min(best.shortfall, 1.0)
            troubles.append(not np.isfinite(best.shortfall))
        found = surface.height(guess, _PRECISION)
        stderr = float(np.nan_to_num(np.hypot(found.stderr, height.stderr)))
        # Noise in the values, and a climb that stops short, could each end the interval too soon.
        return Station(guess, height.value - found.value, stderr, CUTOFF + 2 * stderr + shortfall)

    centre = Station(top.point, 0.0, height.stderr, CUTOFF)
    stations, ends = [centre], []
    for side in (-1, 1):
        inner, outer, slope = centre, None, lean
        stride = min(1.2 * np.sqrt(covariance[index, index]), 1.0)
        for _ in range(0 if side in open_sides else _MOST_POINTS):
            if outer is None:
                guess = inner.point + side * stride * slope
            elif outer.depth - inner.depth > 0.5:
                guess = _between(inner, outer, 0.25)
            else:
                break
            stations.append(new := station(guess))
            if new.depth >= 1:
                outer = new
                continue
            if outer is None:
                slope = (new.point - inner.point) / (new.point - inner.point)[index]
                stride *= np.clip((1.15 - new.depth) / max(new.depth - inner.depth, 1e-3), 0.5, 2)
            inner = new
            if outer is None and abs(new.point - top.point)[index] > (
                EDGE / 2 if -side not in open_sides else 2 * EDGE
            ):
                break
        endless = np.where(others, inner.point, side * np.inf)
        ends.append(endless if outer is None else _between(inner, outer, 0))
    return Profile(
        sorted(stations, key=lambda s: s.point[index]), (ends[0], ends[1]), not any(troubles)
    )


def _between(inner: Station, outer: Station, margin: float) -> Point:
    share = (1 - inner.depth) / (outer.depth - inner.depth) if np.isfinite(outer.depth) else 0.5
    return inner.point + np.clip(share, margin, 1 - margin) * (outer.point - inner.point)
