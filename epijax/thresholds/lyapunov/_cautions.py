"""What users must be told of a growth rate, apart from whether its run has converged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from epijax.core._tracing import concrete_or_none, safe_divide
from epijax.core._types import Flag
from epijax.models._dynamics import Dynamics
from epijax.models._flows import flux
from epijax.models._model import AbstractModel
from epijax.models._shared_noise import shared_intensities
from epijax.models._state import State, Time, generic_state, outlasts
from epijax.thresholds.lyapunov._signed_step import moves_infected

_FAR_FROM_ZERO = 0.1  # a relative spread with which 0 is ten standard deviations away
_LEVEL = 1e-3  # of the rates per head, within which they count as unchanged
_SHARES = (1, 0.5, 0.1, 1e-2, 1e-3, 1e-4, 1e-6)  # of the equilibrium, itself first

INFINITE_VARIANCE = (
    "The uninfected are so noisy (σ² ≥ twice the rate at which they return to their equilibrium) that "
    "they may have no finite variance, or die out. The growth rate can then be too low, by more than its "
    "standard error: simulate with a little infection, and with none."
)
_ALLEE = (
    "A small population declines here even without infection, as with an Allee effect, and noise can "
    "carry it that low. The growth rate is that of a population that stays near its equilibrium. "
    "Simulate from the initial state to see how often it does."
)
HELD = (
    "A total of the population wanders or grows, and the rates of infection or their noise depend on it. "
    "The growth rate is taken with it held at its initial value, so it describes only the time before "
    "the total has wandered far. For the long run, give the model a constant recruitment."
)
IMPORTED = (
    "The growth rate has no meaning here: noise on a flow moves the infected even when there are "
    "none, so there is no disease-free process to grow from. Make that noise proportional to them."
)
_NEGATIVE = (
    "Noise on a flow does not vanish when {0} is empty, so the equation as stated can take {0} "
    "negative. The growth rate is that of the equation. The method `positive` weakens that noise near "
    "0, and so simulates another process, whose rate can differ. If {0} should stay positive, make "
    "the noise proportional to it."
)
_LIMITED = (
    "A flow out of {0} does not stop when {0} is empty. The growth rate is taken with it stopping "
    "there, where the equation as stated would go negative. Write it as a rate per head to be sure."
)


class Cautions(NamedTuple):
    flow_noise: bool
    positive: Flag  # whether the equation keeps the uninfected from going negative
    imported: Flag  # whether noise makes infected out of none
    cautions: dict[str, Flag]


def _declines_when_small(linear: Dynamics, y: State, t: Time) -> Flag:
    """Whether at some share of their equilibrium `y` the uninfected fall, and none of them rises."""
    names = [name for name in y if name not in linear.structure.infected]

    def slopes(share: Array) -> Array:
        """Per head. A population that keeps to its fractions has the same at every size."""
        drift = linear.drift(t, y | {name: share * y[name] for name in names})
        return jnp.concatenate([safe_divide(drift[name], share * y[name]) for name in names])

    if not names:
        return jnp.array(False)
    found = jax.vmap(slopes)(jnp.asarray(_SHARES, y[names[0]].dtype))
    change, slack = found[1:] - found[:1], _LEVEL * jnp.abs(found).max(1, keepdims=True)[1:]
    slack = slack + jnp.finfo(found.dtype).eps ** 0.75
    return jnp.any(jnp.all(change <= slack, 1) & jnp.any(change < -slack, 1))


def find_cautions(linear: Dynamics, y: State, t: Time, spread: Array) -> Cautions:
    """Of a linearised model. `spread` is the relative one of the uninfected that matter."""
    declines = _declines_when_small(linear, y, t) & (spread > 0)
    structure, y, no = linear.structure, generic_state(y), jnp.array(False)
    found, positive, near = {_ALLEE: declines}, ~no, spread > _FAR_FROM_ZERO
    effects = [effect for effect in structure.effects if effect.weak_order < 2]
    for effect in effects:
        for end in effect.edge.ends:
            lasts = outlasts(lambda y, e=effect: e.amplitude(linear.at(t, y)), y, end)
            text = _NEGATIVE.format(end)
            found[text] = found.get(text, no) | (lasts & (near | (end in structure.infected)))
            positive = positive if moves_infected(structure, effect) else positive & ~lasts
    for index, flow in enumerate(linear.flows(t, y)):
        if flow.source is not None and flow.rate is None and flow.source not in structure.infected:
            lasts = outlasts(lambda y, k=index: flux(linear.flows(t, y)[k], y), y, flow.source)
            text = _LIMITED.format(flow.source)
            found[text] = found.get(text, no) | (lasts & near)
    return Cautions(bool(effects), positive, _imported(linear, y, t), found)


def _imported(linear: Dynamics, y: State, t: Time) -> Flag:
    full, infected = linear.model.full, linear.structure.infected
    none = full.at(t, y | {name: jnp.zeros_like(y[name]) for name in infected})
    moving = [e for e in full.structure.effects if e.smooth and moves_infected(full.structure, e)]
    left = [
        effect.amplitude(none) for effect in moving if effect.weak_order < 2 or effect.linearised
    ]
    return jnp.concatenate(left).any() if left else jnp.array(False)


def cautions(model: AbstractModel, flags: dict[str, Flag]) -> list[str]:
    """Those that are known to apply."""
    return [text for text, flag in flags.items() if concrete_or_none(flag)] + shared_intensities(
        model
    )
