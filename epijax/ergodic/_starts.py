"""Distant starts that keep the conserved totals of the initial state. The choice is our own.

Beside the initial state itself they are: a trace of infection in a small population; far too much of
it in a large one; and the initial infection in a large one. What the initial state lacks, and no flow
brings in, stays absent.
"""

from typing import NamedTuple

import numpy as np

from epijax.theory._balance import Balance, Marks, Point, Points

NAMES = ("as given", "little infection", "much infection", "large population")
NAMES_WITHOUT_INFECTION = ("as given", "small population", "large population", "larger population")
_FACTOR = 4  # on the uninfected
_LITTLE, _MUCH = 1e-6, 20  # infected, as shares of the largest compartment
_FLOOR = 1e-20  # likewise: below what counts as none, and well within float32


class Starts(NamedTuple):
    points: Points
    names: tuple[str, ...]
    floors: Point  # of the infected, during the burn-in
    sizes: Point  # the largest initial entry in the same units


def _with_totals(balance: Balance, x: Point) -> Point:
    """`x` with the totals of the start, by a common factor on each total's entries."""
    rows, start = balance.totals, balance.start
    if len(rows):
        moves = x[:, None] * rows.T
        x = x + moves @ np.linalg.lstsq(rows @ moves, rows @ (start - x))[0]
    # Where totals overlap that can overshoot. Any point on the way there keeps them too.
    below = x < np.minimum(start, 0)
    return (
        start + (x - start) * 0.9 * np.min(start[below] / (start - x)[below]) if below.any() else x
    )


def distant_starts(balance: Balance, in_counts: bool) -> Starts:
    """`in_counts`, no infected entry falls below one individual during the burn-in."""
    start, sizes = balance.start, balance.largest(balance.start)
    present: Marks = balance.closure(start[None] != 0)[0]
    infected = balance.infected & present & ~balance.counters
    floors = np.where(infected, np.minimum(sizes, 1) if in_counts else _FLOOR * sizes, 0)

    def point(factor: float, infection: Point) -> Point:
        x = np.where(infected, infection, np.where(balance.counters, start, factor * start))
        return _with_totals(balance, x)

    if not infected.any():
        points = [point(factor, start) for factor in (1 / _FACTOR, _FACTOR, _FACTOR**2)]
        return Starts(np.array([start, *points]), NAMES_WITHOUT_INFECTION, floors, sizes)
    little = point(1 / _FACTOR, np.maximum(_LITTLE * sizes, floors))
    points = [start, little, point(_FACTOR, _MUCH * sizes), point(_FACTOR, start)]
    return Starts(np.array(points), NAMES, floors, sizes)
