"""Intervals where Wald's and Wilks' fall short."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import epijax as ej
from epijax.core._estimates import Z95, Estimate
from epijax.core._search import Status
from epijax.inference.mle._profile_likelihood import Profiler
from epijax.inference.mle._response_surface_newton import NewtonResult
from tests.cases import KEY

STEP, ROWS, NOISE = 0.05, 400, 0.3


class Gompertz(ej.AbstractModel):
    """log X is an Ornstein–Uhlenbeck process, so its estimates are those of least squares."""

    growth: float
    reversion: float

    compartments = ("X",)
    infected = ()

    def flows(self, t, x):
        return [
            ej.Flow(None, "X", inflow=self.growth * x["X"]),
            ej.Flow("X", None, self.reversion * jnp.log(x["X"])),
        ]

    def compartment_noise(self, t):
        return {"X": NOISE}


def logs(growth, reversion, series, seed):
    """Synthetic paths of log X."""
    rng, x = np.random.default_rng(seed), [np.full(series, 5.0)]
    for _ in range(ROWS):
        drift = growth - NOISE**2 / 2 - reversion * x[-1]
        x.append(x[-1] + drift * STEP + NOISE * STEP**0.5 * rng.standard_normal(series))
    return np.array(x)


def least_squares(x):
    """The reversion, and its standard error."""
    centred = x[:-1] - x[:-1].mean(0)
    squares = (centred**2).sum(0)
    return -(centred * np.diff(x, axis=0)).sum(0) / squares / STEP, NOISE / np.sqrt(squares * STEP)


@pytest.mark.slow
def test_a_profile_is_widened_by_the_bias_that_least_squares_has():
    x = logs(5.0, 1.0, 1, 0)[:, 0]
    data = STEP * np.arange(ROWS + 1), np.exp(x)
    observe = ej.Observe("X", "X", "exact")
    with pytest.warns(ej.EpijaxWarning) as caught:
        fit = ej.fit(
            Gompertz(5.0, 1.0), data, key=KEY, observe=observe, free=["growth", "reversion"],
            profile=["reversion"],
        )  # fmt: skip
    assert any("biases the estimates of reversion (+0." in str(each.message) for each in caught)
    found, growth = fit.estimates["reversion"], fit.estimates["growth"].value
    again, errors = least_squares(logs(growth, found.value, 20_000, 1))
    bias = np.mean((again - found.value) / errors)
    assert bias > 0.3
    # The fit takes its bias from 400 series, so to 0.05.
    ratio = (found.value - found.low) / (found.high - found.value)
    assert (ratio - 1) * Z95 == pytest.approx(bias, abs=3 * 0.05)


class Skewed:
    random = True

    def estimate(self, point, precision):
        return Estimate(-drop(point[0]), 0.0)


def drop(u):
    return u**2 / 2 + 0.06 * u**3


def test_an_end_is_moved_out_to_where_the_drop_is_enough_and_never_in():
    maximum = NewtonResult(np.zeros(1), np.eye(1), 0.0, Status.CONVERGED)
    profiler = Profiler(Skewed(), maximum, Estimate(0.0, 0.0), 0, None)
    assert profiler.is_quadratic()
    exact = optimize.brentq(lambda u: drop(u) - Z95**2 / 2, -4, 0)
    assert exact < -1.15 * Z95
    assert profiler.stretch * Z95 == pytest.approx([-exact, Z95], rel=0.04)
