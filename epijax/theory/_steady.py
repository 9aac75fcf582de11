"""Finding where a model's flows balance.

Each iteration is a very long implicit Euler step. That is Newton's method, except that it keeps
whatever the flows conserve, so a closed population needs no special case. Where Newton would go
negative or against the flow, a step with frozen rates, which can do neither, takes its place.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from epijax._tracing import safe_divide
from epijax.models._dynamics import balance, flux
from epijax.models._flows import Flow, State

Flows = Callable[[State], list[Flow]]
Flat = Float[Array, " entries"]

_MOST_ITERATIONS = 300
_NEGLIGIBLE = 1e-6  # of the largest compartment, below which changes are judged absolutely


class Steady(NamedTuple):
    state: State
    found: Bool[Array, ""]
    # Which entries depend on the start, because the flows conserve something.
    held: dict[str, Bool[Array, " groups"]]
    # Sizes below this cannot be told from 0.
    resolution: Float[Array, ""]


def _long_step(jacobian: Float[Array, "entries entries"], pace: Array) -> tuple:
    damping = pace * jnp.finfo(jacobian.dtype).eps ** 0.5
    return lu_factor(damping * jnp.eye(len(jacobian), dtype=jacobian.dtype) - jacobian)


def frozen_step(flows: Flows, y: State, at: State) -> tuple[State, Float[Array, ""]]:
    """The long step from `y` with the rates per head that hold at `at`, and the fastest of them."""
    frozen = [
        Flow(f.source, f.target, safe_divide(flux(f, at), at[f.source]))
        if f.source is not None and f.rate is None
        else f
        for f in flows(at)
    ]
    x, unravel = ravel_pytree(y)

    def drift(x: Flat) -> Flat:
        return ravel_pytree(balance(frozen, unravel(x)))[0]

    matrix = jax.jacfwd(drift)(x)
    pace = lax.stop_gradient(jnp.abs(matrix).max())
    pace = jnp.where(pace > 0, pace, 1)
    return unravel(jnp.abs(x + lu_solve(_long_step(matrix, pace), drift(x)))), pace


def settle(flows: Flows, start: State) -> Steady:
    """The equilibrium that `flows` lead to from `start`, differentiable in both."""
    x0, unravel = ravel_pytree(start)
    tolerance = 3 * jnp.finfo(x0.dtype).eps ** 0.5

    def drift(x: Flat) -> Flat:
        return ravel_pytree(balance(flows(unravel(x)), unravel(x)))[0]

    def floor(x: Flat) -> Array:
        return _NEGLIGIBLE * lax.stop_gradient(jnp.maximum(x, x0).max()) + jnp.finfo(x.dtype).tiny

    def iterate(carry: tuple) -> tuple:
        x, count, _, _ = carry
        safe, pace = frozen_step(flows, unravel(x), unravel(x))
        safe, scale = ravel_pytree(safe)[0], x + floor(x)
        newton = x + lu_solve(_long_step(jax.jacfwd(drift)(x), pace), drift(x))
        agrees = jnp.sum((newton - x) / scale * ((safe - x) / scale)) >= 0
        new = jnp.where(agrees & jnp.all(newton >= -tolerance * scale), jnp.abs(newton), safe)
        return lax.stop_gradient((new, count + 1, jnp.max(jnp.abs(new - x) / scale), pace))

    x, _, change, pace = lax.while_loop(
        lambda carry: (carry[1] < _MOST_ITERATIONS) & (carry[2] > tolerance),
        iterate,
        (lax.stop_gradient(x0), 0, jnp.array(jnp.inf, x0.dtype), jnp.ones((), x0.dtype)),
    )
    # Implicit differentiation: more steps with the Jacobian fixed leave the root where it is,
    # while their derivative converges to the root's own.
    factors = _long_step(lax.stop_gradient(jax.jacfwd(drift)(x)), pace)
    damping = pace * jnp.finfo(x.dtype).eps ** 0.5

    def polish(carry: tuple[Flat, Flat], _: None) -> tuple[tuple[Flat, Flat], None]:
        x, memory = carry
        return (x + lu_solve(factors, drift(x)), damping * lu_solve(factors, memory)), None

    tied = x + (x0 - lax.stop_gradient(x0))
    rounds = 8 if x.dtype == jnp.float64 else 64
    x, memory = lax.scan(polish, (tied, jnp.ones_like(x)), length=rounds)[0]
    held = jax.tree.map(lambda memory: jnp.abs(memory) > 0.01, unravel(memory))
    # What the iteration leaves of an empty compartment is not a result.
    x = x - lax.stop_gradient(jnp.where(jnp.abs(x) < tolerance**2 * floor(x), x, 0))
    return Steady(unravel(x), change <= tolerance, held, 200 * tolerance * floor(x))
