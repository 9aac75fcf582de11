"""A model's rates and noise as text, in the language of a scenario's expressions."""

import copy
import dataclasses
from types import SimpleNamespace
from typing import Any

from epijax.models._flows import Noise
from epijax.models._model import AbstractModel
from epijax.models._outline import noise_at
from epijax.models._schedules import resolve
from epijax.models._structure import describe
from epijax.models._symbols import Symbol
from epijax.models.expressions._expression import TIME
from epijax.models.noise._base import Coefficients


def formulas(model: AbstractModel) -> Coefficients:
    """A built-in or custom model with a `Symbol` for each number, so that its own code writes them."""
    structure, written = describe(model), copy.copy(resolve(model, 0.0))
    for field in dataclasses.fields(model):
        if "support" in field.metadata:
            object.__setattr__(written, field.name, Symbol(field.name))
    x: Any = {name: Symbol(name) for name in structure.sizes}
    signed = {effect.compartment for effect in structure.effects if effect.signed}
    noise = {
        name: Noise(entry.intensity, Symbol(f"{name}∗") if name in signed else None)  # pyright: ignore[reportArgumentType]
        for name, entry in noise_at(written, Symbol(TIME), x).items()  # pyright: ignore[reportArgumentType]
    }
    texts = SimpleNamespace(
        model=written, structure=structure, flows=written.flows, noise=lambda t, y: noise
    )
    return Coefficients(texts, Symbol(TIME), x)  # pyright: ignore[reportArgumentType]
