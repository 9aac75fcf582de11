"""Any value as a sequence of words, and their hash, the same in every process. The scheme is our own.

Data is described by its numbers and structure, epijax's private classes by their schemas, and a
library's code by its name. A user's code is described by its source, followed by a digest of its
*context*: whatever else decides what it does. Code with no context gets no such word. Stored
checkpoints are recognised by these words, so those of a value that is described in full must never
change.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from epijax.runtime.checkpoint._format_1 import DESCRIPTIONS, Record
from epijax.runtime.checkpoint._schema import SCHEMAS, Inputs, stored_values
from epijax.runtime.checkpoint._source import (
    cells,
    defaults,
    in_library,
    is_library_member,
    literals,
    outside_values,
    package,
    source,
    source_is_exact,
)
from epijax.runtime.checkpoint._store import FORMAT

Words = Iterator[bytes]

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
# Packages whose objects have a `repr` that leaves nothing out, unless it is a mere address.
_SPELLED_OUT = {"builtins", "datetime", "pathlib", "numpy", "jax", "jaxlib", "epijax", "diffrax"}
# The special methods that are not generated, or used only to make or show an object.
_SPECIAL = re.compile(r"__(call|get\w*|array|jax_array|r?(add|sub|mul|matmul|truediv|pow))__")


class Description:
    """One pass over some inputs. Nothing is remembered between passes, since globals can change."""

    def __init__(self, version: int) -> None:
        self._version = version
        self._within: list[int] = []
        self._contexts: dict[int, tuple[Any, list[bytes]]] = {}

    def words(self, value: Any) -> Words:
        if id(value) in self._within:
            yield f"cycle {self._within[::-1].index(id(value))}".encode()
            return
        self._within.append(id(value))
        yield from self._words(value)
        self._within.pop()

    def _words(self, value: Any) -> Words:
        if eqx.is_array(value):
            yield from self._array(value)
        elif isinstance(value, Inputs) or type(value) in SCHEMAS:
            yield from self._stated(value)
        elif isinstance(value, Record):
            yield from (value.name.encode(), *self.words(value.fields))
        elif isinstance(value, type):
            yield ((None if in_library(value) else source(value)) or value.__name__).encode()
            yield from self._context(value)
        elif dataclasses.is_dataclass(value):
            yield from self.words(type(value))
            yield from self.words(stored_values(value, (f.name for f in dataclasses.fields(value))))
        elif isinstance(value, Mapping | list | tuple | set | frozenset):
            yield from self._collection(value)
        elif isinstance(value, CodeType):
            arguments = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
            yield from self.words([value.co_code, value.co_consts, value.co_names, arguments])
        elif callable(value):
            yield _title(value).encode()
            yield from self._context(value)
        elif isinstance(value, ModuleType):
            yield value.__name__.encode()
        else:
            yield from self._object(value)

    def _stated(self, value: Any) -> Words:
        job = isinstance(value, Inputs)
        tag, names = (value.tag, []) if job else SCHEMAS[type(value)]
        parts = value.parts if job else stored_values(value, names)
        old = DESCRIPTIONS.get(tag) if self._version == 1 else None
        return self.words(old(parts if job else value) if old else [tag, parts])

    def _array(self, value: Any) -> Words:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        yield f"{value.dtype}{value.shape}".encode()
        if value.dtype == object:
            yield from self.words(value.tolist())
        else:
            yield np.asarray(value).tobytes()

    def _collection(self, value: Any) -> Words:
        if isinstance(value, Mapping):
            items = sorted(value.items(), key=lambda item: _ADDRESS.sub("", str(item[0])))
            yield from self.words(items)
        elif isinstance(value, set | frozenset):  # whose order differs between processes
            yield f"{{{len(value)}".encode()
            yield from sorted(_digest(self.words(item)) for item in value)
        else:
            items = stored_values(value, value._fields) if hasattr(value, "_fields") else value
            yield f"[{len(items)}".encode()
            for item in items:
                yield from self.words(item)
        if any(
            isinstance(x, FunctionType) and not in_library(x)
            for x in _members(type(value)).values()
        ):
            yield from self.words([type(value), getattr(value, "__dict__", None)])

    def _object(self, value: Any) -> Words:
        if package(type(value)) in _SPELLED_OUT or isinstance(value, enum.Enum):
            text = repr(value)
            plain = text if isinstance(value, str | bytes) else _ADDRESS.sub("", text)
            yield plain.encode()
            if plain == text:
                return
        yield from self._state(value)

    def _state(self, value: Any) -> Words:
        """An object's class, and what copying it would copy."""
        yield from self.words(type(value))
        try:
            parts = value.__reduce_ex__(4)
        except Exception:  # a lock or a file, say; each refuses in its own way
            parts = (getattr(value, "__dict__", None),)
        if not isinstance(parts, str):
            parts = [list(part) if isinstance(part, Iterator) else part for part in parts]
        yield from self.words(parts)

    def _context(self, thing: Any) -> list[bytes]:
        if id(thing) not in self._contexts:
            words = [] if is_library_member(thing) else list(self._context_words(thing))
            # The thing is kept, so that no other takes its id.
            self._contexts[id(thing)] = thing, [_digest(words)] if words else []
        return self._contexts[id(thing)][1]

    def _context_words(self, thing: Any) -> Words:
        if isinstance(thing, type):
            yield from self._class(thing)
        elif isinstance(thing, FunctionType):
            yield from self._function(thing)
        elif isinstance(thing, functools.partial):
            yield from self.words([thing.func, thing.args, thing.keywords])
        elif isinstance(thing, MethodType):
            yield from self.words([thing.__func__, thing.__self__])
        elif hasattr(thing, "__wrapped__") and in_library(type(thing)):  # as by `jax.jit`
            yield from self._context(thing.__wrapped__)
            held = getattr(thing, "__dict__", {}).items()
            rules = {n: f for n, f in held if isinstance(f, FunctionType) and not in_library(f)}
            yield from self._named({n: f for n, f in rules.items() if f is not thing.__wrapped__})
        elif not isinstance(thing, np.ufunc):
            yield from self._state(thing)

    def _function(self, function: FunctionType) -> Words:
        code = function.__code__
        if in_library(function):  # made by a library, as by `jax.grad`
            if held := cells(function):
                yield from self.words([code.co_qualname, held])
            return
        if not source_is_exact(code):
            yield from self.words(code)
        elif hasattr(function, "__wrapped__"):  # its title is the source of what it wraps
            yield from self.words(source(code))
        yield from self._named(defaults(function), source(code))
        yield from self._named(outside_values(function))
        yield from self._named({n: x for n, x in vars(function).items() if not n.startswith("__")})

    def _class(self, kind: type) -> Words:
        if in_library(kind):
            return
        text = source(kind)
        yield from self._named(
            {f"base {base.__name__}": base for base in kind.__bases__ if not in_library(base)}
        )
        for name, member in _members(kind).items():
            function = inspect.unwrap(member) if callable(member) else member
            own = source(function.__code__) if isinstance(function, FunctionType) else None
            # The source found for a class may be that of an earlier one with the same name.
            if text and own and own in text:
                if context := self._context(member):
                    yield from (name.encode(), *context)
            else:
                yield from self._named({name: member}, text)

    def _named(self, values: Mapping[str, Any], text: str | None = None) -> Words:
        """Those of `values` that the source `text`, or their own names, do not already state."""
        stated = literals(text)
        for name, value in sorted(values.items()):
            if isinstance(value, ModuleType) and in_library(value):
                continue
            if callable(value) and is_library_member(value) and value.__name__ == name:
                continue
            if any(name == known and repr(value) == literal for known, literal in stated):
                continue
            yield name.encode()
            yield from self.words(value)


def _digest(words: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"\0".join(words)).digest()


def _title(function: Any) -> str:
    """The source of a user's function, where it can be had, and else its name."""
    inner = inspect.unwrap(getattr(function, "__func__", function))
    text = (
        source(inner.__code__)
        if isinstance(inner, FunctionType) and not in_library(inner)
        else None
    )
    return text or str(getattr(function, "__name__", type(function).__name__))


def _members(kind: type) -> dict[str, Any]:
    """The methods and attributes that a user gave a class, other than its fields."""
    if in_library(kind):
        return {}
    fields = {*getattr(kind, "__dataclass_fields__", ()), *getattr(kind, "_fields", ())}
    if dataclasses.is_dataclass(kind):  # whose class variables are listed with its fields
        fields = {field.name for field in dataclasses.fields(kind)}
    members = {}
    for name, member in vars(kind).items():
        special = name.startswith("__") and name.endswith("__") and not _SPECIAL.fullmatch(name)
        if special or name in fields or name in ("_abc_impl", "_is_protocol"):
            continue
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        if not inspect.ismemberdescriptor(member):
            members[name] = member
    return members


def fingerprint(inputs: Any, version: int = FORMAT) -> bytes:
    """32 bytes that are the same in any process for the same numbers, structure and users' code."""
    digest = hashlib.sha256()
    for word in Description(version).words(inputs):
        digest.update(word + b"\0")
    return digest.digest()
