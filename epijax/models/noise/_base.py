"""What a kind of noise provides. Each noise adds to the equation a term

    v g(t, x) dW,

whose *driver* W is a Brownian motion for each group, or one of the model's named motions, and whose
*effect* is the amplitude g and the direction v. Everything else in epijax reaches noise through this
interface. For a new kind, subclass `AbstractEffect` in a file of its own, and list it in
`_kinds.py`.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._types import Flag, Scalar, Vector
from epijax.models._flows import Edge, Flow, Noise, move_along
from epijax.models._schedules import resolve
from epijax.models._state import State, Time, total
from epijax.runtime.checkpoint._schema import stored_as, stored_if_set


class Outline(NamedTuple):
    """What a model has stated, in which each kind looks for itself."""

    model: Any
    sizes: dict[str, int]
    edges: list[Edge]
    flows: list[Flow]
    noise: dict[str, Noise]
    by_state: tuple[
        tuple[str, str | None], ...
    ]  # the compartments and motions whose σ is a function

    def into(self, compartment: str) -> Edge:
        """The direction of noise on a compartment alone."""
        return Edge(None, compartment, None, compartment, self.sizes[compartment], False)


@dataclasses.dataclass(frozen=True)
class Coefficients:
    """A model at the time `t` and the state `y`. Each part is worked out when first asked for."""

    dynamics: Any
    t: Time
    y: State

    @functools.cached_property
    def model(self) -> Any:
        return resolve(self.dynamics.model, self.t)

    @functools.cached_property
    def flows(self) -> list[Flow]:
        return self.dynamics.flows(self.t, self.y)

    @functools.cached_property
    def noise(self) -> dict[str, Noise]:
        return self.dynamics.noise(self.t, self.y)

    def with_state(self, y: State) -> "Coefficients":
        return Coefficients(self.dynamics, self.t, y)


@stored_if_set("driven_by")
@dataclasses.dataclass(frozen=True)
class AbstractEffect(abc.ABC):
    """Noise that moves individuals along `edge`. It holds no numbers: those are the model's."""

    edge: Edge
    flow: int = -1  # the number of the flow that it is on, if any
    compartment: str | None = None  # its key in `compartment_noise`, if it is stated there
    signed: bool = False  # whether the equation is meant to go negative
    driven_by: str | None = None  # the name of its Brownian motion, unless that is its own

    weak_order: ClassVar[int] = 1  # of the positive step with it
    smooth: ClassVar[bool] = True  # whether the amplitude has a slope everywhere
    absorbing: ClassVar[bool] = False  # whether it can empty a compartment exactly
    # Whether the growth rate linearises `amplitude`. If not, `Linearised` restates or omits the kind.
    linearised: ClassVar[bool] = True
    # What it becomes with whole individuals: their own chance, gamma noise on a rate, or nothing.
    when_whole: ClassVar[Literal["chance", "gamma", "refused"]] = "refused"
    motion: ClassVar[str] = "W"  # the letter of its driver in printed equations

    @classmethod
    @abc.abstractmethod
    def find(cls, outline: Outline) -> Sequence["AbstractEffect"]:
        """Each noise of this kind in a model."""

    @abc.abstractmethod
    def amplitude(self, at: Coefficients) -> Vector:
        """g, by group."""

    @abc.abstractmethod
    def positive_step(self, at: Coefficients, h: Time, y: State, dw: Vector) -> None:
        """Advance `y` in place by this noise alone, leaving nothing negative. `at` is where the
        first noise of this kind began. Totals and increments in `y` are kept up to date."""

    def formula(self, at: Coefficients) -> str:
        """g as text. `at` holds a `Symbol` for each number."""
        return str(self.amplitude(at))

    @property
    def place(self) -> str:
        return self.edge.label if self.flow < 0 else f"the flow {self.edge.label}"

    @property
    def size(self) -> int:
        """The number of entries in g."""
        return self.edge.size

    def move(self, amount: Vector, y: State) -> None:
        """Add v times `amount` to `y`."""
        move_along(self.edge, amount, y)

    def displacement(self, amount: Vector, y: State) -> State:
        """v times `amount`."""
        change = jax.tree.map(jnp.zeros_like, y)
        self.move(amount, change)
        return change

    def slope(self, at: Coefficients, direction: State) -> Vector:
        """The derivative of g along `direction`, which may leave entries out."""
        x = {name: at.y[name] for name in direction}
        return jax.jvp(lambda x: self.amplitude(at.with_state(at.y | x)), (x,), (direction,))[1]

    def slope_by_group(self, at: Coefficients, direction: Callable[[Vector], State]) -> Vector:
        """For each group, the derivative of its g along the `direction` of a mask of that group."""

        def along(group: Vector) -> Scalar:
            return total(group * self.slope(at, direction(group)))[0]

        groups = jnp.eye(self.edge.size, dtype=next(iter(at.y.values())).dtype)
        return along(groups[0])[None] if self.edge.size == 1 else jax.vmap(along)(groups)

    def own_slope(self, at: Coefficients, amount: Vector) -> Vector:
        """For each group, the derivative of its g when it alone moves by its `amount`."""
        return self.slope_by_group(at, lambda group: self.displacement(group * amount, at.y))

    def milstein(self, at: Coefficients, h: Time, dw: Vector, noise: State) -> Vector:
        """g ΔW and its Itô correction ½ (∇g·noise ΔW − ∇g·v g h), where `noise` is Σ v g ΔW over all."""
        g = self.amplitude(at)
        return g * dw + (self.slope(at, noise) * dw - self.own_slope(at, g) * h) / 2

    def squared_rate(self, at: Coefficients) -> Scalar:
        """The largest (∂g/∂x)² over its ends: one over the time in which it matters."""
        slopes = [self.slope(at, {end: jnp.ones_like(at.y[end])}) for end in self.edge.ends]
        return jnp.max(jnp.stack(slopes) ** 2)

    def intensity(self, at: Coefficients, full: State) -> Vector:
        """g per head, for the check of features in time. Nothing is empty in `full`."""
        return self.amplitude(at.with_state(full)) / full[next(iter(self.edge.ends))]

    # Where `positive_step` limits the noise, these three tell users of it. See `solve/checks`.

    def screen(self, at: Coefficients, span: Scalar, dt: Scalar) -> dict[str, Flag]:
        """Reasons, seen at the start, to look for such limits in a trial run."""
        return {}

    def note(self, at: Coefficients, h: Scalar, dt: Scalar, notes: Array) -> Array:
        """The notes, two by groups and 0 at first, after one more trial step of length `h`."""
        return notes

    def doubts(self, flags: dict, notes: np.ndarray, span: float, dt: float) -> list[str]:
        """The warnings that follow. The notes' last axis is the trial paths'."""
        return []


def apply_stoichiometry(amounts: Mapping[AbstractEffect, Vector], y: State) -> State:
    """The change in `y` when each noise moves its amount."""
    change = jax.tree.map(jnp.zeros_like, y)
    for effect, amount in amounts.items():
        effect.move(amount, change)
    return change


class Brownian(NamedTuple):
    """`size` independent Brownian motions, from entry `row` of the control onwards."""

    size: int
    row: int

    def increments(self, dw: Float[Array, " width"]) -> Vector:
        return dw[self.row : self.row + self.size]


@stored_as("channel", "effect driver")
class Channel(NamedTuple):
    effect: AbstractEffect
    driver: Brownian
