"""Growth rates, R0 and thresholds under each kind of noise, against formulas."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, stats

import epijax as ej
from tests.cases import KEY
from tests.net.drawing import float32
from tests.noise.models import edited, generator, mean_susceptible, near
from tests.structures import scenario

slow = pytest.mark.slow


def rate(case, **options):
    return ej.growth_rate(case.model, case.initial, key=KEY, **options)


def threshold(case, knob, between):
    return ej.threshold(case.model, knob, between, key=KEY, initial=case.initial)


def seir(noise):
    flows = [
        ">S mu",
        "S>E! beta*I/(S+E+I+R)",
        "E>I eps",
        "I>R gamma",
        *(f"{x}> mu" for x in "SEIR"),
    ]
    values = {"mu": 0.1, "beta": 0.75, "eps": 0.3, "gamma": 0.2, "sigma": 0.6}
    return scenario("SEIR", "EI", flows, values, {"S": 1}, noise)


@pytest.mark.parametrize(
    ("name", "expected", "r0"),
    [
        pytest.param("shared-noise", -0.050556, 0.5 / 0.35, marks=slow),
        pytest.param("correlated-noise", 0.3 - (0.25 + 0.16 - 2 * 0.6 * 0.2) / 2, 2, marks=slow),
        pytest.param("stratonovich", -0.02, 0.28 / 0.3, marks=slow),
        pytest.param("nonlinear-noise", 0.3 - 0.3**2 / 2, 2, marks=slow),
        ("log-ou", 0.27 * np.exp(0.7**2 / 2) - 0.3, 0.9),
        pytest.param("ou", stats.norm(0.25, 0.4).expect(lb=0) - 0.3, 0.25 / 0.3, marks=slow),
        pytest.param("switching", 0.2 * 2 / 3 - 0.2 / 3, 1.2, marks=slow),
        ("levy-jumps", -0.024518, 0.6 / 0.45),
        pytest.param(
            "migration", np.linalg.eigvals([[0, 0.1], [0.3, -0.2]]).max(), None, marks=slow
        ),
    ],
)
def test_the_examples(name, expected, r0):
    case = ej.load_scenario(name)
    near(rate(case), expected, 4e-4, 1e-6)
    if r0:
        np.testing.assert_allclose(ej.r0(case.model, case.initial), r0)


@slow
def test_one_motion_on_every_death_rate_ends_what_independent_ones_do_not():
    one = ", ".join(f'{x} = {{W = "-sigma"}}' for x in "SEIR")
    near(rate(seir(f'brownian = ["W"]\nnoise = {{{one}}}')), -0.05303, 3e-4, 5e-6)
    with pytest.warns(ej.EpijaxWarning, match="name it under `brownian`"):
        near(rate(seir('noise = {E = "sigma", I = "sigma"}')), 0.030, 5e-4, 5e-4)


@slow
@pytest.mark.parametrize("rho", [-1, 0, 1])
def test_any_correlation(rho):
    case = edited("correlated-noise", "sigma2 * S", "sigma2").set("rho", rho)
    near(rate(case), 0.3 - (0.25 + 0.16 - 2 * rho * 0.2) / 2, 4e-4)


@slow
def test_switching_can_make_two_decaying_regimes_grow():
    values = {"a": "{by_regime = [4, 0.0625]}", "b": "{by_regime = [0.0625, 4]}"}
    flows = [">A! a*B", ">B! b*A", "A> 1", "B> 1"]
    case = scenario("AB", "AB", flows, values, {"A": 1}, "[regimes]\nrates = [[0, 2], [2, 0]]")
    near(rate(case), 0.4625, 2e-3, 0.0014)


@slow
def test_a_built_in_model_whose_recruitment_switches_with_its_transmission():
    """The mean of S in each regime solves a linear system."""
    rates = np.array([[0, 0.3, 0.1], [0.2, 0, 0], [0.05, 0.4, 0]])
    births, beta, noise = np.array([[0.1, 0.6, 0.2], [0.2, 0.5, 0.9], [0.1, 0.4, 0.8]])
    model = ej.MultigroupSIR(
        transmission=ej.ByRegime(beta), recruitment=ej.ByRegime(births), noise_i=ej.ByRegime(noise),
        recovery=0.2, death_s=0.25, regimes=ej.Regimes(generator(rates)),
    )  # fmt: skip
    law = linalg.null_space(generator(rates).T)[:, 0]
    law /= law.sum()
    held = np.linalg.solve(0.25 * np.eye(3) - generator(rates).T, law * births)
    near(ej.growth_rate(model, key=KEY), beta @ held - 0.2 - law @ noise**2 / 2, 1e-3)
    np.testing.assert_allclose(ej.r0(model), (law @ beta) * (law @ births) / 0.25 / 0.2)
    for theorem in ej.theorems(model).values():
        assert not theorem.applies and "random processes" in theorem.conclusion


@slow
def test_jumps_of_random_size_on_both_compartments():
    jumps = '{ rate = "lambda", mark = "exponential", sizes = { S = "0.1 * mark", I = "expm1(h * mark)" } }'
    case = edited(
        "levy-jumps", '{ rate = "lambda", sizes = { I = "h" }, compensated = true }', jumps
    )
    case = case.set("lambda", 0.2)
    near(rate(case), 0.6 * 0.1 / (0.1 - 0.2 * 0.1) - 0.45 - 0.02 - 0.2 * 0.5, 1e-3)


@slow
def test_jumps_that_leave_the_susceptible_no_variance_are_warned_of():
    case = edited("levy-jumps", '{ I = "h" }, compensated = true', '{ S = "h" }').set("h", 0.1)
    with pytest.warns(ej.EpijaxWarning) as caught:  # of this quick run's step, too
        rate(case.set("lambda", 1), dt=0.5, duration=200)
    assert any("no finite variance" in str(w.message) for w in caught)


@slow
@pytest.mark.parametrize("first", [0.7, 0, 2, 101.3])
def test_pulses_at_any_phase(first):
    case = edited("pulse-vaccination", 'every = "T"', f'every = "T", first = {first}')
    exact = 3 * mean_susceptible(0.1, 0.5, 2)
    found = rate(case)
    near(found, exact - 1.12, 1e-4, 1e-6)
    np.testing.assert_allclose([found.value, found.without_noise], [-0.4218, -0.4018], atol=5e-5)
    np.testing.assert_allclose(ej.r0(case.model), exact / 1.1, rtol=1e-8)


@slow
def test_pulses_that_treat_the_infected_within_a_season():
    pulses = """pulses = [{from = "S", to = "R", share = 0.3, every = 2, first = 0.3},
    {from = "I", to = "R", share = 0.4, every = 4, first = 1}]"""
    flows = [">S mu", "S>E! beta*I", "E>I 0.8", "I>R 0.5", *(f"{x}> mu" for x in "SEIR")]
    values = {"mu": 0.3, "beta": "{base = 3, seasonal = {amplitude = 0.6, period = 4}}"}
    case = scenario("SEIR", "EI", flows, values, {"S": 1}, pulses)

    def exponent(divisor):
        def change(t, y):
            beta = 3 * (1 + 0.6 * np.cos(np.pi * t / 2)) / divisor
            return [0.3 * (1 - y[0]), beta * y[0] * y[2] - 1.1 * y[1], 0.8 * y[1] - 0.8 * y[2]]

        y, spans = np.ones(3), [(0, 0.3), (0.3, 1), (1, 2.3), (2.3, 4)]
        for _ in range(25):
            y[1:] /= y[1:].sum()
            for span, kept in zip(spans, [(0.7, 1, 1), (1, 1, 0.6), (0.7, 1, 1), 1], strict=True):
                y = integrate.solve_ivp(change, span, y, rtol=1e-9, atol=1e-12).y[:, -1] * kept
        return np.log(y[1:].sum()) / 4

    near(rate(case), exponent(1), 1e-3, 1e-5)
    np.testing.assert_allclose(exponent(float(ej.r0(case.model))), 0, atol=1e-6)


@slow
@pytest.mark.parametrize(
    ("name", "knob", "between", "expected"),
    [
        ("shared-noise", "sigma", (0.1, 2), 0.821584),
        ("log-ou", "beta.log_ou.volatility", (0.1, 1), np.sqrt(2 * np.log(0.3 / 0.27))),
        ("switching", "regimes.rates[0,1]", (0.02, 1), 0.2),
        ("levy-jumps", "lambda", (0, 2), 0.13 / (-0.5 - np.log(0.5))),
        (
            "pulse-vaccination",
            "T",
            (1, 10),
            optimize.brentq(lambda x: 3 * mean_susceptible(0.1, 0.5, x) - 1.12, 1, 10),
        ),
    ],
)
def test_thresholds(name, knob, between, expected):
    near(threshold(ej.load_scenario(name), knob, between), expected, 0.01 * expected, 1e-5)


@slow
def test_a_boundary_and_a_control_in_a_rate_of_switching():
    case = ej.load_scenario("switching")
    knobs = {"regimes.rates[0,1]": (0.1, 1), "beta.by_regime[0]": (0.3, 1)}
    options = {"key": KEY, "initial": case.initial}
    q, beta = np.asarray(ej.boundary(case.model, knobs, points=4, **options).points).T
    np.testing.assert_allclose(beta, 0.3 + q, atol=0.03)
    control = ej.cheapest_control(
        case.model, {"regimes.rates[0,1]": (0.1, 2)}, target=-0.1, **options
    )
    np.testing.assert_allclose(control.settings["regimes.rates[0,1]"], 0.6, rtol=0.03)


@slow
def test_slopes_in_the_rates_of_events():
    case = ej.load_scenario("switching")
    slopes = jax.grad(lambda model: ej.growth_rate(model, case.initial, key=KEY).value)(case.model)
    # λ = 0.2 (b − a)/(a + b) for the rates a and b. The differences' noise is some 2%.
    np.testing.assert_allclose(slopes.regimes.rates, [[0, -8 / 9], [4 / 9, 0]], rtol=0.08)
    np.testing.assert_allclose(slopes.parameters["beta"].values, [2 / 3, 1 / 3], atol=0.004)
    row = ej.sensitivity(case.model, "regimes.rates[0,1]", key=KEY, initial=case.initial).iloc[0]
    assert abs(row.change_per_percent + 8 / 9 * 0.1 / 100) < 4 * row.stderr < 2e-4

    case = ej.load_scenario("levy-jumps")
    slopes = jax.grad(lambda model: ej.growth_rate(model, key=KEY).value)(case.model).parameters
    np.testing.assert_allclose([slopes["lambda"], slopes["h"]], [0.5 + np.log(0.5), 0.8], rtol=0.01)


@slow
def test_the_slope_in_the_time_between_pulses():
    case = ej.load_scenario("pulse-vaccination")
    exact = 3 * np.diff(mean_susceptible(0.1, 0.5, np.array([1.999, 2.001])))[0] / 0.002
    slope = jax.grad(lambda model: ej.growth_rate(model, key=KEY).value)(case.model)
    np.testing.assert_allclose(slope.parameters["T"], exact, rtol=0.003)
    np.testing.assert_allclose(jax.grad(ej.r0)(case.model).parameters["T"], exact / 1.1, rtol=1e-5)


@slow
@pytest.mark.parametrize(
    ("name", "expected"), [("switching", 0.2 / 3), ("pulse-vaccination", -0.421794)]
)
def test_float32(name, expected):
    with float32():
        found = rate(ej.load_scenario(name))
    assert found.value.dtype == np.float32
    near(found, expected, 4e-4, 1e-5)


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("log-ou", ("reversion = 0.5", "reversion = 0"), "random walk, which has no long run"),
        ("switching", ("[[0, 0.1], [0.2, 0]]", "[[0, 0], [0, 0]]\ninitial = 1"), "separate sets"),
        (
            "pulse-vaccination",
            ("pulses = [", 'pulses = [{from = "I", share = 0.1, every = 0.7}, '),
            "divide the longest",
        ),
    ],
)
def test_what_has_no_long_run_is_refused(name, changes, message):
    with pytest.raises(ej.InputError, match=message):
        rate(edited(name, *changes))
