"""Where the positive step departs from the equation it says so, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import epijax as ej
from tests.cases import KEY
from tests.solve.written import Written

slow = pytest.mark.slow


def doses(p, t, s, i):
    return [ej.Flow("S", "R", inflow=p), ej.Flow("I", "R", 0.1)]


def doses_per_head(p, t, s, i):
    return [ej.Flow("S", "R", p / s), ej.Flow("I", "R", 0.1)]


def left(flows, rate, **options):
    run = ej.simulate(Written(flows, rate), {"S": 10}, [0, 8], key=KEY, dt=0.1, **options)
    return run["S"][0, -1, 0]


@pytest.mark.parametrize("flows", [doses, pytest.param(doses_per_head, marks=slow)])
def test_an_outflow_is_warned_of_only_if_its_source_runs_dry(flows):
    assert left(flows, 1.0) == pytest.approx(2, rel=1e-3)
    with pytest.warns(ej.EpijaxWarning, match="S runs dry"):
        assert left(flows, 2.0) == pytest.approx(0, abs=1e-9)


@slow
@pytest.mark.parametrize("flows", [doses, doses_per_head])
def test_the_warning_is_given_under_grad(flows):
    assert jax.grad(left, 1)(flows, 1.0) == pytest.approx(-8, rel=1e-2)
    with pytest.warns(ej.EpijaxWarning, match="S runs dry"):
        assert jax.grad(left, 1)(flows, 2.0) == pytest.approx(0, abs=1e-6)


@slow
def test_outcomes_and_a_sweep_warn_once(tmp_path, cli):
    (tmp_path / "doses.toml").write_text("""format = 1
model = "custom"
parameters = { v = 1.0 }
initial = { S = 10, I = 1 }
simulate = { until = 8, dt = 0.1, paths = 2 }
structure = { compartments = ["S", "I"], infected = ["I"], flows = [{ from = "S", inflow = "v" }] }
""")
    scenario = ej.load_scenario("doses.toml")
    options = {"key": KEY, "paths": 2, "dt": 0.1}
    with pytest.warns(ej.EpijaxWarning, match="v = 2, initial.I = 1: S runs dry") as seen:
        ej.sweep(scenario.model, scenario.initial, 8, {"v": [1, 2], "initial.I": [1, 2]}, **options)
    assert len(seen) == 1
    for command in ("simulate", "sweep"):
        assert cli(command, "doses.toml", "--set", "v=2").err.count("S runs dry") == 1


@slow
def test_noise_that_outweighs_a_compartment_at_a_coarse_step():
    model = ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.1, turnover=0.2, noise=2.0)
    ej.simulate(model, {"S": 0.9, "I": 0.1}, [0, 10], key=KEY, dt=0.1)
    with pytest.warns(ej.EpijaxWarning, match="At a step of 1, the noise on flow"):
        ej.simulate(model, {"S": 0.9, "I": 0.1}, [0, 10], key=KEY, dt=1)


@slow
def test_demographic_noise_that_a_nearly_empty_compartment_limits():
    def flows(p, t, s, i):
        return [ej.Flow("S", "I", 0.001), ej.Flow("I", "R", p)]

    ej.simulate(Written(flows, 0.1, True), {"S": 10_000}, [0, 20], key=KEY, dt=0.01)
    with pytest.warns(ej.EpijaxWarning, match="demographic noise on flow"):
        ej.simulate(Written(flows, 100, True), {"S": 10_000}, [0, 20], key=KEY, dt=0.01)


POWER = """format = 1
model = "custom"
parameters = { b = 0.002, g = 0.002, a = -0.15 }
initial = { S = 199, I = 1 }
[structure]
compartments = ["S", "I", "R"]
infected = ["I"]
flows = [{ from = "S", to = "I", rate = "b * S**a * I" }, { from = "I", to = "R", rate = "g" }]
"""


def test_a_rate_that_is_infinite_at_an_empty_source(tmp_path):
    def drift(t, x):
        new = 0.002 * max(x[0], 0) ** 0.85 * x[1]
        return [-new, new - 0.002 * x[1]]

    (tmp_path / "power.toml").write_text(POWER)
    scenario = ej.load_scenario(tmp_path / "power.toml")
    run = ej.simulate(scenario.model, scenario.initial, [0, 1000], key=KEY, dt=0.1)
    exact = integrate.solve_ivp(drift, (0, 1000), [199, 1], rtol=1e-9, atol=1e-9).y[1, -1]
    assert run.failed_paths == 0 and run["I"][0, -1, 0] == pytest.approx(exact, rel=1e-4)


@slow
@pytest.mark.filterwarnings("ignore:S runs dry")
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize(
    ("rate", "flux"),
    [
        (lambda s: 1 / jnp.sqrt(s), jnp.sqrt),
        (lambda s: 2 / s, lambda s: 2),
        (lambda s: jnp.tanh(s) / s, jnp.tanh),
    ],
)
def test_such_a_rate_is_its_flux(rate, flux, wide):
    def run(flow):
        model = Written(lambda p, t, s, i: [flow(s), ej.Flow("I", "S", p)], 3.0)
        return ej.simulate(model, {"I": 5}, np.arange(9), key=KEY, dt=0.05)["R"]

    with jax.enable_x64(wide):
        per_head = run(lambda s: ej.Flow("S", "R", rate(s)))
        absolute = run(lambda s: ej.Flow("S", "R", inflow=flux(s)))
    np.testing.assert_allclose(per_head, absolute, rtol=1e-5, equal_nan=False)


@slow
def test_noise_that_could_cross_zero_is_warned_of_only_within_reach_of_it():
    model = Written(lambda p, t, s, i: [ej.Flow(None, "I", inflow=p, noise=1.0)], 1.0)
    ej.simulate(model, {"I": 1e6}, [0, 4], key=KEY, dt=0.1)
    with pytest.warns(ej.EpijaxWarning, match="can go negative.*another process"):
        ej.simulate(model, {"I": 1}, [0, 4], key=KEY, dt=0.1)
