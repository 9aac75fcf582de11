"""Models whose flows are written out in a test."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

import epijax as ej


class Written(ej.AbstractModel):
    """`stated(p, t, S, I)` gives the flows."""

    stated: Callable = eqx.field(static=True)
    p: jax.Array = eqx.field(converter=lambda p: jnp.asarray(p, float))
    demographic_noise: bool = eqx.field(static=True, default=False)

    compartments = ("S", "I", "R")
    infected = ("I",)

    def flows(self, t, x):
        return self.stated(self.p, t, x["S"], x["I"])

    def compartment_noise(self, t):
        return {}
