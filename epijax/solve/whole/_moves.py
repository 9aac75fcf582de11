"""Moving whole individuals along flows and pulses.

A flow is laid out as a matrix of *exits*, with a column for each group of its source and a row for each
place that one of those can go to. A multinomial draw is a chain of binomial ones:

    leaving ~ Binomial(n, p),    x_j ~ Binomial(leaving − x_1 − … − x_(j−1),  w_j / (w_j + w_(j+1) + …)).
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from epijax.core._tracing import safe_divide
from epijax.core._types import Scalar, Vector
from epijax.models._flows import Flow, move_along, move_between
from epijax.models._state import State
from epijax.solve.random._samplers import binomial, if_any
from epijax.solve.random._stream import Source, Sources

Exits = Float[Array, "exits groups"]

_WRITTEN_OUT = 6  # exits, past which a loop saves more in compiling than it costs


def as_exits(flow: Flow, value: Vector, y: State) -> Exits:
    """`value` is the flow's rate or inflow, or stands in for that. With a source it becomes one per head."""
    if flow.between is not None:
        return jnp.asarray(flow.between) * safe_divide(value, stated(flow))[None]
    if flow.source is None:
        return value[None]
    held = y[flow.source]
    return (safe_divide(value, held) if flow.rate is None else value).reshape(-1, len(held))


def stated(flow: Flow) -> Vector:
    return jnp.asarray(flow.inflow if flow.rate is None else flow.rate)


def deliver(flow: Flow, moved: Exits, y: State) -> None:
    if flow.between is None:
        move_along(flow, moved.ravel(), y)
    else:
        move_between(flow, moved.sum(0), moved.sum(1), y)


def multinomial(sources: Sources, n: Vector, chance: Vector, weights: Exits) -> Exits:
    """Each of `n` leaves with that `chance`, by an exit that is chosen in proportion to `weights`."""
    left = binomial(sources(len(n)), n, jnp.where((weights >= 0).all(0), chance, jnp.nan))
    shares = safe_divide(weights, lax.cumsum(weights, reverse=True))[:-1]
    seed, numbers = sources(*shares.shape)

    def split(left: Vector, own: tuple[Array, Vector]) -> tuple[Vector, Vector]:
        taken = binomial(Source(seed, own[0]), left, jnp.minimum(own[1], 1))
        return left - taken, taken

    if len(weights) > _WRITTEN_OUT:
        left, taken = lax.scan(split, left, (numbers, shares))
        return jnp.concatenate([taken, left[None]])
    rows = []
    for k in range(len(shares)):
        left, taken = split(left, (numbers[k], shares[k]))
        rows.append(taken)
    return jnp.stack([*rows, left])


def rounded(x: Vector, u: Array) -> Vector:
    """Up or down, so that with a uniform `u` its mean is `x`."""
    return jnp.floor(x) + (u < x - jnp.floor(x))


def pulsed(sources: Sources, flow: Flow, count: Scalar, y: State) -> State:
    """After `count` pulses. A share is each individual's chance, and an amount is `rounded`."""
    y = dict(y)
    if flow.rate is not None:
        shares = as_exits(flow, stated(flow), y)
        chance = -jnp.expm1(count * jnp.log1p(-jnp.minimum(shares.sum(0), 1)))
        moved = multinomial(sources, y[flow.source or ""], jnp.where(count > 0, chance, 0), shares)
    else:
        amount = jnp.where(count > 0, count * stated(flow), 0)
        amount, source = jnp.where(amount >= 0, amount, jnp.nan), sources(len(amount))
        moved = if_any(amount != 0, lambda: rounded(amount, source.uniform(0)))[None]
        if flow.source is not None:
            moved = moved.reshape(-1, len(y[flow.source]))
            moved = jnp.clip(y[flow.source][None] - (lax.cumsum(moved) - moved), 0, moved)
    deliver(flow, moved, y)
    return y
