"""The contract of a step: what one path carries, draws and reports. The engine does the rest."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from epijax.core._types import Flag, Scalar
from epijax.models._state import State
from epijax.models._structure import Structure
from epijax.solve.schemes._environment import Draws, step_draws
from epijax.solve.schemes._stepper import Stepper

Report = dict[str, Array]


class AbstractPathKernel(eqx.Module):
    if TYPE_CHECKING:  # a subclass has each as a field or as a property
        stepper: ClassVar[Stepper]
        initial: ClassVar[State]

    @property
    def structure(self) -> Structure:
        return self.stepper.dynamics.structure

    @property
    def draws(self) -> Draws:
        """By default, those of one step of the model."""
        return step_draws(self.structure)

    def own_starts(self, numbers: UInt32[Array, " paths"]) -> State | None:
        """The states of these paths, on a last axis, if they do not all start from `initial`."""
        return None

    @abc.abstractmethod
    def start(self, t: Scalar, h: Scalar, y: State) -> PyTree:
        """What a path carries, when its compartments and latent entries are `y`."""

    @abc.abstractmethod
    def step(self, t: Scalar, h: Scalar, state: PyTree, dw: Float[Array, " width"]) -> PyTree:
        """`dw` are the draws times √h."""

    @abc.abstractmethod
    def report(self, t: Scalar, state: PyTree) -> Report: ...

    @abc.abstractmethod
    def failed(self, state: PyTree) -> Flag: ...


def first_state(kernel: AbstractPathKernel, t: Scalar, h: Scalar, y: State, z: Array) -> PyTree:
    """`z` are standard normals, as for a step."""
    return kernel.start(t, h, kernel.stepper.start(t, y, z.astype(h.dtype)))


def one_step(kernel: AbstractPathKernel, t: Scalar, h: Scalar, state: PyTree, z: Array) -> PyTree:
    """`z` are standard normals, or one for all draws."""
    return kernel.step(
        t, h, state, jnp.broadcast_to(z.astype(h.dtype) * jnp.sqrt(h), kernel.draws.width)
    )
