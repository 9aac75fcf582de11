"""Which entries of a model's state an observation reads."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, unknown
from epijax.models._knobs import Entry, Knob
from epijax.models._state import State, Time, total
from epijax.models._structure import Structure
from epijax.models.observations._observe import Observe, own_parameters


class ObservationMap(NamedTuple):
    """Which entries of the state an observation reads, and how many groups its data have."""

    entries: tuple[Entry, ...]
    flows: tuple[str, ...]
    width: int

    def mean(self, observe: Observe, t: Time, x: State) -> Float[Array, " width"]:
        if callable(observe.of):
            parts = [jnp.atleast_1d(observe.of(t, x))]
        else:
            parts = [jnp.atleast_1d(x[name][place]) for name, place in self.entries]
        reporting = observe.parameters.get("reporting", 1)
        parts = [reporting * part for part in parts]
        parts = [total(part) if self.width == 1 else part for part in parts]
        return sum(parts[1:], parts[0])


class _AccessRecorder(Mapping[str, Array]):
    """A state that notes which of its entries are read."""

    def __init__(self, x: State) -> None:
        self.x = x
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self.x:
            raise unknown("compartment or named flow", name, self.x)
        self.read[name] = None
        return self.x[name]

    def __contains__(self, name: object) -> bool:
        return name in self.x

    def __iter__(self) -> Iterator[str]:
        return iter(self.x)

    def __len__(self) -> int:
        return len(self.x)


def _check_own_density(observe: Observe, width: int) -> None:
    """A sum over groups in place of each one's density would be counted once for each."""
    density, cells, p = observe.distribution, np.ones(width), own_parameters(observe)
    assert callable(density)
    try:
        inspect.signature(density).bind(cells, cells, **p)
    except TypeError as error:
        arguments = ", ".join(["value", "mean", *p])
        raise InputError(
            f"The distribution is called as log_density({arguments}), but: {error}. Give Observe "
            "each parameter that the function takes, and no other."
        ) from None
    shape = jax.eval_shape(lambda x: jnp.atleast_1d(density(x, x, **p)), cells).shape
    if shape != (width,):
        raise InputError(
            f"The distribution gives the shape {shape} for {width} group(s). Return each group's "
            "log-density, without summing."
        )


def make_observation_map(observe: Observe, structure: Structure, width: int) -> ObservationMap:
    sizes = structure.sizes | structure.flow_sizes
    shapes: Any = {name: np.zeros(size) for name, size in sizes.items()}
    if callable(observe.of):
        noted, of = [], observe.of

        def call(t: Time, x: State) -> Array:
            noted.append(_AccessRecorder(x))
            return jnp.atleast_1d(of(t, noted[0]))

        lengths = [jax.eval_shape(call, 0.0, shapes).shape]
        entries = tuple(Entry(name, ()) for name in noted[0].read)
    else:
        if observe.of in sizes:
            entries = (Entry(observe.of, ()),)
        else:
            entries = Knob.parse(f"scale:{observe.of}", shapes, "compartment or named flow").entries
        lengths = [shapes[name][place].shape or (1,) for name, place in entries]
    for length in lengths:
        if len(length) > 1 or width not in (1, length[0]):
            raise InputError(
                f"The data have {width} group(s), but what is observed has the shape {length}. Give "
                "data for each group, or for their sum."
            )
    for name, value in observe.parameters.items():
        if name != "reporting" and callable(observe.distribution):
            continue
        for wanted in lengths if name == "reporting" and not observe._thins else [(width,)]:
            if value.shape not in ((), wanted):
                raise InputError(
                    f"{name} has {value.size} entries for {wanted[0]} group(s). Give one number, "
                    "or one per group."
                )
    if callable(observe.distribution):
        _check_own_density(observe, width)
    flows = tuple(dict.fromkeys(name for name, _ in entries if name in structure.flow_sizes))
    return ObservationMap(entries, flows, width)
