"""From text to an expression, through a whitelist over Python's syntax tree. Nothing is run."""

import ast
import functools
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Collection

import numpy as np

from epijax.core._errors import InputError, unknown
from epijax.models.expressions._expression import (
    FUNCTIONS,
    OPERATIONS,
    TIME,
    Call,
    Chain,
    Expression,
    Name,
    Node,
)

MAX_LENGTH = 10_000
MAX_WORDS = 1000
MAX_DEPTH = 32
MAX_EXPONENT = 100

_NAME = re.compile(r"[^\W\d]\w*")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_NUMBER = re.compile(rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][+-]?[0-9]+)?")
_WORD = re.compile(f"{_NUMBER.pattern}|{_NAME.pattern}")
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.MatMult: "@"}
_TOO_DEEP = f"It is nested past the limit of {MAX_DEPTH}. Write it more flatly."
_ALLOWED = "Use numbers, names, + - * / ** @, round brackets and functions."

DELAY_WORDS = ("delay", "delays", "lag", "lagged")
NO_DELAYS = (
    "True delays are not supported, since a path would need its whole past. Use Erlang stages: in "
    "place of a delay τ, a chain of n compartments that are each left at the rate n/τ."
)

_CHARACTERS = {
    "'\"": "Strings are not allowed. Write names without quotes.",
    "^": "`^` is not a power here: write `**`.",
    "#": "Comments are not allowed inside an expression. Put them after its closing quote.",
    "<>!": "Comparisons are not allowed. Use min, max, or a parameter that changes in steps.",
    "−–—": "It has a dash where a minus belongs: write `-`.",
    "×·⋅∗": "Write multiplication as `*`.",
}
_KEYWORDS = {
    "import": "Imports are not allowed.",
    "for": "Comprehensions are not allowed. Use `sum` or `@` to add over groups.",
    "if": "Conditions are not allowed. Use min, max, or a parameter that changes in steps.",
}
_SYNTAX = {
    ast.Attribute: "Attribute access (`.`) is not allowed. Write a function by its name alone.",
    ast.List: "Lists are not allowed. Give the list a name under [parameters].",
    ast.Tuple: "It has a comma outside a function, or empty brackets. Decimals take a point.",
}


def check_name(kind: str, name: str) -> None:
    """Refuse a name that expressions could not refer to."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"The {kind} {name!r:.60} must be named by letters, digits and _, with no digit first."
        )
    meaning = {TIME: "the time", "pi": "the number π"} | dict.fromkeys(FUNCTIONS, "a function")
    if name in meaning:
        raise InputError(f"{name!r} is {meaning[name]} in expressions. Rename the {kind}.")


def _screen(text: str, names: Collection[str]) -> None:
    """Name the cause of what Python would call only invalid syntax, or would pass over."""
    words = _WORD.findall(text)
    if len(words) > MAX_WORDS:
        raise InputError(f"It has more than the limit of {MAX_WORDS:,} names and numbers.")
    if "__import__" in words:
        raise InputError(_KEYWORDS["import"])
    if "lambda" in words and ":" in text:
        raise InputError("Lambda functions are not allowed.")
    for word in words:
        if word in _KEYWORDS and word not in names:
            raise InputError(_KEYWORDS[word])
    for character in _WORD.sub("", text):
        if character not in "+-*/@()[],.=: ":
            causes = [cause for group, cause in _CHARACTERS.items() if character in group]
            raise InputError(causes[0] if causes else f"{character!r} is not allowed. {_ALLOWED}")
    if max(itertools.accumulate((c in "([") - (c in ")]") for c in text)) > MAX_DEPTH:
        raise InputError(_TOO_DEEP)


def _number(word: str) -> float:
    value = float(word)
    if math.isinf(value) or (value == 0 and re.match(r"[0._]*[1-9]", word)):
        raise InputError(f"The number {word:.30} is too {'large' if value else 'small'} to hold.")
    return value


def _fold(name: str, *constants: float) -> float:
    apply = OPERATIONS[name].constants
    with np.errstate(all="ignore"):
        value = apply(*constants) if len(constants) == 1 else functools.reduce(apply, constants)
    if not math.isfinite(value):
        operands = " and ".join(f"{constant:g}" for constant in constants)
        raise InputError(f"`{name}` of {operands} gives a constant that is not finite.")
    return float(value)


def _call(name: str, *arguments: Node) -> Node:
    constants = [argument for argument in arguments if isinstance(argument, float)]
    if name in OPERATIONS and len(constants) == len(arguments):
        return _fold(name, *constants)
    return Call(name, arguments)


class _Reader:
    """Python sees a stand-in for each word. So `lambda` can be a name, and ϕ stays apart from φ."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names
        self.words: dict[str, str] = {}
        self.used: set[str] = set()

    def stand_in(self, match: re.Match[str]) -> str:
        key = f"w{len(self.words)}"
        self.words[key] = match[0]
        return f" {key} "

    def read(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        match node:
            case ast.Name():
                return self.word(self.words[node.id])
            case ast.UnaryOp(op=ast.USub()):
                return _call("unary -", self.read(node.operand, depth + 1))
            case ast.UnaryOp(op=ast.UAdd()):
                return self.read(node.operand, depth + 1)
            case ast.BinOp(op=ast.Pow()):
                return self.power(node, depth + 1)
            case ast.BinOp() if type(node.op) in _SIGNS:
                return self.chain(node, depth + 1)
            case ast.Call():
                return self.call(node, depth + 1)
            case ast.Subscript():
                return self.entry(node, depth + 1)
        raise InputError(_SYNTAX.get(type(node), f"That operator is not allowed. {_ALLOWED}"))

    def word(self, word: str) -> Node:
        if _NUMBER.fullmatch(word):
            return _number(word)
        if word == "pi":
            return math.pi
        if word in FUNCTIONS:
            raise InputError(f"{word} is a function: write {word}(...).")
        if word != TIME and word not in self.names:
            for name in self.names:
                if unicodedata.normalize("NFKC", name) == unicodedata.normalize("NFKC", word):
                    raise InputError(
                        f"Unknown name {word!r} ({word!a}). It looks like {name!r} ({name!a}), but "
                        "is written with other characters. Use the same ones in both places."
                    )
            raise unknown("name", word, [*self.names, TIME, "pi"])
        self.used.add(word)
        return Name(word)

    def power(self, node: ast.BinOp, depth: int) -> Node:
        base, exponent = self.read(node.left, depth), self.read(node.right, depth)
        if isinstance(exponent, float) and abs(exponent) > MAX_EXPONENT:
            raise InputError(
                f"The constant exponent {exponent:g} is past the limit of ±{MAX_EXPONENT} on powers."
            )
        return _call("**", base, exponent)

    def chain(self, node: ast.expr, depth: int) -> Node:
        spine = []
        while isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
            spine.append((_SIGNS[type(node.op)], node.right))
            node = node.left
        first, links = self.read(node, depth), []
        for sign, right in reversed(spine):
            operand = self.read(right, depth)
            if sign == "/" and operand == 0:
                raise InputError("It divides by a constant 0.")
            if not links and isinstance(first, float) and isinstance(operand, float):
                if sign == "@":
                    raise InputError("`@` joins two constants: multiply them with `*`.")
                first = _fold(sign, first, operand)
            else:
                links.append((sign, operand))
        return Chain(first, tuple(links)) if links else first

    def is_delayed(self, arguments: list[ast.expr]) -> bool:
        """Whether they are such as (t - tau)."""
        match arguments:
            case [ast.BinOp(left=ast.Name(id=word), op=ast.Sub())]:
                return self.words[word] == TIME
        return False

    def call(self, node: ast.Call, depth: int) -> Node:
        name = self.words[node.func.id] if isinstance(node.func, ast.Name) else None
        if name not in self.names and name in DELAY_WORDS:
            raise InputError(NO_DELAYS)
        if name in self.names and self.is_delayed(node.args):
            raise InputError(f"{name}(t − …) is a delay, unless a `*` is missing. {NO_DELAYS}")
        if name is None or name in (*self.names, TIME, "pi") or _NUMBER.fullmatch(name):
            self.read(node.func, depth)
            raise InputError(
                f"{name or 'What precedes a bracket'} is no function. Is a `*` missing?"
            )
        if name not in FUNCTIONS:
            raise unknown("function", name, FUNCTIONS)
        if node.keywords:
            raise InputError(f"Keyword arguments are not allowed: give {name} its values alone.")
        several = name in ("min", "max")
        if not node.args or several != (len(node.args) > 1):
            wanted = "two or more arguments" if several else "one argument"
            raise InputError(f"{name} takes {wanted}, not {len(node.args)}.")
        arguments = [self.read(argument, depth) for argument in node.args]
        if name == "sum" and isinstance(arguments[0], float):
            raise InputError("`sum` adds over groups, but is given a constant.")
        # Constants go last, so that no two of them meet outside the double-precision folding.
        return _call(name, *sorted(arguments, key=lambda argument: isinstance(argument, float)))

    def entry(self, node: ast.Subscript, depth: int) -> Node:
        owner = self.read(node.value, depth)
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        place = [self.words[part.id] if isinstance(part, ast.Name) else "" for part in parts]
        if not isinstance(owner, Name) or owner.place or owner.name == TIME:
            raise InputError("Only a parameter or a compartment takes an index: I[0], beta[0, 1].")
        if self.is_delayed(parts):
            raise InputError(NO_DELAYS)
        if len(place) not in (1, 2) or not all(re.fullmatch("[0-9]{1,9}", i) for i in place):
            raise InputError(
                f"An index must be a whole number from 0, or two for a matrix: {owner.name}[0]."
            )
        return Name(owner.name, tuple(int(index) for index in place))


def parse_expression(source: str | float, names: Collection[str]) -> Expression:
    """Read arithmetic over `names`, `t` and `pi`."""
    if not isinstance(source, str) and not abs(source) <= np.finfo(float).max.item():
        raise InputError("A constant must be finite.")
    text = source if isinstance(source, str) else repr(float(source))
    if len(text) > MAX_LENGTH:
        raise InputError(f"It has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    text = " ".join(text.split())
    if not text:
        raise InputError("The expression is empty.")
    _screen(text, names)
    reader = _Reader(names)
    try:
        syntax = ast.parse(_WORD.sub(reader.stand_in, text).strip(), mode="eval")
    except (RecursionError, MemoryError):  # how Python's parser reports its own depth limits
        raise InputError(_TOO_DEEP) from None
    except SyntaxError:
        words = [w for w in reader.words.values() if keyword.iskeyword(w) and w not in names]
        cause = f"`{words[0]}` is not allowed." if words else "Is a `*` or a bracket missing?"
        raise InputError(f"This cannot be read as arithmetic. {cause}") from None
    tree = reader.read(syntax.body, 0)
    return Expression(text, tree, frozenset(reader.used))
