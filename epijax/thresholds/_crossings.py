"""Finding where a quantity changes sign along a line."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epijax.solve._devices import in_parallel
from epijax.thresholds._landscape import ROUGH, SIGNIFICANT, Landscape, Local, Point

_MOST_STEPS = 80
_NEGLIGIBLE = 0.2  # standard errors: in quadrature, 2% more
_SLOPE_DOUBT = 0.1


class Probe(NamedTuple):
    point: Point
    value: float
    stderr: float

    @property
    def sign(self) -> int:
        """0 where the noise leaves it open, or a bound's theorem does not apply."""
        return int(np.sign(self.value)) if abs(self.value) > SIGNIFICANT * self.stderr else 0


def scan(
    landscape: Landscape, points: Sequence[Point], advance: Callable[[float], None]
) -> list[Probe]:
    def glances(stretch: Sequence[Point]) -> list[tuple[float, float] | None]:
        """Each value found is the guess at the next."""
        found, guess = [], np.inf
        for point in stretch:
            found.append(landscape.glance(point, guess))
            guess = found[-1][0] if found[-1] else np.inf
        return found

    # The first compiles for the rest. Two stretches on any machine, so that results are the same.
    middle = len(points) // 2 + 1
    first, rest = glances(points[:1]), in_parallel(glances, [points[1:middle], points[middle:]])
    probes = []
    for point, glance in zip(points, itertools.chain(first, *rest), strict=True):
        probe = Probe(point, *(glance or landscape.at(point, ROUGH)[:2]))
        probes.append(probe if probe.sign else Probe(point, *landscape.at(point)[:2]))
        advance(1)
    return probes


def brackets(probes: Sequence[Probe]) -> list[tuple[Probe, Probe]]:
    """Neighbours of opposite sign, passing over those in doubt but not those that are undefined."""
    marks = [probe for probe in probes if probe.sign or np.isnan(probe.value)]
    return [(a, b) for a, b in itertools.pairwise(marks) if a.sign * b.sign < 0]


def interpolate(a: Probe, b: Probe) -> Point:
    share = a.value / (a.value - b.value)
    return a.point + (share if 0 < share < 1 else 0.5) * (b.point - a.point)


class Root(NamedTuple):
    point: Point
    slope: float
    slope_error: float  # from sampling
    local: Local  # on the noise that gave the root, where its value is 0 unless it jumps


def newton(landscape: Landscape, local: Local, x: Point, a: Probe, b: Probe) -> Root:
    """The root along one knob from `x`, where `local` stands.

    A step that would leave the bracket, or that fails to halve the one before, is a bisection.
    """
    below, above = (a.point, b.point) if a.value < 0 else (b.point, a.point)
    last, slope, error = abs(above - below), np.nan, np.nan
    tolerance = 4 * np.finfo(local.by_path.dtype).eps * max(abs(below), abs(above))
    for _ in range(_MOST_STEPS):
        below, above = (x, above) if local.value < 0 else (below, x)
        slopes = landscape.slopes(local, x)[0]
        slope, error = float(slopes.mean()), float(slopes.std() / np.sqrt(len(slopes)))
        step = np.array([-local.value / slope if slope else np.inf])
        # What this step would leave, were the slope to change by its own size across the bracket.
        left = abs(local.value * step / (b.point - a.point)) / 2
        close = abs(local.value) <= 2 * local.stderr or left < _NEGLIGIBLE * local.stderr
        if close and np.isfinite(step):
            return Root(x + step, slope, error, local._replace(value=0.0))
        if not (min(below, above) <= x + step <= max(below, above) and abs(step) <= last / 2):
            step = (below + above) / 2 - x
        if abs(step) <= tolerance:
            break
        x, last = x + step, abs(step) * 1.5
        local = landscape.moved(local, x)
    return Root(x, slope, error, local)


def sharpen(
    landscape: Landscape,
    start: Point,
    a: Probe,
    b: Probe,
    precision: float | None,
    fine_slope: bool,
) -> Root:
    """The root from `start`: roughly at first, and then with the standard error `precision`."""
    rough = newton(landscape, landscape.at(start, 3 * ROUGH), start, a, b)
    if not rough.local.stderr:
        return rough
    x = np.clip(rough.point, a.point, b.point)
    local = landscape.at(x, precision=precision and precision * abs(rough.slope), near=rough.local)
    if rough.slope and not fine_slope:
        # The rough slope saves a long run, if it is sharp and was taken close to the root.
        root = x - local.value / rough.slope
        drift = max(abs(x - start), abs(root - start))[0] / (b.point - a.point)[0]
        doubt = np.hypot(rough.slope_error / rough.slope, drift)
        if doubt < _SLOPE_DOUBT and doubt * abs(local.value) < _NEGLIGIBLE * local.stderr:
            return rough._replace(point=root, local=local._replace(value=0.0))
    return newton(landscape, local, x, a, b)
