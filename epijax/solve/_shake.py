"""The random part of the positive step."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax._tracing import safe_divide
from epijax.models._dynamics import CHANGE, Dynamics, Vector, add_to
from epijax.models._flows import State, Time, total
from epijax.models._structure import Channel, Edge


def shake(dynamics: Dynamics, t: Time, h: Time, y: State, dw: Float[Array, " width"]) -> State:
    """Apply each channel's noise over a step of length `h`, one channel after another."""
    y = dict(y)
    for channel in dynamics.structure.channels:
        if channel.kind in _BY_KIND:
            _BY_KIND[channel.kind](dynamics, t, h, y, channel, dw[channel.rows])
    if dynamics.structure.demographic:
        for channel, amplitude in zip(
            dynamics.structure.channels, dynamics.amplitudes(t, y), strict=True
        ):
            if channel.kind == "demographic":
                _demographic(
                    dynamics.structure.edges[channel.flow], y, amplitude * dw[channel.rows]
                )
    return y


def _share(x: Vector, size: int) -> Vector:
    """A compartment without groups lends each group of a flow an equal part."""
    return x * (x.shape[0] / size)


def _gather(y: State, name: str, value: Vector) -> None:
    y[name] = total(value) if y[name].size < value.size else value


def _demographic(edge: Edge, y: State, amount: Vector) -> None:
    """Move `amount` along the edge, but no more than its emptier end holds.

    The limit is the same in both directions, so the mean stays 0, and a compartment can reach
    exactly 0. It binds only on a compartment within one step's noise of that.
    """
    ends = ends_of(edge)
    held = {name: _share(y[name], edge.size) for name in ends}
    limit = smallest_end(edge, y)
    amount = jnp.clip(amount, -limit, limit)
    for name, sign in ends.items():
        # A fused multiply-add could leave a rounding error, of either sign, in place of the 0.
        left = held[name] + sign * amount
        emptied = (left < 16 * jnp.finfo(left.dtype).eps * held[name]) & (sign * amount < 0)
        _gather(y, name, jnp.where(emptied, 0, left))
        add_to(y, CHANGE + name, sign * amount)
    add_to(y, edge.name, amount)


def ends_of(edge: Edge) -> dict[str, int]:
    return {name: sign for name, sign in [(edge.source, -1), (edge.target, 1)] if name is not None}


def smallest_end(edge: Edge, y: State) -> Vector:
    return functools.reduce(jnp.minimum, (_share(y[name], edge.size) for name in ends_of(edge)))


def _floor(y: State) -> float:
    return float(jnp.finfo(next(iter(y.values())).dtype).tiny) ** 0.3


def _off_zero(y: State) -> State:
    """Just off zero, a noise that vanishes with a compartment has its proper ratio to it."""
    return jax.tree.map(lambda x: x + _floor(y), y)


def relative_noise(dynamics: Dynamics, t: Time, y: State, channel: Channel) -> State:
    """A flow's noise as a share of each of its ends, signed as it changes them."""
    edge, near = dynamics.structure.edges[channel.flow], _off_zero(y)
    amplitude = dynamics.amplitudes(t, near)[dynamics.structure.channels.index(channel)]
    return {n: sign * amplitude / _share(near[n], edge.size) for n, sign in ends_of(edge).items()}


def _compartment(
    dynamics: Dynamics, t: Time, h: Time, y: State, channel: Channel, dw: Vector
) -> None:
    """The exact solution of dX = σ(X − X*) dW."""
    name = channel.compartment
    noise = dynamics.noise(t, y)[name]
    factor = jnp.exp(noise.intensity * (dw - noise.intensity * (h / 2)))
    old = y[name]
    if noise.around is None:
        y[name] = y[name] * factor
    else:
        y[name] = noise.around + (y[name] - noise.around) * factor
    add_to(y, CHANGE + name, y[name] - old)


def _flow(dynamics: Dynamics, t: Time, h: Time, y: State, channel: Channel, dw: Vector) -> None:
    """Milstein's step in log(target/source), with their sum held fixed.

    For noise σSI that variable has additive noise. A flow with one end steps in its logarithm.
    """
    edge = dynamics.structure.edges[channel.flow]
    floor, near, ratios = _floor(y), _off_zero(y), relative_noise(dynamics, t, y, channel)
    slope = dynamics.self_slope(t, near, channel)

    def log_factor(name: str, sign: int) -> tuple[Vector, Vector, Vector]:
        # Where the noise outweighs the compartment, the equation itself would cross zero.
        # Limiting the relative noise to 1 per step keeps the factor's mean at 1.
        limit = jax.lax.rsqrt(jnp.abs(jnp.asarray(h, dw.dtype)))
        ratio = jnp.clip(ratios[name], -limit, limit)
        curve = sign * slope / _share(near[name], edge.size) - ratio**2
        return ratio * (dw - ratio * (h / 2)), jnp.clip(curve * h, -1, 1), ratio**2 * h

    ends = ends_of(edge)
    parts = {name: log_factor(name, sign) for name, sign in ends.items()}
    # Milstein's term is an expansion in the relative noise, and fades where that is not small.
    fade = 1 / (1 + (4 * sum(size for _, _, size in parts.values())) ** 4)
    old = {name: _share(y[name], edge.size) for name in ends}
    new = {
        name: old[name] * jnp.exp(main + fade * curve * (dw**2 / h - 1) / 2)
        for name, (main, curve, _) in parts.items()
    }
    if len(ends) == 2:
        # The floor keeps the quotient's derivative finite when both ends have all but vanished.
        before, after = sum(old.values()), sum(new.values())
        scale = safe_divide(before, jnp.where(after > floor, after, 0), otherwise=1)
        new = {name: value * scale for name, value in new.items()}
    name, sign = next(iter(ends.items()))
    moved = sign * (new[name] - old[name])
    if CHANGE + name in y:
        # The emptier end shows what has moved to more digits.
        other = list(ends)[-1]
        moved = jnp.where(old[other] < old[name], ends[other] * (new[other] - old[other]), moved)
        for name, sign in ends.items():
            add_to(y, CHANGE + name, sign * moved)
    add_to(y, edge.name, moved)
    for name, value in new.items():
        _gather(y, name, value)


_BY_KIND = {"compartment": _compartment, "flow": _flow}
