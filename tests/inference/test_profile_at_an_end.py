"""A profile must bring back a knob whose estimate lies at the end of its range."""

import numpy as np
import pytest
from scipy import optimize

import epijax as ej
from tests.cases import KEY
from tests.structures import scenario

TIMES = np.arange(1.0, 11)
SEEN = 5 + 10 * TIMES + 0.1 * TIMES**2  # synthetic, and curved the way that no loss can explain


@pytest.mark.slow
def test_an_inflow_beside_a_loss_that_is_estimated_at_0():
    def misfit(inflow, loss):
        mean = 5 * np.exp(-loss * TIMES) - inflow * np.expm1(-loss * TIMES) / loss
        return np.sum((SEEN - mean) ** 2) / (2 * 8**2)

    def least(f, *bounds):
        return optimize.minimize_scalar(f, bounds=bounds, options={"xatol": 1e-10}).fun

    best = least(lambda a: misfit(a, 1e-9), 5, 20)
    high = optimize.brentq(lambda a: least(lambda g: misfit(a, g), 1e-9, 1) - best - 1.9207, 11, 30)
    case = scenario("X", "X", [">X inflow", "X> loss"], {"inflow": 8, "loss": 0.1}, {"X": 5})
    observe = ej.Observe("y", "X", "normal", sd=8)
    with pytest.warns(ej.EpijaxWarning, match="loss cannot be told from 0"):
        fit = ej.fit(case, (TIMES, SEEN), key=KEY, observe=observe, free=["inflow", "loss"])
    assert high > 12.5 and fit.estimates["inflow"].high == pytest.approx(high, rel=0.01)
