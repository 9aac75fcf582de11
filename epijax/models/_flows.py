"""The two things a model is made of: flows between compartments, and noise on compartments."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.core._types import Vector
from epijax.models._state import CHANGE, State, add_to, mix, total
from epijax.runtime.checkpoint._schema import stored_if_set

PerGroup = Float[Array, "*#groups"] | float
Intensity = PerGroup | Callable[[State], PerGroup]
GroupMatrix = Float[Array, "groups groups"]


@stored_if_set("between")
class Flow(eqx.Module):
    """Movement from the compartment `source` to `target`. Either may be None: the outside world.

    Give `rate` (per head of the source) or `inflow` (absolute), as one number or one per group.
    `noise` adds noise·dW/dt to whichever was given, with its own Brownian motion in each group; as a
    dict, it has a term for each of the model's named motions. `infection` marks new infections, which
    R0 counts. A `name` lets the flow be totalled and observed.

    Or give `between`, whose entry [k, j] is the rate per head from group j of the source to group k
    of the target. The two may then be the same compartment.
    """

    source: str | None = eqx.field(static=True, default=None)
    target: str | None = eqx.field(static=True, default=None)
    rate: PerGroup | None = None
    inflow: PerGroup | None = None
    noise: PerGroup | Mapping[str, PerGroup] | None = None
    name: str | None = eqx.field(static=True, default=None)
    infection: bool = eqx.field(static=True, default=False)
    between: GroupMatrix | None = None

    _stated: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.between is not None:
            if self._stated:
                self._check_between()
            return
        if self.source == self.target:
            raise InputError(
                f"Flow {self.label} goes nowhere: give two different ends, or `between` for a move "
                "from group to group."
            )
        if (self.rate is None) == (self.inflow is None):
            raise InputError(
                f"Flow {self.label} needs either `rate` (per head of its source) "
                "or `inflow` (absolute), and not both."
            )
        if self.source is None and self.rate is not None:
            raise InputError(
                f"Flow {self.label} has no source for `rate` to be per head of: use `inflow`."
            )

    def _check_between(self) -> None:
        if not (self.source and self.target) or not (self.rate is None and self.inflow is None):
            raise InputError(
                f"Flow {self.label} needs both of its ends, and neither `rate` nor `inflow`: "
                "`between` holds its rates."
            )
        if self.noise is not None:
            raise InputError(
                f"Flow {self.label} takes no `noise`. Make its matrix, or a factor on that, a random "
                "parameter such as log_ou, or use demographic noise."
            )

    @property
    def label(self) -> str:
        ends = f"{self.source or 'outside'} → {self.target or 'outside'}"
        ends += " between groups" * (self.between is not None)
        return f"{self.name!r} ({ends})" if self.name else ends


class _FlowBetween(Flow):
    """With `rate`, the sums of the columns of `between`. So it leaves as any other flow does."""

    _stated: ClassVar = False


def with_exit_rates(flow: Flow, groups: int) -> Flow:
    """A flow `between` groups as the engine takes it. Moves from an entry to itself are dropped."""
    matrix = jnp.reshape(jnp.asarray(flow.between), (groups, groups))
    if flow.source == flow.target:
        matrix = jnp.where(np.eye(groups, dtype=bool), 0, matrix)
    marks: dict[str, Any] = {"name": flow.name, "infection": flow.infection}
    return _FlowBetween(flow.source, flow.target, matrix.sum(0), between=matrix, **marks)


class Noise(eqx.Module):
    """Noise intensity·(X − around) dW on a compartment X, which may then truly go negative.

    `intensity` may be a dict, with a term for each of the model's named Brownian motions.
    """

    intensity: Any
    around: PerGroup | None = None

    def distance(self, x: Float[Array, " groups"]) -> Float[Array, " groups"]:
        return x if self.around is None else x - self.around


@stored_if_set("between")
class Edge(NamedTuple):
    """A flow without its numbers."""

    source: str | None
    target: str | None
    name: str | None
    label: str
    size: int
    infection: bool
    between: bool = False

    @property
    def ends(self) -> dict[str, int]:
        """Its compartments, each with the sign of its change."""
        return {name: sign for name, sign in [(self.source, -1), (self.target, 1)] if name}

    def held(self, y: State, end: str) -> Vector:
        """What an end holds for each group. One without groups lends each an equal part."""
        return y[end] * (y[end].shape[0] / self.size)


def absolute(flow: Flow, value: Any, y: State) -> Vector:
    """The flow's rate or noise, `value`, in individuals and not per head."""
    return value if flow.rate is None or flow.source is None else value * y[flow.source]


def move_between(flow: Flow | Edge, leaving: Vector, arriving: Vector, y: State) -> None:
    add_to(y, flow.source, -leaving)
    add_to(y, flow.target, arriving)
    add_to(y, flow.name, arriving)


def move_along(flow: Flow | Edge, amount: Vector, y: State) -> None:
    move_between(flow, amount, amount, y)


def flux(flow: Flow, y: State) -> Vector:
    return absolute(flow, flow.inflow if flow.rate is None else flow.rate, y)


def arrivals(flow: Flow, y: State) -> Vector:
    """The `flux` by the group that it reaches, and not the one that it leaves."""
    return flux(flow, y) if flow.between is None else mix(flow.between, y[flow.source or ""])


def balance(flows: Sequence[Flow], y: State) -> State:
    """The rate at which `flows` change each entry of `y`."""
    change = jax.tree.map(jnp.zeros_like, y)
    for flow in flows:
        if flow.between is None:
            move_along(flow, jnp.asarray(flux(flow, y)), change)
        else:
            move_between(flow, flux(flow, y), arrivals(flow, y), change)
    return change


def by_motion(noise: Any) -> dict[str | None, Any]:
    """The terms of a noise, by the name of their Brownian motion. None is one of its own."""
    return {} if noise is None else dict(noise) if isinstance(noise, Mapping) else {None: noise}


def as_noise(entry: object) -> Noise:
    return entry if isinstance(entry, Noise) else Noise(entry)  # pyright: ignore[reportArgumentType]


def set_ends(edge: Edge, ends: State, moved: Vector, y: State) -> None:
    """Put in `y` what the edge's `ends` hold by group, now that `moved` has passed along it."""
    for name, sign in edge.ends.items():
        y[name] = total(ends[name]) if y[name].size < edge.size else ends[name]
        add_to(y, CHANGE + name, sign * moved)
    add_to(y, edge.name, moved)
