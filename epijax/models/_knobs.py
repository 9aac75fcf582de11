"""Knobs: the one way of naming what to vary, in sweeps, searches, controls and fits."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from epijax.core._checks import as_array
from epijax.core._errors import InputError, unknown
from epijax.models._model import AbstractModel
from epijax.models._schedules import AbstractSchedule, Clock
from epijax.models._state import State
from epijax.models._support import POSITIVE, Support
from epijax.models.latent._regimes import Regimes
from epijax.models.observations._observe import Observe
from epijax.runtime.checkpoint._schema import stored_as

_ENTRY = re.compile(
    r"\s*([^\W\d](?:[\w.]|\[\d{1,9}\](?=\.))*)\s*(?:\[\s*(\d{1,9}(?:\s*,\s*\d{1,9})*)\s*\])?\s*"
)
_OUTER_COMMA = re.compile(r",(?![^\[]*\])")
_SCALE = "scale:"
INITIAL = "initial."
_LONGEST = 10_000

Parameters = dict[str, Float[Array, "..."]]


def _stated(model: AbstractModel) -> dict[str, Any]:
    """The model's fields, and the entries of any dict among them, by name."""
    found = {}
    for field in dataclasses.fields(model):
        if not field.metadata.get("static"):
            value = getattr(model, field.name)
            found |= (
                value if isinstance(value, dict) else {} if value is None else {field.name: value}
            )
    return found


def stated_parameter(model: AbstractModel, name: str) -> Any:
    return _stated(model)[name]


def owner(model: AbstractModel, knob_name: str) -> str:
    """The parameter that holds what a knob names."""
    return knob_name if knob_name in _stated(model) else knob_name.partition(".")[0]


def _named(model: AbstractModel) -> Iterator[tuple[str, Any, Support]]:
    """A scheduled parameter's own name means its base value."""
    declared = {field.name: field.metadata.get("support") for field in dataclasses.fields(model)}
    for name, value in _stated(model).items():
        support = declared.get(name) or Support()
        if isinstance(value, Regimes):
            yield f"{name}.rates", value.rates, POSITIVE
        while isinstance(value, AbstractSchedule) and not isinstance(value, Clock):
            for part in value.knobs:
                own = value._supports().get(part, support)
                yield f"{name}.{value._knob_name(part)}", getattr(value, part), own
            value = value.base
        yield name, value, support


def _leaves(model: AbstractModel) -> dict[str, Any]:
    return {name: value for name, value, _ in _named(model)}


def supports(model: AbstractModel) -> dict[str, Support]:
    return {name: support for name, _, support in _named(model)}


def parameters(model: AbstractModel) -> Parameters:
    """The arrays that knobs can name. One that a user's model holds as integers counts too."""
    numbers = {n: x for n, x in _leaves(model).items() if eqx.is_array(x) or isinstance(x, float)}
    return {
        name: jnp.asarray(x, None if eqx.is_inexact_array(x) else float)
        for name, x in numbers.items()
        if jnp.issubdtype(jnp.result_type(x), jnp.number)
    }


def with_parameters(model: AbstractModel, values: Parameters) -> AbstractModel:
    if not values:
        return model
    return eqx.tree_at(
        lambda m: [_leaves(m)[name] for name in values], model, list(values.values())
    )


class Entry(NamedTuple):
    name: str
    place: tuple[int, ...]


@stored_as("knob", "entries scales")
@dataclasses.dataclass(frozen=True)
class Knob:
    """`noise_i`, `noise_i[0]`, `transmission[0,1]` or `scale:noise_e,noise_i`."""

    text: str
    entries: tuple[Entry, ...]
    scales: bool

    @staticmethod
    def parse(text: str, known: Parameters, kind: str = "parameter") -> "Knob":
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise InputError(f"A knob is a short text such as 'noise_i[0]', not {text!r:.60}.")
        body = text.strip().removeprefix(_SCALE)
        scales = body != text.strip()
        entries = []
        for part in _OUTER_COMMA.split(body) if scales else [body]:
            match = _ENTRY.fullmatch(part)
            if match is None:
                raise InputError(
                    f"Cannot read the knob {text!r:.200}. Write a parameter (noise_i), an entry "
                    "(noise_i[0], transmission[0,1]) or a common factor (scale:noise_e,noise_i)."
                )
            name, index = match[1], tuple(int(i) for i in match[2].split(",")) if match[2] else ()
            if name not in known:
                raise unknown(kind, name, known)
            shape = known[name].shape
            if len(index) > len(shape) or any(i >= n for i, n in zip(index, shape, strict=False)):
                raise InputError(
                    f"The knob {part.strip()!r} is out of range: {name} has shape {shape}, "
                    "and entries count from 0."
                )
            entries.append(Entry(name, index))
        return Knob(text, tuple(entries), scales)

    def masks(self, values: Parameters) -> dict[str, np.ndarray]:
        """For each parameter named, which of its entries the knob moves."""
        masks = {entry.name: np.zeros(values[entry.name].shape, bool) for entry in self.entries}
        for name, index in self.entries:
            masks[name][index] = True
        return masks

    def shape(self, values: Parameters) -> tuple[int, ...]:
        """The shape of a setting that gives each entry its own value."""
        name, index = self.entries[0]
        return () if self.scales else values[name].shape[len(index) :]

    def current(self, values: Parameters) -> float:
        """The one setting that changes nothing."""
        name, index = self.entries[0]
        settings = np.unique(np.asarray(values[name])[index])
        if not self.scales and len(settings) > 1:
            raise InputError(
                f"The entries of {self.text} differ, so it has no one value to start from. "
                f"Name one entry, or scale them all with scale:{self.text}."
            )
        return 1.0 if self.scales else float(settings[0])

    def turn(self, values: Parameters, setting: Any) -> Parameters:
        """`values` with the knob at `setting`: one number, or an array of the knob's `shape`."""
        setting = as_array(self.text, setting)
        if setting.shape not in ((), self.shape(values)):
            raise InputError(
                f"{self.text} takes one number or an array of shape {self.shape(values)}, "
                f"not one of shape {setting.shape}."
            )
        turned = dict(values)
        for name, mask in self.masks(values).items():
            old = values[name]
            new = jnp.broadcast_to(jnp.asarray(setting, old.dtype), old.shape)
            turned[name] = jnp.where(mask, old * new if self.scales else new, old)
        return turned

    def apply(self, model: AbstractModel, setting: ArrayLike) -> AbstractModel:
        return ModelInstance(model, {}).with_knob(self, setting).model


class ModelInstance(NamedTuple):
    """A model with its initial state and observations, as in `initial.I[0]` and `observe.B.size`."""

    model: AbstractModel
    initial: State
    observe: tuple[Observe, ...] = ()

    @property
    def values(self) -> Parameters:
        starts = {INITIAL + name: x for name, x in self.initial.items()}
        seen = {o._knob(name): x for o in self.observe for name, x in o.parameters.items()}
        return parameters(self.model) | starts | seen

    def support(self, name: str) -> Support:
        """Of one of its `values`."""
        found = {
            INITIAL + n: Support(not np.any(np.asarray(x) < 0)) for n, x in self.initial.items()
        }
        for o in self.observe:
            own = callable(o.distribution)
            found |= {o._knob(n): Support(n == "reporting" or not own) for n in o.parameters}
            found |= {o._knob("reporting"): Support(True, high=1)} if o._thins else {}
        return (supports(self.model) | found)[name]

    def knob(self, text: str) -> Knob:
        return Knob.parse(text, self.values)

    def with_values(self, values: Parameters) -> "ModelInstance":
        """With these of its `values` replaced."""
        own, whole = parameters(self.model), self.values | values
        observe = tuple(
            eqx.tree_at(lambda o: o.parameters, o, {n: whole[o._knob(n)] for n in o.parameters})
            for o in self.observe
        )
        return ModelInstance(
            with_parameters(self.model, {name: x for name, x in values.items() if name in own}),
            {name: whole[INITIAL + name] for name in self.initial},
            observe,
        )

    def with_knob(self, knob: Knob, setting: Any) -> "ModelInstance":
        values = knob.turn(self.values, setting)
        return self.with_values({name: values[name] for name, _ in knob.entries})

    def with_knobs(self, knobs: Sequence[Knob], settings: Any) -> "ModelInstance":
        pairs = zip(knobs, settings, strict=True)
        return functools.reduce(lambda case, pair: case.with_knob(*pair), pairs, self)


def check_apart(knobs: Sequence[Knob], values: Parameters) -> None:
    """Factors compose, but a knob that sets an entry would undo an earlier one."""
    touched = {name: np.zeros(x.shape, bool) for name, x in values.items()}
    for knob in knobs:
        for name, mask in knob.masks(values).items():
            if not knob.scales and np.any(touched[name] & mask):
                raise InputError(
                    f"The knob {knob.text} overwrites another. Vary different entries."
                )
            touched[name] = touched[name] | mask
