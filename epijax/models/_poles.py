"""Rates per head that are infinite at an empty source, such as c/S or S**a with a < 0.

The flux, rate × S, is then finite, but computing it gives ∞ × 0. Such flows are found by reading
the program that computes the rates, so that no other flow pays for them, and are restated with
the flux's limit at 0. The method is our own.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal
from jaxtyping import Array

from epijax.core._tracing import float_type
from epijax.models._flows import Flow, by_motion
from epijax.models._schedules import resolve
from epijax.models._state import State
from epijax.models._statement import AbstractStatement
from epijax.models._structure import Structure

_LEVEL = 1.001  # two values within this ratio are equal but for rounding

_KEEP_ZERO = {
    "abs", "atan", "broadcast_in_dim", "cbrt", "convert_element_type", "copy", "dynamic_slice",
    "expm1", "gather", "log1p", "neg", "reduce_max", "reduce_min", "reduce_sum", "reshape", "rev",
    "sin", "sinh", "slice", "sqrt", "square", "squeeze", "tanh", "transpose",
}  # fmt: skip


class Answer(enum.IntEnum):
    NO = 0
    MAYBE = 1  # for some values of the parameters, as 1/(k + S) is for k = 0
    YES = 2


class _AtEmpty(NamedTuple):
    """What a value is when the source is empty."""

    zero: Answer = Answer.NO
    infinite: Answer = Answer.NO
    parameter: bool = False  # it depends on parameters and time alone


def _operation(line: Any, inputs: list[_AtEmpty]) -> _AtEmpty:
    name, zeros = line.primitive.name, [x.zero for x in inputs]
    zero, infinite = Answer.NO, max((x.infinite for x in inputs), default=Answer.NO)
    if name in _KEEP_ZERO:
        zero = zeros[0]
    elif name in ("mul", "dot_general", "min", "select_n", "concatenate", "stack"):
        zero = max(zeros)
        if name == "min" or (name == "select_n" and inputs[0].infinite):  # which may cap it
            infinite = min(infinite, Answer.MAYBE)
    elif name in ("add", "sub", "max") and any(zeros):
        zero = min(Answer.MAYBE if x.parameter else x.zero for x in inputs)
    elif name == "div":
        zero, infinite = zeros[0], max(infinite, zeros[1])
    elif name in ("log", "rsqrt"):
        infinite = max(infinite, zeros[0])
    elif name in ("pow", "integer_pow"):
        exponent = line.params["y"] if name == "integer_pow" else getattr(line.invars[1], "val", -1)
        zero, infinite = zeros[0], max(infinite, Answer.NO if np.all(exponent > 0) else zeros[0])
    parameter = any(x.parameter for x in inputs) and all(
        x.parameter or isinstance(v, Literal) for x, v in zip(inputs, line.invars, strict=True)
    )
    return _AtEmpty(zero, infinite, parameter)


def _follow(program: Any, inputs: Sequence[_AtEmpty]) -> list[_AtEmpty]:
    program = getattr(program, "jaxpr", program)
    found = dict(zip(program.invars, inputs, strict=True))

    def read(value: Any) -> _AtEmpty:
        return _AtEmpty() if isinstance(value, Literal) else found.get(value, _AtEmpty())

    for line in program.eqns:
        given = [read(value) for value in line.invars]
        inner = line.params.get("jaxpr", line.params.get("call_jaxpr"))
        if line.primitive.name in ("jit", "pjit", "closed_call", "custom_jvp_call"):
            results = _follow(inner, given)
        else:
            results = [_operation(line, given)] * len(line.outvars)
        found.update(zip(line.outvars, results, strict=True))
    return [read(value) for value in program.outvars]


@functools.lru_cache(256)
def _poles(tree: Any, leaves: tuple, structure: Structure, dtype: np.dtype) -> tuple[Answer, ...]:
    def per_head(x: State, t: Array, arrays: list) -> list:
        filled = (leaf if a is None else a for a, leaf in zip(arrays, leaves, strict=True))
        flows = resolve(tree.unflatten(filled), t).flows(t, x)
        parts = [(None, None) if f.rate is None else (f.rate, f.noise) for f in flows]
        return [
            functools.reduce(jnp.add, list(by_motion(part).values()) or [0.0])
            for pair in parts
            for part in pair
        ]

    x = {name: jax.ShapeDtypeStruct((size,), dtype) for name, size in structure.sizes.items()}
    arrays = [leaf if isinstance(leaf, jax.ShapeDtypeStruct) else None for leaf in leaves]
    program = jax.make_jaxpr(per_head)(x, jax.ShapeDtypeStruct((), dtype), arrays)
    others = [_AtEmpty(parameter=True)] * (len(program.in_avals) - len(x))
    found = {
        source: _follow(program, [_AtEmpty(Answer(2 * (n == source))) for n in sorted(x)] + others)
        for source in {edge.source for edge in structure.edges}
    }
    return tuple(
        max(part.infinite for part in found[edge.source][2 * k : 2 * k + 2])
        for k, edge in enumerate(structure.edges)
    )


def poles(model: AbstractStatement, structure: Structure) -> tuple[Answer, ...]:
    """For each flow: is its rate or noise per head infinite when its source is empty?"""
    leaves, tree = jax.tree.flatten(model)
    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return _poles(tree, tuple(shapes), structure.deterministic(), float_type(model))


def near_zero(x: Array) -> float:
    """As near 0 as leaves room for the slope of c/x."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.4


def regular(flow_at: Callable[[Array], Flow], source: Array, pole: Answer) -> Flow:
    """The flow, finite for every size of its source. `flow_at` gives it as stated, for any size."""
    floor = near_zero(source)
    empty, fixed = jnp.abs(source) < floor, lax.stop_gradient(source)
    size = jnp.where(empty, (source - fixed) + floor, source)
    near = flow_at(size)
    if pole == Answer.MAYBE:
        return near
    nearer = flow_at(jnp.where(empty, floor / 2, fixed))

    def absolute(value: Any, later: Any) -> Array:
        amount, limit = value * size, later * (floor / 2)
        bounded = amount - lax.stop_gradient(amount - value * source)
        # Halving the source leaves the flux as it was (c/S), lowers it (S**a) or raises it (c/S²).
        unbounded = jnp.where(abs(limit) * _LEVEL < abs(amount), later * fixed, limit)
        unbounded = jnp.where(abs(limit) > abs(amount) * _LEVEL, jnp.inf, unbounded)
        grows = abs(later) > abs(value) * _LEVEL
        return jnp.where(empty, jnp.where(grows, unbounded, bounded), amount)

    noise = jax.tree.map(absolute, near.noise, nearer.noise)
    return dataclasses.replace(
        near, rate=None, inflow=absolute(near.rate, nearer.rate), noise=noise
    )
