"""Profile likelihood intervals (Wilks 1938), by a search of our own, widened for Monte Carlo error.

The profile at a value of one coordinate is the maximum of the objective, priors included, over the
others. The 95% interval ends where its drop from the peak reaches

    cutoff = 1.96²/2 + 2 (the drop's standard error) + min(the search's expected gap, 1),

in the spirit of Ionides et al. (2017). We walk out from the maximum until √(drop / cutoff), which is
linear for a quadratic, passes 1, narrow that bracket, and interpolate. A side on which it has not
passed 1 within the reach, or within `_MOST_POINTS`, gets an infinite end.
On the side from which `_signed_root_bias.py` finds the estimate to be biased, 1.96 gains that bias.

A coordinate whose estimate lies at an end of its range, such as a rate of 0, has no slope there, so no
climb would bring it back. At each point its whole range is scanned first.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from epijax.core._estimates import Z95, Estimate
from epijax.inference.mle._objective import Objective, ObjectiveValues, Points
from epijax.inference.mle._response_surface_newton import NewtonResult, maximise
from epijax.inference.parameters._space import Point

CUTOFF = Z95**2 / 2
EDGE = 12.0  # a move so far that it stands for the end of a range: a factor of 160,000
_PRECISION, _ROUGH = 0.08, 0.15  # of each point, against a cutoff of 1.92; and to judge the shape
_MOST_POINTS = 12  # on each side
_FIRST_STRIDE = 1.2  # standard errors: two such pass the end of a quadratic's interval
_AIM = 1.15  # in root deviance ratio: just past the end
_CLOSE = 0.5  # likewise: a bracket to interpolate in
_MARGIN = 0.25  # of a bracket, so that each new point narrows it
_EDGE_RUNS = 4  # that tell whether an end of the range is hopeless
_LARGEST_GAP = 1.0  # so that one poor search cannot widen the interval without limit
_STRIDE_FACTORS = (0.5, 2.0)  # the limits on one stride over the last, since each point is noisy
_LEAST_RISE = 1e-3  # in root deviance ratio: a flat or falling stretch counts as this
# A factor on the distance to an interval's end, within which it loses under 1% of cover.
_UNLIKE = 1.2
# Of an interval that is not profiled. Less is within the drop's usual noise, and more would rest on it.
_LEAST_STRETCH, _MOST_STRETCH = 1.02, 1.5
_SCAN_STRIDE, _SCAN_RUNS = 0.5, 2  # a factor of 1.6 on a rate; and the runs at each, if random
_HOPELESS = 50.0  # a drop that no search will make up


class ProfilePoint(NamedTuple):
    """The best point found with one coordinate held, and how far it lies below the maximum."""

    point: Point
    drop: float
    stderr: float
    cutoff: float
    # Of the other coordinates' covariance there, with a row of 0 for it.
    factor: np.ndarray | None = None

    @property
    def root_deviance_ratio(self) -> float:
        """1 at the interval's end, and near enough linear in the coordinate."""
        return float(np.sqrt(max(self.drop, 0) / self.cutoff))

    def rise_from(self, inner: "ProfilePoint") -> float:
        return self.root_deviance_ratio - inner.root_deviance_ratio


class Profile(NamedTuple):
    """`ends` are points, whose held coordinate is infinite where the interval has no end."""

    points: list[ProfilePoint]
    ends: tuple[Point, Point]
    sound: bool  # whether each of its searches ended well


@dataclasses.dataclass(frozen=True)
class _Slice:
    """An objective with one coordinate held."""

    objective: Objective
    index: int
    value: float

    @property
    def random(self) -> bool:
        return self.objective.random

    @property
    def values_only(self) -> bool:
        return getattr(self.objective, "values_only", False)

    def whole(self, points: Points) -> Points:
        return np.insert(points, self.index, self.value, -1)

    def values(self, points: Points) -> ObjectiveValues:
        return self.objective.values(self.whole(points))

    def value_and_grad(self, points: Points) -> tuple[ObjectiveValues, Points]:
        values, gradients = self.objective.value_and_grad(self.whole(points))
        return values, np.delete(gradients, self.index, 1)


class Profiler:
    """Maximises over all coordinates but the one at `index`."""

    def __init__(
        self,
        objective: Objective,
        maximum: NewtonResult,
        peak: Estimate,
        index: int,
        rng: np.random.Generator,
    ) -> None:
        self._objective, self._maximum, self._height, self._rng = objective, maximum, peak, rng
        covariance, self._index = maximum.covariance, index
        self._others = others = np.arange(len(maximum.point)) != index
        self.seen: list[ProfilePoint] = []
        self.at_ends: dict[int, int] = {}  # coordinates that lie at an end, and its side
        self.bias = 0.0  # of the signed root
        self.stretch = np.ones(2)  # on Wald's distance to each end, to where the drop is enough
        self.stderr = np.sqrt(covariance[index, index])
        self._profile_direction = covariance[index] / covariance[index, index]
        held = covariance - np.outer(self._profile_direction, covariance[index])
        self._frame, self._sound = np.linalg.cholesky(held[np.ix_(others, others)]), True

    def _measure(
        self, point: Point, expected_gap: float = 0.0, precision: float = _PRECISION
    ) -> ProfilePoint:
        found = self._objective.estimate(point, precision)
        stderr = float(np.nan_to_num(np.hypot(found.stderr, self._height.stderr)))
        # Noise in the values, and a search that stops short, could each end the interval too soon.
        drop = np.nan_to_num(self._height.value - found.value, nan=np.inf, posinf=np.inf)
        side = np.sign((point - self._maximum.point)[self._index])
        cutoff = (Z95 + max(-side * self.bias, 0)) ** 2 / 2 + 2 * stderr + expected_gap
        self.seen.append(ProfilePoint(point, float(drop), stderr, cutoff))
        return self.seen[-1]

    def _scanned(self, guess: Point) -> Point:
        """With each other coordinate that lies at an end put where it does best."""
        runs = _SCAN_RUNS if self._objective.random else 1
        for k, side in self.at_ends.items():
            if k == self._index:
                continue
            start = self._maximum.point[k]
            length = max(side * (start - self._objective.space.origin[k]), 0) + EDGE / 2
            levels = np.r_[guess[k], start - side * np.arange(0, length, _SCAN_STRIDE)]
            points = np.where(np.arange(len(guess)) == k, levels[:, None], guess)
            values = self._objective.values(np.repeat(points, runs, 0)).reshape(-1, runs)
            guess = points[values.mean(1).argmax()]
        return guess

    def _maximised(self, guess: Point) -> ProfilePoint:
        if not self._others.any():
            return self._measure(guess)
        guess = self._scanned(guess)
        objective = _Slice(self._objective, self._index, guess[self._index])
        best = maximise(objective, guess[self._others], self._rng, [], self._frame)
        found = self._measure(objective.whole(best.point), min(best.expected_gap, _LARGEST_GAP))
        self._sound &= bool(np.isfinite(best.expected_gap) or found.drop > _HOPELESS)
        return found._replace(factor=np.insert(best.covariance_factor, self._index, 0, 0))

    def is_quadratic(self) -> bool:
        """Whether the objective has dropped as the information matrix says, at both ends of its interval."""
        drops = []
        for side in (-1, 1):
            end = self._maximum.point + side * Z95 * self.stderr * self._profile_direction
            found = self._measure(self._scanned(end), precision=_ROUGH)
            ends = [np.sqrt(max(found.drop + k * found.stderr, 0) / CUTOFF) for k in (-1, 1)]
            if ends[0] > _UNLIKE or ends[1] < 1 / _UNLIKE:
                return False
            drops.append(found.drop)
        # The profile drops no more than this line does, so a larger drop is no reason to shorten.
        stretch = np.sqrt(CUTOFF / np.maximum(drops, CUTOFF / _MOST_STRETCH**2))
        self.stretch = np.where(stretch > _LEAST_STRETCH, stretch, 1)
        return True

    def is_open(self, side: int) -> bool:
        """Whether the end of the coordinate's range does as well as the maximum."""
        # The others follow only as far as the quadratic can be trusted.
        near = self._maximum.point + side * min(self.stderr, 1) * self._profile_direction
        # From an estimate that lies at one end already, the other is beyond the start.
        farther = side * np.maximum(side * self._maximum.point, side * self._objective.space.origin)
        guess = np.where(self._others, near, farther + side * EDGE)
        runs = _EDGE_RUNS if self._objective.random else 1
        values = self._objective.values(np.tile(guess, (runs, 1)))
        if not values.max() > self._height.value - _HOPELESS:
            return False
        tries = (self._measure, self._maximised)
        return any(attempt(guess).root_deviance_ratio < 1 for attempt in tries)

    def profile(self, open_sides: set[int]) -> Profile:
        """Walk out from the maximum, on each side not known to be open, until the drop is enough."""
        points = [ProfilePoint(self._maximum.point, 0.0, self._height.stderr, CUTOFF)]
        reach = 2 * EDGE if open_sides else EDGE / 2  # from one end, the way is longer
        ends = [
            np.where(self._others, self._maximum.point, side * np.inf)
            if side in open_sides
            else self._walk(side, reach, points)
            for side in (-1, 1)
        ]
        points.sort(key=lambda found: found.point[self._index])
        return Profile(points, (ends[0], ends[1]), self._sound)

    def _walk(self, side: int, reach: float, points: list[ProfilePoint]) -> Point:
        inner, outer, slope = points[0], None, self._profile_direction
        stride = min(_FIRST_STRIDE * self.stderr, 1.0)
        for _ in range(_MOST_POINTS):
            if outer is None and abs(inner.point - self._maximum.point)[self._index] < reach:
                guess = inner.point + side * stride * slope
            elif outer is not None and outer.rise_from(inner) > _CLOSE:
                guess = _between(inner, outer, _MARGIN)
            else:
                break
            points.append(new := self._maximised(guess))
            if new.root_deviance_ratio >= 1:
                outer = new
                continue
            slope = (new.point - inner.point) / (new.point - inner.point)[self._index]
            left = _AIM - new.root_deviance_ratio
            stride *= np.clip(left / max(new.rise_from(inner), _LEAST_RISE), *_STRIDE_FACTORS)
            inner = new
        if outer is None:
            return np.where(self._others, inner.point, side * np.inf)
        return _between(inner, outer, 0)


def _between(inner: ProfilePoint, outer: ProfilePoint, margin: float) -> Point:
    finite = np.isfinite(outer.root_deviance_ratio)
    share = (1 - inner.root_deviance_ratio) / outer.rise_from(inner) if finite else 0.5
    return inner.point + np.clip(share, margin, 1 - margin) * (outer.point - inner.point)
