"""Results as bytes, and inputs as a fingerprint, for checkpoints and for other processes."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import io
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_LIBRARIES = ("epijax", "diffrax", "equinox", "jax")


def pack(tree: PyTree) -> bytes:
    """The leaves of `tree`, in NumPy's format and without pickle."""
    buffer = io.BytesIO()
    for leaf in jax.tree.leaves(tree):
        np.save(buffer, np.asarray(leaf), allow_pickle=False)
    return buffer.getvalue()


def unpack(data: bytes, like: PyTree) -> PyTree:
    """Where `like` has a Python number or text, so has the result."""
    buffer = io.BytesIO(data)

    def load(leaf: Any) -> Any:
        array = np.load(buffer, allow_pickle=False)
        return array if hasattr(leaf, "shape") else array.item()

    return jax.tree.map(load, like)


@functools.lru_cache(256)
def _code(thing: Any) -> str:
    """The source of a user's class or function, where it can be had, and else its name."""
    if str(getattr(thing, "__module__", "")).partition(".")[0] not in _LIBRARIES:
        with contextlib.suppress(OSError, TypeError):
            return inspect.getsource(thing)
    return getattr(thing, "__name__", type(thing).__name__)


def _words(value: Any) -> Iterator[bytes]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if eqx.is_array(value):
        yield f"{value.dtype}{value.shape}".encode()
        yield np.asarray(value).tobytes()
    elif dataclasses.is_dataclass(value):
        yield _code(type(value)).encode()
        yield from _words([getattr(value, f.name) for f in dataclasses.fields(value) if f.compare])
    elif isinstance(value, Mapping):
        yield from _words(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}".encode()
        for item in value:
            yield from _words(item)
    else:
        yield (_code(value) if callable(value) else repr(value)).encode()


def fingerprint(inputs: Any) -> bytes:
    """32 bytes that are the same in any process for the same numbers, structure and users' code."""
    digest = hashlib.sha256()
    for word in _words(inputs):
        digest.update(word + b"\0")
    return digest.digest()
