"""The curves on which a quantity q of two knobs is 0, by predictor–corrector continuation (Allgower &
Georg 1990).

    predictor:  x ← x + s t,  with t ⊥ ∇q and |t| = 1
    corrector:  x ← x − q ∇q/|∇q|²,  until q is within its error of 0

∇q is a difference on common noise. s is halved after a sharp turn, and else grows. Curves are picked
up where they cross the rectangle's edge, along which the corrector then moves. Positions are in the
unit square, so that both knobs count alike whatever their units.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from epijax.core._errors import warn
from epijax.core._search import AbstractSearch, Status
from epijax.thresholds.search._objective import (
    ROUGH,
    Evaluation,
    Settings,
    ThresholdObjective,
    warn_of,
)
from epijax.thresholds.search._scan import Probe, brackets, interpolate, scan

Rows = Float[np.ndarray, "points 2"]

PROBES = 32  # around the edge
# Steps along a curve: about the probes' spacing, and a pixel or two.
_LONGEST, _SHORTEST = 0.12, 0.004
_MOST_STEPS = 300  # which cross the square at the shortest step
_STRAIGHT = 0.9  # the cosine of the sharpest turn in one step
_LENGTHENING = 1.5  # of the step, after one that went well
_STILL = 1e-5  # a correction that no figure would show
_NOISE = 4  # standard errors, by which the corrector may go further than the step
_FINAL = 2.0  # times the usual standard error, at the points that are reported


class Branch(NamedTuple):
    """Points on one curve, in the knobs' units."""

    points: Rows
    stderr: Rows  # one standard error across the curve, towards where the quantity is positive
    gradients: Rows


class ZeroSet(NamedTuple):
    branches: list[Branch]
    negative: bool  # the sign throughout, if there is no branch
    defined: float  # on what share of the edge: a bound's theorem may not apply everywhere


class _Found(NamedTuple):
    at: Settings  # where Newton's step leads
    gradient: Settings
    evaluation: Evaluation  # before that step
    length: float  # of that step


@dataclasses.dataclass(frozen=True)
class _Corrector(AbstractSearch[_Found]):
    """Newton's method across the curve, or along the edge for a `start` on it."""

    objective: ThresholdObjective
    start: Settings
    reach: float

    most_steps: ClassVar = 11  # far more than it needs from a sound prediction

    def init(self, at: Settings, evaluation: Evaluation) -> _Found:
        gradient = (
            self.objective.gradient(evaluation, self.objective.scaled(at)) * self.objective.width
        )
        free = np.where((self.start > 0) & (self.start < 1), gradient, 0)
        free = free if free.any() else gradient
        step = -evaluation.value * free / (free @ free if 0 < free @ free < np.inf else np.nan)
        return _Found(np.clip(at + step, 0, 1), gradient, evaluation, float(np.linalg.norm(step)))

    def step(self, state: _Found) -> _Found:
        return self.init(
            state.at, self.objective.moved(state.evaluation, self.objective.scaled(state.at))
        )

    def terminate(self, state: _Found) -> Status:
        if not np.linalg.norm(state.at - self.start) <= self.reach:
            return Status.STRAYED
        return (
            Status.CONVERGED
            if state.evaluation.is_zero or state.length < _STILL
            else Status.RUNNING
        )


def _corrector(
    objective: ThresholdObjective,
    at: Settings,
    reach: float,
    looseness: float = ROUGH,
    precision: Any = None,
) -> _Found | None:
    search = _Corrector(objective, at, reach)
    found, status = search.run(
        search.init(at, objective.at(objective.scaled(at), looseness, precision))
    )
    return found if status == Status.CONVERGED else None


def _tangent(gradient: Settings, like: Settings) -> Settings:
    tangent = np.array([-gradient[1], gradient[0]]) / np.linalg.norm(gradient)
    return tangent if tangent @ like >= 0 else -tangent


def _predictor_corrector(objective: ThresholdObjective, here: _Found) -> tuple[Rows, bool]:
    """A rough polyline from a point on the edge, and whether it came out at the edge again."""
    inward = (here.at <= 0) * 1.0 - (here.at >= 1)
    line, tangent, step = [here.at], _tangent(here.gradient, inward), _LONGEST
    for _ in range(_MOST_STEPS):
        room = np.where(tangent > 0, 1 - line[-1], line[-1]) / np.maximum(abs(tangent), 1e-12)
        guess = np.clip(line[-1] + min(step, room.min() + 1e-9) * tangent, 0, 1)
        noise = _NOISE * here.evaluation.stderr / np.linalg.norm(here.gradient)
        found = _corrector(objective, guess, float(step + noise))
        turned = found is None or _tangent(found.gradient, tangent) @ tangent < _STRAIGHT
        if turned and step > _SHORTEST:
            step /= 2
            continue
        if found is None:
            break
        here, tangent, step = (
            found,
            _tangent(found.gradient, tangent),
            min(_LENGTHENING * step, _LONGEST),
        )
        line.append(here.at)
        if np.any((here.at <= 0) | (here.at >= 1)):
            return np.array(line), True
    return np.array(line), False


def _refine(
    objective: ThresholdObjective,
    line: Rows,
    count: int,
    precision: float | None,
    advance: Callable[[float], None],
) -> Branch:
    """`count` points evenly along `line`, each settled on the curve at full precision."""
    width, rows, doubts = objective.width, [], []
    along = np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
    for distance in np.linspace(0, along[-1], count):
        at = np.array([np.interp(distance, along, column) for column in line.T])
        found = _corrector(objective, at, 2 * _LONGEST, _FINAL, precision)
        advance(1)
        if found is None:
            warn(
                f"The curve of {objective.quantity} lacks a point near "
                f"{objective.format_point(objective.scaled(at))}, where the search did not settle."
            )
            continue
        point, across = (
            objective.scaled(found.at),
            found.gradient / (found.gradient @ found.gradient),
        )
        rows.append((point, found.evaluation.stderr * across * width, found.gradient / width))
        doubts += found.evaluation.doubts
    warn_of(doubts)
    return Branch(*np.reshape(rows, (-1, 3, 2)).swapaxes(0, 1))


def _edge_crossings(
    objective: ThresholdObjective, advance: Callable[[float], None]
) -> tuple[list[Settings], list[Probe]]:
    shares = np.linspace(0, 1, PROBES // 4, endpoint=False)
    corners = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    ring = [a + share * (b - a) for a, b in itertools.pairwise(corners) for share in shares]
    probes = scan(objective, [objective.scaled(at) for at in ring], advance)
    # Number the probes around the ring, starting and ending at one whose sign is sure.
    first = next((i for i, probe in enumerate(probes) if probe.sign), 0)
    turn = [Probe(np.array([i]), *probes[i % PROBES][1:]) for i in range(first, first + PROBES + 1)]
    places = [interpolate(a, b)[0] % PROBES for a, b in brackets(turn)]
    columns = np.array([*ring, ring[0]]).T
    crossings = [
        np.array([np.interp(p, np.arange(PROBES + 1), c) for c in columns]) for p in places
    ]
    return crossings, probes


def trace_zero_curves(
    objective: ThresholdObjective,
    points: int,
    precision: float | None,
    advance: Callable[[float], None],
) -> ZeroSet:
    """Every curve that meets the rectangle's edge, with `points` points on each."""
    (crossings, probes), branches = _edge_crossings(objective, advance), []
    defined = float(np.mean([not np.isnan(probe.value) for probe in probes]))
    while crossings:
        guess = crossings.pop(0)
        start = _corrector(objective, guess, 2 * _LONGEST)
        line, whole = (
            _predictor_corrector(objective, start) if start else (np.array([guess]), False)
        )
        if whole and crossings:
            gaps = np.linalg.norm(np.array(crossings) - line[-1], axis=1)
            if gaps.min() < 2 * _LONGEST:
                crossings.pop(int(gaps.argmin()))
        if not whole and defined == 1:
            end = objective.format_point(objective.scaled(line[-1]))
            warn(
                f"The curve of {objective.quantity} could not be followed past {end}. Try a "
                "smaller rectangle."
            )
        if len(line) > 1:
            branches.append(_refine(objective, line, points, precision, advance))
    negative = sum(probe.sign for probe in probes) < 0
    return ZeroSet([branch for branch in branches if len(branch.points)], negative, defined)
