"""The result of `forecast`."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from epijax.core._checks import as_array
from epijax.core._errors import InputError, listing, unknown
from epijax.core._figures import draw
from epijax.inference._hubverse import HUB_QUANTILES, hubverse_table
from epijax.inference._problem import Problem

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

QUANTILES = (0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975)
BATCHES = 16

Paths = Float[np.ndarray, "paths times groups"]


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """`forecast["cases"]` has the axes (paths, times, groups), for a column or a compartment.

    A column's paths are data as they would be reported. If a column and a compartment share a name,
    the compartment is "state:I". `failed_paths` are left out.
    """

    times: Float[np.ndarray, " times"]
    failed_paths: int
    _paths: dict[str, Paths]
    _draws: np.ndarray  # the draw of the parameters behind each path
    _problem: Problem
    _series: int

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._paths)

    @property
    def paths(self) -> int:
        return len(self._draws) + self.failed_paths

    def __getitem__(self, name: str) -> Paths:
        if name not in self._paths:
            raise unknown("column or compartment", name, self._paths)
        return self._paths[name]

    def to_pandas(self, quantiles: Sequence[float] = QUANTILES) -> "pd.DataFrame":
        """A row to each series, time, group and quantile, with its Monte Carlo standard error."""
        return quantile_table(
            self._paths, self._draws, self.times, self._problem, self._series, quantiles
        )

    def to_hubverse(self, location: str | None = None) -> "pd.DataFrame":
        """The observed columns at the hubs' 23 quantiles, in the hubverse's format.

        Without a `location`, that column holds the groups' labels. With one, they are the `age_group`.
        """
        record, table = self._problem.records[self._series], self.to_pandas(HUB_QUANTILES)
        table = table[
            table["series"].isin([entry.label for entry in self._problem.cases[0].observe])
        ]
        origin = record.times[-1 if record.last is None else record.last]
        table = table.assign(origin=origin, horizon=np.searchsorted(self.times, table["time"]) + 1)
        return hubverse_table(table, self._problem.calendar, location)

    def plot(self) -> "Figure":
        """A fan chart of each column, after its data."""
        return draw("forecast", self, self._problem, self._series)

    def __repr__(self) -> str:
        return (
            f"Forecast({listing(self.names)}; {len(self.times)} times to {self.times[-1]:g}; "
            f"{self.paths:,} paths, {self.failed_paths} failed)"
        )


def quantile_table(
    paths: dict[str, Paths],
    draws: np.ndarray,
    times: np.ndarray,
    problem: Problem,
    series: int,
    quantiles: Any,
) -> "pd.DataFrame":
    """`draws` numbers the draw of the parameters behind each path."""
    import pandas as pd

    levels, tables = check_quantiles(quantiles), []
    for name, values in paths.items():
        # Paths from one draw are alike, so the error comes from batches of whole draws.
        batches = [values[draws % BATCHES == k] for k in np.unique(draws % BATCHES)]
        each = np.array([np.quantile(batch, levels, 0) for batch in batches])
        columns = np.quantile(values, levels, 0), each.std(0, ddof=1) / math.sqrt(len(each))
        index = [[name], times, problem.labels(name, values.shape[-1], series), levels]
        rows = pd.MultiIndex.from_product(index, names=["series", "time", "group", "quantile"])
        cells = np.moveaxis(np.array(columns), (0, 1), (-1, -2)).reshape(-1, 2)
        tables.append(pd.DataFrame(cells, rows, ["value", "stderr"]).reset_index())
    table = pd.concat(tables, ignore_index=True)
    if (dates := problem.calendar.dates(table["time"].to_numpy())) is not None:
        table.insert(2, "date", dates)
    return table


def check_quantiles(quantiles: Any) -> np.ndarray:
    levels = np.unique(as_array("quantiles", quantiles))
    if not np.all((levels > 0) & (levels < 1)):
        raise InputError(f"Quantiles are fractions between 0 and 1, such as 0.95; not {quantiles}.")
    return levels
