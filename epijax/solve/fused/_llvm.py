"""Writing LLVM's intermediate language: loops, memory, and a graph's nodes as operations on vectors."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from epijax.solve.fused._elementary import EXPANSIONS
from epijax.solve.fused._graph import COMPARISONS, Level, Node, in_order

_INSTRUCTIONS = {
    "and": "and", "or": "or", "xor": "xor",
    "shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr",
}  # fmt: skip
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
_C_LIBRARY = {
    "rem": "fmod",
    **{name: name for name in ("pow", "sin", "cos", "atan", "erf", "erfc")},
}


def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def _spelt(node: Node) -> str:
    if node.dtype.kind == "f":  # as the bits of a double, whichever its type
        return f"0x{int(np.float64(node.value).view(np.uint64)):016X}"
    return str(int(node.value))


class Index:
    """A 64-bit integer or a pointer, as the generated code holds it."""

    def __init__(self, code: "Function", name: str, pointer: bool = False) -> None:
        self.code, self.name, self.pointer = code, name, pointer

    def __str__(self) -> str:
        return self.name

    def through(self, instruction: str, other: "Index | int") -> "Index":
        return Index(self.code, self.code.emit(f"{instruction} i64 {self}, {other}"))

    def __add__(self, other: "Index | int") -> "Index":
        if not self.pointer:
            return self.through("add", other)
        return Index(self.code, self.code.emit(f"getelementptr i8, ptr {self}, i64 {other}"), True)

    def __sub__(self, other: "Index | int") -> "Index":
        return self.through("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self.through("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        return self.through("udiv", other)

    def __and__(self, other: int) -> "Index":
        return self.through("and", other)

    def at_least(self, other: "Index | int") -> "Index":
        return Index(
            self.code, self.code.call("llvm.smax.i64", "i64", f"i64 {self}", f"i64 {other}")
        )

    def at_most(self, other: "Index | int") -> "Index":
        return Index(
            self.code, self.code.call("llvm.smin.i64", "i64", f"i64 {self}", f"i64 {other}")
        )


class Function:
    """One function of pointers and integers. Its vectors have `width` lanes unless told otherwise."""

    def __init__(self, name: str, parameters: str, width: int, result: str = "void") -> None:
        """`parameters` has a letter to each: p for a pointer, i for an integer."""
        self.name, self.width, self.result = name, width, result
        self.parameters = [Index(self, f"%a{k}", x == "p") for k, x in enumerate(parameters)]
        self.declarations: set[str] = set()
        self.expansions = EXPANSIONS
        self.shared = False  # whether it is compiled by itself, once, for all that call it
        self.needs: set[Function] = set()  # those that it calls
        self._lines, self._block = ["entry:"], "entry"

    def emit(self, instruction: str) -> str:
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return f"%v{len(self._lines) - 1}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def call(self, name: str, result: str, *arguments: str) -> str:
        types = ", ".join(x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in arguments)
        self.declarations.add(f"declare {result} @{name}({types})")
        return self.emit(f"call {result} @{name}({', '.join(arguments)})")

    def run(self, other: "Function", *arguments: Index | int) -> None:
        pairs = zip(other.parameters, arguments, strict=True)
        listed = ", ".join(f"{'ptr' if kind.pointer else 'i64'} {x}" for kind, x in pairs)
        self.do(f"call void @{other.name}({listed})")
        if other.shared:
            self.declarations.add(f"declare {other.signature}")
            self.needs.add(other)

    @property
    def signature(self) -> str:
        listed = ", ".join(f"{'ptr' if x.pointer else 'i64'} {x}" for x in self.parameters)
        return f"{self.result} @{self.name}({listed})"

    def _enter(self, block: str, branch: str | None = None) -> None:
        self._lines += [branch or f"br label %{block}", f"{block}:"]
        self._block = block

    @contextlib.contextmanager
    def loop(self, stop: Index | int, start: Index | int = 0) -> Iterator[Index]:
        n, before = len(self._lines), self._block
        self._enter(f"head{n}")
        counter = self.emit(f"phi i64 [{start}, %{before}], [%next{n}, %latch{n}]")
        more = self.emit(f"icmp slt i64 {counter}, {stop}")
        self._enter(f"body{n}", f"br i1 {more}, label %body{n}, label %end{n}")
        yield Index(self, counter)
        self._enter(f"latch{n}")
        self.do(f"%next{n} = add i64 {counter}, 1")
        self._enter(f"end{n}", f"br label %head{n}")

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        n = len(self._lines)
        self._enter(f"then{n}", f"br i1 {condition}, label %then{n}, label %end{n}")
        yield
        self._enter(f"end{n}")

    def vector(self, dtype: Any, width: int | None = None) -> str:
        return f"<{width or self.width} x {_scalar(np.dtype(dtype))}>"

    def pointer(self, at: Index) -> Index:
        return Index(self, self.emit(f"load ptr, ptr {at}"), True)

    def integer(self, at: Index) -> Index:
        """From 32 bits without a sign."""
        return Index(self, self.emit(f"zext i32 {self.emit(f'load i32, ptr {at}')} to i64"))

    def load(
        self, at: Index, dtype: np.dtype, truth: Any = np.int8, width: int | None = None
    ) -> str:
        """A truth value is held as an integer of the type `truth`."""
        held = self.vector(truth if dtype.kind == "b" else dtype, width)
        value = self.emit(f"load {held}, ptr {at}, align 1")
        return self.emit(f"icmp ne {held} {value}, zeroinitializer") if dtype.kind == "b" else value

    def store(self, at: Index, value: str, dtype: np.dtype, truth: Any = np.int8) -> None:
        if dtype.kind == "b":  # XLA's are 0 or 1; a processor's own masks are 0 or −1
            widen = "zext" if truth == np.int8 else "sext"
            value, dtype = (
                self.emit(f"{widen} {self.vector(bool)} {value} to {self.vector(truth)}"),
                truth,
            )
        self.do(f"store {self.vector(dtype)} {value}, ptr {at}, align 1")

    def broadcast(self, at: Index, dtype: np.dtype) -> str:
        one, value = self.vector(dtype, 1), self.load(at, dtype, width=1)
        return self.emit(
            f"shufflevector {one} {value}, {one} poison, {self.vector('i4')} zeroinitializer"
        )

    def counting_from(self, first: Index, step: int = 1) -> str:
        """first, first + step, … as 32-bit integers."""
        lanes, low = self.vector(np.int32), self.emit(f"trunc i64 {first} to i32")
        one = self.emit(f"insertelement {lanes} poison, i32 {low}, i32 0")
        every = self.emit(f"shufflevector {lanes} {one}, {lanes} poison, {lanes} zeroinitializer")
        return self.emit(
            f"add {lanes} {every}, <{', '.join(f'i32 {k * step}' for k in range(self.width))}>"
        )

    def lane_sum(self, at: Index, dtype: np.dtype, width: int) -> str:
        """Of `width` lanes in memory, as a vector of one."""
        one, lanes = (
            _scalar(dtype),
            f"{self.vector(dtype, width)} {self.load(at, dtype, width=width)}",
        )
        total = self.call(
            f"llvm.vector.reduce.fadd.v{width}f{8 * dtype.itemsize}", one, f"{one} 0.0", lanes
        )
        return self.emit(f"insertelement {self.vector(dtype, 1)} poison, {one} {total}, i32 0")

    def _converted(self, x: str, old: np.dtype, new: np.dtype) -> str:
        source, target = f"{self.vector(old)} {x}", self.vector(new)
        if new.kind == "b":
            return self.emit(
                f"{'fcmp une' if old.kind == 'f' else 'icmp ne'} {source}, zeroinitializer"
            )
        if old.kind == "f" and new.kind != "f":  # XLA saturates too
            sign, bits = "s" if new.kind == "i" else "u", (8 * new.itemsize, 8 * old.itemsize)
            return self.call(
                f"llvm.fpto{sign}i.sat.v{self.width}i{bits[0]}.v{self.width}f{bits[1]}",
                target,
                source,
            )
        if old.kind == "f":
            how = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            how = "sitofp" if old.kind == "i" else "uitofp"
        elif new.itemsize > old.itemsize:
            how = "sext" if old.kind == "i" else "zext"
        else:
            how = "trunc" if new.itemsize < old.itemsize else "bitcast"
        return self.emit(f"{how} {source} to {target}")

    def _lane_by_lane(self, node: Node, operands: list[str]) -> str:
        one, whole, result = _scalar(node.dtype), self.vector(node.dtype), "poison"
        name = _C_LIBRARY[node.op] + "f" * (node.dtype.itemsize == 4)
        for lane in range(self.width):
            numbers = (
                f"{one} {self.emit(f'extractelement {whole} {x}, i32 {lane}')}" for x in operands
            )
            result = self.emit(
                f"insertelement {whole} {result}, {one} {self.call(name, one, *numbers)}, i32 {lane}"
            )
        return result

    def _operation(self, node: Node, operands: list[str]) -> str:
        op, kind, whole = node.op, node.args[-1].dtype.kind, self.vector(node.args[-1].dtype)
        listed = f"{whole} {', '.join(operands)}"
        if op in (
            "add",
            "sub",
            "mul",
            "div",
        ):  # `contract` allows a fused multiply-add, as XLA does
            return self.emit(f"f{op} contract {listed}" if kind == "f" else f"{op} {listed}")
        if op == "neg":
            return self.emit(
                f"fneg {listed}" if kind == "f" else f"sub {whole} zeroinitializer, {operands[0]}"
            )
        if op in COMPARISONS:
            floats, sign = (
                "une" if op == "ne" else f"o{op}",
                ("s" if kind == "i" else "u") * (op[0] == "l"),
            )
            return self.emit(
                f"fcmp {floats} {listed}" if kind == "f" else f"icmp {sign}{op} {listed}"
            )
        if op == "select":
            return self.emit(
                "select {} {}, {w} {}, {w} {}".format(self.vector(bool), *operands, w=whole)
            )
        if op == "convert":
            return self._converted(operands[0], node.args[0].dtype, node.dtype)
        if op == "bitcast":
            return self.emit(f"bitcast {listed} to {self.vector(node.dtype)}")
        if op in _INTRINSICS:
            return self.call(
                f"llvm.{_INTRINSICS[op]}.v{self.width}f{8 * node.dtype.itemsize}", whole, listed
            )
        if op in _C_LIBRARY:
            return self._lane_by_lane(node, operands)
        return self.emit(f"{_INSTRUCTIONS[op]} {listed}")

    def _repeat(
        self, node: Node, names: dict[Node, Any], read: Callable[[Node], str], level: Level
    ) -> list[str]:
        """A loop of the graph, which turns until no lane is left in it."""
        (carried, test, following), n, before = node.value, len(self._lines), self._block
        self._enter(f"head{n}")
        own, found = [self.emit("phi") for _ in carried], {}
        known = names | dict(zip(carried, own, strict=True))

        def compute(nodes: Sequence[Node]) -> None:
            uses = [(x, functools.partial(found.__setitem__, x)) for x in nodes]
            self.compute(uses, read, level, known)

        compute([test])
        lanes = f"{self.vector(bool)} {found[test]}"
        more = self.call(f"llvm.vector.reduce.or.v{self.width}i1", "i1", lanes)
        self._enter(f"body{n}", f"br i1 {more}, label %body{n}, label %end{n}")
        compute(following)
        for name, first, new in zip(own, node.args, following, strict=False):
            sources = f"[{names[first]}, %{before}], [{found[new]}, %{self._block}]"
            self._lines[int(name[2:])] += f" {self.vector(new.dtype)} {sources}"
        self._enter(f"end{n}", f"br label %head{n}")
        return own

    def compute(
        self,
        outputs: Sequence[tuple[Node, Callable[[str], None]]],
        read: Callable[[Node], str],
        level: Level = Level.VARYING,
        names: dict[Node, Any] | None = None,
    ) -> None:
        """Give each output's value to its function as soon as it is there.

        `read` gives the value of an input, or of a node below `level`. `names` has those that are known.
        """
        expanded: dict[Node, Node] = {}
        names, uses = {} if names is None else names, collections.defaultdict(list)

        def is_given(node: Node) -> bool:
            return node.level < level or node.op == "input" or node in names

        def operands(node: Node) -> Sequence[Node]:
            if not is_given(node) and node.op in self.expansions:
                return [expanded.setdefault(node, self.expansions[node.op](*node.args))]
            return () if is_given(node) else node.args

        for node, use in outputs:
            uses[node].append(use)
        for node in in_order(uses, operands):
            if node.level == Level.CONSTANT:
                names[node] = f"splat ({_scalar(node.dtype)} {_spelt(node)})"
            elif is_given(node):
                names[node] = names[node] if node in names else read(node)
            elif node.op == "loop":
                names[node] = self._repeat(node, names, read, level)
            elif node.op == "result":
                names[node] = names[node.args[0]][node.value]
            elif node in expanded:
                names[node] = names[expanded[node]]
            else:
                names[node] = self._operation(node, [names[x] for x in node.args])
            for use in uses.get(node, ()):
                use(names[node])

    def text(self) -> str:
        end = "ret void" if self.result == "void" else f"ret {self.result} null"
        return "\n".join([f"define {self.signature} nounwind {{", *self._lines, end, "}"])


def module(*functions: Function) -> str:
    declarations = sorted({line for function in functions for line in function.declarations})
    return "\n".join([*declarations, *(function.text() for function in functions)])
