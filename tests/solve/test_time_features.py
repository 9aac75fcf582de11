import re
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import epijax as ej
from epijax.models._dynamics import Dynamics
from epijax.models._interval_arithmetic import enclose
from epijax.solve._default_step import _estimate_step, default_step, round_step
from epijax.solve.checks._time_features import _plainly_seen, _unseen_features, unseen_features
from epijax.solve.engine._grid import make_grid
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper
from tests.cases import KEY
from tests.periodic import custom, pulse_vaccination

START = {"S": 1, "I": 0, "V": 0}


def doubts(model, initial, times, dt):
    dynamics = Dynamics.of(model)
    y = dynamics.state(initial)
    return unseen_features(
        Stepper(dynamics, Positive()), y, make_grid(times, dt, y["S"].dtype).grid
    )


def last(model, initial, until, name="S", **more):
    return ej.simulate(model, initial, [0, until], key=KEY, **more)[name][0, -1, 0]


def campaign(rate, **values):
    return custom([("S", "I!", "0.02*I"), ("I", "S", "0.03"), ("S", "V", rate)], values, START)


class Written(ej.AbstractModel):
    rate: Callable = eqx.field(static=True)

    compartments = ("S", "I", "V")
    infected = ("I",)

    def flows(self, t, x):
        return [ej.Flow("S", "V", self.rate(t)), ej.Flow("I", "S", 0.03)]

    def compartment_noise(self, t):
        return {}


def test_bounds_hold_all_values_between_the_samples():
    table = jnp.array([0.0, 5, -3, 0, 1, 0, 0, 2])

    def function(t):
        wave = jnp.sin(3 * t)
        return jnp.stack([
            jnp.exp(-(((t - 1.3) / 0.01) ** 2)),
            wave * wave - jnp.cos(t) ** 7,
            jnp.where((t % 1 > 0.4) & (t % 1 < 0.41), 2.0, -t),
            jax.nn.sigmoid(50 * (t - 2)) / (0.1 + abs(t - 3)),
            table[jnp.floor(t).astype(int)] * (jnp.floor(4 * t) == 9),
            jnp.interp(t, jnp.arange(8.0), table),
            table @ jnp.cos(t * table),
            jnp.sqrt(jnp.maximum(wave, 0)) + jax.lax.cond(abs(t - 5) < 0.01, lambda: 1.0, lambda: t),
        ])  # fmt: skip

    ends = np.sort(np.random.default_rng(0).uniform(0, 7, (300, 2)))
    ends[100:, 1] = ends[100:, 0] + 0.05
    _, low, high = jax.jit(jax.vmap(lambda ends: enclose(function, [ends])))(ends)
    dense = jax.jit(jax.vmap(jax.vmap(function)))(np.linspace(*ends.T, 2000).T)
    assert np.all(low <= dense.min(1) + 1e-12) and np.all(dense.max(1) <= high + 1e-12)
    assert np.all(np.median((high - low - np.ptp(dense, axis=1))[100:], axis=0) < 1)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_the_default_step_sees_a_narrow_pulse(wide):
    exact = 0.3
    for gap in [0.7] + [2] * 19:
        exact = (1 - (1 - exact) * np.exp(-0.1 * gap)) / 2
    exact = 1 - (1 - exact) * np.exp(-0.13)
    with jax.enable_x64(wide):
        found = last(pulse_vaccination(w=0.0005), {"S": 0.3, "R": 0.7}, 40)
    assert found == pytest.approx(exact, rel=1e-4 if wide else 5e-3)


def test_a_pulse_too_narrow_to_afford_is_warned_of():
    (text,) = doubts(pulse_vaccination(w=1e-7), {"S": 0.3, "R": 0.7}, [0, 40], 0.01)
    assert "flow S → R" in text and "needs a dt below" in text


slow = pytest.mark.slow
FEATURES = [
    pytest.param(
        lambda: campaign("v", v=ej.Covariate([0, 100, 100.5, 101, 365], [0, 0, 2, 0, 0])),
        1.0,
        id="covariate",
    ),
    pytest.param(
        lambda: campaign("5*(tanh((t-100.13)/0.01) - tanh((t-100.23)/0.01))"),
        1.0,
        id="tanh",
        marks=slow,
    ),
    pytest.param(
        lambda: campaign("0.001 + 20*max(0, 1 - abs(t-200.317)/0.03)"), 0.965, id="max", marks=slow
    ),
    pytest.param(lambda: campaign("0.003*(1 + cos(4*pi*t))"), 1.095, id="cycle", marks=slow),
    pytest.param(
        lambda: campaign("a*b", a=ej.Steps([100.1], [0, 5]), b=ej.Steps([100.3], [1, 0])),
        1.0,
        id="two steps",
        marks=slow,
    ),
    pytest.param(
        lambda: Written(lambda t: jnp.where((t % 100 > 7.1) & (t % 100 < 7.2), 2.5, 0.0)),
        1.0,
        id="python",
        marks=slow,
    ),
]


@pytest.mark.parametrize(("build", "exposure"), FEATURES)
def test_a_feature_is_resolved_by_default_and_warned_of_with_a_long_step(build, exposure):
    model = build()
    assert last(model, START, 365) == pytest.approx(np.exp(-exposure), rel=2e-3)
    (text,) = doubts(model, START, [0, 365], 5)
    assert "the rate of the flow S → V" in text
    advised = float(re.findall(r"dt = (\S+)", text)[0])
    assert not doubts(model, START, [0, 365], advised)
    assert last(model, START, 365, dt=advised) == pytest.approx(np.exp(-exposure), rel=5e-3)


@slow
def test_a_spike_in_a_spline():
    spline = ej.Spline([0, *np.arange(98, 102, 0.1), 365], 1e-3 + 4.0 * (np.arange(42) == 20))
    times = np.r_[np.linspace(0, 98, 500), np.linspace(98, 102, 8000), np.linspace(102, 365, 500)]
    exposure = integrate.trapezoid(jax.vmap(spline)(times), times)
    assert last(campaign("v", v=spline), START, 365) == pytest.approx(np.exp(-exposure), rel=2e-3)


@slow
def test_one_pulse_of_a_second_in_ten_years_is_found():
    model = campaign("4e4*exp(-((t-1234.567)/1e-5)**2)")
    assert "flow S → V" in doubts(model, START, [0, 3650], 1)[0]


@slow
def test_it_is_the_square_of_a_noise_that_must_be_averaged():
    model = ej.MultigroupSIR(transmission=0, recovery=0.01, noise_i=ej.Steps([3.1, 3.2], [0, 2, 0]))
    assert "the noise on I" in doubts(model, {"I": 1}, [0, 10], 1)[0]
    run = ej.simulate(model, {"I": 1}, [0, 10], key=KEY, paths=4000, keep="final")
    assert np.log(run["I"]).var() == pytest.approx(0.4, abs=4 * 0.4 * np.sqrt(2 / 4000))


@slow
def test_a_burst_of_transmission():
    burst = ej.Steps([300.02, 300.07], [0, 60, 0])
    model = ej.MultigroupSIR(transmission=burst, recovery=0)
    assert last(model, {"S": 0.99, "I": 0.01}, 365, "I") == pytest.approx(
        1 / (1 + 99 * np.exp(-3)), rel=0.01
    )


@slow
def test_the_default_step_is_the_same_under_jit():
    dynamics = Dynamics.of(pulse_vaccination())
    case = dynamics, dynamics.state({"S": 1}), 0, 10, Positive()
    assert eqx.filter_jit(default_step)(*case) == pytest.approx(default_step(*case))


def sir(rate, **values):
    return custom([("S", "I!", rate), ("I", "V", "0.2"), ("V", "S", "0.01")], values, START)


DAYS = np.arange(3651.0)
SOUND = {
    "lockdown": lambda: sir("b*I", b=ej.Steps([30.37, 61.1], [0.5, 0.15, 0.35])),
    "season": lambda: sir("0.3*(1 + 0.3*cos(2*pi*t/365))*I"),
    "sigmoid": lambda: sir("(0.15 + 0.3/(1 + exp((t-40)/3)))*I"),
    "ramp": lambda: sir("max(0.25, 0.5 - 0.007*t)*I*(sin(t/50)**2 + cos(t/50)**2)"),
    "spline": lambda: sir("b*I", b=ej.Spline([0, 30, 60, 200], [0.5, 0.3, 0.2, 0.4])),
    "daily": lambda: sir("b*I", b=ej.Covariate(DAYS, 0.3 + 0.05 * np.sin(DAYS**2))),
    "switch": lambda: Written(lambda t: jnp.where(t < 30, 0.0, 0.5)),
}


@slow
@pytest.mark.parametrize(("kind", "wide"), [(kind, k % 2 == 0) for k, kind in enumerate(SOUND)])
def test_sound_models_keep_their_step_and_get_no_warning(kind, wide):
    with jax.enable_x64(wide):
        dynamics = Dynamics.of(SOUND[kind]())
        y = dynamics.state({"S": 0.99, "I": 0.01})
        dt = default_step(dynamics, y, 0, 3650, Positive())
        assert dt == round_step(_estimate_step(dynamics, y, jnp.asarray(0.0), jnp.asarray(3650.0)))
        assert not doubts(dynamics.model, y, DAYS, dt)


def test_a_step_as_long_as_a_season_is_warned_of():
    model = ej.MultigroupSIR(transmission=ej.Seasonal(0.5, 1, base=0.3), recovery=0.2)
    assert "flow 'infection' (S → I)" in doubts(model, {"S": 1}, [0, 50], 1)[0]
    assert not doubts(model, {"S": 1}, [0, 50], 0.05)


def test_a_billion_steps_are_not_checked_one_by_one():
    assert not doubts(pulse_vaccination(), {"S": 0.3, "R": 0.7}, [0, 10], 1e-8)


@slow
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("1 + exp(-(sin(pi*(t-0.71)/3)/1e-4)**2)", "does not repeat"),
        ("1 + exp(-((t-2.71)/1e-4)**2)", "does not repeat"),
        ("1 - 2*exp(-(sin(pi*(t-0.71)/2)/1e-4)**2)", "cannot be negative"),
    ],
)
def test_the_checks_of_a_custom_model_see_narrow_features(rate, message):
    with pytest.raises(ej.InputError, match=message):
        custom([("S", "V", rate)], {}, START, period=2)


def test_a_spline_is_left_unchecked_only_where_the_check_would_pass():
    rng, spared = np.random.default_rng(0), 0
    grid = make_grid(np.array([0.0, 64.0]), 1.0, np.float64).grid
    for _ in range(60):
        knots = np.array([0, 16, 32, 48]) + rng.uniform(0, 16)
        values = np.exp(rng.normal(0, rng.uniform(0.02, 0.5), 4))
        rate, noise = ej.Spline(knots, values, 5e-4), ej.Spline(knots, values, 0.5)
        dynamics = Dynamics.of(ej.MultigroupSIR(transmission=rate, recovery=0.2, noise_i=noise))
        if _plainly_seen(dynamics, grid.times, grid.dt):
            spared += 1
            assert not _unseen_features(dynamics, dynamics.state({"S": 990, "I": 10}), grid)
    assert 10 < spared < 50


def test_the_bound_on_a_splines_slope_holds():
    rng, times = np.random.default_rng(1), np.linspace(0, 50, 5001)
    for _ in range(10):
        spline = ej.Spline(np.cumsum(rng.uniform(1, 10, 5)), rng.lognormal(0, 1, 5))
        slope = abs(np.gradient(np.log(jax.vmap(spline)(times)), times)).max()
        assert slope <= spline._steepest() < 4 * slope
