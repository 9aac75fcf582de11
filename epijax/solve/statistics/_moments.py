"""Moments over paths, in a form that merges across tiles (Chan, Golub & LeVeque 1983).

With δ the gap between two means, the sums of squares merge as M = M₁ + M₂ + δ² n₁ n₂/(n₁ + n₂).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from epijax.core._tracing import safe_divide, safe_sqrt
from epijax.solve.statistics._score import with_score


class Moments(eqx.Module):
    count: Int[Array, ""]
    centre: Float[Array, "*shape"]
    squares: Float[Array, "*shape"]
    lowest: Float[Array, "*shape"]

    @staticmethod
    def of(
        values: Float[Array, "*shape paths"],
        kept: Bool[Array, " paths"],
        score: Array | None = None,
    ) -> "Moments":
        """With the paths' `score`, their derivatives allow for the rates of events."""
        count = kept.sum()
        size, kept = count.astype(values.dtype), jnp.broadcast_to(kept, values.shape)
        values = jnp.where(kept, values, 0)

        def about(centre: Array) -> Array:
            return jnp.where(kept, values - centre[..., None], 0)

        # The second pass makes the spread of identical values exactly 0.
        centre = safe_divide(values.sum(-1), size)
        centre = centre + safe_divide(about(centre).sum(-1), size)
        lowest = jnp.where(kept, values, jnp.inf).min(-1)
        squares = jnp.sum(with_score(about(centre) ** 2, kept, score), -1)
        if score is not None:
            centre += safe_divide((with_score(values, kept, score) - values).sum(-1), size)
        return Moments(count, centre, squares, lowest)

    def merge(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update."""
        count, gap = self.count + other.count, other.centre - self.centre
        share = safe_divide(other.count.astype(gap.dtype), count.astype(gap.dtype))
        squares = self.squares + other.squares + gap**2 * share * self.count.astype(gap.dtype)
        lowest = jnp.minimum(self.lowest, other.lowest)
        return Moments(count, self.centre + gap * share, squares, lowest)

    @property
    def mean(self) -> Float[Array, "*shape"]:
        return jnp.where(self.count > 0, self.centre, jnp.nan)

    @property
    def min(self) -> Float[Array, "*shape"]:
        return jnp.where(self.count > 0, self.lowest, jnp.nan)

    @property
    def sd(self) -> Float[Array, "*shape"]:
        degrees = jnp.maximum(self.count - 1, 1).astype(self.squares.dtype)
        return jnp.where(self.count > 1, safe_sqrt(self.squares / degrees), jnp.nan)

    @property
    def stderr(self) -> Float[Array, "*shape"]:
        return self.sd / jnp.sqrt(jnp.maximum(self.count, 1).astype(self.squares.dtype))
