"""Turning what users give into checked arrays. Values are checked only where they are known."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none, detach, has_tracer


def as_array(name: str, value: Any) -> Any:
    """`value` as a floating array: NumPy's unless it is traced, so that it can be checked."""
    try:
        array = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length.") from None
    flags = isinstance(value, list) and any(isinstance(x, bool) for x in jax.tree.leaves(value))
    if flags or array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number or a list of numbers, not {value!r:.80}.")
    if array.size == 0:
        raise InputError(f"{name} is empty. Give a number, or one per group.")
    return array.astype(float)


def check_values(name: str, value: Any, signed: bool = False) -> None:
    values = concrete_or_none(value)
    if values is None:
        return
    largest = np.finfo(jax.dtypes.canonicalize_dtype(float)).max
    if not values.size or 0 <= values.min() <= values.max() <= largest:
        return
    for bad, rule in [
        (~(np.abs(values) <= largest), "must be finite"),
        ((values < 0) & (not signed), "cannot be negative"),
    ]:
        if bad.any():
            index = np.argwhere(bad)[0].tolist() if values.size > 1 else []
            place = name + (str(index).replace(" ", "") if index else "")
            raise InputError(f"{place} is {values[bad].flat[0]:g}, but it {rule}.")


def shaped(
    name: str, value: Any, shape: tuple[int, ...], signed: bool = False
) -> Float[Array, "*shape"]:
    """`value` with the given shape, where one number stands for every entry."""
    array = as_array(name, value)
    if array.shape not in ((), shape) and not (array.size == 1 == np.prod(shape)):
        wanted = {0: "", 1: " or a list of {}, one per group", 2: " or a {}×{} matrix"}[len(shape)]
        raise InputError(
            f"{name} has shape {array.shape}, but must be one number{wanted.format(*shape)}."
        )
    check_values(name, array, signed)
    numpy = jnp if has_tracer(array) else np
    return jnp.asarray(numpy.broadcast_to(array.reshape(shape if array.ndim else ()), shape))


def check_count(name: str, value: Any, most: int, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if not least <= count <= most or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return count


def check_positive(name: str, value: Any) -> Any:
    array = as_array(name, value)
    number = concrete_or_none(array)
    if array.shape != () or (number is not None and not 0 < number < math.inf):
        raise InputError(f"{name} must be one number above 0, not {value}.")
    return detach(array)


def check_range(knob: str, ends: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = (float(end) for end in ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"The range of {knob} must be two numbers, the lower first, not {ends!r:.60}."
        )
    return low, high
