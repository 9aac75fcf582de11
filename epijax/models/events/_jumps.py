"""Lévy jumps of finite activity (Applebaum 2009, section 2.3):

    dX = X(t−) ∫ γ(u) N(dt, du),

where the events of N come at the rate λ, each with a mark u. Compensated, N(dt, du) − λ ν(du) dt takes
the place of N. Over a time s with n events, Doléans-Dade's exponential solves that exactly:

    log X ← log X + Σ_k log(1 + γ(u_k)) − λ s E γ(u),

without the last term if it is not compensated. Means over marks are taken by the trapezoid rule in
the normal z from which a mark is drawn.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from epijax.core._errors import InputError, unknown
from epijax.core._types import Scalar, Vector
from epijax.models._flows import PerGroup
from epijax.models._state import CHANGE, State, Time, add_to
from epijax.models.latent._categorical import category, score_of, upper_tail

# The most events that are drawn at once, and the highest mean at which more have a chance below 10⁻⁴.
_MOST_EVENTS, MOST_EXPECTED = 12, 3.0
_MARKS_DRAWN = 3  # further events take these again, which at the default step one in 10⁶ does
# The normals reach ±6.66. This spacing keeps their seven digits for smooth sizes.
_NODES = np.linspace(-6.75, 6.75, 55)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


MARKS: dict[str, Callable[[Array], Array]] = {
    "uniform": lambda z: upper_tail(-z),
    "normal": lambda z: z,
    "exponential": lambda z: -jnp.log(upper_tail(z)),
}


class Jump(eqx.Module):
    """At the events of one Poisson process of this `rate`, each X in `sizes` becomes X·(1 + size).

    A size is above −1, and is one number or one per group. If `compensated`, the drift −rate·size·X
    makes the jumps' mean effect 0. For random sizes, each event draws one `mark`: "uniform" on (0, 1),
    standard "normal", or "exponential" with mean 1. A size may then be a function of it.
    """

    rate: Scalar | float
    sizes: Mapping[str, PerGroup | Callable[[Scalar], PerGroup]]
    compensated: bool = eqx.field(static=True, default=False)
    mark: str | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not isinstance(self.sizes, Mapping) or not self.sizes:
            raise InputError("A jump needs `sizes`, with one for each compartment that it moves.")
        if self.mark is not None and self.mark not in MARKS:
            raise unknown("law of marks", self.mark, MARKS)
        if any(map(callable, self.sizes.values())) != (self.mark is not None):
            raise InputError(
                "Random sizes of jumps need both `mark`, the law of each event's mark, and a size "
                "that depends on the mark. Give both, or neither."
            )


class JumpOutline(NamedTuple):
    """A jump without its numbers."""

    compartments: tuple[str, ...]
    marked: bool

    @property
    def draws(self) -> int:
        return 1 + _MARKS_DRAWN * self.marked


def jump_rate(jump: Jump, dtype: Any) -> Scalar:
    return jnp.asarray(jump.rate, dtype).reshape(())


def size_at(jump: Jump, name: str, z: Scalar) -> Vector:
    """For the mark that the normal `z` gives."""
    size = jump.sizes[name]
    size = size(MARKS[jump.mark or ""](z)) if callable(size) else size
    return jnp.atleast_1d(jnp.asarray(size, z.dtype))


def possible_sizes(jump: Jump, name: str, dtype: Any) -> Float[Array, "marks #groups"]:
    nodes = jnp.asarray(_NODES if callable(jump.sizes[name]) else [0], dtype)
    return jax.vmap(lambda z: size_at(jump, name, z))(nodes)


def mean_over_marks(values: Float[Array, "marks #groups"]) -> Vector:
    return (
        values[0] if len(values) == 1 else (values * _WEIGHTS[:, None].astype(values.dtype)).sum(0)
    )


def _count(mean: Scalar, z: Scalar) -> Scalar:
    """Poisson's. A traced mean that is negative or too large cannot be refused, and gives NaN."""
    chances = [jnp.where((mean < 0) | (mean > MOST_EXPECTED), jnp.nan, jnp.exp(-mean))]
    for k in range(1, _MOST_EVENTS + 1):
        chances.append(chances[-1] * (mean * (1 / k)))
    return category(z, chances)


class Jumped(NamedTuple):
    """What some jumps do to the logarithms of compartments, and the mean of that."""

    logs: State
    means: State
    score: Scalar | float

    def then(self, later: "Jumped") -> "Jumped":
        logs, means = (
            a | b | {name: a[name] + b[name] for name in a if name in b}
            for a, b in zip(self[:2], later[:2], strict=True)
        )
        return Jumped(logs, means, self.score + later.score)


NO_JUMPS = Jumped({}, {}, 0.0)


def draw_jumps(jump: Jump, s: Time, z: Float[Array, " draws"]) -> Jumped:
    """Over a time `s`."""
    mean = jump_rate(jump, z.dtype) * s
    count, logs, means = _count(mean, z[0]), {}, {}
    marks = z[1:] if jump.mark else z
    repeats = [jnp.floor((count + (len(marks) - 0.5 - k)) / len(marks)) for k in range(len(marks))]
    for name in jump.sizes:
        sizes = possible_sizes(jump, name, z.dtype)
        drift = -mean * mean_over_marks(sizes) if jump.compensated else 0.0
        each = (n * jnp.log1p(size_at(jump, name, u)) for n, u in zip(repeats, marks, strict=True))
        logs[name] = sum(each, drift)
        means[name] = mean * mean_over_marks(jnp.log1p(sizes)) + drift
    return Jumped(logs, means, count * score_of(mean) - (mean - lax.stop_gradient(mean)))


def apply_jumps(jumped: Jumped, y: State) -> State:
    y = dict(y)
    for name, log in jumped.logs.items():
        add_to(y, CHANGE + name, y[name] * jnp.expm1(log))
        y[name] = y[name] * jnp.exp(log)
    return y
