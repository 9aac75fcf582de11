"""The random processes of a whole model: finding them, setting them, and drawing them.

Each has a name, such as "beta.log_ou" or "regime", and its value in a state under LATENT and that.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from epijax.core._errors import InputError
from epijax.core._tracing import float_type
from epijax.core._types import Vector
from epijax.models._schedules import AbstractSchedule, is_schedule, layers, map_layers
from epijax.models._state import LATENT, State, Time
from epijax.models.latent._ornstein_uhlenbeck import AbstractOrnsteinUhlenbeck
from epijax.models.latent._regimes import ByRegime, Regimes, switch

T = TypeVar("T")
Normals = Float[Array, " draws"]

REGIME = "regime"
_WIDEST_LOG = 2.0  # of a log-OU process, for choosing a step: a walk would ask for an endless run


def _named_leaves(tree: PyTree) -> Iterator[tuple[str | None, Any]]:
    """Each leaf, with the name of its field or entry if it is a random parameter."""
    taken = set()
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_schedule):
        name = None
        if is_schedule(leaf) and any(layer._random for layer in layers(leaf)):
            words = [getattr(key, "name", getattr(key, "key", None)) for key in path]
            stem = next(word for word in reversed(words) if isinstance(word, str))
            numbered = (f"{stem}_{k}" for k in itertools.count(2))
            name = next(x for x in itertools.chain([stem], numbered) if x not in taken)
            taken.add(name)
        yield name, leaf


def random_parameters(model: PyTree) -> dict[str, AbstractSchedule]:
    return {name: leaf for name, leaf in _named_leaves(model) if name}


def diffusions(model: PyTree) -> dict[str, AbstractOrnsteinUhlenbeck]:
    return {
        f"{name}.{layer.kind}": layer
        for name, parameter in random_parameters(model).items()
        for layer in layers(parameter)
        if isinstance(layer, AbstractOrnsteinUhlenbeck)
    }


def is_regimes(leaf: Any) -> bool:
    return isinstance(leaf, Regimes)


def chain(model: PyTree) -> Regimes | None:
    """The model's regimes, if any parameter follows them."""
    lengths = {
        name: len(layer.values)
        for name, parameter in random_parameters(model).items()
        for layer in layers(parameter)
        if isinstance(layer, ByRegime)
    }
    if not lengths:
        return None
    found = list(filter(is_regimes, jax.tree.leaves(model, is_leaf=is_regimes)))
    if len(found) != 1:
        raise InputError(
            f"{next(iter(lengths))} changes by regime, so the model needs one Markov chain, but has "
            f"{len(found)}. Give [regimes] with its `rates`; in Python, one field of epijax.Regimes."
        )
    for name, length in lengths.items():
        if length != len(found[0].rates):
            raise InputError(
                f"{name}.by_regime has {length} value(s) for {len(found[0].rates)} regimes. Give one "
                "for each."
            )
    return found[0]


def latent_sizes(model: PyTree) -> dict[str, int]:
    """A process takes that many normals to start, and as many for each move."""
    sizes = {name: layer._size for name, layer in diffusions(model).items()}
    return sizes if chain(model) is None else sizes | {REGIME: 1}


def given(model: T, y: State) -> T:
    """`model` with its random processes at their values in `y`."""

    def fixed(name: str, layer: AbstractSchedule) -> AbstractSchedule:
        value = y.get(LATENT + (REGIME if isinstance(layer, ByRegime) else f"{name}.{layer.kind}"))
        if value is None or not layer._random:
            return layer
        return eqx.tree_at(lambda x: x._state, layer, value, is_leaf=lambda x: x is None)

    leaves = [
        map_layers(lambda layer, name=name: fixed(name, layer), leaf) if name else leaf
        for name, leaf in _named_leaves(model)
    ]
    return jax.tree.structure(model, is_leaf=is_schedule).unflatten(leaves)


def _by_process(model: PyTree, z: Normals) -> dict[str, Vector]:
    sizes = latent_sizes(model)
    ends = itertools.accumulate(sizes.values())
    return {
        name: z[end - size : end] for (name, size), end in zip(sizes.items(), ends, strict=True)
    }


def start_processes(model: PyTree, z: Normals) -> tuple[State, Vector | float]:
    """Their first values, and the score of those."""
    own, score = _by_process(model, z), 0.0
    y = {LATENT + name: layer._start(own[name]) for name, layer in diffusions(model).items()}
    if (regimes := chain(model)) is not None:
        y[LATENT + REGIME], score = regimes._start(own[REGIME])
    return y, score


def advance_processes(
    model: PyTree, s: Time
) -> Callable[[State, Normals], tuple[State, Vector | float]]:
    """A function that gives their values a time `s` after those in a state, and the score."""
    regimes = chain(model)
    transition = None if regimes is None else regimes._transition(s)

    def advance(y: State, z: Normals) -> tuple[State, Vector | float]:
        own, score = _by_process(model, z), 0.0
        new = {
            LATENT + name: layer._advance(y[LATENT + name], s, own[name])
            for name, layer in diffusions(model).items()
        }
        if transition is not None:
            new[LATENT + REGIME], score = switch(transition, y[LATENT + REGIME], own[REGIME])
        return new, score

    return advance


def extremes(model: PyTree, deviations: float, span: Time) -> tuple[State, list[tuple]]:
    """Values of the processes, with an axis in front, and for each (its regime, what is displaced).

    In every regime they are at rest, then each alone and all together are `deviations` standard
    deviations to either side. A random walk's are those after a time `span`.
    """
    found, regimes, dtype = diffusions(model), chain(model), float_type(model)
    displaced = [(), *((name,) for name in found), *[tuple(found)] * (len(found) > 1)]
    cases = [
        (regime, names, side)
        for regime in ([None] if regimes is None else range(len(regimes.rates)))
        for names in displaced
        for side in ((0, 1) if names else (0,))
    ]
    y = {}
    for name, layer in found.items():
        ends, rest = layer._range(deviations, span), layer._without_noise()
        if layer.kind == "log_ou":
            ends = [jnp.clip(x, rest - _WIDEST_LOG, rest + _WIDEST_LOG) for x in ends]
        y[LATENT + name] = jnp.stack(
            [ends[side] if name in names else rest for _, names, side in cases]
        )
    if regimes is not None:
        y[LATENT + REGIME] = jnp.array([[case[0]] for case in cases], dtype)
    return y, [case[:2] for case in cases]


def paces(model: PyTree) -> dict[str, Array]:
    """For each process, one over the time in which it changes much."""
    found = {name: layer._pace().max() for name, layer in diffusions(model).items()}
    regimes = chain(model)
    return found if regimes is None else found | {"regimes.rates": regimes._pace()}
