"""From the program that JAX traces for one path to a graph, by partial evaluation. The split is our own.

Whatever depends on the path must be translated. Of the rest, XLA keeps all that depends on the time,
such as schedules and tables, and all that has no rule here; their results are the graph's inputs.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from epijax.core._tracing import has_tracer
from epijax.solve.fused._graph import Graph, Level, Loop, Unsupported
from epijax.solve.fused._primitives import LOOK_UPS, OWN_DERIVATIVES, RULES, Nodes, each

# Operations on single numbers in one step. Past that, LLVM takes seconds, the code outgrows the
# processor's cache, and XLA's matrix products win.
MOST_OPERATIONS = 20_000
_LARGEST_FIXED = 1024  # entries of an array that is worked on one entry at a time, and not by XLA
_TYPES = tuple(map(np.dtype, "f4 f8 i4 i8 u4 u8 bool".split()))  # noqa: SIM905
_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")
_WITH_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class Stage(enum.IntEnum):
    """What a value depends on, at most."""

    FIXED = 0
    TIME = 1
    PATH = 2


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    aval: Any
    stage: Stage
    known: Any = None  # if it is a constant
    source: "_Line | None" = None


@dataclasses.dataclass(eq=False, slots=True)
class _Line:
    equation: Any
    program: Any  # that holds the equation
    operands: list[Value]
    results: list[Value]


def _is_plain(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype in _TYPES


def _cost(line: _Line) -> int:
    """Roughly, in operations on single numbers."""
    if line.equation is not None and line.equation.primitive.name == "dot_general":
        summed = line.equation.params["dimension_numbers"][0][0]
        return line.results[0].aval.size * math.prod(line.operands[0].aval.shape[k] for k in summed)
    return sum(x.aval.size for x in line.results)


def _bind(line: _Line, operands: list) -> list:
    """The equation as JAX runs it, with any derivatives of its own."""
    equation = line.equation
    given = {
        x: value
        for x, value in zip(equation.invars, operands, strict=True)
        if not isinstance(x, Literal)
    }
    alone = line.program.replace(
        constvars=[],
        invars=list(given),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=line.program.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())  # pyright: ignore[reportAttributeAccessIssue]


class Translation:
    """`outputs` are the results as nodes. Inputs are read from the places (kind, array, entry).

    The kinds are "path" for arguments of that stage, and "fixed" and "timed" for what `prepare` gives.
    """

    def __init__(self, traced: Any, stages: Sequence[Stage]) -> None:
        if traced.effects:
            raise Unsupported("the model prints, calls Python or has other effects")
        self.graph, self.differentiable = Graph(), True
        self.arguments = [Value(x, stage) for x, stage in zip(traced.in_avals, stages, strict=True)]
        self.prepared: dict[str, list[Value]] = {"fixed": [], "timed": []}
        self._lines: list[_Line] = []
        self._nodes: dict[Value, Nodes] = {}
        self._carried: dict[_Line, list[Value]] = {}
        results = self._inline(traced, self.arguments)
        for place, value in enumerate(x for x in self.arguments if x.stage == Stage.PATH):
            self._nodes[value] = self._inputs("path", place, value)
        lines = self._needed(results, self._is_ours)
        if (size := sum(map(_cost, lines))) > MOST_OPERATIONS:
            raise Unsupported(f"a step takes {size:,} operations, and it takes {MOST_OPERATIONS:,}")
        for line in lines:
            self._translate(line)
        self.outputs = [self._read(value) for value in results]

    def _inline(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        program, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
        if has_tracer(constants):
            raise Unsupported("the model's code holds a traced value that is not one of its fields")
        values = {
            x: Value(x.aval, Stage.FIXED, c)
            for x, c in zip(program.constvars, constants, strict=True)
        }
        values.update(zip(program.invars, arguments, strict=True))

        def read(x: Any) -> Value:
            return Value(x.aval, Stage.FIXED, x.val) if isinstance(x, Literal) else values[x]

        for equation in program.eqns:
            results = self._line(equation, program, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, program.outvars))

    def _line(self, equation: Any, program: Any, operands: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        stage = max((x.stage for x in operands), default=Stage.FIXED)
        if name in _CALLS or (name in _WITH_OWN_DERIVATIVES and stage == Stage.PATH):
            self.differentiable &= name in _CALLS
            return self._inline(
                params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], operands
            )
        if name == "cond" and stage == Stage.PATH:  # every branch is taken, and one is chosen
            self.differentiable = False
            cases = zip(
                *(self._inline(branch, operands[1:]) for branch in params["branches"]), strict=True
            )
            return [self._add(None, None, [operands[0], *x], [x[0].aval], stage)[0] for x in cases]
        if name == "while" and stage == Stage.PATH:
            return self._loop(equation, operands)
        return self._add(equation, program, operands, [x.aval for x in equation.outvars], stage)

    def _loop(self, equation: Any, operands: list[Value]) -> list[Value]:
        """Its line's operands are the test, the following values, the first ones, and what it reads."""
        params, avals, self.differentiable = (
            equation.params,
            [x.aval for x in equation.outvars],
            False,
        )
        if not all(map(_is_plain, avals)):
            raise Unsupported("a loop carries what is not a plain number")
        tested, read, first = (
            params["cond_nconsts"],
            operands[: -len(avals)],
            operands[-len(avals) :],
        )
        carried = [Value(aval, Stage.PATH) for aval in avals]
        for x in carried:
            self._nodes[x] = each(self.graph.carried, np.full(x.aval.shape, x.aval.dtype, object))
        test = self._inline(params["cond_jaxpr"], read[:tested] + carried)
        following = self._inline(params["body_jaxpr"], read[tested:] + carried)
        # What paths share is read where it is used.
        own = [x for x in read if x.stage == Stage.PATH]
        results = self._add(equation, None, test + following + first + own, avals, Stage.PATH)
        self._carried[self._lines[-1]] = carried
        return results

    def _repeated(self, line: _Line) -> list[Nodes]:
        carried = [node for x in self._carried[line] for node in self._nodes[x].flat]
        test, *rest = (node for x in line.operands for node in self._read(x).flat)
        last = self.graph.loop(Loop(carried, test, rest[: len(carried)]), rest[len(carried) :])
        parts = np.split(np.array(last, object), np.cumsum([x.aval.size for x in line.results]))
        return [part.reshape(x.aval.shape) for part, x in zip(parts, line.results, strict=False)]

    def _add(
        self, equation: Any, program: Any, operands: list, avals: list, stage: Stage
    ) -> list[Value]:
        self._lines.append(line := _Line(equation, program, operands, []))
        line.results = [Value(aval, stage, source=line) for aval in avals]
        return line.results

    @staticmethod
    def _is_ours(line: _Line) -> bool:
        stage, name = line.results[0].stage, line.equation and line.equation.primitive.name
        if stage != Stage.FIXED:
            return stage == Stage.PATH
        small = all(
            _is_plain(x.aval) and x.aval.size <= _LARGEST_FIXED
            for x in (*line.operands, *line.results)
        )
        whole = name in ("div", "rem") and line.results[0].aval.dtype.kind != "f"
        return small and not whole and (name in RULES or name == "iota") and name not in LOOK_UPS

    def _needed(self, values: Iterable[Value], follow: Callable[[_Line], bool]) -> list[_Line]:
        needed, lines = set(values), []
        for line in reversed(self._lines):
            if not needed.isdisjoint(line.results) and follow(line):
                needed.update(line.operands)
                lines.append(line)
        return lines[::-1]

    def _inputs(self, kind: str, place: int, value: Value) -> Nodes:
        if not _is_plain(value.aval):
            raise Unsupported(f"it has no numbers of the type {value.aval.dtype}")
        level, entries = (
            Level.FIXED if kind == "fixed" else Level.VARYING,
            np.arange(value.aval.size),
        )
        nodes = each(lambda k: self.graph.input((kind, place, k), value.aval.dtype, level), entries)
        return nodes.reshape(value.aval.shape)

    def _constants(self, array: Any, aval: Any) -> Nodes:
        return each(
            lambda x: self.graph.constant(x, aval.dtype), np.broadcast_to(array, aval.shape)
        )

    def _read(self, value: Value) -> Nodes:
        if value not in self._nodes:
            if value.known is not None and _is_plain(value.aval):
                self._nodes[value] = self._constants(
                    np.asarray(value.known, value.aval.dtype), value.aval
                )
            else:
                kind = "timed" if value.stage == Stage.TIME else "fixed"
                self._nodes[value] = self._inputs(kind, len(self.prepared[kind]), value)
                self.prepared[kind].append(value)
        return self._nodes[value]

    def _translate(self, line: _Line) -> None:
        equation, aval = line.equation, line.results[0].aval
        name = "select_n" if equation is None else equation.primitive.name
        if equation is not None and name == "iota":
            found = self._constants(np.indices(aval.shape)[equation.params["dimension"]], aval)
        elif line in self._carried:
            found = self._repeated(line)
        elif name in RULES and _is_plain(aval):
            found = RULES[name](equation, *map(self._read, line.operands))
            self.differentiable &= name not in OWN_DERIVATIVES
        else:
            loop = ", a loop such as `jnp.interp` and `jnp.searchsorted` hold" * (name == "scan")
            raise Unsupported(f"it has no rule for JAX's {name} of a path's state{loop}")
        found = found if isinstance(found, list) else [found]
        self._nodes.update(zip(line.results, found, strict=True))

    def prepare(self, kind: str, given: Sequence[Any]) -> list[Array]:
        """XLA's part. `given` has the arguments that do not depend on the path, in order."""
        found = dict(zip((x for x in self.arguments if x.stage != Stage.PATH), given, strict=True))

        def read(x: Value) -> Any:
            return found.get(x, x.known)

        for line in self._needed(self.prepared[kind], lambda line: True):
            found.update(
                zip(line.results, _bind(line, list(map(read, line.operands))), strict=True)
            )
        return [jnp.asarray(read(x), x.aval.dtype) for x in self.prepared[kind]]

    def depending_on(self, arguments: Iterable[int]) -> set[Value]:
        found = {self.arguments[k] for k in arguments}
        for line in self._lines:
            if not found.isdisjoint(line.operands):
                found.update(line.results)
        return found
