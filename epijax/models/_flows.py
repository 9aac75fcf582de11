"""The two things a model is made of: flows between compartments, and noise on compartments."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax._errors import InputError

State = dict[str, Float[Array, " groups"]]
Time = Float[Array, ""] | float
PerGroup = Float[Array, "*#groups"] | float

# Up to this many groups, sums written out term by term fuse with their neighbours, and beat a
# matrix product or a reduction.
_WRITTEN_OUT = 4


class Flow(eqx.Module):
    """Movement from the compartment `source` to `target`. Either may be None: the outside world.

    Give `rate` (per head of the source) or `inflow` (absolute), as one number or one per group.
    `noise` adds noise·dW/dt to whichever was given, with its own Brownian motion in each group.
    `infection` marks new infections, which R0 counts. A `name` lets the flow be totalled and
    observed.
    """

    source: str | None = eqx.field(static=True, default=None)
    target: str | None = eqx.field(static=True, default=None)
    rate: PerGroup | None = None
    inflow: PerGroup | None = None
    noise: PerGroup | None = None
    name: str | None = eqx.field(static=True, default=None)
    infection: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.source == self.target:
            raise InputError(f"Flow {self.label} goes nowhere: give two different ends.")
        if (self.rate is None) == (self.inflow is None):
            raise InputError(
                f"Flow {self.label} needs either `rate` (per head of its source) "
                "or `inflow` (absolute), and not both."
            )
        if self.source is None and self.rate is not None:
            raise InputError(
                f"Flow {self.label} has no source for `rate` to be per head of: use `inflow`."
            )

    @property
    def label(self) -> str:
        ends = f"{self.source or 'outside'} → {self.target or 'outside'}"
        return f"{self.name!r} ({ends})" if self.name else ends


class Noise(eqx.Module):
    """Noise intensity·(X − around) dW on a compartment X, which may then truly go negative."""

    intensity: PerGroup
    around: PerGroup | None = None

    def distance(self, x: Float[Array, " groups"]) -> Float[Array, " groups"]:
        return x if self.around is None else x - self.around


def mix(matrix: Float[Array, "rows groups"], x: Float[Array, " groups"]) -> Float[Array, " rows"]:
    """`matrix @ x`, in the form that is quickest over many paths."""
    if x.shape[0] > _WRITTEN_OUT:
        # Accelerators would otherwise multiply float32 at a lower precision.
        return jnp.matmul(matrix, x, precision=jax.lax.Precision.HIGHEST)
    return sum((matrix[:, j] * x[j] for j in range(1, x.shape[0])), matrix[:, 0] * x[0])


def total(x: Float[Array, " groups"]) -> Float[Array, " 1"]:
    """The sum over groups, in the form that is quickest over many paths."""
    if x.shape[0] > _WRITTEN_OUT:
        return jnp.sum(x, keepdims=True)
    return sum((x[j : j + 1] for j in range(1, x.shape[0])), x[:1])
