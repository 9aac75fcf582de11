"""One step of the mean x and the covariance P: a second-order extended Kalman filter (Jazwinski 1970).

With Φ the solver's own step without noise, F its Jacobian, f the drift and g the diffusion,

    x ← Φ(x) + ½ tr(f″ P) h,    P ← F P Fᵀ + G Gᵀ,    G = ½ (F g(x) + g(Φ(x))) √h.

For the positive step without pulses F is taken as exp(h f′) at the step's middle, which is as accurate and
compiles in half the time. For any other solver G is g(x) √h, as in Euler's step. A lognormal entry takes
the second term as a factor, by which its row of F and of G is scaled too. The processes behind random
parameters move exactly, half a step before the compartments and half a step after.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._types import Flat, Mask, Scalar, Square
from epijax.inference.kalman._layout import Layout, units
from epijax.models._dynamics import Dynamics
from epijax.models.latent._processes import diffusions
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper
from epijax.theory._conservation import times


class Moments(NamedTuple):
    mean: Flat
    covariance: Square


class Linearisation(NamedTuple):
    """A step takes a deviation d to F d + G z, where z are its standard normals."""

    transition: Square
    loads: Float[Array, "entries draws"]


def first_moments(layout: Layout, dynamics: Dynamics, initial: dict) -> Moments:
    layers, dtype = diffusions(dynamics.model).values(), next(iter(initial.values())).dtype
    known = jnp.concatenate([initial[name] for name in layout.structure.sizes])
    totals = jnp.zeros(layout.size - layout.own, dtype)
    centres, ends = ([x._start(jnp.full(x._size, z, dtype)) for x in layers] for z in (0, 1))
    mean = jnp.concatenate([known, *centres, totals]).astype(dtype)
    return Moments(
        mean, jnp.diag((jnp.concatenate([known, *ends, totals]).astype(dtype) - mean) ** 2)
    )


def _half_steps(dynamics: Dynamics, h: Scalar) -> tuple[Flat, Flat]:
    """For the processes: the share of a value that is left, and the standard deviation that is added."""
    layers, none = diffusions(dynamics.model).values(), jnp.zeros(0, h.dtype)
    left = [x._spread(jnp.exp(-x.reversion * h / 2)) for x in layers]
    added = [x._sd_after(h / 2) for x in layers]
    return jnp.concatenate([none, *left]).astype(h.dtype), jnp.concatenate([none, *added]).astype(
        h.dtype
    )


def _drift(layout: Layout, dynamics: Dynamics, t: Scalar, x: Flat) -> Flat:
    y = layout.with_zero_totals(layout.state(x))
    return layout.vector(dynamics.given(y).drift(t, y))


def _exponential(matrix: Square) -> Square:
    """The square of a cubic in its half: stable for a step of five times the fastest time scale."""
    half, eye = matrix / 2, jnp.eye(len(matrix), dtype=matrix.dtype)
    root = eye + times(half, eye + times(half / 2, eye + half / 3))
    return times(root, root)


def _curvature(layout: Layout, dynamics: Dynamics, t: Scalar, x: Flat, covariance: Square) -> Flat:
    """½ tr(f″ P), and what Stratonovich's reading adds to the drift."""
    drift = functools.partial(_drift, layout, dynamics, t)

    def along(axis: Flat, column: Flat) -> Flat:
        return jax.jvp(lambda x: jax.jvp(drift, (x,), (column,))[1], (x,), (axis,))[1]

    found = jax.vmap(along)(jnp.eye(len(x), dtype=x.dtype), covariance).sum(0) / 2
    if not dynamics.structure.stratonovich:
        return found
    y = layout.with_zero_totals(layout.state(x))
    return found + layout.vector(dynamics.given(y).ito_drift(t, y)) - drift(x)


def predict(
    layout: Layout, dynamics: Dynamics, solver: diffrax.AbstractSolver, plain: Mask,
    t: Scalar, h: Scalar, now: Moments,
) -> tuple[Moments, Linearisation]:  # fmt: skip
    structure, own, first = layout.structure, layout.own, layout.structure.entries
    left, added = _half_steps(dynamics, h)
    kept = jnp.concatenate([jnp.ones(first, h.dtype), left])
    start, during = now.mean[:own] * kept, dynamics.during(t, h)

    def advance(x: Flat) -> tuple[Flat, Flat]:
        """The compartments at the step's end, the processes at its middle, and the flows within it."""
        y = layout.with_zero_totals(layout.state(x))
        stepper = Stepper(Dynamics(dynamics.given(y).model, structure.deterministic()), solver)
        end = layout.vector(stepper(t, h, y, stepper.init(t, h, y), jnp.zeros(0, h.dtype))[0])
        return end, end

    def diffusion(x: Flat) -> Array:
        y = layout.with_zero_totals(layout.state(x))
        given = dynamics.given(y).during(t, h)
        return jax.jacfwd(lambda dw: layout.vector(given.diffusion_product(t + h / 2, y, dw)))(
            jnp.zeros(structure.width, h.dtype)
        )

    frozen = dynamics if structure.latents else during
    if isinstance(solver, Positive) and not structure.pulses:
        end = advance(start)[0]
        rates = jax.jacfwd(functools.partial(_drift, layout, frozen, t + h / 2))(
            (start + end[:own]) / 2
        )
        slopes = _exponential(jnp.pad(h * rates, ((0, 0), (0, layout.size - own))))[:, :own]
    else:
        slopes, end = jax.jacfwd(advance, has_aux=True)(start)
    middle = jnp.concatenate([slopes, np.eye(layout.size, dtype=h.dtype)[:, own:]], 1)
    if isinstance(solver, Positive):
        before, after = jax.vmap(diffusion)(jnp.stack([start, end[:own]]))
        brownian = (times(middle, before) + after) / 2
    else:
        brownian = diffusion(start)

    spread = now.covariance[:own, :own] * kept[:, None] * kept[None]
    change = h * _curvature(layout, frozen, t + h / 2, start, spread)
    relative = change / units(end, plain)
    # At most a factor of e in a step, where the approximation has failed anyway.
    factor = jnp.where(plain, 1, jnp.exp(relative / jnp.sqrt(1 + relative**2)))
    factor *= jnp.concatenate([kept, jnp.ones(layout.size - own, h.dtype)])
    mean = end * factor + jnp.where(plain, change, 0) + now.mean * (np.arange(layout.size) >= own)

    transition = jnp.concatenate([slopes * factor[:, None] * kept[None], middle[:, own:]], 1)
    early = slopes[:, first:] * added[None] * factor[:, None]
    late = np.eye(layout.size, dtype=h.dtype)[:, first:own] * added[None]
    brownian = brownian * jnp.sqrt(h) * factor[:, None]
    bridges = [jnp.zeros_like(brownian)] if structure.pulses else []
    loads = jnp.concatenate([brownian, *bridges, early, late], 1)
    covariance = times(times(transition, now.covariance), transition.T) + times(loads, loads.T)
    return Moments(mean, (covariance + covariance.T) / 2), Linearisation(transition, loads)
