"""Forecasts from rolling origins (Tashman 2000), each fitted only to its own past.

Each origin's search begins at the last one's maximum, which rests on earlier data still. Later rows are
blanked, not cut off, so that every origin runs the same compiled code.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from epijax.core._calendar import spell_time
from epijax.core._errors import EpijaxWarning, InputError, listing, without_figures
from epijax.core._figures import draw
from epijax.core._search import Status
from epijax.inference._forecast import ParameterDraws, forecast_from
from epijax.inference._forecast_result import BATCHES, Forecast
from epijax.inference._hubverse import HUB_QUANTILES, hubverse_table
from epijax.inference._problem import Problem
from epijax.inference._scores import LEVELS, baseline, scored, summary
from epijax.inference.mle._objective import Objective
from epijax.inference.mle._particle_check import particle_check
from epijax.inference.mle._quasi_newton import climb
from epijax.inference.mle._record import normal_draws
from epijax.inference.mle._single_start import SingleStart, StartResult
from epijax.inference.observations._alignment import cut_at, rows_at

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

ALL = "all"
_NEAR = 0.02  # of an interval, within which a forecast's time is a row's
_CHECKED_EVERY = 10  # origins, against a particle filter


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """`scores` has a row to each series, group and horizon, which counts reporting intervals ahead.

    Its `relative` is the mean weighted interval score over the baseline's: below 1 the model is better.
    `estimates` has a row to each origin.
    """

    scores: "pd.DataFrame"
    estimates: "pd.DataFrame"
    notes: tuple[str, ...]
    _quantiles: "pd.DataFrame"
    _problem: Problem

    def to_pandas(self) -> "pd.DataFrame":
        """A row to each origin, series, time, group and quantile, with the baseline's and what was seen."""
        return self._quantiles.copy()

    def to_hubverse(self, location: str | None = None) -> "pd.DataFrame":
        """Every origin's forecast, as `Forecast.to_hubverse` gives one."""
        return hubverse_table(self._quantiles, self._problem.calendar, location)

    def plot(self) -> "Figure":
        """The forecasts among the data, and their scores by horizon."""
        return draw("backtest", self, self._problem)

    def __repr__(self) -> str:
        pooled: Any = self.scores.groupby("horizon")[["wis", "baseline_wis"]].sum()
        ratios = listing(f"{x:.2f}" for x in pooled["wis"] / pooled["baseline_wis"])
        return f"Backtest({len(self.estimates)} origins; relative score by horizon: {ratios})"


def _maximum(search: SingleStart, last: StartResult | None, discount: float) -> StartResult:
    if last is not None and last.maximum.status == Status.CONVERGED:
        point = last.maximum.point
        if search.objective.problem.kind.approximate:
            point = climb(search.objective.using(last.particles, last.dt), point, [])[1]
        found = search.finish(
            point, last.dt, last.particles, [], guess=last.maximum.covariance_factor
        )
        if found.maximum.status == Status.CONVERGED:
            return found
    return search.run(False, discount)


def _rows(ahead: Forecast, whole: Problem, last: int, rng: np.random.Generator) -> "pd.DataFrame":
    """The observed columns' quantiles, beside the baseline's and the outcome."""
    import pandas as pd

    record, table, tables = whole.records[0], ahead.to_pandas(HUB_QUANTILES), []
    origin = record.times[last]
    for entry, column in zip(whole.cases[0].observe, record.columns, strict=True):
        values = np.where(column.lower == column.upper, column.lower, np.nan)
        past = rows_at(record.times, column.times) <= last
        nearest = np.abs(column.times[:, None] - ahead.times[None]).argmin(0)
        found = np.abs(column.times[nearest] - ahead.times) < _NEAR * np.diff(
            np.r_[origin, ahead.times]
        )
        steps = np.where(found, nearest - past.sum(), 0).clip(0)
        walks = np.stack([baseline(x, steps.max() + 1, rng)[:, steps].T for x in values[past].T], 1)
        seen = np.where(found[:, None], values[nearest], np.nan)
        own = table[table["series"] == entry.label]
        horizon = np.searchsorted(ahead.times, own["time"]) + 1
        tables.append(
            own.assign(
                horizon=horizon, baseline=walks.ravel(), observed=np.repeat(seen, len(LEVELS))
            )
        )
    rows = pd.concat(tables, ignore_index=True)
    rows.insert(0, "origin", origin)
    if (dates := whole.calendar.dates(rows["origin"].to_numpy())) is not None:
        rows.insert(1, "origin_date", dates)
    return rows


def _scores(quantiles: "pd.DataFrame") -> "pd.DataFrame":
    import pandas as pd

    each = quantiles.iloc[:: len(LEVELS)][["origin", "series", "group", "horizon", "observed"]]
    parts = (quantiles[name].to_numpy().reshape(len(each), -1) for name in ("value", "baseline"))
    rows = [
        row
        | scored(ours, row["observed"])
        | {f"baseline_{n}": x for n, x in scored(theirs, row["observed"]).items()}
        for row, ours, theirs in zip(each.to_dict("records"), *parts, strict=True)
        if np.isfinite(row["observed"] + theirs[0])
    ]
    if not rows:
        raise InputError(
            "No forecast met a later value to be scored against. Choose earlier origins."
        )
    table = cast(Any, pd.DataFrame(rows))
    keys = ["series", "group", "horizon"]
    grouped = table[table.groupby("series")["group"].transform("nunique") > 1]
    table = cast(Any, pd.concat([grouped.assign(group=ALL), table]))
    # Forecasts that overlap in time share their errors.
    block = int(table["horizon"].max()) + 1
    parts = table.groupby(keys, sort=False)
    found = pd.DataFrame(
        [dict(zip(keys, key, strict=True)) | summary(own, block) for key, own in parts]
    )  # pyright: ignore
    order = found.groupby(keys[:2], sort=False).ngroup()
    return found.iloc[np.lexsort((found["horizon"], order))].reset_index(drop=True)


def backtest_from(
    objective: Objective, origins: Sequence[int], horizon: Any, count: int, particles: int | None,
    discount: float, advance: Callable[[float], None],
) -> Backtest:  # fmt: skip
    """`origins` are rows of the series. Each forecast has `count` draws of the parameters."""
    import pandas as pd

    whole, space, best = objective.problem, objective.space, None
    tables, estimates, told = [], [], {}
    for number, last in enumerate(origins):
        problem = dataclasses.replace(whole, records=(cut_at(whole.records[0], last),))
        when, own = whole.records[0].times[last], dataclasses.replace(objective, problem=problem)
        search = SingleStart.numbered(own, last, particles, lambda stage: None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EpijaxWarning)
            best = _maximum(search, best, discount)
            fitted, (point, factor, _, status) = (
                search.objective.using(best.particles, best.dt),
                best.maximum,
            )
            draws = ParameterDraws(
                space,
                normal_draws(point, factor, count, search.rng, BATCHES),
                fitted.cases(point)[0],
            )
            key = jax.random.fold_in(search.objective.key, 2**31)
            ahead = forecast_from(
                problem,
                0,
                draws,
                fitted.likelihoods[0],
                best.dt,
                (horizon, None),
                {},
                key,
                search.rng,
            )
        notes = [str(w.message) for w in caught if issubclass(w.category, EpijaxWarning)]
        converged = status == Status.CONVERGED and not best.refusal
        notes += ["The fit has not converged. Its forecast is scored all the same."] * (
            not converged
        )
        if (len(origins) - 1 - number) % _CHECKED_EVERY == 0:
            notes += particle_check(
                fitted, point, best.dt, float(fitted.likelihood(point, np.inf).value)
            )[1]
        for note in notes:
            told.setdefault(without_figures(note), (note, []))[1].append(
                spell_time(whole.calendar, when)
            )
        tables.append(_rows(ahead, whole, last, search.rng))
        entries = dict(zip(space.names, space.entries(point), strict=True))
        estimates.append({"origin": when, "converged": converged} | entries)
        advance(1)
    quantiles = pd.concat(tables, ignore_index=True)
    notes = [
        f"At {len(own)} of {len(origins)} origins, first at {own[0]}: {note}"
        for note, own in told.values()
    ]
    return Backtest(_scores(quantiles), pd.DataFrame(estimates), tuple(notes), quantiles, whole)
