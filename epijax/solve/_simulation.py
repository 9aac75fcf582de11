"""The result of `simulate`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from epijax.core._errors import InputError, listing, unknown
from epijax.core._figures import draw
from epijax.core._tracing import to_python_scalar
from epijax.models._state import SCORE
from epijax.solve.engine._tile import Keep
from epijax.solve.statistics._moments import Moments
from epijax.solve.statistics._quantiles import Quantile, check_level, exact_quantile
from epijax.solve.statistics._score import only_pathwise
from epijax.solve.whole._restating import in_float64_if_whole

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_ByTime = Float[Array, "times groups"]
STATISTICS = ("mean", "stderr", "sd", "min")


class Simulation(eqx.Module):
    """An ensemble. `run["I"]` has the axes (paths, times, groups).

    Paths that turned negative or non-finite are marked in `failed`. Indexing gives them as they
    were computed; the statistics leave them out at every time. `kernel` is "fused" or "xla".
    """

    times: Float[Array, " times"]
    failed: Bool[Array, " paths"]
    method: str = eqx.field(static=True)
    keep: Keep = eqx.field(static=True)
    compartments: tuple[str, ...] = eqx.field(static=True)
    _tracked: tuple[str, ...] = eqx.field(static=True)
    _dt: Float[Array, ""]
    _each: dict[str, Float[Array, "paths times groups"]]
    _pooled: dict[str, Moments]
    _levels: tuple[float, ...] = eqx.field(static=True, default=())
    _quantiles: dict[str, tuple[Quantile, ...]] = eqx.field(default_factory=dict)
    kernel: str = eqx.field(static=True, default="xla")
    generator: str = eqx.field(static=True, default="threefry")
    _rates: Float[Array, ""] | None = None  # their `rates_marker`

    @property
    def names(self) -> tuple[str, ...]:
        """The compartments, then the tracked series."""
        return self.compartments + self._tracked

    @property
    def paths(self) -> int:
        return self.failed.shape[-1]

    @property
    def failed_paths(self) -> Any:
        return to_python_scalar(self.failed.sum(-1))

    @property
    def dt(self) -> Any:
        """The longest step that was taken."""
        return to_python_scalar(self._dt)

    @property
    def _method(self) -> str:
        return self.method

    def _check(self, name: str) -> None:
        if name not in self.names:
            raise unknown("series (flows and time averages need `track`):", name, self.names)

    def __getitem__(self, name: str) -> Float[Array, "paths times groups"]:
        self._check(name)
        if self.keep == "summary":
            raise InputError(
                f'Only a summary was kept: use .mean("{name}") or .sd("{name}"), '
                'or simulate with keep="paths".'
            )
        return self._pathwise(self._each[name], "single paths")

    def _pathwise(self, x: Any, what: str) -> Any:
        return only_pathwise(x, self._rates, what, "the run's .mean() or .sd()")

    @in_float64_if_whole
    def _statistic(self, which: str, name: str) -> _ByTime:
        self._check(name)
        if self.failed.ndim > 1:  # the result of a vmap
            return eqx.filter_vmap(lambda run: run._statistic(which, name))(self)
        if self.keep == "summary":
            return getattr(self._pooled[name], which)
        return _of_paths(which, self._each[name], self.failed, self._each.get(SCORE))

    def mean(self, name: str) -> _ByTime:
        return self._statistic("mean", name)

    def stderr(self, name: str) -> _ByTime:
        """The standard error of `mean`. NaN with fewer than two paths, as is `sd`."""
        return self._statistic("stderr", name)

    def sd(self, name: str) -> _ByTime:
        return self._statistic("sd", name)

    def min(self, name: str) -> _ByTime:
        return self._pathwise(self._statistic("min", name), "a minimum")

    @in_float64_if_whole
    def quantile(self, name: str, level: float) -> Quantile:
        """The `value` that this share of paths is below, its `stderr`, and its `resolution`.

        From kept paths it is exact, at any level. A summary has the levels given to `simulate`,
        each within `resolution` of exact. `stderr` is NaN if under about four paths lie beyond.
        """
        self._check(name)
        level = check_level(level)
        if self.keep == "summary":
            if level not in self._levels:
                raise InputError(
                    f"Only a summary was kept, with these quantiles: {listing(self._levels)}. "
                    f'Simulate with quantiles=[{level}], or with keep="paths".'
                )
            return self._quantiles[name][self._levels.index(level)]
        if self.failed.ndim > 1:
            return eqx.filter_vmap(lambda run: run.quantile(name, level))(self)
        return self._pathwise(exact_quantile(self._each[name], self.failed, level), "a quantile")

    def _summary(self, name: str) -> dict[str, _ByTime]:
        rows = {which: self._statistic(which, name) for which in STATISTICS}
        for level in self._levels:
            labels = (f"q{level}", f"q{level}_stderr", f"q{level}_resolution")
            rows.update(zip(labels, self.quantile(name, level), strict=True))
        return rows

    def to_xarray(self, groups: Sequence[str] | None = None) -> "xr.Dataset":
        """A variable to a series, over (path or statistic, time, group), with `groups` as labels."""
        import xarray as xr

        if self.failed.ndim > 1:
            raise InputError(
                "This is a batch of runs. Take one: jax.tree.map(lambda x: x[0], run)."
            )
        summary = self.keep == "summary"
        values = {
            name: np.stack(list(self._summary(name).values()))
            if summary
            else np.asarray(self[name])
            for name in self.names
        }
        lead = "statistic" if summary else "path"
        coords: dict[str, Any] = {
            lead: list(self._summary(self.names[0])) if summary else np.arange(self.paths),
            "time": np.asarray(self.times),
            **group_axes([x.shape[-1] for x in values.values()], groups),
        }
        if not summary:
            coords["failed"] = ("path", np.asarray(self.failed))
        axis = {len(labels): name for name, labels in coords.items() if name.startswith("group")}
        variables = {name: ((lead, "time", axis[x.shape[-1]]), x) for name, x in values.items()}
        facts = ("method", "dt", "paths", "failed_paths") + ("generator",) * (
            self.generator != "threefry"
        )
        return xr.Dataset(variables, coords, {fact: getattr(self, fact) for fact in facts})

    def to_pandas(self, groups: Sequence[str] | None = None) -> "pd.DataFrame":
        """A tidy table: a row to each series, time and group, and to each path if they were kept."""
        return tidy(self.to_xarray(groups))

    def plot(self, groups: Sequence[str] | None = None, time_unit: str | None = None) -> "Figure":
        """The median, the 50% and 90% bands and a few paths; of a summary, the mean ± sd."""
        return draw("simulation", self, groups, time_unit)

    def __repr__(self) -> str:
        return (
            f"Simulation({listing(self.names)}; {self.paths:,} paths, {self.failed_paths} failed; "
            f"{self.times.shape[-1]} times; method={self.method!r}, dt={self.dt}, keep={self.keep!r})"
        )


@eqx.filter_jit
def _of_paths(
    which: str, values: Float[Array, "paths times groups"], failed: Array, score: Array | None
) -> _ByTime:
    values, score = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (values, score))
    return getattr(Moments.of(values, ~failed, score), which)


def group_axes(sizes: Sequence[int], labels: Sequence[str] | None) -> dict[str, Any]:
    """An axis for each number of groups. The largest is `group`, and takes the labels."""
    largest = max(sizes)
    if labels is not None and len(labels) != largest:
        raise InputError(f"There are {len(labels)} labels for {largest} group(s).")
    axes: dict[str, Any] = {"group": np.arange(largest) if labels is None else list(labels)}
    for size in sorted(set(sizes) - {largest}):
        axes[f"group_{size}"] = ["all"] if size == 1 else np.arange(size)
    return axes


def tidy(data: "xr.Dataset") -> "pd.DataFrame":
    import pandas as pd

    tables = []
    for name, series in data.data_vars.items():
        series = series.rename({series.dims[-1]: "group"})
        wide = (
            series.to_dataset("statistic") if "statistic" in series.dims else series.rename("value")
        )
        order = [dim for dim in series.dims if dim != "statistic"]
        table = wide.to_dataframe(dim_order=order).reset_index()
        table.insert(0, "series", name)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
