"""The expressions of scenario files as small immutable trees, and their values."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.core._tracing import safe_sqrt
from epijax.models._state import mix, total
from epijax.runtime.checkpoint._schema import stored_as

TIME = "t"
MARK = "mark"  # of a jump, in its sizes

# One number (of shape () or (1,)), one per group, or a matrix. Constants stay Python floats, so
# that they take the precision of what they meet.
Value: TypeAlias = Float[Array, "..."] | float
Node: TypeAlias = "float | Name | Call | Chain"


@dataclasses.dataclass(frozen=True)
class Name:
    name: str
    place: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple[Node, ...]


@dataclasses.dataclass(frozen=True)
class Chain:
    """Operators applied from left to right. It is flat, so a long sum needs no deep recursion."""

    first: Node
    links: tuple[tuple[str, Node], ...]


def _power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, float) and exponent.is_integer():
        return base ** int(exponent)
    zero = jnp.equal(base, 0)
    # An exponent of exactly 1 keeps its slope at 0, on which R0 rests.
    flat = jnp.where(exponent > 0, 0.0, jnp.where(exponent == 0, 1.0, jnp.inf))
    limit = jnp.where(exponent == 1, base, flat)
    return jnp.where(zero, limit, jnp.where(zero, 1, base) ** exponent)


# At a tie JAX averages the two slopes, which would halve R0 for max(I, 0). These two take the
# slope on the side where a variable rises past a constant.
def _larger(a: Value, b: Value) -> Value:
    a, b = (b, a) if isinstance(a, float) else (a, b)
    return jnp.where((b > a) | jnp.isnan(b), b, a)


def _smaller(a: Value, b: Value) -> Value:
    a, b = (b, a) if isinstance(b, float) else (a, b)
    return jnp.where((b < a) | jnp.isnan(b), b, a)


class Operation(NamedTuple):
    """What acts entry by entry: on arrays, and in double precision on constants."""

    arrays: Callable[..., Any]
    constants: Callable[..., Any]


OPERATIONS = {
    "+": Operation(operator.add, np.add),
    "-": Operation(operator.sub, np.subtract),
    "*": Operation(operator.mul, np.multiply),
    "/": Operation(operator.truediv, np.divide),
    "**": Operation(_power, np.power),
    "unary -": Operation(operator.neg, np.negative),
    "abs": Operation(jnp.abs, np.abs),
    "cos": Operation(jnp.cos, np.cos),
    "exp": Operation(jnp.exp, np.exp),
    "expm1": Operation(jnp.expm1, np.expm1),
    "log": Operation(jnp.log, np.log),
    "log1p": Operation(jnp.log1p, np.log1p),
    "max": Operation(_larger, np.maximum),
    "min": Operation(_smaller, np.minimum),
    "sin": Operation(jnp.sin, np.sin),
    "sqrt": Operation(safe_sqrt, np.sqrt),
    "tanh": Operation(jnp.tanh, np.tanh),
}
FUNCTIONS = (*(name for name in OPERATIONS if name.isidentifier()), "sum")


def _rank(value: Value) -> int:
    return 0 if np.size(value) == 1 else np.ndim(value)


def _entrywise(name: str, *values: Value) -> Value:
    ranks = {_rank(value) for value in values}
    if ranks == {1, 2}:
        raise InputError(
            f"`{name}` joins a matrix and a list by group, which could mean rows or columns. Apply "
            "the matrix with `@`, in brackets: beta * (contacts @ I)."
        )
    if 2 in ranks:
        values = tuple(jnp.reshape(v, ()) if np.shape(v) == (1,) else v for v in values)
    return OPERATIONS[name].arrays(*values)


def _product(left: Value, right: Value, groups: int) -> Value:
    if groups == 1:
        return left * right
    if _rank(left) == _rank(right) != 1:
        both = "matrices" if _rank(left) else "single numbers"
        raise InputError(f"`@` joins two {both}, but needs a list by group on one side.")
    a, b = (jnp.asarray(v) if _rank(v) else jnp.broadcast_to(v, (groups,)) for v in (left, right))
    if a.ndim == b.ndim:
        return total(a * b)
    return mix(a, b) if a.ndim == 2 else mix(b.T, a)


def _sum(value: Value, groups: int) -> Value:
    if groups == 1:
        return value
    if _rank(value) == 0:
        raise InputError(
            f"`sum` is given a single number, which could count once or {groups} times. Write it "
            "without `sum`, or give it a value for each group."
        )
    if _rank(value) == 2:
        raise InputError("`sum` is given a matrix. Apply it to a list by group with `@` first.")
    return total(jnp.asarray(value))


def _look_up(node: Name, value: Array, groups: int) -> Value:
    if node.place and value.size == 1 and groups > 1:
        raise InputError(f"{node.name} is a single number, so it takes no index.")
    if value.size > 1 and len(node.place) > value.ndim:
        raise InputError(f"{node.name} has too many indices for its shape, {value.shape}.")
    if any(index >= groups for index in node.place):
        raise InputError(
            f"{node.name}{list(node.place)} is out of range: there are {groups} group(s), and "
            "they count from 0."
        )
    if value.size == 1:
        return value.reshape(()) if value.ndim == 2 else value
    return value[node.place] if node.place else value


def _evaluate(node: Node, values: Mapping[str, Array], groups: int) -> Value:
    if isinstance(node, Name):
        return _look_up(node, values[node.name], groups)
    if isinstance(node, Call):
        arguments = [_evaluate(argument, values, groups) for argument in node.arguments]
        if node.function == "sum":
            return _sum(arguments[0], groups)
        apply = functools.partial(_entrywise, node.function)
        return apply(*arguments) if len(arguments) == 1 else functools.reduce(apply, arguments)
    if isinstance(node, Chain):
        left = _evaluate(node.first, values, groups)
        for sign, operand in node.links:
            right = _evaluate(operand, values, groups)
            left = _product(left, right, groups) if sign == "@" else _entrywise(sign, left, right)
        return left
    return node


@stored_as("expression", "text")
@dataclasses.dataclass(frozen=True)
class Expression:
    """The text decides the tree, so it alone is compared and hashed."""

    text: str
    tree: Node = dataclasses.field(compare=False, repr=False)
    names: frozenset[str] = dataclasses.field(compare=False, repr=False)

    def __call__(self, values: Mapping[str, Array], groups: int) -> Value:
        return _evaluate(self.tree, values, groups)
