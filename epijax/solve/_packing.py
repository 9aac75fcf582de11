"""Results as bytes, and inputs as a fingerprint, for checkpoints and for other processes."""

import hashlib
import io
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from epijax.solve._description import Description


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


def fingerprint(inputs: Any) -> bytes:
    """32 bytes that are the same in any process for the same numbers, structure and users' code."""
    digest = hashlib.sha256()
    for word in Description().words(inputs):
        digest.update(word + b"\0")
    return digest.digest()
