"""Scoring quantile forecasts, and the baseline that they are held against.

The weighted interval score (Bracher et al. 2021) of the quantiles q_τ for an outcome y is twice the mean
pinball loss,

    WIS = 2 mean over τ of max(τ (y − q_τ), (τ − 1)(y − q_τ)).

The baseline is the forecast hubs' (Cramer et al. 2022): the last value, plus a sum of past changes from one
row to the next, each of either sign, cut off at 0. The standard error of the ratio of two mean scores is
the jackknife's, over blocks of neighbouring origins (Künsch 1989).
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from epijax.inference._hubverse import HUB_QUANTILES

LEVELS = np.array(HUB_QUANTILES)
_BASELINE_PATHS = 20_000  # which give its score to about 0.3% at each origin
_INTERVALS = {50: (0.25, 0.75), 90: (0.05, 0.95)}


def baseline(
    past: Float[np.ndarray, " rows"], steps: int, rng: np.random.Generator
) -> Float[np.ndarray, "levels steps"]:
    """`past` is NaN where it is not known. Without a change to go by, so is the baseline."""
    changes, known = np.diff(past), np.flatnonzero(~np.isnan(past))
    changes = changes[~np.isnan(changes)]
    if not len(changes):
        return np.full((len(LEVELS), steps), np.nan)
    behind = len(past) - 1 - known[-1]
    walks = rng.choice(np.r_[changes, -changes], (_BASELINE_PATHS, behind + steps)).cumsum(1)[
        :, behind:
    ]
    spread = np.quantile(walks, LEVELS, axis=0)
    found = past[known[-1]] + (spread - spread[::-1]) / 2
    return np.maximum(found, 0) if np.all(past[known] >= 0) else found


def scored(quantiles: Float[np.ndarray, " levels"], outcome: float) -> dict[str, float]:
    errors = outcome - quantiles
    found = {"wis": 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()}
    for share, ends in _INTERVALS.items():
        low, high = np.interp(ends, LEVELS, quantiles)
        found[f"coverage_{share}"] = float(low <= outcome <= high)
    return found


def summary(rows: Any, block: int) -> dict[str, float]:
    """Of forecasts' scores and their baselines', from origins of which `block` neighbours are alike."""
    means = rows.filter(regex="wis|coverage").mean().to_dict()
    sums = rows.groupby("origin")[["wis", "baseline_wis"]].sum().to_numpy()
    count, error = len(sums), math.nan
    with np.errstate(all="ignore"):
        relative = np.divide(means["wis"], means["baseline_wis"])
        if count >= 3 * block:
            left = sums.sum(0) - np.lib.stride_tricks.sliding_window_view(sums, block, 0).sum(-1)
            error = math.sqrt(np.var(left[:, 0] / left[:, 1]) * (count - block) / block)
    return {"forecasts": len(rows), "relative": float(relative), "relative_stderr": error} | means
