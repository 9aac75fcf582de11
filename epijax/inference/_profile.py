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
_HOPELESS = 50.0  # a drop that no climb will make up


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


class Profiler:
    """Climbs over all coordinates but the one at `index`."""

    def __init__(
        self, surface: Surface, top: Summit, height: Height, index: int, rng: np.random.Generator
    ) -> None:
        self._surface, self._top, self._height, self._rng = surface, top, height, rng
        covariance, self._index = top.covariance, index
        self._others = others = np.arange(len(top.point)) != index
        self.seen: list[Station] = []
        self.stderr = np.sqrt(covariance[index, index])
        self._lean = covariance[index] / covariance[index, index]
        held = covariance - np.outer(self._lean, covariance[index])
        self._frame, self._sound = np.linalg.cholesky(held[np.ix_(others, others)]), True

    def _measure(self, point: Point, shortfall: float = 0.0) -> Station:
        found = self._surface.height(point, _PRECISION)
        stderr = float(np.nan_to_num(np.hypot(found.stderr, self._height.stderr)))
        # Noise in the values, and a climb that stops short, could each end the interval too soon.
        drop = np.nan_to_num(self._height.value - found.value, nan=np.inf, posinf=np.inf)
        self.seen.append(Station(point, float(drop), stderr, CUTOFF + 2 * stderr + shortfall))
        return self.seen[-1]

    def _station(self, guess: Point) -> Station:
        if not self._others.any():
            return self._measure(guess)
        terrain = _Slice(self._surface, self._index, guess[self._index])
        best = summit(terrain, guess[self._others], self._rng, [], self._frame)
        found = self._measure(terrain.whole(best.point), min(best.shortfall, 1.0))
        self._sound &= bool(np.isfinite(best.shortfall) or found.drop > _HOPELESS)
        return found

    def is_open(self, side: int) -> bool:
        """Whether the end of the coordinate's range does as well as the maximum."""
        # The others follow only as far as the quadratic can be trusted.
        near = self._top.point + side * min(self.stderr, 1) * self._lean
        # From an estimate that lies at one end already, the other is beyond the start.
        farther = side * np.maximum(side * self._top.point, side * self._surface.space.origin)
        guess = np.where(self._others, near, farther + side * EDGE)
        runs = self._surface.values(np.tile(guess, (4 if self._surface.random else 1, 1)))
        if not runs.max() > self._height.value - _HOPELESS:
            return False
        return self._measure(guess).depth < 1 or self._station(guess).depth < 1

    def profile(self, open_sides: set[int]) -> Profile:
        """Walk out from the maximum, on each side not known to be open, until the drop is enough."""
        stations = [Station(self._top.point, 0.0, self._height.stderr, CUTOFF)]
        reach = 2 * EDGE if open_sides else EDGE / 2  # from one end, the way is longer
        ends = [
            np.where(self._others, self._top.point, side * np.inf)
            if side in open_sides
            else self._walk(side, reach, stations)
            for side in (-1, 1)
        ]
        stations.sort(key=lambda station: station.point[self._index])
        return Profile(stations, (ends[0], ends[1]), self._sound)

    def _walk(self, side: int, reach: float, stations: list[Station]) -> Point:
        inner, outer, slope = stations[0], None, self._lean
        stride = min(1.2 * self.stderr, 1.0)
        for _ in range(_MOST_POINTS):
            if outer is None and abs(inner.point - self._top.point)[self._index] < reach:
                guess = inner.point + side * stride * slope
            elif outer is not None and outer.depth - inner.depth > 0.5:
                guess = _between(inner, outer, 0.25)
            else:
                break
            stations.append(new := self._station(guess))
            if new.depth >= 1:
                outer = new
                continue
            slope = (new.point - inner.point) / (new.point - inner.point)[self._index]
            stride *= np.clip((1.15 - new.depth) / max(new.depth - inner.depth, 1e-3), 0.5, 2)
            inner = new
        if outer is None:
            return np.where(self._others, inner.point, side * np.inf)
        return _between(inner, outer, 0)


def _between(inner: Station, outer: Station, margin: float) -> Point:
    share = (1 - inner.depth) / (outer.depth - inner.depth) if np.isfinite(outer.depth) else 0.5
    return inner.point + np.clip(share, margin, 1 - margin) * (outer.point - inner.point)
