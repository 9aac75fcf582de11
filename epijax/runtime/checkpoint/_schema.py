"""What identifies a run in a checkpoint: explicit descriptions, and a version of the numerics.

A private class states its description with `@stored_as`, and a job with `Inputs`. So classes and
fields can be renamed, added and reordered freely. Public classes, such as the models, are known by
their public names, and users' code by its source.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")

# Raise this when the same description would give results that differ by more than rounding.
NUMERICS = 1

SCHEMAS: dict[type, tuple[str, list[str]]] = {}
_OPTIONAL: dict[type, list[str]] = {}


def stored_as(tag: str, attributes: str) -> Callable[[type[T]], type[T]]:
    """Describe a class by `tag` and the values of `attributes`, which decide all its results.

    Checkpoints hold a hash of these. To change one is to make a new format, or to lose them.
    """

    def register(kind: type[T]) -> type[T]:
        SCHEMAS[kind] = tag, attributes.split()
        return kind

    return register


def stored_if_set(attributes: str) -> Callable[[type[T]], type[T]]:
    """Describe these `attributes` only where they are not None, False or ().

    So a class can gain fields, and the checkpoints of runs that leave them unset stay valid.
    """

    def register(kind: type[T]) -> type[T]:
        _OPTIONAL[kind] = attributes.split()
        return kind

    return register


def stored_values(value: Any, names: Iterable[str]) -> list[Any]:
    """The attributes `names` of `value`, and then by name those of its optional ones that are set."""
    optional = [name for kind in type(value).__mro__ for name in _OPTIONAL.get(kind, ())]
    pairs = [(name, getattr(value, name, None)) for name in optional]
    unset = [x is None or x is False or (isinstance(x, tuple) and not x) for _, x in pairs]
    return [getattr(value, name, None) for name in names if name not in optional] + [
        pair for pair, left_out in zip(pairs, unset, strict=True) if not left_out
    ]


class Inputs:
    """All that the results of the job `tag` depend on."""

    def __init__(self, tag: str, **parts: Any) -> None:
        self.tag, self.parts = tag, parts
