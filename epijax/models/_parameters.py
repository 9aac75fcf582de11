"""A model's parameters: arrays, or schedules that give an array at each time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from epijax.core._checks import as_array, check_values, shaped
from epijax.core._errors import InputError
from epijax.models._schedules import AbstractSchedule, layers
from epijax.models._support import Support
from epijax.models.latent._ornstein_uhlenbeck import AbstractOrnsteinUhlenbeck
from epijax.models.latent._regimes import Regimes

Values = ArrayLike | Sequence[Any]
Parameter = Values | AbstractSchedule
Rates = Float[Array, " groups"]


def rate_field(shares: bool = False) -> Any:
    """A model's field that must stay finite and not negative, however it is later changed.

    A fit keeps the entries of `shares` summing to 1.
    """
    return eqx.field(metadata={"support": Support(bounded=True, shares=shares)})


def regimes_field() -> Any:
    return eqx.field(default=None, repr=False)


def by_default(name: str, value: Any, other: str, default: Any) -> Any:
    """`value`, or if that is None the parameter `other`, whose value is `default`."""
    if value is not None:
        return value
    if any(isinstance(layer, AbstractOrnsteinUhlenbeck) for layer in layers(default)):
        raise InputError(
            f"{name} defaults to {other}, but would then get a random process of its own. Give {name}."
        )
    return default


def parameter(name: str, value: Any, shape: tuple[int, ...], signed: bool = False) -> Any:
    """`value` with the given shape, where one number stands for every entry."""
    if not isinstance(value, AbstractSchedule):
        return shaped(name, value, shape, signed)
    value = eqx.tree_at(lambda s: s.base, value, parameter(name, value.base, shape, signed))
    value.check(name, signed)
    return value


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, AbstractSchedule) else as_array(name, value).shape


def count_groups(values: Mapping[str, Any]) -> int:
    """The number of groups: the length of the first value that is not a single number."""
    shapes = (shape_of(name, value) for name, value in values.items())
    return next((shape[0] for shape in shapes if shape), 1)


def check_model(model: eqx.Module) -> None:
    """Check again what construction checked, since `eqx.tree_at` and knobs go round it."""
    for field in dataclasses.fields(model):
        value, signed = getattr(model, field.name), "support" not in field.metadata
        for layer in layers(value):
            layer.check(field.name, signed)
        if isinstance(value, Regimes):
            value._check()
        if not signed and not isinstance(value, AbstractSchedule):
            check_values(field.name, value)
    if hasattr(model, "__check_init__"):
        model.__check_init__()  # pyright: ignore[reportAttributeAccessIssue]
