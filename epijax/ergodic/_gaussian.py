"""The Gaussian approximation about an equilibrium x* (van Kampen 2007, chapter X).

With A the Jacobian of the drift at x* and B the diffusion matrix there, small deviations are an
Ornstein–Uhlenbeck process, whose covariance solves Lyapunov's equation

    A Σ + Σ Aᵀ + B Bᵀ = 0.

It is solved among the deviations that keep the conserved totals. The processes behind random parameters
are further entries of x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from epijax.models._dynamics import Dynamics
from epijax.models._state import LATENT, State
from epijax.models.latent._processes import REGIME, diffusions
from epijax.runtime._xla import jit_unoptimised
from epijax.theory._balance import Balance, Point, by_compartment

MOST_ENTRIES = 1000


class Gaussian(NamedTuple):
    """Over the flattened entries."""

    equilibrium: Point
    covariance: np.ndarray


@jit_unoptimised
def _coefficients(dynamics: Dynamics, y: State) -> tuple[Array, Array, Array, Array]:
    """B; the slopes of the drift in the processes; and their reversions and volatilities."""
    layers, dtype = diffusions(dynamics.model), ravel_pytree(y)[0].dtype
    t, sizes = jnp.zeros((), dtype), dict(dynamics.structure.latents)

    def by_entry(part: str) -> Array:
        spread = [jnp.broadcast_to(getattr(layers[n], part), sizes[n]) for n in sorted(layers)]
        return jnp.concatenate([jnp.zeros(0, dtype), *spread])

    def drift(latents: State) -> Array:
        return ravel_pytree(dynamics.given(latents).drift(t, y))[0]

    rest, unravel = ravel_pytree({LATENT + name: jnp.zeros(sizes[name], dtype) for name in layers})
    dw = jnp.zeros(dynamics.structure.width, dtype)
    loads = jax.jacfwd(lambda dw: ravel_pytree(dynamics.diffusion_product(t, y, dw))[0])(dw)
    slopes = jax.jacfwd(lambda x: drift(unravel(x)))(rest.astype(dtype))
    return loads, slopes, by_entry("reversion"), by_entry("volatility")


def gaussian(dynamics: Dynamics, balance: Balance, mean: Point) -> Gaussian | str:
    """About the equilibrium beside `mean`, whose entries of 0 stay so; or why there is none."""
    structure = dynamics.structure
    if structure.jumps or REGIME in dict(structure.latents):
        return "switches and jumps are not small noise"
    if structure.entries > MOST_ENTRIES:
        return f"it takes at most {MOST_ENTRIES:,} compartments over all groups"
    (x,), (found,) = balance.roots(np.where(balance.counters, 0, np.abs(mean))[None])
    if not found:
        return "the model without noise has no equilibrium beside the stationary mean"
    y = by_compartment(x.astype(balance.dtype), structure.sizes)
    loads, slopes, reversion, volatility = (
        np.asarray(a, float) for a in _coefficients(dynamics, y)
    )
    own = balance.directions(x > 0)
    if np.abs(balance.totals @ loads).max(initial=0) > balance.tolerance * np.abs(loads).max(
        initial=0
    ):
        return "noise moves a total that the drift conserves"
    moving = volatility > 0
    drift = scipy.linalg.block_diag(own.T @ balance.jacobian(x) @ own, -np.diag(reversion[moving]))
    drift[: own.shape[1], own.shape[1] :] = own.T @ slopes[:, moving]
    noise = scipy.linalg.block_diag(own.T @ loads @ loads.T @ own, np.diag(volatility[moving] ** 2))
    if not (np.isfinite(drift).all() and np.all(np.linalg.eigvals(drift).real < 0)):
        return "the equilibrium of the model without noise is not stable"
    covariance = scipy.linalg.solve_continuous_lyapunov(drift, -noise) if drift.size else drift
    covariance = own @ covariance[: own.shape[1], : own.shape[1]] @ own.T
    return Gaussian(x, (covariance + covariance.T) / 2)
