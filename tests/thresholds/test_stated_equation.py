"""The growth rate is that of the equation as stated, and its verdict says what it leaves open."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid, solve_ivp

import epijax as ej
from tests.cases import KEY
from tests.structures import deaths, scenario, scenario_text


def rate_of(case, **options):
    return ej.growth_rate(case.model, case.initial, key=KEY, **options)


def agrees(value, stderr, exact):
    return abs(value - exact) < 4 * stderr < 0.004


def khasminskii(a, b, modes=200):
    """The top exponent of dx = a x dt + b x dW in the plane, from the stationary law of its angle."""
    angle = np.pi * np.arange(2 * modes + 1) / (2 * modes + 1)
    along, across = (
        np.array([np.cos(angle), np.sin(angle)]),
        np.array([-np.sin(angle), np.cos(angle)]),
    )
    (ar, at), (br, bt) = ([np.sum(v * (m @ along), 0) for v in (along, across)] for m in (a, b))
    waves = 2j * np.fft.fftfreq(len(angle), 1 / len(angle))[:, None]
    slope = np.fft.ifft(waves * np.fft.fft(np.eye(len(angle)), axis=0), axis=0).real
    forward = slope @ (slope * bt**2 / 2 - np.diag(at - br * bt))
    density = np.linalg.svd(forward)[2][-1]
    return density @ (ar + (bt**2 - br**2) / 2) / density.sum()


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "sampled"), [(1.0, -0.0676), (0.3, 0.0476)])
def test_noise_on_transmission_takes_the_exposed_negative(sigma, sampled):
    flows = [">S mu", "S>E! 0.6*I ~ sigma*I", "E>I 0.5", "I>R 0.3", *deaths("SEIR")]
    case = scenario("SEIR", "EI", flows, {"mu": 0.1, "sigma": sigma}, {"S": 0.9, "I": 0.1})
    exact = khasminskii(np.array([[-0.6, 0.6], [0.5, -0.4]]), np.array([[0, sigma], [0, 0]]))
    with pytest.warns(ej.EpijaxWarning, match="can take E negative.*another process"):
        rate = rate_of(case, precision=0.0007)
    assert agrees(rate.value, rate.stderr, exact) and exact == pytest.approx(sampled, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("force", "exact", "still"),
    [
        ("max(B, 0)", 0.25 * stats.norm.cdf(0.625) + 0.4 * stats.norm.pdf(0.625) - 0.3, -0.05),
        ("0.27 * exp(B - 0.25)", 0.27 * np.exp(0.4**2 / 2) - 0.3, -0.03),
    ],
)
def test_a_rate_that_is_an_ornstein_uhlenbeck_process(force, exact, still):
    flows = [">S mu", f"S>I! {force}*I", "I>S 0.2", *deaths("SI"), ">B 0.125 ~ 0.4", "B> 0.5"]
    with pytest.warns(ej.EpijaxWarning, match="can take B negative"):
        rate = rate_of(
            scenario("SIB", "I", flows, {"mu": 0.1}, {"S": 1, "B": 0.25}), precision=7e-4
        )
    assert agrees(rate.value, rate.stderr, exact) and rate.without_noise == pytest.approx(still)


def vaccinated(**changes):
    flows = [">S b*(S+I+V)", "S>I! beta*I/(S+I+V)", "S>V p", "I>S 0.2", *deaths("SIV")]
    rates = {"b": 0.1, "mu": 0.1, "beta": 1, "p": 0.3, "s1": 0.6, "s2": 0.1, "s3": 0.1} | changes
    noise = 'noise = { S = "s1", I = "s2", V = "s3" }'
    return "SIV", "I", flows, rates, {"S": 300, "I": 100, "V": 600}, noise


@pytest.mark.parametrize("b", [0.1, 0.15])
def test_only_the_fractions_are_stationary(b):
    # z = log(S/V) is a diffusion with constant noise, whose stationary density is explicit.
    z = np.linspace(-8, 8, 20001)
    drift = b * (1 + np.exp(-z)) - 0.3 - 0.3 * np.exp(z) - 0.6**2 / 2 + 0.1**2 / 2
    logs = 2 * cumulative_trapezoid(drift, z, initial=0) / (0.6**2 + 0.1**2)
    density, s = np.exp(logs - logs.max()), 1 / (1 + np.exp(-z))
    number = np.average(s, weights=density) - 0.3 - 0.1**2 / 2
    population = b - 0.1 - np.average((0.6 * s) ** 2 + (0.1 * (1 - s)) ** 2, weights=density) / 2
    rate = rate_of(scenario(*vaccinated(b=b)))
    assert agrees(rate.value, rate.stderr, number) and not rate.closed
    assert agrees(rate.of_fraction, rate.of_fraction_stderr, number - population)


@pytest.mark.slow
def test_a_growing_population_gets_both_rates(cli):
    Path("m.toml").write_text(scenario_text(*vaccinated(b=0.15, beta=0.33, p=0, s1=0, s3=0)))
    done = cli("analyze", "m.toml", "--json")
    rate = done.json["growth_rate"]
    assert (
        agrees(rate["value"], rate["stderr"], 0.025) and "as a fraction" in done.json["explanation"]
    )
    assert agrees(rate["of_fraction"], rate["of_fraction_stderr"], -0.025)
    assert "Growth rate without noise: 0.03" in cli("analyze", "m.toml").out


@pytest.mark.slow
def test_a_total_that_matters_is_held_and_that_is_said():
    compartments, infected, flows, *rest = vaccinated(beta=0.001)
    flows[1] = "S>I! beta*I"
    with pytest.warns(ej.EpijaxWarning, match="held at its initial value"):
        assert rate_of(scenario(compartments, infected, flows, *rest), precision=0.005).closed


@pytest.mark.slow
def test_one_intensity_on_two_flows_is_said_to_be_independent(cli):
    flows = [">S mu", "S>V 0.2", "S>I! 0.75*I ~ sigma*I", "V>I! 0.375*I ~ sigma*I/2", "I> 0.25"]
    parts = "SVI", "I", flows + deaths("SVI"), {"mu": 0.1, "sigma": 0.95}, {"S": 0.4, "I": 0.1}
    with pytest.warns(ej.EpijaxWarning, match="share the intensity sigma.*independent"):
        rate = rate_of(scenario(*parts))
    assert agrees(rate.value, rate.stderr, 0.15 - 0.95**2 / 9)
    Path("m.toml").write_text(scenario_text(*parts))
    for command in ("analyze", "simulate"):
        assert cli(command, "m.toml").err.count("taken as independent") == 1


@pytest.mark.slow
def test_noise_that_makes_infection_out_of_none_is_refused():
    case = scenario("SI", "I", [">S mu", "S>I! I ~ 0.1", *deaths("SI")], {"mu": 0.1}, {"S": 1})
    with pytest.raises(ej.InputError, match="even when there are none"):
        rate_of(case)


@pytest.mark.slow
@pytest.mark.parametrize("phase", [0, 0.7, 1])
def test_a_narrow_pulse_counts_at_any_phase(phase):
    pulse = "log(2)/(w*sqrt(2*pi))*exp(-(sin(pi*(t-t0)/2)*2/pi)**2/(2*w**2))"
    flows = [">S mu", "S>I! 3*I", f"S> {pulse}", "I> 1", *deaths("SI")]
    rates, extra = {"mu": 0.1, "t0": phase, "w": 0.002}, 'period = 2\nnoise = { I = "0.2" }'
    case = scenario("SI", "I", flows, rates, {"S": 0.3}, extra)

    def equations(t, x):  # S from 1, S from 0, and their integrals, over a cycle
        loss = 0.1 + np.log(2) * stats.norm.pdf(np.cos(np.pi * t / 2) * 2 / np.pi, 0, 0.002)
        return [*(0.1 - loss * x[:2]), *x[:2]]

    a, b, *areas = solve_ivp(
        equations, (0, 2), [1, 0, 0, 0], max_step=1e-3, rtol=1e-10, atol=1e-12
    ).y[:, -1]
    start = b / (1 - a + b)
    exact = 3 * (start * areas[0] + (1 - start) * areas[1]) / 2 - 1.1 - 0.02
    rate = rate_of(case, paths=32)
    assert rate.value == pytest.approx(exact, abs=1e-6) and rate.converged
    assert exact == pytest.approx(-0.4218, abs=3e-4)  # the rate for a pulse of no width
    with pytest.warns(ej.EpijaxWarning, match="in doubt") as caught:
        rate_of(case, dt=0.05, duration=200.0, paths=32)
    assert any("cannot see" in str(warning.message) for warning in caught)


def treated(**changes):
    flows = [">S mu", "S>I! beta*I", "I>S 0.1 + r/(1+a*I)", *deaths("SI")]
    rates = {"mu": 0.1, "beta": 1, "r": 1, "a": 30, "s": 0.05} | changes
    return scenario_text("SI", "I", flows, rates, {"S": 0.5, "I": 0.5}, 'noise = { I = "s" }')


@pytest.mark.parametrize(
    ("changes", "bistable"),
    [
        ({}, True),
        ({"a": 0}, False),
        ({"beta": 1.3, "s": 0.8}, True),  # R0 > 1, and only noise stops a rare infection
        ({"beta": 1.3, "s": 0.8, "a": 0}, False),
    ],
)
def test_a_stable_endemic_state_beside_a_negative_rate(cli, changes, bistable):
    Path("m.toml").write_text(treated(**changes))
    found = cli("analyze", "m.toml", "--json").json
    assert found["verdict"] == "extinction" and found["bistable"] is bistable
    if not changes:
        assert found["endemic_equilibrium"]["I"] == pytest.approx([0.7579], abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With infection the population keeps changing")
def test_a_model_of_the_infected_alone_is_linear(cli):
    """Equal periods leave the fractions without infection no simple equilibrium."""
    settings = "--set", "R=0.81", "--set", "R.log_ou.volatility=0", "--set", "initial.E=37"
    found = cli("analyze", "surveillance", *settings, "--json").json
    assert found["r0"] == pytest.approx(0.81) and not found["bistable"]
    assert found["growth_rate"]["value"] == pytest.approx((0.9 - 1) / 3, abs=1e-3)


@pytest.mark.slow
def test_every_headline_says_bistable(cli):
    Path("m.toml").write_text(treated())
    assert "extinction, but bistable" in cli("analyze", "m.toml").out
    assert "is bistable" in cli("threshold", "m.toml", "--vary", "beta", "--between", 0.5, 2).out
    control = ("--set", "beta=1.5", "--vary", "beta=0,2", "--target", -0.1)
    assert "is bistable" in cli("control", "m.toml", *control).out
    axes = ("--vary", "beta=0.5,2", "--vary", "r=0.6,1.2")
    assert "is bistable" in cli("boundary", "m.toml", *axes, "--points", 3).out
    assert "but bistable" in cli("report", "m.toml", *axes).out
    assert "<strong>Extinction, but bistable:" in Path("m-report.html").read_text("utf-8")


def test_a_threshold_refuses_a_second_derivative():
    def threshold(recovery):
        model = ej.MultigroupSIR(
            transmission=1, recovery=recovery, recruitment=1, death_s=1, death_i=1
        )
        return ej.threshold(model, "transmission", (0.01, 5), bound="lin-jiang:3").value

    with pytest.raises(ej.InputError, match="first derivatives only"):
        jax.jvp(lambda x: jax.jvp(threshold, (x,), (1.0,))[1], (0.5,), (1.0,))


@pytest.mark.slow
def test_a_rate_that_balances_another_has_no_sensitivity():
    flows = [">S b*(S+I)", "S>I! beta*I", "I>S 0.2", *deaths("SI")]
    case = scenario("SI", "I", flows, {"b": 0.1, "mu": 0.1, "beta": 0.005}, {"S": 99, "I": 1})
    with pytest.warns(ej.EpijaxWarning, match="b, mu alone ends the balance"):
        table = ej.sensitivity(case.model, key=KEY, initial=case.initial)
    assert table["knob"].tolist() == ["beta"]
    assert table["change_per_percent"][0] == pytest.approx(0.005)


@pytest.mark.slow
def test_noise_can_depend_on_a_total_that_the_rates_do_not():
    flows = ["S>I! 0.5*I/(S+I) ~ s*I", "I>S 0.2"]
    case = scenario("SI", "I", flows, {"s": 0.005}, {"S": 99, "I": 1})
    rate = rate_of(case)
    assert rate.closed and agrees(rate.value, rate.stderr, 0.3 - 0.5**2 / 2)
    with pytest.raises(ej.InputError, match="pass `initial`"):
        ej.growth_rate(case.model, key=KEY)


@pytest.mark.slow
def test_the_rate_follows_a_population_that_cycles_by_itself():
    eaten = "0.4*P/(150+S+I)"
    flows = [
        ">S 2*S",
        f"S> 2*(S+I)/1000 + {eaten}",
        "S>I! beta*I",
        f"I> 0.6 + {eaten}",
        f">P (S+I)*{eaten}",
        "P> 0.2",
    ]
    case = scenario("SIP", "I", flows, {"beta": 0.006}, {"S": 800, "I": 10, "P": 200})

    def equations(t, x):
        s, p, loss = *np.exp(x[:2]), 0.4 * np.exp(x[1]) / (150 + np.exp(x[0]))
        return [2 * (1 - s / 1000) - loss, loss * s / p - 0.2, 0.006 * s - 0.6 - loss]

    def lap(t, x):
        return x[0] - np.log(150)

    run = solve_ivp(equations, (0, 400), [6.0, 5, 0], "LSODA", events=lap, rtol=1e-10)
    exact = np.diff(run.y_events[0][[-3, -1], 2]) / np.diff(run.t_events[0][[-3, -1]])
    with pytest.warns(ej.EpijaxWarning, match="does not settle"):
        rate = rate_of(case, precision=0.001)
    assert abs(rate.value - exact[0]) < 4 * rate.stderr < 0.02 and rate.without_noise == rate.value
    assert np.isnan(jax.jit(ej.r0)(case.model, case.initial))


@pytest.mark.slow
def test_noise_on_a_host_with_an_allee_effect_is_warned_of():
    flows = [">S S*(S + a)/5e4*1.016", "S> 0.016 + S**2/5e4**2", "S>I! 1e-5*I", "I> 0.2"]
    case = scenario("SI", "I", flows, {"a": 0}, {"S": 900}, 'noise = { S = "0.05" }')
    with pytest.warns(ej.EpijaxWarning, match="Allee"):
        rate_of(case, precision=0.01)
    assert rate_of(case.set("a", 2000), precision=0.01).verdict == "persistence"


@pytest.mark.slow
def test_a_growing_population_needs_no_endless_burn_in():
    flows = [">S b*(S+I)", "S>I! (0.5 + 0.3*cos(t))*I/(S+I)", "I> 0.2", *deaths("SI")]
    extra = f"period = {2 * np.pi}"
    for b in (0.13, 0.15, 0.17):  # where b − μ − (b − μ) rounds to either side of 0
        rate = rate_of(scenario("SI", "I", flows, {"b": b, "mu": 0.1}, {"S": 7}, extra))
        assert rate.duration < 1000 and rate.value == pytest.approx(0.2, abs=1e-4)
