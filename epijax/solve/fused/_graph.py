"""Arithmetic on single numbers as a graph, in which equal expressions are one node.

Only what holds for every value, infinities and NaN included, is simplified. So 0·x and x/x stay, and
a path that is not finite still fails. Sums keep their order, on which compensated summation rests.
"""

import enum
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Unsupported(Exception):
    """The fused kernel cannot run this, so XLA does. The message says why."""


class Level(enum.IntEnum):
    CONSTANT = 0
    FIXED = 1  # the same for all paths and steps of a block, and so computed once
    VARYING = 2


_FOLDS: dict[str, Callable] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "abs": np.abs, "sqrt": np.sqrt,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "stop": lambda x: x,
}  # fmt: skip
COMPARISONS = ("lt", "le", "eq", "ne")


def _operator(op: str, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    return lambda a, b: a.graph.apply(op, *((a.like(b), a) if swapped else (a, a.like(b))))


class Node:
    """`value` is a constant's number, or the place that an input is read from."""

    __slots__ = ("args", "dtype", "graph", "level", "number", "op", "value")

    def __init__(
        self, graph: "Graph", op: str, dtype: np.dtype, args: tuple, value: Any, level: int
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.value = graph, op, dtype, args, value
        self.level, self.number = level, len(graph.nodes)

    def like(self, value: Any) -> "Node":
        return value if isinstance(value, Node) else self.graph.constant(value, self.dtype)

    def equals(self, number: float) -> bool:
        return self.level == Level.CONSTANT and self.value == number

    def through(self, op: str, *others: Any) -> "Node":
        return self.graph.apply(op, self, *map(self.like, others))

    def where(self, true: Any, false: Any) -> "Node":
        like = true.like if isinstance(true, Node) else false.like
        return self.graph.apply("select", self, like(true), like(false), dtype=like(true).dtype)

    def astype(self, dtype: Any, op: str = "convert") -> "Node":
        return self if dtype == self.dtype else self.graph.apply(op, self, dtype=np.dtype(dtype))

    def __neg__(self) -> "Node":
        return self.through("neg")

    __add__, __sub__, __mul__, __truediv__ = map(_operator, ("add", "sub", "mul", "div"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = (
        _operator(op, True) for op in ("add", "sub", "mul", "div")
    )
    __lt__, __le__, __and__, __or__ = map(_operator, ("lt", "le", "and", "or"))
    __gt__, __ge__ = _operator("lt", True), _operator("le", True)


def _simplified_sum(op: str, a: Node, b: Node) -> Node | None:
    if b.equals(0):
        return a
    if a.equals(0):
        return b if op == "add" else -b
    if b.op == "neg":
        return a - b.args[0] if op == "add" else a + b.args[0]
    return b - a.args[0] if a.op == "neg" and op == "add" else None


def _simplified_product(a: Node, b: Node) -> Node | None:
    if b.equals(1) or b.equals(-1):
        return a if b.equals(1) else -a
    if a.op == "mul" and a.level > max(b.level, Level.FIXED):
        varying, other = sorted(a.args, key=lambda x: -x.level)
        if other.level < Level.VARYING:  # the factors that all paths share are multiplied once
            return varying * (other * b)
    return None


def _simplified(op: str, a: Node, b: Any = None, c: Any = None) -> Node | None:
    if op in ("add", "sub"):
        return _simplified_sum(op, a, b)
    if op == "mul":
        return _simplified_product(*sorted((a, b), key=lambda x: -x.level))
    if op == "div" and b.level == Level.CONSTANT and abs(math.frexp(b.value)[0]) == 0.5:
        return a * (1 / b.value)  # exact, for a power of 2
    if op == "select":
        return b if b is c or a.equals(1) else c if a.equals(0) else None
    if op == "or" and (a.equals(0) or b.equals(0)):
        return b if a.equals(0) else a
    return a.args[0] if op == "neg" == a.op else None


class Loop(NamedTuple):
    """While `test` holds, the `carried` nodes become the `following` ones.

    It is the value of a node whose operands are their first values, and then all else that it reads.
    """

    carried: list[Node]
    test: Node
    following: list[Node]


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple, Node] = {}

    def _node(self, key: tuple, *parts: Any) -> Node:
        if (node := self.nodes.get(key)) is None:
            node = self.nodes[key] = Node(self, *parts)
        return node

    def constant(self, value: Any, dtype: Any) -> Node:
        number = np.array(value).astype(dtype)[()]
        return self._node(
            (number.dtype, number.tobytes()), "constant", number.dtype, (), number, Level.CONSTANT
        )

    def input(self, place: tuple, dtype: Any, level: Level = Level.VARYING) -> Node:
        return self._node(("input", *place), "input", np.dtype(dtype), (), place, level)

    def carried(self, dtype: Any) -> Node:
        return self._node((len(self.nodes),), "carried", np.dtype(dtype), (), None, Level.VARYING)

    def loop(self, loop: Loop, operands: Sequence[Node]) -> list[Node]:
        """The last values of what it carries. A path that is done rests while the others go on."""
        held = [loop.test.where(*pair) for pair in zip(loop.following, loop.carried, strict=True)]
        parts = np.dtype(bool), tuple(operands), loop._replace(following=held), Level.VARYING
        whole = self._node((len(self.nodes),), "loop", *parts)
        return [
            self._node((len(self.nodes),), "result", x.dtype, (whole,), k, Level.VARYING)
            for k, x in enumerate(loop.carried)
        ]

    def apply(self, op: str, *args: Node, dtype: np.dtype | None = None) -> Node:
        dtype = np.dtype(bool) if op in COMPARISONS else args[0].dtype if dtype is None else dtype
        level = max(arg.level for arg in args)
        if level == Level.CONSTANT and (op in _FOLDS or op == "convert"):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS.get(op, np.array)(*(x.value for x in args)), dtype)
        if (simpler := _simplified(op, *args)) is not None:
            return simpler
        numbers = [arg.number for arg in args]
        key = (op, dtype, *(sorted(numbers) if op in ("add", "mul") else numbers))
        return self._node(key, op, dtype, args, None, max(level, Level.FIXED))


def in_order(roots: Iterable[Node], operands: Callable[[Node], Sequence[Node]]) -> list[Node]:
    """All that `roots` need, each after its operands: depth first, so that few values are live at once."""
    order, seen = [], set()
    waiting = [(root, False) for root in reversed(list(roots))]
    while waiting:
        node, ready = waiting.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            waiting += [(node, True), *((x, False) for x in reversed(operands(node)))]
    return order
