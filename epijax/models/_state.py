"""A model's state, and sums over its groups.

A state is a dict, as diffrax's solvers get it from users. Its entries are of four kinds:

- a compartment, under its name;
- a *total*, under the name of a flow, which counts what has passed along it;
- an *increment*, under CHANGE and a compartment's name, which sums that compartment's changes;
- a *latent* entry, under LATENT and a name, which a step sets: the value of a random process, say.

Only compartments are needed. A step brings the others up to date if they are there.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from epijax.core._tracing import safe_divide
from epijax.core._types import Flag, Scalar, Vector
from epijax.models._symbols import Symbol, bracketed

State = dict[str, Vector]
Time = Scalar | float

CHANGE = "change:"
LATENT = "latent:"
# A total that is 0, and whose derivative is that of the log-probability of the path's events.
SCORE = "score:"

# Up to this many groups, sums written out term by term fuse with their neighbours, and beat a
# matrix product or a reduction.
_WRITTEN_OUT = 4


def mix(matrix: Float[Array, "rows groups"], x: Float[Array, " groups"]) -> Float[Array, " rows"]:
    """`matrix @ x`, in the form that is quickest over many paths."""
    if isinstance(x, Symbol):
        return Symbol(f"{matrix} @ {bracketed(x)}")  # pyright: ignore[reportReturnType]
    if x.shape[0] > _WRITTEN_OUT:
        # Accelerators would otherwise multiply float32 at a lower precision.
        return jnp.matmul(matrix, x, precision=jax.lax.Precision.HIGHEST)
    return sum((matrix[:, j] * x[j] for j in range(1, x.shape[0])), matrix[:, 0] * x[0])


def total(x: Float[Array, " groups"]) -> Float[Array, " 1"]:
    """The sum over groups, in the form that is quickest over many paths."""
    if isinstance(x, Symbol):
        return Symbol(f"sum({x})")  # pyright: ignore[reportReturnType]
    if x.shape[0] > _WRITTEN_OUT:
        return jnp.sum(x, keepdims=True)
    return sum((x[j : j + 1] for j in range(1, x.shape[0])), x[:1])


def latent_entries(y: State) -> State:
    return {name: x for name, x in y.items() if name.startswith(LATENT)}


def add_to(y: State, name: str | None, amount: Vector) -> None:
    """Add `amount` to `y[name]` if there is one. An entry without groups receives the sum."""
    if name in y:
        y[name] = y[name] + (total(amount) if y[name].shape[0] < amount.shape[0] else amount)
        add_to(y, CHANGE + name, amount)


def generic_state(like: State, seed: int = 0) -> State:
    """A state of the size of `like`, in which nothing is empty and no two entries are equal."""
    flat, unravel = ravel_pytree(lax.stop_gradient(like))
    size = safe_divide(jnp.abs(flat).sum(), jnp.sum(flat != 0).astype(flat.dtype), 1)
    spread = np.random.default_rng(seed).uniform(0.5, 1.5, len(flat))
    return unravel(size * spread.astype(flat.dtype))


def uneven_state(sizes: Mapping[str, int], scale: float) -> dict:
    """The same where there is no state to go by: entries of about `scale`, in NumPy."""
    return {
        n: scale * np.sqrt(np.arange(size) + k + 2) for k, (n, size) in enumerate(sizes.items())
    }


def outlasts(amount: Callable[[State], Vector], y: State, name: str) -> Flag:
    """Whether an amount by group is not 0 where the compartment `name` is empty."""

    def left(empty: Array) -> Vector:
        return jnp.where(empty, amount(y | {name: y[name] * ~empty}), 0)

    # Emptying every other group also catches what one group passes to another.
    entries = np.arange(len(y[name]))
    return jax.vmap(left)(jnp.array([entries == 0, entries % 2 == 0, entries % 2 == 1])).any()
