"""The filter's two models for pypomp, with `@vectorized` Euler steps.

They compute no more than epijax's do, and like them draw their normals in float32, which is quicker.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp


def increment(key, like, dt):
    return jnp.sqrt(dt) * jax.random.normal(key, jnp.shape(like), jnp.float32).astype(float)


def build(theta, start, step, density, times, values, per_interval, **more):
    """pypomp's functional form of a model, and its parameters in the order of `theta`."""
    pomp = pypomp.Pomp(
        ys=pd.DataFrame({"y": values}, index=np.asarray(times, float)),
        theta=pypomp.PompParameters({name: float(x) for name, x in theta.items()}),
        statenames=list(start),
        t0=0.0,
        rinit=lambda theta_, key, covars, t0: {name: float(x) for name, x in start.items()},
        rproc=pypomp.vectorized(step),
        dmeas=density,
        nstep=per_interval,
        **more,
    )
    assert list(pomp.canonical_param_names) == list(theta)
    return pomp.to_struct(), jnp.array([float(x) for x in theta.values()])


def school(theta, start, times, values, per_interval):
    def step(X_, theta_, key, covars, t, dt):
        s, i = X_["S"], X_["I"]
        infected, recovered = dt * theta_["transmission"] * s * i, dt * theta_["recovery"] * i
        kick = theta_["noise_i"] * i * increment(key, i, dt)
        return {"S": s - infected, "I": i + infected - recovered + kick, "R": X_["R"] + recovered}

    def density(Y_, X_, theta_, covars, t):
        alive = X_["I"] > 0
        mean = jnp.where(alive, X_["I"], 1)
        poisson = Y_["y"] * jnp.log(mean) - mean - jax.lax.lgamma(Y_["y"] + 1.0)
        return jnp.where(alive, poisson, -jnp.inf)

    return build(theta, start, step, density, times, values, per_interval)


def dhaka(theta, start, times, values, per_interval, covariates, spacing, log_density):
    seasons = range(6)
    columns = ["years", "growth", "population", *(f"season{k}" for k in seasons)]
    table = pd.DataFrame(covariates, spacing * np.arange(len(covariates)), columns)

    def step(X_, theta_, key, covars, t, dt):
        def seasonal(name):
            return sum(theta_[f"{name}{k}"] * covars[f"season{k}"] for k in seasons)

        s, i, population = X_["S"], X_["I"], covars["population"]
        beta = jnp.exp(theta_["trend"] * covars["years"] + seasonal("log_beta"))
        contact = (dt * beta + theta_["sigma"] * increment(key, s, dt)) * (1 / population)
        infected = s * (dt * jnp.exp(seasonal("log_omega")) + contact * i)
        survive, wane = 1 - dt * theta_["death"], 3 * dt * theta_["waning"]
        recover, die = dt * theta_["recovery"], dt * theta_["cholera_death"]
        born = dt * (covars["growth"] + theta_["death"] * population)
        new = {
            "S": survive * s + born + wane * X_["R3"] - infected,
            "I": (survive - recover - die) * i + infected,
            "R1": (survive - wane) * X_["R1"] + recover * i,
            "R2": (survive - wane) * X_["R2"] + wane * X_["R1"],
            "R3": (survive - wane) * X_["R3"] + wane * X_["R2"],
            "deaths": X_["deaths"] + die * i,
        }
        # The other compartments cannot turn negative before one of these has.
        return new | {"failed": jnp.where((new["S"] < 0) | (new["I"] < 0), 1.0, X_["failed"])}

    def density(Y_, X_, theta_, covars, t):
        alive = X_["failed"] == 0
        return jnp.where(alive, log_density(Y_["y"], jnp.where(alive, X_["deaths"], 1)), -jnp.inf)

    start, more = start | {"deaths": 0, "failed": 0}, {"covars": table, "accumvars": ["deaths"]}
    return build(theta, start, step, density, times, values, per_interval, **more)
