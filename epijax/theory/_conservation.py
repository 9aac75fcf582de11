"""The linear combinations of compartments that a model's drift conserves.

A row w is conserved by x' = f(x) if w·f(x) = 0 in every state. Then w also annihilates the Jacobian
everywhere, so the conserved rows are the left null space of

    M = [f'(x₁), f(x₁), f'(x₂), f(x₂)]

for states x₁, x₂ with nothing special about them. That finds births that balance deaths, and
migration written as a death and a birth, as well as closed populations. Each law then takes the
place of one compartment's equation, as in the conservation analysis of reaction networks (Reder
1988). Sampling the dynamics in place of the stoichiometry is our own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from epijax.core._tracing import on_host, safe_divide
from epijax.core._types import Flat, Mask, Scalar, Square
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow, arrivals, flux
from epijax.models._state import State, add_to, generic_state
from epijax.models._structure import Structure
from epijax.theory._dilution import Dilution, linked_parts, species, with_dilution

# Sizes of the sampled states, relative to the population. In the small one, recruitment and slow
# deaths are not hidden behind mass action.
_SIZES = (1.0, 1e-8)
# A pivot may be this much weaker than the best, so that a large compartment can be preferred.
_WEAKEST_PIVOT = 0.1
_NULL_POWER, _SMALL_MATRIX = 0.8, 64  # of the precision: room for rounding in up to so many rows


class Laws(NamedTuple):
    """Each of `rows` is conserved. Those at `pivots` are independent, and replace their equations.

    `counters` only accumulate, as the dead do in an open population. They are held fixed.
    """

    rows: Square
    pivots: Mask
    counters: Mask
    dilution: Dilution  # of the drift whose laws these are
    projector: Square  # whose rows are those of the laws, in balanced units
    species: Int[Array, " entries"]  # a label that entries in the same units share
    of_the_living: Bool[Array, ""]  # whether any law leaves out all on which nothing depends

    def pivoted(self, x: Flat) -> "Laws":
        """With pivots that are large in `x`: a total less the rest has no digits for a small one."""
        return self._replace(pivots=_pivots(self.projector, jnp.abs(x)) | self.counters)

    def largest(self, x: Flat) -> Flat:
        """For each entry, the largest that is in the same units."""
        return jax.ops.segment_max(x, self.species, len(x))[self.species]

    @property
    def diluted(self) -> Bool[Array, ""]:
        return self.dilution.active

    @property
    def any(self) -> Bool[Array, ""]:
        _, (pivots, counters) = on_host((self.pivots, self.counters))
        return (pivots & ~counters).any()


class Conservation(NamedTuple):
    """`plain` is what the equation conserves. The others are what the two searches keep."""

    plain: Laws
    disease_free: Laws
    endemic: Laws


def times(matrix: Array, other: Array) -> Array:
    """A matrix product, which accelerators would otherwise take at a lower precision."""
    return jnp.matmul(matrix, other, precision=lax.Precision.HIGHEST)


def with_infection(flows: list[Flow], factor: Scalar) -> list[Flow]:
    """`flows` with new infections multiplied by `factor`."""
    return [
        jax.tree.map(lambda x: jnp.where(factor > 0, factor * x, 0), flow)
        if flow.infection
        else flow
        for flow in flows
    ]


def gains_and_losses(flows: list[Flow], y: State) -> Float[Array, "2 entries"]:
    gains, losses = (jax.tree.map(jnp.zeros_like, y) for _ in range(2))
    for flow in flows:
        add_to(gains, flow.target, arrivals(flow, y))
        add_to(losses, flow.source, flux(flow, y))
    return jnp.stack([ravel_pytree(gains)[0], ravel_pytree(losses)[0]])


def _tolerance(matrix: Array) -> float:
    """What rounding can leave of a singular value of 0, in a matrix whose entries are about 1."""
    return (
        float(jnp.finfo(matrix.dtype).eps) ** _NULL_POWER
        * max(len(matrix) / _SMALL_MATRIX, 1) ** 0.5
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _left_null_projector(matrix: Float[Array, "entries columns"], tolerance: float) -> Square:
    # A triangle with the same left singular vectors is quicker to decompose.
    left, sizes, _ = jnp.linalg.svd(jnp.linalg.qr(matrix.T, mode="r").T)
    basis = jnp.where(sizes[None] < tolerance, left, 0)
    projector = times(basis, basis.T)
    # Exact zeros keep a large group's rounding out of a small group's total.
    return jnp.where(jnp.abs(projector) > tolerance, projector, 0)


@_left_null_projector.defjvp
def _left_null_projector_jvp(
    tolerance: float, primals: tuple, tangents: tuple
) -> tuple[Square, Square]:
    """The rows of Q (1 + ΔM M⁺)⁻¹ annihilate M + ΔM, if its rank is that of M."""
    (matrix,), (change,) = primals, tangents
    fixed, projector = lax.stop_gradient(matrix), _left_null_projector(matrix, tolerance)
    inverse = jnp.linalg.pinv(fixed, rtol=tolerance)
    inverse = inverse - times(inverse, times(matrix - fixed, inverse))
    return projector, -times(times(projector, change), inverse)


def _pivots(projector: Square, preference: Flat) -> Mask:
    """Independent rows that span the projector's, by Cholesky's elimination with pivoting."""

    def eliminate(_: Array, carry: tuple[Square, Mask]) -> tuple[Square, Mask]:
        left, chosen = carry
        strong = jnp.diag(left) >= _WEAKEST_PIVOT * jnp.diag(left).max()
        k = jnp.argmax(jnp.where(strong, preference, -1))
        return left - jnp.outer(left[k], left[k] / left[k, k]), chosen.at[k].set(True)

    rank = jnp.round(jnp.trace(projector)).astype(jnp.int32)
    return lax.fori_loop(0, rank, eliminate, (projector, jnp.zeros(len(projector), bool)))[1]


def _rank(matrix: Square, tolerance: float) -> Array:
    """Of a positive semi-definite matrix."""

    def eliminate(carry: tuple[Square, Array]) -> tuple[Square, Array]:
        left, k = carry[0], jnp.argmax(jnp.diag(carry[0]))
        return left - jnp.outer(left[k], left[k] / left[k, k]), carry[1] + 1

    return lax.while_loop(
        lambda c: jnp.diag(c[0]).max() > tolerance, eliminate, (matrix, jnp.int32(0))
    )[1]


def _units(structure: Structure, gross: Square) -> Flat:
    """A factor for each row, without which bacteria by the billion would hide people.

    Compartments that a flow joins are in the same units, and share their factor.
    """
    labels = species(structure)[0]
    largest = jax.ops.segment_max(gross, labels, labels.max() + 1)
    excess = safe_divide(largest, largest[labels, np.arange(len(labels))][None]).max(1)
    return 1 / jnp.maximum(excess, 1)[labels]


def _laws(
    dynamics: Dynamics, start: State, idle: Mask, infection: Scalar, dilution: Dilution
) -> Laws:
    """`idle` entries are those on which no flow depends."""
    preference, unravel = ravel_pytree(lax.stop_gradient(start))

    def parts(x: Flat) -> tuple[Array, Array]:
        y = unravel(x)
        flows = with_dilution(with_infection(dynamics.flows(0.0, y), infection), y, dilution)
        both = gains_and_losses(flows, y)
        return both, both

    states = [size * ravel_pytree(generic_state(start, k))[0] for k, size in enumerate(_SIZES)]
    slopes, values = jax.tree.map(
        lambda x: jnp.where(jnp.isfinite(x), x, 0),
        jax.vmap(jax.jacfwd(parts, has_aux=True))(jnp.stack(states)),
    )
    gains, losses = jnp.concatenate([*slopes, *values[..., None]], -1)
    units = _units(dynamics.structure, lax.stop_gradient(jnp.abs(slopes).sum(1).max(0)))[:, None]
    # Each column is measured against its gross flows, of which a balance leaves only rounding.
    gross = lax.stop_gradient(units * (jnp.abs(gains) + jnp.abs(losses))).max(0, keepdims=True)
    tolerance = max(_tolerance(gains), getattr(dynamics.model, "_balance_tolerance", 0))
    projector = _left_null_projector(safe_divide(units * (gains - losses), gross), tolerance)

    fixed = lax.stop_gradient(projector)
    counters = idle & (dilution.active | ~jnp.any((fixed != 0) & ~idle[None], 1))
    eye, apart = jnp.eye(len(idle), dtype=fixed.dtype), counters[:, None] | counters[None]
    rows = jnp.where(apart, eye, projector) * units.T
    rows = safe_divide(rows, lax.stop_gradient(jnp.diag(rows))[:, None])
    living = _rank(jnp.where(idle[:, None] & idle[None], fixed, 0), 100 * tolerance) < jnp.round(
        jnp.trace(fixed)
    )
    labels = jnp.asarray(species(dynamics.structure)[0], jnp.int32)
    laws = Laws(rows, counters, counters, dilution, jnp.where(apart, 0, fixed), labels, living)
    return laws.pivoted(preference)


def _scale_free(dynamics: Dynamics, y: State) -> Bool[Array, " 2"]:
    """Whether f(2x) = 2 f(x): next to the disease-free states, and everywhere."""
    infected = {name: y[name] for name in dynamics.structure.infected}

    def parts(y: State) -> Array:
        return gains_and_losses(dynamics.flows(0.0, y), y)

    def per_head(size: Scalar) -> tuple[Array, Array]:
        others = jax.tree.map(lambda x: size * x, y)
        none = jax.tree.map(jnp.zeros_like, infected)
        free, slopes = jax.jvp(lambda x: parts(others | x), (none,), (infected,))
        return jnp.stack([free / size, slopes]), parts(others) / size

    def same(both: Array) -> Array:
        return jnp.all(jnp.abs(both[0] - both[1]) <= _tolerance(both) * jnp.abs(both[0]))

    sizes = jnp.array([1, 2], ravel_pytree(y)[0].dtype)
    return jnp.stack([same(both) for both in jax.vmap(per_head)(sizes)])


def conservation(dynamics: Dynamics, start: State) -> Conservation:
    """The laws with and without new infections. They are differentiable in the parameters."""
    fixed, generic = lax.stop_gradient(dynamics), generic_state(start)
    flat, unravel = ravel_pytree(generic)
    weights = np.random.default_rng(0).uniform(1, 2, (2, len(flat))).astype(flat.dtype)

    def turnover(x: Flat) -> Scalar:
        return jnp.sum(weights * gains_and_losses(fixed.flows(0.0, unravel(x)), unravel(x)))

    idle = jnp.all(
        jax.vmap(jax.grad(turnover))(jnp.outer(jnp.array(_SIZES, flat.dtype), flat)) == 0, 0
    )
    scale_free = _scale_free(fixed, generic)

    def others(x: Flat) -> Array:
        return gains_and_losses(
            [f for f in fixed.flows(0.0, unravel(x)) if not f.infection], unravel(x)
        )

    parts = linked_parts(jnp.any(jax.jacfwd(others)(flat) != 0, 0) & ~idle[:, None])
    labels, infected = species(dynamics.structure)
    # Those who are born infected are hosts, even if no flow joins them to the uninfected.
    targets = {edge.target for edge in dynamics.structure.edges if edge.infection}
    hosts = (
        np.concatenate([np.full(len(start[n]), n in targets) for n in sorted(start)]) | ~infected
    )
    people = jnp.asarray(np.isin(labels, labels[hosts]))

    def find(case: tuple[Array, Array, Array]) -> Laws:
        infection, diluted, wanted = case
        dilution = Dilution(diluted, people, people & ~idle, jnp.where(infection > 0, 0, parts))
        zeros, no = jnp.zeros((len(flat),) * 2, flat.dtype), idle & False
        none = Laws(zeros, no, no, dilution, zeros, 0 * parts, no[0])
        return lax.cond(
            wanted, lambda: _laws(dynamics, start, idle, infection, dilution), lambda: none
        )

    # One loop, so that the search is compiled once.
    infection, diluted = jnp.array([0, 1, 0, 1], flat.dtype), jnp.arange(4) > 1
    found = lax.map(find, (infection, diluted, jnp.concatenate([jnp.ones(2, bool), scale_free])))

    def row(k: int | Array) -> Laws:
        return jax.tree.map(lambda x: x[k], found)

    return Conservation(
        row(1), *(row(jnp.where(scale_free[k] & ~row(k).of_the_living, k + 2, k)) for k in range(2))
    )


def rescaled(laws: Laws, x: Flat, like: Flat, unless: Array | np.bool = np.False_) -> Flat:
    """`x` with the conserved totals of `like`, by a common factor on each total's entries."""
    rows = jnp.where((laws.pivots & ~laws.counters & ~unless)[:, None], laws.rows, 0)
    moves = x[:, None] * lax.stop_gradient(rows).T
    matrix = times(rows, moves)
    # A total whose compartments are all empty cannot be rescaled, and needs no equation.
    used = lax.stop_gradient(jnp.diag(matrix))
    matrix = matrix + jnp.diag(jnp.where(used > 0, _tolerance(matrix) * used, 1))
    return x + times(moves, jnp.linalg.solve(matrix, times(rows, like - x)))
