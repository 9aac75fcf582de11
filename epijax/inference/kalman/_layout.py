"""The state of the Kalman filter as one vector, and the scale on which each entry is normal.

The vector holds the compartments, the processes behind random parameters, and for each observation the
totals of its flows over the present reporting interval. An entry is lognormal, so that it stays positive,
unless the equation itself can take it below 0.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.core._types import Flat, Mask, Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._state import LATENT, State, generic_state
from epijax.models._structure import Structure

_FLOOR_POWER = (
    0.3  # of the least number: below this an entry is empty, and its cube is still a number
)
_ALIKE = 1e-5  # a relative difference that float32's rounding cannot make


def floor(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny) ** _FLOOR_POWER


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Structure
    flows: tuple[tuple[str, ...], ...]  # of each observation

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        """Of the compartments, and then of the processes."""
        return self.structure.sizes | {LATENT + name: size for name, size in self.structure.latents}

    @property
    def totals(self) -> list[tuple[int, str]]:
        return [(k, name) for k, names in enumerate(self.flows) for name in names]

    @functools.cached_property
    def places(self) -> dict[str | tuple[int, str], slice]:
        sizes = self.sizes | {own: self.structure.flow_sizes[own[1]] for own in self.totals}
        ends = itertools.accumulate(sizes.values())
        return {key: slice(end - sizes[key], end) for key, end in zip(sizes, ends, strict=True)}

    @property
    def own(self) -> int:
        """How many entries come before the totals."""
        return sum(self.sizes.values())

    @property
    def size(self) -> int:
        return list(self.places.values())[-1].stop

    @property
    def latent(self) -> np.ndarray:
        return (np.arange(self.size) >= self.structure.entries) & (np.arange(self.size) < self.own)

    def state(self, x: Array) -> State:
        """Along the first axis. `x` may end before the totals."""
        return {name: x[self.places[name]] for name in self.sizes}

    def view(self, x: Array, observation: int) -> State:
        return self.state(x) | {
            name: x[self.places[observation, name]] for name in self.flows[observation]
        }

    def with_zero_totals(self, y: State) -> State:
        dtype, sizes = next(iter(y.values())).dtype, self.structure.flow_sizes
        return y | {name: jnp.zeros(sizes[name], dtype) for _, name in self.totals}

    def vector(self, y: State, views: list[State] | None = None) -> Flat:
        """Each observation's totals are those of its view, or else those of `y`."""
        totals = [(views[k] if views else y)[name] for k, name in self.totals]
        return jnp.concatenate([*(y[name] for name in self.sizes), *totals])

    def plain(self, dynamics: Dynamics, t: Scalar, like: State) -> Mask:
        """The entries that are normal as they are: those with additive noise, or all of a linear model."""
        if self.structure.may_go_negative:
            return jnp.ones(self.size, bool)
        rest = {n: jnp.zeros(size, t.dtype) for n, size in self.sizes.items() if n not in like}
        ends = [self.vector(self.with_zero_totals(generic_state(like, k) | rest)) for k in range(2)]
        first = jnp.where(self.latent, 0.3, ends[0])
        points = jnp.stack([first, (first + 3 * ends[1]) / 2, 3 * ends[1]])

        def coefficients(x: Flat) -> tuple[Flat, list[Array]]:
            y = self.with_zero_totals(self.state(x))
            given = dynamics.given(y)
            return self.vector(given.drift(t, y)), given.amplitudes(t, y)

        drifts, amplitudes = jax.lax.stop_gradient(jax.vmap(coefficients)(points))
        linear = jnp.all(abs(drifts[0] + drifts[2] - 2 * drifts[1]) <= _ALIKE * abs(drifts).max())
        touched = self.with_zero_totals(jax.tree.map(jnp.zeros_like, like) | rest)
        for effect, own in zip(self.structure.effects, amplitudes, strict=True):
            constant = abs(own[2] - own[0]) <= _ALIKE * abs(own[0])
            linear &= constant.all()
            moved = effect.displacement(jnp.where(constant, abs(own[0]), 0), touched)
            touched = jax.tree.map(lambda a, b: a + abs(b), touched, moved)
        return linear | self.latent | (self.vector(touched) > 0)


def units(x: Flat, plain: Mask) -> Flat:
    """The change in each entry for a unit of its own scale."""
    return jnp.where(plain, 1, jnp.maximum(x, floor(x)))


def in_units(matrix: Array, rows: Flat, columns: Flat) -> Array:
    return matrix / rows[:, None] / columns[None]
