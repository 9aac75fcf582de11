"""`boundary`: the curve of extinction in the plane of two knobs."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from epijax._errors import InputError, warn
from epijax._progress import progress
from epijax._results import draw
from epijax.models._model import AbstractModel
from epijax.solve._ensemble import check_count
from epijax.solve._grid import check_positive
from epijax.theory._disease_free import Initial
from epijax.theory._theorems import BOUNDS, theorems
from epijax.thresholds._continuation import PROBES, Level, Rows, trace
from epijax.thresholds._landscape import GROWTH_RATE, R0, Landscape

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class Boundary:
    """Where `quantity` is 0, as `points` with a column to each knob.

    `stderr` is one standard error across the curve, in the same columns. `to_pandas` also has the
    curves R0 = 1 and c = 0, and tells apart the branches of a curve that has several. If
    `bistable`, a large infection can persist somewhere on the side where a rare one dies out.
    `closed` tells that the growth rate was taken at the initial population.
    """

    knobs: tuple[str, ...]
    ranges: tuple[tuple[float, float], ...]
    quantity: str
    _levels: dict[str, Level]
    bistable: bool = False
    closed: bool = False

    @property
    def points(self) -> Rows:
        return np.vstack(
            [np.empty((0, 2)), *(b.points for b in self._levels[self.quantity].branches)]
        )

    @property
    def stderr(self) -> Rows:
        branches = self._levels[self.quantity].branches
        return np.abs(np.vstack([np.empty((0, 2)), *(branch.stderr for branch in branches)]))

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        rows = [
            (curve, number, *point, *abs(error))
            for curve, level in self._levels.items()
            for number, branch in enumerate(level.branches)
            for point, error, _ in zip(*branch, strict=True)
        ]
        errors = [f"stderr of {knob}" for knob in self.knobs]
        return pd.DataFrame(rows, columns=["curve", "branch", *self.knobs, *errors])

    def plot(self) -> "Figure":
        """The phase diagram."""
        return draw("boundary", self)

    def __repr__(self) -> str:
        curves = ", ".join(f"{name}: {len(level.branches)}" for name, level in self._levels.items())
        return (
            f"Boundary({len(self.points)} points in {' and '.join(self.knobs)}; branches of "
            f"{curves})"
        )


def boundary(
    model: AbstractModel,
    knobs: Mapping[str, Sequence[float]],
    *,
    key: PRNGKeyArray | None = None,
    initial: Initial = None,
    bound: str | None = None,
    points: int = 30,
    precision: float | None = None,
) -> Boundary:
    """Trace the curve on which the growth rate is 0, and for comparison R0 = 1 and each c = 0.

    Args:
        knobs: two knobs, each with its range.
        initial: needed only for a closed population.
        bound: trace the bound c of this theorem in place of the growth rate, which needs no key.
        points: how many to place on each branch.
        precision: the standard error of the growth rate at each point.
    """
    if not isinstance(knobs, Mapping) or len(knobs) != 2:
        raise InputError("A boundary needs two different knobs, each with its range.")
    landscape = Landscape.of(model, initial, list(knobs.items()), bound, key)
    points = check_count("points", points, 10_000, least=2)
    precision = None if precision is None else float(check_positive("precision", precision))
    others = [] if bound else [name for name in theorems(landscape.model) if name in BOUNDS]

    levels = {}
    with progress("Tracing", (PROBES + points) * (2 + len(others))) as advance:
        levels[landscape.quantity] = trace(landscape, points, precision, advance)
        for quantity in [R0, *others]:
            try:
                levels[quantity] = trace(
                    dataclasses.replace(landscape, quantity=quantity), points, None, advance
                )
            except InputError as error:
                warn(f"The curve of {quantity} is left out. {error}")
    if not levels[landscape.quantity].defined:
        raise InputError(landscape.why_undefined(landscape.low))
    levels = {name: level for name, level in levels.items() if level.defined}
    if not levels[landscape.quantity].branches:
        sign = "negative" if levels[landscape.quantity].negative else "positive or unclear"
        warn(
            f"There is no boundary here: {landscape.name} is {sign} all around the edge. Widen "
            "the ranges."
        )
    ranges = tuple(zip(landscape.low.tolist(), landscape.high.tolist(), strict=True))
    found = Boundary(tuple(knobs), ranges, bound or GROWTH_RATE, levels)
    # Without a curve, the corners stand for a rectangle in which rare infections die out.
    corners = list(itertools.product(*ranges)) * levels[landscape.quantity].negative
    places = np.array([*found.points] or corners)
    closed = landscape.closed_at((landscape.low + landscape.high) / 2)
    return dataclasses.replace(found, bistable=landscape.bistable_at(list(places)), closed=closed)
