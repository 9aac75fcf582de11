"""Finding where a quantity changes sign along a line."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epijax.thresholds._landscape import ROUGH, Landscape, Local, Point

_SIGNIFICANT = 3.5  # standard errors
_MOST_STEPS = 80


class Probe(NamedTuple):
    point: Point
    value: float
    stderr: float

    @property
    def sign(self) -> int:
        """0 where the noise leaves it open, or a bound's theorem does not apply."""
        return int(np.sign(self.value)) if abs(self.value) > _SIGNIFICANT * self.stderr else 0


def scan(
    landscape: Landscape, points: Sequence[Point], advance: Callable[[float], None]
) -> list[Probe]:
    probes = []
    for point in points:
        probe = Probe(point, *landscape.at(point, ROUGH)[:2])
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


def newton(
    landscape: Landscape, local: Local, x: Point, a: Probe, b: Probe
) -> tuple[Point, float, Local]:
    """The root along one knob from `x`, where `local` stands; the slope there; and `local` moved.

    A step that would leave the bracket, or that fails to halve the one before, is a bisection.
    """
    below, above = (a.point, b.point) if a.value < 0 else (b.point, a.point)
    last, slope = abs(above - below), np.nan
    tolerance = 4 * np.finfo(local.by_path.dtype).eps * max(abs(below), abs(above))
    for _ in range(_MOST_STEPS):
        below, above = (x, above) if local.value < 0 else (below, x)
        slope = float(landscape.gradient(local, x)[0])
        step = np.array([-local.value / slope if slope else np.inf])
        if abs(local.value) <= 2 * local.stderr and np.isfinite(step):
            return x + step, slope, local  # what is left after this step is far below the noise
        if not (min(below, above) <= x + step <= max(below, above) and abs(step) <= last / 2):
            step = (below + above) / 2 - x
        if abs(step) <= tolerance:
            break
        x, last = x + step, abs(step) * 1.5
        local = landscape.moved(local, x)
    return x, slope, local
