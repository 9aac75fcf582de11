"""Negative totals of noisy flows, on a flow whose total is exactly normal."""

import warnings
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import epijax as ej

KEY = jax.random.key(0)
TIMES, COUNTS = np.arange(1.0, 5), np.array([0, 2, 0, 1])
# Constant noise could empty I, which is kept far from that.
pytestmark = pytest.mark.filterwarnings("ignore:The noise on flow .arrival.* does not vanish")

CAUSE = "noise on the flow arrival made its total negative"


class Arrivals(ej.AbstractModel):
    rate: jax.Array
    noise: jax.Array

    compartments: ClassVar = ("I",)
    infected: ClassVar = ("I",)

    def flows(self, t, x):
        return [ej.Flow(None, "I", inflow=self.rate, noise=self.noise, name="arrival")]

    def compartment_noise(self, t):
        return {}


def arrivals(rate):
    return Arrivals(jnp.asarray(rate, float), jnp.asarray(1.0))


def own_poisson(y, mean):
    return y * jnp.log(mean) - mean - jax.scipy.special.gammaln(y + 1)


def given(of="arrival", distribution="poisson"):
    return {"key": KEY, "initial": {"I": 1e6}, "observe": ej.Observe("y", of, distribution)}


def chance(count):
    above = integrate.quad(lambda m: stats.norm.pdf(m, 1) * stats.poisson.pmf(count, m), 0, 12)[0]
    return above + (count == 0) * stats.norm.cdf(0, 1)


@pytest.mark.parametrize(
    "how",
    [
        {},
        pytest.param({"distribution": own_poisson}, marks=pytest.mark.slow),
        pytest.param({"of": lambda t, x: jnp.sqrt(x["arrival"]) ** 2}, marks=pytest.mark.slow),
    ],
)
def test_a_negative_total_is_observed_as_0(how):
    with pytest.warns(ej.EpijaxWarning, match=CAUSE + " for 1[67]% of the particles") as caught:
        found = ej.log_likelihood(arrivals(1), (TIMES, COUNTS), dt=1, **given(**how))
    assert sum(CAUSE in str(w.message) for w in caught) == 1 and not found.failed_particles
    assert abs(found.value - np.log([chance(y) for y in COUNTS]).sum()) < 4 * found.stderr < 0.05
    ej.log_likelihood(arrivals(9), (TIMES, COUNTS + 8), dt=1, **given(**how))  # no warning


@pytest.mark.slow
def test_a_forecast_keeps_such_paths():
    with pytest.warns(ej.EpijaxWarning, match=CAUSE + ".* forecast's paths") as caught:
        found = ej.forecast(arrivals(1), 4, data=(TIMES, COUNTS), particles=50, **given())
    assert sum(CAUSE in str(w.message) for w in caught) == 1 and found.failed_paths == 0
    zeros = (found["y"] == 0).ravel()
    assert abs(zeros.mean() - chance(0)) < 4 * stats.sem(zeros)


@pytest.mark.slow
def test_demographic_noise_with_few_infected():
    model = ej.MultigroupSIR(transmission=5e-4, recovery=0.3, demographic_noise=True)
    observe = ej.Observe("y", "infection", own_poisson)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ej.EpijaxWarning)
        found = ej.log_likelihood(
            model, (TIMES, COUNTS), key=KEY, initial={"S": 1000, "I": 2}, observe=observe, dt=0.25
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert np.isfinite(found.value) and not found.failed_particles
    assert "infection made its total negative" in said and 'Use the method "positive"' not in said
