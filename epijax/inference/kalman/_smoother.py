"""What later data say of the state: the backward information filter (Fraser & Potter 1969).

In the filter's own linearisation, the later data's likelihood is ψ(d) = exp(r·d − ½ d·H d), where d is the
deviation from the filter's centre. Back through a step d ← F d + G z, with Λ = (I + Gᵀ H G)⁻¹,

    r ← Fᵀ (r − H G Λ Gᵀ r),    H ← Fᵀ (H − H G Λ Gᵀ H) F,

and given those data z is normal, with the mean Λ Gᵀ (r − H F d) and the covariance Λ. The smoothed law is
the filtered one times ψ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from epijax.core._types import Flat, Mask, Scalar, Square
from epijax.inference.kalman._filter import Kalman, Law, Pass, Row, Step
from epijax.inference.kalman._update import Site
from epijax.inference.likelihoods._base import StateSample
from epijax.models._knobs import ModelInstance
from epijax.runtime._accelerators import full_precision
from epijax.runtime._xla import map_linear_algebra


class Future(NamedTuple):
    slope: Flat  # r
    curvature: Square  # H


class Steering(NamedTuple):
    """A step's normals given the later data: offset − feedback·d + root·z, for a standard normal z."""

    offset: Float[Array, " draws"]
    feedback: Float[Array, "draws entries"]
    root: Float[Array, "draws draws"]


def _before_step(future: Future, step: Step) -> tuple[Future, Steering]:
    (r, curvature), (transition, loads) = future, step.linear
    pulled, eye = curvature @ loads, jnp.eye(loads.shape[1], dtype=r.dtype)
    root = (
        solve_triangular(jnp.linalg.cholesky(eye + loads.T @ pulled), eye, lower=True).T
        if len(eye)
        else eye
    )
    offset, gain = root @ (root.T @ (loads.T @ r)), root @ (root.T @ pulled.T)
    curvature = transition.T @ (curvature - pulled @ gain) @ transition
    earlier = Future(transition.T @ (r - pulled @ offset), (curvature + curvature.T) / 2)
    return earlier, Steering(offset, gain @ transition, root)


def _before_cell(future: Future, site: Site) -> tuple[Future, None]:
    r = future.slope + future.curvature @ site.shift + site.score * site.row
    return Future(r, future.curvature + site.precision * jnp.outer(site.row, site.row)), None


@full_precision()
def backward(kalman: Kalman, found: Pass) -> tuple[Future, Steering]:
    """ψ by row, of the data after it, and the steering by step."""
    counted = len(kalman.rows) if kalman.last is None else kalman.blocks[kalman.last]

    def closed(future: Future, end: Row) -> Future:
        return Future(
            future.slope * end.kept, future.curvature * (end.kept[:, None] & end.kept[None])
        )

    def block(future: Future, given: tuple) -> tuple[Future, tuple[Future, Steering]]:
        steps, end, row = given
        after = jax.tree.map(lambda a, b: jnp.where(row, a, b), closed(future, end), future)
        future = lax.scan(_before_cell, after, end.sites, reverse=True)[0]
        future, steering = lax.scan(_before_step, future, steps, reverse=True)
        return future, (after, steering)

    first, later = (
        jax.tree.map(lambda x, part=part: x[part], found.ends) for part in (0, slice(1, None))
    )
    nothing = Future(*map(jnp.zeros_like, first.filtered))
    rows = (kalman.rows >= 0) & (jnp.arange(len(kalman.rows)) < counted)
    start, (futures, steering) = lax.scan(block, nothing, (found.steps, later, rows), reverse=True)
    futures = jax.tree.map(
        lambda a, b: jnp.concatenate([a[None], b]), closed(start, first), futures
    )
    return kalman.by_row(futures), jax.tree.map(
        lambda x: x.reshape(kalman.starts.size, *x.shape[2:]), steering
    )


@full_precision()
def smoothed(law: Law, future: Future, plain: Mask) -> tuple[Law, Scalar]:
    """The law given the later data too, and the logarithm of the mean of ψ."""
    matrix = jnp.eye(len(plain), dtype=law.centre.dtype) + law.covariance @ future.curvature
    covariance = jnp.linalg.solve(matrix, law.covariance)
    shift = covariance @ future.slope
    level = (shift @ future.slope - jnp.linalg.slogdet(matrix)[1]) / 2
    return Law(at_deviation(law.centre, shift, plain), (covariance + covariance.T) / 2), level


def at_deviation(centre: Flat, deviation: Flat, plain: Mask) -> Flat:
    return jnp.where(plain, centre + deviation, centre * jnp.exp(jnp.where(plain, 0, deviation)))


@full_precision()
def draw_states(
    law: Law, plain: Mask, key: PRNGKeyArray, size: int
) -> Float[Array, "entries size"]:
    """A covariance is singular where totals are conserved, so its root comes from its eigenvectors."""
    sd = jnp.sqrt(jnp.maximum(jnp.diag(law.covariance), 0))
    safe = jnp.where(sd > 0, sd, 1)
    values, vectors = jnp.linalg.eigh(law.covariance / safe[:, None] / safe[None])
    z = jax.random.normal(key, (len(sd), size), sd.dtype)
    deviations = sd[:, None] * (vectors @ (jnp.sqrt(jnp.maximum(values, 0))[:, None] * z))
    return jax.vmap(at_deviation, (None, 1, None), 1)(law.centre, deviations, plain)


def draw_by_row(
    laws: Law, plain: Array, key: PRNGKeyArray, size: int
) -> Float[Array, "entries times size"]:
    keys = jax.random.split(key, len(laws.centre))
    return map_linear_algebra(
        lambda law, key: draw_states(law, plain, key, size), laws, keys
    ).swapaxes(0, 1)


def kalman_states(kalman: Kalman, case: ModelInstance, key: PRNGKeyArray, size: int) -> StateSample:
    found = kalman(case)
    filtered = kalman.by_row(found.ends.filtered)
    whole = map_linear_algebra(
        lambda a, b: smoothed(a, b, found.plain)[0], filtered, backward(kalman, found)[0]
    )
    both = (
        kalman.layout.state(draw_by_row(laws, found.plain, key, size)) for laws in (filtered, whole)
    )
    first, second = ({name: x.swapaxes(0, 1) for name, x in y.items()} for y in both)
    return StateSample(first, second, found.ends.conditional.sum())
