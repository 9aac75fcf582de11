from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, linalg

import epijax as ej
from epijax.models._knobs import Knob, parameters
from tests.cases import KEY, slope, system

KNOTS, HEIGHTS = np.array([0, 1, 2.5, 3, 5]), np.array([1, 3, 0.2, 0.5, 2])
SPLINE = interpolate.CubicSpline(KNOTS, np.log(HEIGHTS), bc_type="clamped")
PROFILES = {
    "steps": (
        ej.Steps([1.03, 2.71], [1, 0.2, 0.7], 2),
        lambda t: 2 * (1 if t < 1.03 else 0.2 if t < 2.71 else 0.7),
    ),
    "seasonal": (
        ej.Seasonal(0.6, 3, 0.4, 2),
        lambda t: 2 + 1.2 * np.cos(2 * np.pi * (t - 0.4) / 3),
    ),
    "spline": (ej.Spline(KNOTS, HEIGHTS), lambda t: np.exp(SPLINE(np.clip(t, 0, 5)))),
    "covariate": (ej.Covariate(KNOTS, HEIGHTS), lambda t: np.interp(t, KNOTS, HEIGHTS)),
}


def sir(transmission, **more):
    return ej.MultigroupSIR(transmission=transmission, recovery=0.5, **more)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROFILES)
def test_a_run_follows_the_schedule_at_second_order(kind):
    schedule, profile = PROFILES[kind]
    times = np.linspace(0, 5, 38)
    np.testing.assert_allclose(jax.vmap(schedule)(times), list(map(profile, times)), rtol=1e-10)

    def drift(t, x):
        return [-profile(t) * x[0] * x[1], (profile(t) * x[0] - 0.5) * x[1]]

    exact = integrate.solve_ivp(drift, (0, 5), [0.9, 0.1], rtol=1e-12, atol=1e-14, max_step=0.01).y[
        1, -1
    ]
    steps = [5 / 128, 5 / 1024]
    errors = [
        abs(
            ej.simulate(sir(schedule), {"S": 0.9, "I": 0.1}, [0, 5], key=KEY, dt=h)["I"][0, 1, 0]
            - exact
        )
        for h in steps
    ]
    assert slope(steps, errors) > 1.7 and errors[-1] < 1e-5


def test_the_day_of_a_lockdown_has_a_gradient():
    def cases(day):
        model = ej.MultigroupSIR(transmission=0, recovery=ej.Steps(day[None], [0.1, 0.6]))
        return jnp.log(ej.simulate(model, {"I": 1}, [0, 5], key=KEY, dt=0.1)["I"][0, 1, 0])

    assert jax.jit(jax.grad(cases))(jnp.array(2.03)) == pytest.approx(0.5, rel=1e-6)


def test_schedules_nest_take_matrices_and_are_knobs():
    model = sir(ej.Seasonal(0.5, 10, base=ej.Steps([3], [np.eye(2), np.ones((2, 2))], base=2)))
    np.testing.assert_allclose(model.transmission(5.0), np.ones((2, 2)))
    for knob, value, factor in [
        ("transmission", 4, 2),
        ("scale:transmission.steps.values[1]", 3, 3),
        ("transmission.seasonal.amplitude", 0, 2),
        ("transmission.seasonal.peak", 5, 3),
    ]:
        turned = Knob.parse(knob, parameters(model)).apply(model, value)
        np.testing.assert_allclose(turned.transmission(5.0), np.full((2, 2), factor))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ej.Steps([1, 2], [1, 2]), "one more than the times"),
        (lambda: ej.Steps([2, 1], [1, 2, 3]), "must increase"),
        (lambda: sir(ej.Steps([1], [1, -1])), r"transmission.steps.values\[1\] is -1"),
        (lambda: sir(ej.Seasonal(30, 365)), "fraction of the base value"),
        (lambda: sir(ej.Spline([0, 1], [1, 0])), "must be above 0"),
        (lambda: sir(ej.Steps([1], [[1, 2], [3, 4]], np.eye(2))), "one number or have shape"),
        (lambda: system("endemic", turnover=ej.Seasonal(0.1, 1)), "nothing can"),
        (
            lambda: ej.simulate(sir(PROFILES["covariate"][0]), {}, [0, 6], key=KEY),
            "covers the times 0 to 5",
        ),
        (lambda: ej.r0(sir(PROFILES["covariate"][0]), {"S": 1}), "no long run"),
        (lambda: ej.r0(sir(PROFILES["covariate"][0]).at(9), {"S": 1}), "covers the times"),
    ],
)
def test_bad_schedules(build, message):
    with pytest.raises(ej.InputError, match=message):
        build()


@pytest.mark.slow
def test_seasonal_transmission_in_one_group_grows_as_its_average():
    model = sir(ej.Seasonal(0.8, 7, 1, base=0.9), recruitment=0.1, death_s=0.1, noise_i=0.6)
    rate = ej.growth_rate(model, key=KEY)
    assert abs(rate.value - (0.9 - 0.5 - 0.18)) < 4 * rate.stderr < 0.002
    assert rate.duration / 7 == pytest.approx(round(float(rate.duration) / 7))
    assert ej.r0(model) == pytest.approx(1.8)
    with pytest.warns(
        ej.EpijaxWarning, match="equilibria are those of their averages over a cycle"
    ):
        ej.equilibria(model)
    assert all("constant in time" in theorem.conclusion for theorem in ej.theorems(model).values())


def test_theorems_apply_to_a_model_that_is_held():
    held = system("sir", recovery=ej.Seasonal(0.5, 7, 1, base=0.2))[0].at(1)
    fixed = ej.theorems(system("sir", recovery=0.3)[0])["lin-jiang:5"]
    assert fixed.applies and ej.theorems(held)["lin-jiang:5"].value == pytest.approx(fixed.value)


@pytest.mark.slow
def test_with_a_latent_stage_it_is_floquets_exponent_and_not_the_average():
    model = ej.MultigroupSEIR(
        transmission=ej.Seasonal(0.9, 20, base=1), progression=0.4, recovery=0.5
    )

    def linear(t, x):
        return (
            np.array([[-0.4, 1 + 0.9 * np.cos(np.pi * t / 10)], [0.4, -0.5]]) @ x.reshape(2, 2)
        ).ravel()

    cycle = integrate.solve_ivp(linear, (0, 20), np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    exact = np.log(abs(linalg.eigvals(cycle.reshape(2, 2))).max()) / 20
    rate = ej.growth_rate(model, {"S": 1}, key=KEY)
    assert abs(rate.value - exact) < 4 * rate.stderr and rate.of_mean == pytest.approx(rate.value)
    assert linalg.eigvals([[-0.4, 1], [0.4, -0.5]]).real.max() - exact > 50 * rate.stderr


def test_a_lockdown_is_analysed_at_its_end_or_at_a_time():
    model, initial = sir(ej.Steps([10, 20], [1, 0.3, 0.6], base=2)), {"S": 1}
    with pytest.warns(ej.EpijaxWarning, match="last values"):
        assert ej.r0(model, initial) == pytest.approx(2.4)
    assert ej.r0(model.at(15), initial) == pytest.approx(1.2)
    found = ej.threshold(
        model.at(15), "transmission.steps.values[1]", (0, 0.9), key=KEY, initial=initial
    )
    assert found.value == pytest.approx(0.25)


def test_dates_in_a_scenario(cli):
    scenario = ej.load_scenario("age-lockdown")
    assert scenario.model.transmission.times.tolist() == [51, 121]
    assert scenario.set("transmission.steps.times[0]", 40).model.transmission.times.tolist() == [
        40,
        121,
    ]
    before, during = (
        cli("analyze", "age-lockdown", "--at", at, "--json").json for at in ("50", "2020-03-23")
    )
    assert during["r0"] == pytest.approx(0.3 * before["r0"])
    assert (before["verdict"], during["verdict"]) == ("persistence", "extinction")
    Path("my.toml").write_text(
        cli("examples", "age-lockdown").out.replace("start = 2020-02-01", "")
    )
    assert "`start`, the date of time 0" in cli("simulate", "my.toml", code=2).err


def test_a_covariate_from_a_file(tmp_path):
    (tmp_path / "mobility.csv").write_text("date,share\n2020-02-01,1.0\n2020-02-11,0.5\n")
    text = ej.load_scenario("age-lockdown")._text.replace(
        "recovery = 0.2",
        'recovery = { base = 2, covariate = { file = "mobility.csv", column = "share" } }',
    )
    (tmp_path / "my.toml").write_text(text)
    assert ej.load_scenario(tmp_path / "my.toml").model.recovery(4.0) == pytest.approx(
        np.full(3, 1.6)
    )
