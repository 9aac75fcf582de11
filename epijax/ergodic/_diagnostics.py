"""Whether a run has settled, and whether its moments are finite. The tests are our own.

An entry has settled if the paths from each start have the same mean, the run's two halves have too, and
each path has seen much of the range: the variance of the paths' means is a small share of the whole. That
must hold for its logarithm too, since one path that far outgrows the rest hides any difference in means.

A tail P(X > x) ∝ x^−α has no moments from α on. α is estimated from the largest samples (Hill 1975),

    1/α = mean of log(X/u) over those above u,

with a standard error from the independent paths. A tail that steepens with u is not such a tail.
"""

from typing import NamedTuple

import numpy as np
import scipy

from epijax.ergodic._samples import Samples
from epijax.theory._balance import Marks, Point

_FALSE_ALARMS = 1e-4  # the chance that a settled run fails a test
_MATTERS = 0.5  # of the precision: a smaller difference is none
_MIXED = 0.2  # the paths' means' share of the variance, which is so after 10 correlation times
VANISHED = 1e-12  # of the largest initial compartment
SPREAD = 20  # times the precision: what is asked of a variance
_LOW = 1e-3  # of an entry's mean
_STILL = 1e-5  # the relative spread along a path that has come to rest
_TAIL_SHARES = (0.02, 0.002)  # of the samples: for the steepening, and for α
_STEEPENS, _STEEPEST = 1.5, 20  # a factor on α between those, and an α that is no power law
_FEWEST_IN_A_TAIL = 50


class Findings(NamedTuple):
    """By entry."""

    scale: Point  # the mean of its size
    vanishes: Marks
    apart: Marks  # the starts disagree
    drifts: Marks  # the halves disagree
    slow: Marks  # the paths have not mixed
    still: Marks

    @property
    def unsettled(self) -> Marks:
        return self.apart | self.drifts | self.slow


def _differs(parts: list[np.ndarray], tests: int, least: Point) -> Marks:
    """Whether any part, by path, has a mean that is not 0."""
    found = np.zeros(len(least), bool)
    for part in parts:
        mean, count = np.abs(part.mean(0)), len(part)
        limit = -scipy.special.stdtrit(count - 1, _FALSE_ALARMS / tests / 2) if count > 1 else 0
        error = part.std(0, ddof=1) / np.sqrt(count) if count > 1 else 0
        found |= (mean > limit * error) & (mean > least)
    return found


def _starts_differ(means: np.ndarray, start: np.ndarray, least: Point) -> Marks:
    """By the analysis of variance, whose pooled error is not misled by a skewed law."""
    groups = [means[start == k] for k in np.unique(start)]
    centres, spare = np.array([x.mean(0) for x in groups]), len(means) - len(groups)
    wide = np.ptp(centres, axis=0) > least
    if len(groups) < 2 or not spare:
        return wide
    between = sum(len(x) * (x.mean(0) - means.mean(0)) ** 2 for x in groups) / (len(groups) - 1)
    within = sum(len(x) * x.var(0) for x in groups) / spare
    limit = scipy.special.fdtri(len(groups) - 1, spare, 1 - _FALSE_ALARMS / len(least))
    return wide & (between > limit * within)


def _tests(states: np.ndarray, averages: np.ndarray, samples: Samples, least: Point) -> list[Marks]:
    """Whether the starts disagree, the halves do, and the paths have not mixed."""
    start, (early, late) = np.asarray(samples.start), (x.mean(1) for x in np.split(averages, 2, 1))
    means, changes = (early + late) / 2, late - early
    parts = [changes, *(changes[start == k] for k in np.unique(start))]
    # What a cycle does by itself is no mixing.
    along = states.reshape(len(states), -1, samples.phases, len(least)).var(1).mean((0, 1))
    between = np.mean([means[start == k].var(0) for k in np.unique(start)], 0)
    return [
        _starts_differ(means, start, least),
        _differs(parts, len(parts) * len(least), least),
        (between > _MIXED * (between + along)) & (between > least**2),
    ]


def examine(samples: Samples, sizes: Point, counters: Marks, precision: float) -> Findings:
    states, averages = (np.asarray(x[..., -1], float) for x in (samples.states, samples.averages))
    scale, half = np.abs(averages).mean((0, 1)), averages.shape[1] // 2
    vanishes = np.abs(samples.averages[:, half:]).mean((0, 1)).max(-1) < VANISHED * sizes
    plain = _tests(states, averages, samples, _MATTERS * precision * scale)
    # What lies far below the mean is of no account in it.
    first, second = (
        np.log(np.abs(x) + _LOW * np.minimum(scale, sizes)) for x in (states, averages)
    )
    logarithmic = _tests(first, second, samples, np.full(len(scale), _MATTERS * precision))
    # Flows that balance can fix the mean on every cycle or attractor, but not the spread.
    squares = ((states - averages.mean((0, 1))) ** 2).mean(1)
    least = np.maximum(SPREAD * precision * squares.mean(0), (precision * scale) ** 2)
    plain[0] |= _starts_differ(squares, np.asarray(samples.start), least)
    apart, drifts, slow = [
        (a | b) & ~vanishes & ~counters for a, b in zip(plain, logarithmic, strict=True)
    ]
    cycles = states.reshape(len(states), -1, samples.phases, len(scale))
    return Findings(
        scale,
        vanishes & ~counters,
        apart,
        drifts,
        slow,
        cycles.var(1).mean((0, 1)) <= (_STILL * scale) ** 2,
    )


def _hill(x: np.ndarray, share: float) -> tuple[Point, Point]:
    level = np.quantile(x, 1 - share, axis=(0, 1))
    logs = np.log(np.where(x > level, x / level, 1)).sum(1)
    counts = (x > level).sum(1)
    inverse = logs.sum(0) / counts.sum(0)
    error = np.sqrt(np.sum((logs - inverse * counts) ** 2, 0)) / counts.sum(0)
    return 1 / inverse, np.maximum(error, inverse / np.sqrt((counts > 0).sum(0))) / inverse**2


def tail_indices(samples: Samples) -> tuple[Point, Point]:
    """α and its standard error. It is infinite where no power law is seen."""
    x = np.abs(np.asarray(samples.states[..., -1], float))
    least = _FEWEST_IN_A_TAIL / (x.shape[0] * x.shape[1])
    if least > _TAIL_SHARES[0] / 2:
        return np.full(x.shape[2], np.inf), np.zeros(x.shape[2])
    with np.errstate(all="ignore"):
        (nearer, _), (index, error) = (_hill(x, max(share, least)) for share in _TAIL_SHARES)
        power = (index < _STEEPEST) & (index < _STEEPENS * nearer)
    return np.where(power, index, np.inf), np.where(power, error, 0)
