import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from tests.cases import KEY
from tests.ergodic.closed_forms import Logistic, made

GEOMETRIC = made(Logistic, 0, 0.7, 0.5, 0, 0.8)  # dx = 0.2 x dt + 0.8 x dW


@pytest.mark.parametrize("p", [2, 0.5, -1, 5])
def test_geometric_brownian_motion(p):
    value, stderr = ej.moment_growth_rate(GEOMETRIC, key=KEY, p=p)
    assert abs(value - (p * (0.2 - 0.32) + p**2 * 0.32)) < 4 * stderr < 0.02


def test_the_stochastic_r0_leaves_the_noise_as_it_is():
    value, stderr = ej.stochastic_r0(GEOMETRIC, key=KEY)
    assert abs(value - 0.7 / (0.5 + 0.32)) < 4 * stderr < 0.01


@pytest.mark.slow
def test_the_mean_square_of_seir_follows_its_linear_equation():
    rates = {
        "recruitment": 0.1,
        "death_s": 0.1,
        "transmission": 0.4,
        "progression": 0.5,
        "recovery": 0.6,
    }
    model = ej.MultigroupSEIR(**rates, noise_e=0.9, noise_i=0.6)
    drift, eye = np.array([[-0.5, 0.4], [0.5, -0.6]]), np.eye(2)
    squares = np.kron(drift, eye) + np.kron(eye, drift) + np.diag([0.81, 0, 0, 0.36])
    value, stderr = ej.moment_growth_rate(model, key=KEY)
    assert abs(value - np.linalg.eigvals(squares).real.max()) < 4 * stderr < 0.02
    with pytest.warns(ej.EpijaxWarning, match="faster than any exponential"):
        ej.moment_growth_rate(
            ej.MultigroupSEIR(**rates, noise_s=0.1, noise_e=0.9, noise_i=0.6), key=KEY
        )


class Switching(ej.AbstractModel):
    growth: ej.ByRegime
    regimes: ej.Regimes
    compartments = infected = ("I",)

    def flows(self, t, x):
        return [
            ej.Flow(None, "I", inflow=self.growth * x["I"], infection=True),
            ej.Flow("I", None, rate=0.6),
        ]

    def compartment_noise(self, t):
        return {}


@pytest.mark.slow
def test_rare_stays_in_a_regime_carry_a_moment():
    """No tilt helps here, so the resampling alone must find them."""
    model = Switching(ej.ByRegime([0.1, 1.5]), ej.Regimes(jnp.array([[0, 0.2], [1.0, 0]])))
    exact = np.linalg.eigvals(np.array([[-0.2, 0.2], [1, -1]]) + 3 * np.diag([-0.5, 0.9])).max()
    value, stderr = ej.moment_growth_rate(model, key=KEY, p=3)
    assert abs(value - exact) < 4 * stderr < 0.04


@pytest.mark.slow
def test_the_command(cli):
    found = cli(
        "analyze", "tornatore-buccellato-endemic", "--moment", 2, "--stochastic-r0", "--json"
    ).json
    (moment,), number = found["moment_growth_rates"], found["stochastic_r0"]
    assert abs(moment["value"] - 0.18) < 4 * moment["stderr"] < 0.01
    assert abs(number["value"] - 0.37 / 0.32) < 4 * number["stderr"] < 0.01
    assert "not 0" in cli("analyze", "tornatore-buccellato-endemic", "--moment", 0, code=2).err
