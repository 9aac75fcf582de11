"""The NumPy side of the net gives values that are known in closed form."""

import numpy as np
import pytest
from scipy.integrate import quad

from tests.net import equations
from tests.net.models import RATES, Case, Shape


def case(shape, population, initial, **given):
    p = {name: [0.0] for name in (*RATES, "leak")}
    p |= {name: [[0.0]] for name in ("transmission", "fertility", "migration")}
    p |= {"size": [1], "vertical": 0, "begin": 0, "mass_action": 0, "by_source": 0} | given
    return Case(shape, population, p, {x: [initial.get(x, 0)] for x in shape.compartments})


def test_noise_on_transmission_takes_half_its_variance_off_the_rate():
    rates = {"transmission": [[0.5]], "recovery": [0.3], "waning": [0.2]}
    shape = Shape(1, "SIR", ("transmission",))
    sirs = case(shape, "closed", {"S": 0.9, "I": 0.1}, noise_transmission=[0.6], **rates)
    assert equations.rate_without_noise(sirs) == pytest.approx(0.2)
    rate, error = equations.growth_rate(sirs)
    assert abs(rate - (0.2 - 0.6**2 / 2)) < 4 * error < 0.006


def test_the_rate_follows_the_stationary_fraction_of_susceptibles():
    """The fraction s = S / (S + V) is a diffusion in one dimension, whose density is known."""
    rates = {"transmission": [[1]], "recovery": [0.2], "death": [0.1], "fertility": [[0.1]]}
    shape, sigma = Shape(1, "SIRV", ("uninfected",)), 0.8
    sv = case(
        shape, "births", {"S": 1}, vaccination=[0.3], noise_S=[sigma], noise_V=[sigma], **rates
    )

    def density(s):
        def slope(s):
            drift = 0.1 - 0.4 * s + sigma**2 * s * (1 - s) * (1 - 2 * s)
            return drift / (sigma * s * (1 - s)) ** 2

        return np.exp(quad(slope, 0.5, s)[0]) / (s * (1 - s)) ** 2

    mean = quad(lambda s: s * density(s), 0, 1)[0] / quad(density, 0, 1)[0]
    rate, error = equations.growth_rate(sv)
    assert abs(rate - (mean - 0.3)) < 4 * error < abs(mean - 0.25)
