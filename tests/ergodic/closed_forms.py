"""Models whose stationary laws are known, and those laws by quadrature."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate

import epijax as ej


class SIS(ej.AbstractModel):
    """Gray et al.'s: dI = I (β (N − I) − removal) dt + σ I (N − I) dW."""

    beta: jnp.ndarray
    removal: jnp.ndarray
    sigma: jnp.ndarray

    compartments = ("S", "I")
    infected = ("I",)

    def flows(self, t, x):
        return [
            ej.Flow("S", "I", rate=self.beta * x["I"], noise=self.sigma * x["I"], infection=True),
            ej.Flow("I", "S", rate=self.removal),
        ]

    def compartment_noise(self, t):
        return {}


class Logistic(ej.AbstractModel):
    """dI = (inflow + I (growth − removal − crowding I)) dt + σ I dW. Its law is gamma or inverse gamma."""

    inflow: jnp.ndarray
    growth: jnp.ndarray
    removal: jnp.ndarray
    crowding: jnp.ndarray
    sigma: jnp.ndarray

    compartments = ("I",)
    infected = ("I",)

    def flows(self, t, x):
        return [
            ej.Flow(None, "I", inflow=self.inflow),
            ej.Flow(None, "I", inflow=self.growth * x["I"], infection=True),
            ej.Flow("I", None, rate=self.removal + self.crowding * x["I"]),
        ]

    def compartment_noise(self, t):
        return {"I": self.sigma}


def made(kind, *values, dtype=float):
    return kind(
        *(
            x if hasattr(x, "dtype") or callable(x) else jnp.asarray(np.asarray(x, dtype))
            for x in values
        )
    )


def speed_density(beta, removal, sigma, size=100):
    """A grid of I, and the density of Gray et al.'s SIS on it: exp(∫ 2f/g²)/g², normalised."""
    x = size / (1 + np.exp(-np.linspace(-40, 4, 200_001)))
    drift, variance = x * (beta * (size - x) - removal), (sigma * x * (size - x)) ** 2
    logs = integrate.cumulative_trapezoid(2 * drift / variance, x, initial=0) - np.log(variance)
    density = np.exp(logs - logs.max())
    return x, density / integrate.trapezoid(density, x)


def sis_mean(beta, removal, sigma, size=100):
    """Gray et al. (2011), Theorem 6.3."""
    growth = beta * size - removal - sigma**2 * size**2 / 2
    return 2 * beta * growth / (2 * beta**2 - sigma**2 * (removal + beta * size))
