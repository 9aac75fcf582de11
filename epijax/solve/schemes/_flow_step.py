"""The deterministic part of the positive step: one compartment after another, at frozen rates.

The method is our own, and is close to exponential Euler. With an inflow a and exits at the rates r_j
per head, x' = a − x Σ r_j. Over a time s, with z = s Σ r_j and φ = (1 − e^−z)/z, its solution is

    x ← x e^−z + a s φ,    and exit j delivers  r_j s (x φ + a s (1 − φ)/z).

The code takes e^z to be its series to z⁴, in e^−z and φ alike. Nothing is then negative,
however large z is, and what leaves is what arrives.

Between the groups of one compartment, x' = Q x. That is solved by uniformisation (Jensen 1953), with z
the largest exit rate times s, so that B = Q s + z is not negative:

    x ← (Σ Bᵏ/k!) x / Σ zᵏ/k!,    both to k = 4.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from epijax.core._tracing import safe_divide
from epijax.core._types import Vector
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow
from epijax.models._state import CHANGE, State, Time, add_to, mix, total

Substep = Callable[[State], None]

_MIXING_TERMS = 4
# Up to which maxima are chained, and matrices are multiplied out.
_FEW_GROUPS, _FEW_TO_MULTIPLY = 32, 4


class FlowSubsteps(NamedTuple):
    substeps: list[Substep]

    def forward(self, y: State) -> State:
        y = dict(y)
        for substep in self.substeps:
            substep(y)
        return y

    def backward(self, y: State) -> State:
        return FlowSubsteps(self.substeps[::-1]).forward(y)


class _Decay(NamedTuple):
    """Shares after an exposure z = rate × time, with e^z replaced by its series to z⁴.

    That polynomial is positive for every real z, and is cheaper than the exponential.
    """

    kept: Vector  # e^−z
    mean: Vector  # (1 − e^−z)/z, so that kept + z·mean is exactly 1
    mean_of_arrivals: Vector  # (1 − mean)/z

    @staticmethod
    def of(z: Vector) -> "_Decay":
        tail = 1 / 2 + z * (1 / 6 + z * (1 / 24))
        # Two divisions in place of one, so that a huge z overflows to the right limit.
        ratio = 1 / (1 + z * tail)
        mean = 1 / (ratio + z)
        return _Decay(ratio * mean, mean, mean * (1 - ratio * tail))


def _exposure(flow: Flow, span: Time, y: State) -> Vector:
    """The flow's rate per head of its source, times `span`."""
    if flow.rate is not None:
        return jnp.asarray(flow.rate) * span
    # An absolute flow slows down as its source runs dry.
    amount, source = jnp.asarray(flow.inflow) * span, y[flow.source or ""]
    return safe_divide(amount, source + jnp.finfo(source.dtype).eps * jnp.abs(amount))


def _substep(name: str, exits: list[Flow], entries: list[Flow], span: Time, at: State) -> Substep:
    """Solve x' = entries − x Σ exits for the compartment `name`, delivering what leaves."""
    exposures = [_exposure(flow, span, at) for flow in exits]
    arrivals = [jnp.asarray(flow.inflow) * span for flow in entries]
    z = sum(
        (total(e) if e.size > at[name].size else e for e in exposures), jnp.zeros_like(at[name])
    )
    decay, arriving = _Decay.of(z), sum(arrivals)

    # Constant rates make these the same for all paths, so they are multiplied out beforehand.
    shares = [exposure * decay.mean for exposure in exposures]
    staying = arriving * decay.mean

    def substep(y: State) -> None:
        present = y[name]
        y[name] = present * decay.kept + staying if entries else present * decay.kept
        for flow, amount in zip(entries, arrivals, strict=True):
            add_to(y, CHANGE + name, amount)
            add_to(y, flow.name, amount)
        for flow, exposure, share in zip(exits, exposures, shares, strict=True):
            amount = present * share
            if entries:
                amount = amount + exposure * arriving * decay.mean_of_arrivals
            add_to(y, CHANGE + name, -amount)
            if flow.between is not None:
                amount = mix(flow.between, present * (span * decay.mean))
            add_to(y, flow.target, amount)
            add_to(y, flow.name, amount)

    return substep


def _mixing(name: str, flows: list[Flow], span: Time) -> Substep:
    """Solve x' = Q x for `flows` from the groups of the compartment `name` to each other."""
    moves = jnp.asarray(sum(jnp.asarray(flow.between) for flow in flows) * span)
    exits = moves.sum(0)
    # The fused kernel can reverse a chain of maxima, but not a reduction.
    z = functools.reduce(jnp.maximum, exits) if len(exits) <= _FEW_GROUPS else exits.max()
    weights = [z**k / math.factorial(k) for k in range(_MIXING_TERMS + 1)]

    def times_b(x: Vector) -> Vector:
        return mix(moves, x) + (z - exits) * x

    def mixed(x: Vector) -> Vector:
        new = x
        for k in range(_MIXING_TERMS, 0, -1):
            new = x + times_b(new) / k
        return new / sum(weights)

    def change(x: Vector) -> Vector:
        """The same less x, term by term, so that a small change keeps its digits."""
        terms = [first := mix(moves, x) - exits * x]
        for k in range(1, _MIXING_TERMS):
            terms.append((times_b(terms[-1]) + weights[k] * first) / (k + 1))
        return sum(terms[1:], first) / sum(weights)

    @functools.cache
    def matrix(function: Callable[[Vector], Vector]) -> Array:
        return jax.vmap(function, 1, 1)(jnp.eye(len(exits), dtype=exits.dtype))

    def apply(function: Callable[[Vector], Vector], x: Vector) -> Vector:
        """With few groups its matrix is cheap, and is most often the same for all paths."""
        return function(x) if len(x) > _FEW_TO_MULTIPLY else mix(matrix(function), x)

    def substep(y: State) -> None:
        old, y[name] = y[name], apply(mixed, y[name])
        if CHANGE + name in y:
            add_to(y, CHANGE + name, apply(change, old))
        for flow in flows:
            add_to(y, flow.name, mix(jnp.asarray(flow.between), (old + y[name]) * (span / 2)))

    return substep


def flow_substeps(dynamics: Dynamics, t: Time, span: Time, at: State) -> FlowSubsteps:
    """The moves that advance the flows by `span`, with their rates taken at the state `at`.

    Births and deaths are solved together, apart from the transfers. So a population whose births
    balance its deaths stays exactly constant, and the disease-free state is a fixed point.
    """
    flows = dynamics.flows(t, at)
    exchanges, transfers = [], []
    for name in dynamics.structure.sizes:
        births = [f for f in flows if f.source is None and f.target == name]
        deaths = [f for f in flows if f.source == name and f.target is None]
        onward = [f for f in flows if f.source == name and f.target not in (None, name)]
        if births or deaths:
            exchanges.append(_substep(name, deaths, births, span, at))
        if onward:
            transfers.append(_substep(name, onward, [], span, at))
        if within := [f for f in flows if f.source == f.target == name]:
            transfers.append(_mixing(name, within, span))
    return FlowSubsteps(exchanges + transfers)
