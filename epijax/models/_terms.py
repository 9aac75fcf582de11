"""A model's drift and diffusion as diffrax terms."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from epijax.core._errors import InputError
from epijax.models._dynamics import Dynamics
from epijax.models._state import State

Increment = Float[Array, " width"]


class Drift(eqx.Module):
    dynamics: Dynamics

    def __call__(self, t: Any, y: State, args: Any) -> State:
        return self.dynamics.ito_drift(t, y)


class NoiseTerm(diffrax.AbstractTerm):
    """The diffusion. Its matrix is built only for a solver that asks for it."""

    dynamics: Dynamics
    control: diffrax.AbstractPath

    def vf(self, t: Any, y: State, args: Any) -> dict[str, Float[Array, "groups width"]]:
        zero = jnp.zeros(self.dynamics.structure.width, jax.tree.leaves(y)[0].dtype)
        return jax.jacfwd(lambda dw: self.dynamics.diffusion_product(t, y, dw))(zero)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Increment:
        increment = self.control.evaluate(t0, t1, **kwargs)
        wanted = (self.dynamics.structure.width,)
        if getattr(increment, "shape", wanted) != wanted:
            raise InputError(
                f"The Brownian motion has shape {increment.shape}, but this model needs {wanted}. "
                "Build it with `shape=model.brownian_shape`."
            )
        return increment

    def prod(self, vf: dict[str, Float[Array, "groups width"]], control: Increment) -> State:
        return jax.tree.map(lambda matrix: jnp.matmul(matrix, control, precision="highest"), vf)

    def vf_prod(self, t: Any, y: State, args: Any, control: Increment) -> State:
        return self.dynamics.diffusion_product(t, y, control)


def make_terms(dynamics: Dynamics, control: diffrax.AbstractPath) -> diffrax.MultiTerm:
    if not dynamics.structure.is_diffusion:
        raise InputError(
            "Drift and diffusion cannot hold this model's random parameters, jumps or pulses. Give "
            "the solver to epijax.simulate as its `method`, which adds them."
        )
    return diffrax.MultiTerm(diffrax.ODETerm(Drift(dynamics)), NoiseTerm(dynamics, control))
