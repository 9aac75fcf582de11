"""Named Brownian motions, which several noises may share, and which may be correlated.

With the correlation matrix R = L Lᵀ, the motions are L times independent ones. L is Cholesky's factor,
with a column of zeros for each motion that the earlier ones determine (Higham 2002, section 10.3).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, listing, unknown
from epijax.core._tracing import safe_divide
from epijax.core._types import Scalar
from epijax.models._state import Time
from epijax.models.noise._base import AbstractEffect, Brownian

MAX_MOTIONS = 64
CALCULI = ("ito", "stratonovich")
_ROUNDING = 16  # ulps, that a pivot of 0 may be left with

Motions = tuple[tuple[str, Brownian], ...]
Pair = tuple[str, str]
Matrix = Float[Array, "motions motions"]


def is_stratonovich(model: Any) -> bool:
    calculus = getattr(model, "calculus", "ito")
    if isinstance(calculus, str) and calculus not in CALCULI:
        raise unknown("calculus", calculus, CALCULI)
    return isinstance(calculus, str) and calculus == "stratonovich"


def motion_sizes(model: Any, effects: Sequence[AbstractEffect]) -> dict[str, int]:
    """The named motions, if `effects` use any, and the number of groups in each."""
    named = [effect for effect in effects if effect.driven_by is not None]
    stated = getattr(model, "brownian", ()) if named else ()
    stated = [stated] if isinstance(stated, str) else stated
    sizes = dict(stated) if isinstance(stated, Mapping) else dict.fromkeys(stated, 1)
    if len(sizes) > MAX_MOTIONS:
        raise InputError(f"The limit on named Brownian motions is {MAX_MOTIONS}. Use groups.")
    for effect in named:
        name = str(effect.driven_by)
        if name not in sizes:
            raise InputError(
                f"The noise on {effect.place} uses the Brownian motion {name!r:.60}, which is not "
                f"declared. Add it to `brownian`, which lists {listing(sizes)}."
            )
        if sizes[name] not in (1, effect.size):
            raise InputError(
                f"The noise on {effect.place} has {effect.size} group(s), but its Brownian motion "
                f"{name} has {sizes[name]}. Use a single motion there."
            )
    return sizes


def correlations(model: Any, t: Time) -> dict[Pair, Any]:
    stated: Any = getattr(model, "correlation", {})
    stated = stated(t) if callable(stated) else stated
    if not isinstance(stated, Mapping) or not all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in stated
    ):
        raise InputError('`correlation(t)` must give a dict by pair of motions: {("W", "B"): rho}.')
    return dict(stated)


def check_pairs(stated: Mapping[Pair, Any], sizes: Mapping[str, int]) -> None:
    for (a, b), value in stated.items():
        for name in (name for name in (a, b) if name not in sizes):
            raise InputError(f"correlation: {unknown('Brownian motion', name, sizes)}")
        faults = {
            "names one motion twice": a == b,
            "is given twice. Give one order alone": (b, a) in stated,
            "joins a single motion and one by group. Make them alike": sizes[a] != sizes[b],
            "must be one number": np.size(value) != 1,
        }
        for fault in (fault for fault, found in faults.items() if found):
            raise InputError(f"The correlation of {a} and {b} {fault}.")


def correlation_matrix(stated: Mapping[Pair, Any], dtype: Any) -> tuple[list[str], Matrix]:
    """The motions that are in any pair, and R among them."""
    names = sorted({name for pair in stated for name in pair})
    rows = [[correlation_of(stated, a, b, dtype) for b in names] for a in names]
    return names, jnp.stack([jnp.stack(row) for row in rows])


def correlation_of(stated: Mapping[Pair, Any], a: str, b: str, dtype: Any) -> Scalar:
    return jnp.asarray(stated.get((a, b), stated.get((b, a), float(a == b))), dtype).reshape(())


def cholesky(matrix: Matrix) -> Matrix:
    """NaN unless `matrix` is positive semi-definite."""
    eps, left, columns = float(jnp.finfo(matrix.dtype).eps), matrix, []
    for k in range(len(matrix)):
        # At a pivot of 0 the root's slope is infinite, as is that of the paths.
        root = jnp.sqrt(left[k, k] * (left[k, k] > _ROUNDING * eps))
        column = jnp.where(np.arange(len(matrix)) == k, root, safe_divide(left[k], root))
        columns.append(jnp.where(np.arange(len(matrix)) < k, 0, column))
        left = left - jnp.outer(columns[-1], columns[-1])
    return jnp.where(jnp.abs(left).sum() < len(matrix) * eps**0.5, jnp.stack(columns, 1), jnp.nan)


def motion_increments(
    motions: Motions, stated: Mapping[Pair, Any], dw: Float[Array, " width"]
) -> dict[str, Array]:
    """Those of each named motion, from independent ones."""
    own = {name: driver.increments(dw) for name, driver in motions}
    if not stated:
        return own
    names, matrix = correlation_matrix(stated, dw.dtype)
    factor = cholesky(matrix)
    return own | {
        a: sum(
            factor[k, j] * own[b]
            for j, b in enumerate(names[: k + 1])
            if own[b].size == own[a].size
        )  # pyright: ignore[reportReturnType]
        for k, a in enumerate(names)
    }
