import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize

import epijax as ej
from epijax.theory._long_run import averaged, long_run
from tests.cases import KEY
from tests.periodic import custom, pulse_vaccination, turned


def solve(drift, period, start, **more):
    return integrate.solve_ivp(drift, (0, period), start, "DOP853", rtol=1e-10, atol=1e-30, **more)


def reference(births, exits, period, between):
    """The root of Wang and Zhao, by SciPy."""
    size = len(exits)

    def excess(r0):
        def drift(t, x):
            return ((np.array(births(t)) / r0 - exits) @ x.reshape(size, size)).ravel()

        cycle = solve(drift, period, np.eye(size).ravel() + 1e-14).y[:, -1].reshape(size, size)
        return np.log(abs(np.linalg.eigvals(cycle)).max())

    return optimize.brentq(excess, *between, xtol=1e-10)


def settled(drift, period, start, cycles):
    for _ in range(cycles):
        start = solve(drift, period, start).y[:, -1]
    return solve(drift, period, start, dense_output=True).sol


def seasonal_seir(b=1.06, a=0.9):
    flows = [
        (None, "S", "mu"),
        ("S", "E!", "b*(1+a*cos(2*pi*t/12))*I"),
        ("E", "I", "1"),
        ("I", "R", "1"),
        *((name, None, "mu") for name in "SEIR"),
    ]
    initial = {"S": 0.99, "E": 0, "I": 0.01, "R": 0}
    return custom(flows, {"mu": 0.02, "b": b, "a": a}, initial, ("E", "I"), period=12)


def seir_reference(a):
    def births(t):
        return [[0, 1.06 * (1 + a * np.cos(np.pi * t / 6))], [0, 0]]

    return reference(births, np.array([[1.02, 0], [-1, 1.02]]), 12, (0.5, 2))


def after_pulses(p=0.5):
    """R0 with instant pulses: 3/1.1 times the mean of S, which recovers at the rate 0.1."""
    fade = np.exp(-0.2)
    return 3 / 1.1 * (1 - p * (1 - fade) / (0.2 * (1 - (1 - p) * fade)))


@pytest.mark.slow
def test_a_latent_stage_takes_r0_below_that_of_the_averages():
    assert ej.r0(seasonal_seir()) == pytest.approx(seir_reference(0.9), rel=1e-7)
    assert ej.r0(seasonal_seir()) == pytest.approx(0.904, abs=5e-4)
    assert ej.r0(seasonal_seir(a=0.0)) == pytest.approx(1.06 / 1.02**2, rel=1e-9)
    assert ej.r0(seasonal_seir(b=0.0)) == 0


@pytest.mark.slow
def test_r0_under_grad_jit_and_vmap():
    def r0(a):
        return ej.r0(turned(seasonal_seir(), a=a))

    exact = [seir_reference(a) for a in (0.499, 0.5, 0.501)]
    assert jax.grad(r0)(0.5) == pytest.approx((exact[2] - exact[0]) / 0.002, rel=1e-4)
    values = jax.jit(jax.vmap(r0))(jnp.array([0.5, 0.9]))
    np.testing.assert_allclose(values, [exact[1], seir_reference(0.9)], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_pulse_vaccination_at_any_phase(wide):
    with jax.enable_x64(wide):
        for t0, w in [(0.7, 0.002), (1.0, 0.002), (0.0, 5e-4), (1.234, 1e-4)]:
            # A pulse of width w differs from an instant one by some w/10.
            found = ej.r0(pulse_vaccination(t0=t0, w=w))
            assert found == pytest.approx(after_pulses(), rel=w / 5 + (0 if wide else 1e-4))


@pytest.mark.slow
def test_the_slope_of_r0_passes_through_the_disease_free_cycle():
    model = pulse_vaccination(w=1e-4)
    slopes = jax.jit(jax.grad(lambda x: ej.r0(turned(model, p=x[0], t0=x[1]))))(jnp.array([0.5, 1]))
    exact = (after_pulses(0.5001) - after_pulses(0.4999)) / 0.0002
    np.testing.assert_allclose(slopes, [exact, 0], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_groups_with_seasonal_births_over_a_year_of_days(wide):
    contacts, recruitment = np.array([[0.3, 0.1], [0.05, 0.4]]), np.array([0.01, 0.006])

    def season(t, amplitude, peak):
        return 1 + amplitude * np.cos(2 * np.pi * (t - peak) / 365)

    def births(t):
        shift = 2 * np.pi / 365 * (t - 100) - np.arctan(2 * np.pi / 3.65)
        susceptible = recruitment / 0.01 * (1 + 0.8 * np.cos(shift) / np.hypot(1, 2 * np.pi / 3.65))
        return np.kron([[0, 1], [0, 0]], susceptible[:, None] * contacts * season(t, 0.5, 20))

    exits = np.kron([[0.5, 0], [-0.5, 0.25]], np.eye(2))
    with jax.enable_x64(wide):
        model = ej.MultigroupSEIR(
            transmission=ej.Seasonal(0.5, 365, 20, contacts),
            recruitment=ej.Seasonal(0.8, 365, 100, recruitment),
            progression=0.5,
            recovery=0.25,
            death_s=0.01,
        )
        found = float(ej.r0(model))
    assert found == pytest.approx(reference(births, exits, 365, (1, 2)), rel=2e-5)


WAVE = "(1 + 0.9*cos(2*pi*t/10))"


def wave(t):
    return 1 + 0.9 * np.cos(np.pi * t / 5)


POPULATIONS = {
    "logistic": (
        [(None, "S", f"{WAVE}*S"), ("S", None, "0.2 + (S+V)"), ("S", "V", "0.1"), ("V", None, "1")],
        lambda t, u: [(wave(t) - 0.3 - u.sum()) * u[0], 0.1 * u[0] - u[1]],
    ),
    "closed": (
        [("S", "V", f"0.5*{WAVE}"), ("V", "S", "0.3")],
        lambda t, u: np.array([-1, 1]) * (0.5 * wave(t) * u[0] - 0.3 * u[1]),
    ),
    "balanced": (
        [
            (None, "S", f"0.2*{WAVE}*(S+V)"),
            ("S", "V", "0.3"),
            ("S", None, "0.2"),
            ("V", None, "0.2"),
        ],
        lambda t, u: [0.2 * wave(t) * u.sum() - 0.5 * u[0], 0.3 * u[0] - 0.2 * u[1]],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", POPULATIONS)
def test_the_disease_free_cycle_of_other_populations(kind):
    flows, drift = POPULATIONS[kind]
    initial = {"S": 0.6, "V": 0.4, "I": 0}
    model = custom([*flows, ("S", "I!", f"2*{WAVE}*I"), ("I", "S", "0.7")], {}, initial, period=10)
    path = settled(drift, 10, [0.6, 0.4], 12)
    exposed = integrate.quad(lambda t: 2 * wave(t) * path(t)[0], 0, 10)[0]
    assert ej.r0(model, initial) == pytest.approx(exposed / 7, rel=1e-6)


@pytest.mark.slow
def test_the_fractions_of_a_growing_population_repeat():
    def drift(t, u):
        return [0.3 * wave(t) * u.sum() - 0.4 * u[0], 0.3 * u[0] - 0.3 * u[1]]

    flows = [(None, "S", f"0.3*{WAVE}*(S+V)"), ("S", "V", "0.3"), ("S", None, "0.1")]
    flows += [("V", None, "0.3"), ("S", "I!", f"2*{WAVE}*I/(S+V+I)"), ("I", "S", "0.7")]
    model = custom(flows, {}, {"S": 1, "V": 0, "I": 0}, period=10)
    path = settled(drift, 10, [0.6, 0.4], 12)
    exposed = integrate.quad(lambda t: 2 * wave(t) * path(t)[0] / path(t).sum(), 0, 10)[0]
    assert ej.r0(model, {"S": 1}) == pytest.approx(exposed / 7, rel=1e-6)


@pytest.mark.slow
def test_groups_that_take_turns_do_not_underflow():
    with jax.enable_x64(False):
        rate = "b*(1 + a*sin(2*pi*t/1000))*I"
        values, initial = {"b": [1.0, 1.2], "a": [1.0, -1.0]}, {"S": [1, 1], "I": [0, 0]}
        model = custom([("S", "I!", rate), ("I", "S", "1")], values, initial, period=1000)
        assert ej.r0(model, initial) == pytest.approx(1.2, rel=1e-4)


@pytest.mark.slow
def test_r0_is_1_where_the_growth_rate_is_0():
    critical = 1.06 / float(ej.r0(seasonal_seir()))
    for factor in (0.99, 1.01):
        rate = ej.growth_rate(seasonal_seir(b=factor * critical), key=KEY)
        assert rate.value * np.sign(factor - 1) > 4 * rate.stderr


def mean_vaccination(model):
    return averaged(long_run(model)).flows(0.0, model.state({}))[2].rate[0]


@pytest.mark.slow
def test_an_average_holds_a_narrow_pulse_at_any_phase():
    for t0, w in [(0.7, 0.002), (1.0, 0.002), (0.0, 1e-4), (1.234, 1e-6)]:
        model = pulse_vaccination(t0=t0, w=w)
        assert mean_vaccination(model) == pytest.approx(np.log(2) / 2, rel=1e-5)
        if w > 1e-5:
            assert w / 10 < long_run(model).resolution < w
    assert long_run(ej.MultigroupSIR(transmission=1, recovery=1)).resolution == np.inf


@pytest.mark.slow
def test_an_average_under_grad_and_vmap():
    def mean(p, t0, w):
        return mean_vaccination(turned(pulse_vaccination(), p=p, t0=t0, w=w))

    slopes = jax.grad(mean, (0, 1, 2))(0.5, 1.0, 0.002)
    np.testing.assert_allclose(slopes, [1, 0, np.log(2) / 2 * np.pi**2 * 0.002 / 4], atol=1e-4)
    means = jax.vmap(lambda t0: mean(0.5, t0, 1e-4))(jnp.linspace(0, 2, 7))
    np.testing.assert_allclose(means, np.log(2) / 2, rtol=1e-5)


@pytest.mark.slow
def test_the_average_of_a_window_of_min_and_max_and_its_slope():
    window = "min(1, max(d - d, 1e4*(d - abs(sin(pi*(t - 0.3))))))"
    flows = [("S", "I!", "I"), ("I", "S", "2"), ("S", "V", window)]
    model = custom(flows, {"d": 0.05}, {"S": 1, "I": 0, "V": 0}, period=1)
    mean, slope = jax.value_and_grad(lambda d: mean_vaccination(turned(model, d=d)))(0.05)
    assert mean == pytest.approx(2 / np.pi * np.arcsin(0.05 - 5e-5), rel=1e-6)
    assert slope == pytest.approx(2 / np.pi / np.sqrt(1 - 0.05**2), rel=1e-3)


@pytest.mark.slow
def test_a_cycle_with_too_many_features_is_refused_or_nan():
    def r0(model):
        return ej.r0(model, {"S": 1})

    def model(k):
        flows = [("S", "I!", "I*(1 + cos(2*pi*k*t))"), ("I", "S", "2")]
        return custom(flows, {"k": k}, {"S": 1, "I": 0}, period=1)

    assert r0(model(300.0)) == pytest.approx(0.5)
    assert np.isnan(eqx.filter_jit(r0)(model(300.0)))
    with pytest.raises(ej.InputError, match="flow S → I changes too often"):
        r0(model(1e5))


@pytest.mark.slow
def test_analyze_says_once_that_the_equilibria_are_of_averages(cli):
    text = ej.load_scenario("age-lockdown")._text
    seasonal = re.sub(r"steps = \{.*\}", "seasonal = { amplitude = 0.2, period = 30 }", text)
    Path("my.toml").write_text(seasonal)
    assert cli("analyze", "my.toml").err.count("periodic") == 1
