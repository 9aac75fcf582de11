"""Whether chains have converged, by ArviZ's rank-normalised diagnostics (Vehtari et al. 2021)."""

import functools
import warnings
from typing import Any

import numpy as np

from epijax.core._errors import listing
from epijax.inference.posterior._draws import LEVELS

MOST_RHAT, LEAST_EFFECTIVE = 1.01, 400  # as those authors advise
_MOST_DIVERGING = 0.01  # of the draws


@functools.cache
def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of its next version, which serves too
        import arviz

    return arviz


def _each(function: str, values: np.ndarray, **options: Any) -> np.ndarray:
    """NaN for an entry that never moves."""
    found = np.full(values.shape[-1], np.nan)
    for k in np.flatnonzero(np.ptp(values, axis=(0, 1)) > 0):
        with np.errstate(all="ignore"):
            found[k] = np.asarray(getattr(_arviz(), function)(values[..., k], **options)).item()
    return found


def mixing(values: np.ndarray) -> dict[str, np.ndarray]:
    """`values` has the axes (chains, draws, entries)."""
    return {
        "r_hat": _each("rhat", values),
        "ess_bulk": _each("ess", values, method="bulk"),
        "ess_tail": _each("ess", values, method="tail", prob=(0.05, 0.95)),
    }


def quantile_errors(values: np.ndarray) -> dict[str, np.ndarray]:
    return {
        f"{name}_stderr": _each("mcse", values, method="quantile", prob=q)
        for name, q in LEVELS.items()
    }


def share_error(marks: np.ndarray) -> float:
    """Of the mean of 0s and 1s by chain and draw. To see only one kind is not to be certain."""
    effective = np.fmin(_each("ess", marks[..., None].astype(float), method="mean")[0], marks.size)
    smoothed = (marks.mean() * effective + 1) / (effective + 2)
    return float(np.sqrt(smoothed * (1 - smoothed) / effective))


def least_effective(found: dict[str, np.ndarray]) -> np.ndarray:
    return np.nan_to_num(np.minimum(found["ess_bulk"], found["ess_tail"]))


def trouble(found: dict[str, np.ndarray], names: list[str], diverging: float) -> str:
    """Why the chains have not converged, if they have not. `found` is of the free entries."""
    apart, few = ~(found["r_hat"] <= MOST_RHAT), least_effective(found) < LEAST_EFFECTIVE
    reasons = []
    if apart.any():
        worst = np.nan_to_num(found["r_hat"], nan=np.inf).max()
        reasons.append(
            f"R-hat is above {MOST_RHAT} for {listing(np.array(names)[apart], 6)}, up to {worst:.3g}"
        )
    if few.any():
        reasons.append(
            f"{listing(np.array(names)[few], 6)} has under {LEAST_EFFECTIVE} effective draws, down to "
            f"{least_effective(found).min():.0f}"
        )
    if diverging > _MOST_DIVERGING:
        reasons.append(f"{diverging:.1%} of the transitions diverged")
    return "; ".join(reasons)
