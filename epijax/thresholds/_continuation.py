"""Following the curves on which a quantity is 0 across a rectangle of two knobs.

Positions here are in the unit square, so that both knobs count alike whatever their units.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epijax._errors import warn
from epijax.thresholds._crossings import Probe, brackets, interpolate, scan
from epijax.thresholds._landscape import ROUGH, Landscape, Local, Point, voice

Rows = Float[np.ndarray, "points 2"]

PROBES = 32  # around the edge
_LONGEST, _SHORTEST = 0.12, 0.004
_MOST_STEPS = 300


class Branch(NamedTuple):
    """Points on one curve, in the knobs' units."""

    points: Rows
    stderr: Rows  # one standard error across the curve, towards where the quantity is positive
    gradients: Rows


class Level(NamedTuple):
    branches: list[Branch]
    negative: bool  # the sign throughout, if there is no branch
    defined: float  # on what share of the edge: a bound's theorem may not apply everywhere


class _Found(NamedTuple):
    at: Point
    gradient: Point
    local: Local


def _settle(
    landscape: Landscape, at: Point, reach: float, local: Local | None = None
) -> _Found | None:
    """Newton's method across the curve, or along the edge for a point on it. None if it strays."""
    width, start = landscape.high - landscape.low, at
    local = local or landscape.at(landscape.low + width * at, ROUGH)
    for _ in range(12):
        gradient = landscape.gradient(local, landscape.low + width * at) * width
        free = np.where((start > 0) & (start < 1), gradient, 0)
        free = free if free.any() else gradient
        if not 0 < free @ free < np.inf:
            return None
        step = -local.value * free / (free @ free)
        new = np.clip(at + step, 0, 1)
        if not np.linalg.norm(new - start) <= reach:
            return None
        if abs(local.value) <= 2 * local.stderr or np.linalg.norm(step) < 1e-5:
            return _Found(new, gradient, local)
        at, local = new, landscape.moved(local, landscape.low + width * new)
    return None


def _tangent(gradient: Point, like: Point) -> Point:
    tangent = np.array([-gradient[1], gradient[0]]) / np.linalg.norm(gradient)
    return tangent if tangent @ like >= 0 else -tangent


def _follow(landscape: Landscape, here: _Found) -> tuple[Rows, bool]:
    """A rough polyline from a point on the edge, and whether it came out at the edge again."""
    inward = (here.at <= 0) * 1.0 - (here.at >= 1)
    line, tangent, step = [here.at], _tangent(here.gradient, inward), _LONGEST
    for _ in range(_MOST_STEPS):
        room = np.where(tangent > 0, 1 - line[-1], line[-1]) / np.maximum(abs(tangent), 1e-12)
        guess = np.clip(line[-1] + min(step, room.min() + 1e-9) * tangent, 0, 1)
        noise = 4 * here.local.stderr / np.linalg.norm(here.gradient)
        found = _settle(landscape, guess, float(step + noise))
        turned = found is None or _tangent(found.gradient, tangent) @ tangent < 0.9
        if turned and step > _SHORTEST:
            step /= 2
            continue
        if found is None:
            break
        here, tangent, step = found, _tangent(found.gradient, tangent), min(1.5 * step, _LONGEST)
        line.append(here.at)
        if np.any((here.at <= 0) | (here.at >= 1)):
            return np.array(line), True
    return np.array(line), False


def _refine(
    landscape: Landscape,
    line: Rows,
    count: int,
    precision: float | None,
    advance: Callable[[float], None],
) -> Branch:
    """`count` points evenly along `line`, each settled on the curve at full precision."""
    width, rows, doubts = landscape.high - landscape.low, [], []
    along = np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
    for distance in np.linspace(0, along[-1], count):
        at = np.array([np.interp(distance, along, column) for column in line.T])
        found = _settle(
            landscape, at, 2 * _LONGEST, landscape.at(landscape.low + width * at, 2.0, precision)
        )
        advance(1)
        if found is None:
            warn(
                f"The curve of {landscape.quantity} lacks a point near "
                f"{landscape.spell(landscape.low + width * at)}, where the search did not settle."
            )
            continue
        point, across = (
            landscape.low + width * found.at,
            found.gradient / (found.gradient @ found.gradient),
        )
        rows.append((point, found.local.stderr * across * width, found.gradient / width))
        doubts += found.local.doubts
    voice(doubts)
    return Branch(*np.reshape(rows, (-1, 3, 2)).swapaxes(0, 1))


def _edge_crossings(
    landscape: Landscape, advance: Callable[[float], None]
) -> tuple[list[Point], list[Probe]]:
    width, shares = landscape.high - landscape.low, np.linspace(0, 1, PROBES // 4, endpoint=False)
    corners = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    ring = [a + share * (b - a) for a, b in itertools.pairwise(corners) for share in shares]
    probes = scan(landscape, [landscape.low + width * at for at in ring], advance)
    # Number the probes around the ring, starting and ending at one whose sign is sure.
    first = next((i for i, probe in enumerate(probes) if probe.sign), 0)
    turn = [Probe(np.array([i]), *probes[i % PROBES][1:]) for i in range(first, first + PROBES + 1)]
    places = [interpolate(a, b)[0] % PROBES for a, b in brackets(turn)]
    columns = np.array([*ring, ring[0]]).T
    crossings = [
        np.array([np.interp(p, np.arange(PROBES + 1), c) for c in columns]) for p in places
    ]
    return crossings, probes


def trace(
    landscape: Landscape, points: int, precision: float | None, advance: Callable[[float], None]
) -> Level:
    """Every curve that meets the rectangle's edge, with `points` points on each."""
    (crossings, probes), branches = _edge_crossings(landscape, advance), []
    defined = float(np.mean([not np.isnan(probe.value) for probe in probes]))
    while crossings:
        guess = crossings.pop(0)
        start = _settle(landscape, guess, 2 * _LONGEST)
        line, whole = _follow(landscape, start) if start else (np.array([guess]), False)
        if whole and crossings:
            gaps = np.linalg.norm(np.array(crossings) - line[-1], axis=1)
            if gaps.min() < 2 * _LONGEST:
                crossings.pop(int(gaps.argmin()))
        if not whole and defined == 1:
            end = landscape.spell(landscape.low + (landscape.high - landscape.low) * line[-1])
            warn(
                f"The curve of {landscape.quantity} could not be followed past {end}. Try a "
                "smaller rectangle."
            )
        if len(line) > 1:
            branches.append(_refine(landscape, line, points, precision, advance))
    negative = sum(probe.sign for probe in probes) < 0
    return Level([branch for branch in branches if len(branch.points)], negative, defined)
