"""The MOP-α gradient of a particle filter (Tan, Hooker & Ionides 2024).

Resampling is a discrete choice, which a pathwise derivative misses. So each particle carries a score
s, which is 0 in value, and whose derivative is that of the log-probability with which its ancestors
were chosen. At an observation with the log-density ℓ,

    log-likelihood += log mean exp(α s + ℓ) − log mean exp(α s),    s ← α s + ℓ − stop_gradient(ℓ).

Scores are then resampled with their particles. With α = 1, exp(s) is an importance weight between
parameters, so derivatives of every order are consistent. A smaller α trades bias for variance; the
default is `DISCOUNT` in `inference/_likelihood.py`.

Switches and jumps are discrete choices too. The score of a path's events since the last observation is
added to α s.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from epijax.core._tracing import has_tracer
from epijax.core._types import Scalar
from epijax.solve.statistics._resampling import Weights


def reweight(
    log_weights: Weights,
    score: Weights | None,
    discount: Scalar | None,
    events: Weights | None = None,
) -> tuple[Weights, Scalar, Weights | None]:
    """The weights to resample by, the conditional log-likelihood, and the new score.

    If no particle is possible, all go on with equal weights, so that later times can be reported.
    """
    possible = log_weights > -jnp.inf
    alive = possible.any()
    peak = lax.stop_gradient(jnp.where(alive, log_weights.max(), 0))
    before = jnp.zeros(1, peak.dtype) if score is None or discount is None else discount * score
    before = before if events is None or score is None else before + jnp.nan_to_num(events)
    after = before + jnp.where(possible, log_weights - peak, 0)
    weights = jnp.where(possible | ~alive, jnp.exp(after), 0)
    conditional = peak + jnp.log(weights.mean()) - jnp.log1p(jnp.expm1(before).mean())
    conditional = jnp.where(alive, conditional, -jnp.inf)
    score = None if score is None else after - lax.stop_gradient(after)
    return lax.stop_gradient(weights), conditional, score


# Each is α until `inputs` have been differentiated so many times, and then 1.
@jax.custom_jvp
def _until_once(discount: Scalar, inputs: list[Array]) -> Scalar:
    return discount


@jax.custom_jvp
def _until_twice(discount: Scalar, inputs: list[Array]) -> Scalar:
    return discount


_until_once.defjvp(lambda primals, _: (jnp.ones_like(primals[0]), jnp.zeros_like(primals[0])))
_until_twice.defjvp(lambda primals, _: (_until_once(*primals), jnp.zeros_like(primals[0])))


def undiscounted_curvature(discount: ArrayLike, inputs: PyTree) -> ArrayLike:
    """`discount`, which turns to 1 where `inputs` are differentiated twice.

    The value does not depend on it. Curvature is a small difference of large terms, so the bias
    that a gradient can bear would swamp it.
    """
    varied = [x for x in jax.tree.leaves(inputs) if has_tracer(x) and eqx.is_inexact_array(x)]
    return _until_twice(jnp.asarray(discount, float), varied) if varied else discount
