"""Expressions as text, with arithmetic. Given these for numbers, a model writes out its own rates."""

import re
from typing import Any

_PRODUCT = re.compile(r"[\w.\s*√∗]+")
ATOM = re.compile(r"[\w.]+")
_INNERMOST = re.compile(r"\([^()]*\)")


def bracketed(value: object, plain: re.Pattern = _PRODUCT) -> str:
    """In brackets, unless it is `plain` outside those that it has."""
    outer, found = str(value), 1
    while found:
        outer, found = _INNERMOST.subn("x", outer)
    return str(value) if plain.fullmatch(outer) else f"({value})"


class Symbol(str):
    def __add__(self, other: object) -> Any:
        return Symbol(f"{self} + {other}")

    def __radd__(self, other: object) -> Any:
        return Symbol(f"{other} + {self}")

    def __sub__(self, other: object) -> Any:
        return Symbol(f"{self} - {bracketed(other)}")

    def __mul__(self, other: object) -> Any:
        return Symbol(f"{bracketed(self)} * {bracketed(other)}")

    def __truediv__(self, other: object) -> Any:
        return Symbol(f"{bracketed(self)} / {bracketed(other, ATOM)}")

    def __pow__(self, other: object) -> Any:
        return Symbol(f"{bracketed(self, ATOM)}**{bracketed(other, ATOM)}")
