"""The bias of a profile's signed root, by a parametric bootstrap (DiCiccio, Martin & Stern 2001).

Wilks' interval takes r = sign(û − u) √(2 · drop) to be standard normal. A path that has returned to its mean
only a few times seems to return faster than it does (Kendall 1954), so for such rates r has a mean m above 0.
Series are drawn from the fitted model, and for each, with g its score and H its information given the path,

    r_k ≈ (H⁻¹ g)_k / √(H⁻¹)_kk.

That needs no further fit, does not depend on the knobs' scales, and is exact for a drift that is linear in
them. H is the sum of squared scores of second, independent draws of each transition.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._tracing import float_type
from epijax.inference.mle._objective import Objective
from epijax.inference.parameters._space import Point
from epijax.runtime._parallel_map import ParallelMap
from epijax.theory._conservation import times

_SERIES, _AT_ONCE = 400, 25  # which tell m to 0.05, for the cost of about two profiles
_NOISES = 3  # standard errors, that m must pass
_LEAST_SHARE = 0.9  # of the series that must stay finite, for the rest to stand for all


def _score_and_information(shared: tuple, number: Array) -> tuple[Array, Array]:
    term, point = shared
    # A key of its own, so that a fit to exact data stays the same whatever the user's is.
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), term.series), number)
    own, other = term.likelihood.drawn_scores(
        lambda u: term.space.case(term.base, u, term.series).model, point, key
    )
    return jnp.sum(own, 0), times(other.T, other)


_draws = ParallelMap("scores of drawn series", _score_and_information)


def signed_root_bias(objective: Objective, point: Point) -> Float[np.ndarray, " free"]:
    """m by coordinate. It is 0 within its error, under priors, and for data that are not exact."""
    density, none = objective.density, np.zeros(len(point))
    if density.priors or not objective.problem.kind.draws_scores:
        return none
    point = point.astype(float_type(objective.problem.cases[0].model))
    numbers = np.arange(_SERIES, dtype=np.uint32)
    found: Any = zip(
        *(_draws((term, point), numbers, _AT_ONCE) for term in density.terms), strict=True
    )
    scores, information = (np.sum(x, 0, float) for x in found)
    finite = np.isfinite(scores).all(1) & np.isfinite(information).all((1, 2))
    if finite.mean() < _LEAST_SHARE:
        return none
    scores, information = scores[finite], information[finite]
    scale = np.sqrt(np.diagonal(information, 0, 1, 2))
    scale = np.where(scale > 0, scale, 1)
    inverse = np.linalg.pinv(information / scale[:, None] / scale[..., None], hermitian=True)
    errors = np.sqrt(abs(np.diagonal(inverse, 0, 1, 2)))
    roots = np.einsum("nij,nj->ni", inverse, scores / scale) / np.where(errors > 0, errors, np.inf)
    # In units of their own spread where that exceeds 1, as when few transitions make H noisy.
    means = roots.mean(0) / np.maximum(roots.std(0), 1)
    return np.where(abs(means) > _NOISES / np.sqrt(len(roots)), means, 0)
