"""Equilibria keep what the dynamics conserve, however the model writes it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.special import i0e

import epijax as ej
from tests.structures import deaths, scenario

N = "(S+I+R)"


def vital(**changes):
    """SIR with births b·N, of which the infected's are infected with probability p."""
    flows = [
        f">S b*{N} - p*b*I", ">I! p*b*I", f"S>I! beta*I/{N}", "I>R gamma", "I> mu + alpha", "R>S wane",
        *deaths("SR"),
    ]  # fmt: skip
    rates = {"b": 0.1, "mu": 0.1, "beta": 0.9, "gamma": 0.2, "p": 0, "alpha": 0, "wane": 0}
    return scenario("SIR", "I", flows, rates | changes, {"S": 900, "I": 100})


def values(state):
    return np.concatenate(list(state.values()))


def solved(case):
    return ej.equilibria(case.model, case.initial)


def test_births_that_balance_deaths():
    found = solved(vital())
    assert found.closed and found.stable and found.disease_free["S"] == pytest.approx(1000)
    np.testing.assert_allclose(values(found.endemic), np.array([3, 2, 4]) * 1000 / 9)


def test_infected_births_count_towards_the_total():
    found = solved(vital(p=0.5))
    assert found.disease_free["S"] == pytest.approx(1000)
    assert found.endemic["S"] == pytest.approx(1000 * 0.25 / 0.9)
    assert values(found.endemic).sum() == pytest.approx(1000)


@pytest.mark.parametrize("wane", [1e-3, 1e-9, 1e-15])
def test_slow_waning_leaves_everyone_susceptible(wane):
    case = vital(b=0, mu=0, wane=wane)
    assert solved(case).disease_free["S"] == pytest.approx(1000)
    assert ej.r0(case.model, case.initial) == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": 0.15}, "grows at the rate 0.05"),
        ({"b": 0.07}, "shrinks"),
        ({"alpha": 0.1}, "in numbers"),
    ],
)
def test_only_the_fractions_settle(changes, message):
    with pytest.warns(ej.EpijaxWarning, match=message):
        found = solved(vital(**changes))
    b, alpha = changes.get("b", 0.1), changes.get("alpha", 0)

    def fractions(t, x):
        s, i, _ = x
        return (
            np.array([b - 0.9 * s * i, (0.9 * s - 0.2 - alpha) * i, 0.2 * i]) - (b - alpha * i) * x
        )

    end = solve_ivp(fractions, (0, 1000), [0.9, 0.1, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert found.endemic is None
    np.testing.assert_allclose(values(found.endemic_fractions), end, rtol=1e-6)


def test_migration_written_as_a_death_and_a_birth():
    flows = ["S>I! beta*I", "I>S gamma", ">S M @ S", ">I M @ I", *deaths("SI", "out")]
    rates = {"beta": [0.6, 0.2], "gamma": 0.2, "M": [[0, 0.1], [0.3, 0]], "out": [0.3, 0.1]}
    found = solved(scenario("SI", "I", flows, rates, {"S": [0.9, 1], "I": [0.1, 0]}))
    np.testing.assert_allclose(values(found.endemic), [1 / 3, 1, 1 / 6, 1 / 2])


@pytest.mark.slow
def test_float32_tells_a_lifetime_from_a_day():
    with jax.enable_x64(False):
        found = solved(vital(b=3e-5, mu=3e-5, beta=2, gamma=0.5))
    s = 1000 * (0.5 + 3e-5) / 2
    i = 3e-5 * (1000 - s) / (0.5 + 3e-5)
    np.testing.assert_allclose(values(found.endemic), [s, i, 1000 - s - i], rtol=1e-4)


@pytest.mark.slow
def test_derivatives_follow_a_law_that_depends_on_the_parameters():
    flows = ["S>I! beta*I", "I>S gamma", "I> alpha"]
    case = scenario(
        "SI", "I", flows, {"beta": 0.001, "gamma": 0.2, "alpha": 0.1}, {"S": 600, "I": 400}
    )

    def r0(alpha):
        model = jax.tree.map(
            lambda x: alpha if x is case.model.parameters["alpha"] else x, case.model
        )
        return ej.r0(model, case.initial)

    def exact(alpha):  # of the infected, the share γ/(γ + α) recover
        return 0.001 * (600 + 400 * 0.2 / (0.2 + alpha)) / (0.2 + alpha)

    found, expected = (
        jax.jvp(jax.value_and_grad(f), (jnp.array(0.1),), (jnp.array(1.0),)) for f in (r0, exact)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_the_dead_accumulate_while_the_living_settle():
    flows = [">S 100", "S>I! 0.001*I", "I>D alpha", "S>D mu", "I>D mu"]
    case = scenario("SID", "I", flows, {"mu": 0.1, "alpha": 0.4}, {"S": 1000, "I": 1})
    with pytest.warns(ej.EpijaxWarning, match="Nothing leaves D"):
        assert values(solved(case).endemic) == pytest.approx([500, 100, np.inf])


RESERVOIR = [">S 1", "S> 0.0001", "S>I! B/(1e6+B)", "I> 0.2", ">B e*I", "B> 0.33"]


def test_a_reservoir_must_be_listed():
    unlisted, listed = (scenario("SIB", x, RESERVOIR, {"e": 10}, {"S": 1e4}) for x in ("I", "IB"))
    with pytest.raises(ej.InputError, match="passes through B,"):
        ej.r0(unlisted.model)
    assert ej.r0(listed.model) == pytest.approx(1.515151515)


@pytest.mark.slow
def test_every_stage_that_is_left_out_is_named():
    flows = [">S mu", "S>E I", "E>F 0.3", "F>I! F", "I>R 0.1", *deaths("SEFIR")]
    with pytest.raises(ej.InputError, match="passes through E, F,"):
        ej.r0(scenario("SEFIR", "I", flows, {"mu": 0.1}, {"S": 1}).model)


@pytest.mark.slow
def test_groups_that_grow_apart_keep_their_own_fractions():
    flows = [">S b*(S+V+I)", "S>V 0.3", "S>I! (C @ I)/(S+V+I)", "I> 0.5", *deaths("SV")]
    rates = {"b": [0.15, 0.3], "mu": 0.1, "C": [[1, 0.5], [0.2, 2]]}
    case = scenario("SIV", "I", flows, rates, {"S": [90, 9], "I": 1})
    expected = np.linalg.eigvals(np.diag([1 / 3, 1 / 2]) @ rates["C"] / 0.5).max()
    assert ej.r0(case.model, case.initial) == pytest.approx(expected)
    flows[2] = "S>I! (C @ I)/sum(S+V+I)"
    with pytest.raises(ej.InputError, match="grow alike"):
        ej.r0(scenario("SIV", "I", flows, rates, {"S": [90, 9], "I": 1}).model, case.initial)


@pytest.mark.parametrize("wide", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("alpha", [0, 2e-4])
def test_a_start_with_most_people_immune(wide, alpha):
    with jax.enable_x64(wide):
        case = vital(b=4e-5, mu=4e-5, beta=3.4, alpha=alpha)
        found = ej.r0(case.model, {"S": 6e4, "I": 10, "R": 939_990})
    assert found == pytest.approx(3.4 / (0.2 + 4e-5 + alpha), rel=1e-5)


@pytest.mark.slow
def test_a_reservoir_in_huge_units_in_float32():
    flows = [flow.replace("1e6", "1e12") for flow in RESERVOIR]
    with jax.enable_x64(False):
        found = solved(scenario("SIB", "IB", flows, {"e": 1e7}, {"S": 9999, "I": 1}))
    per_case = 10 / 0.33 / 1e6
    infected = (per_case / 0.2 - 1e-4) / (per_case * (1 + 1e-4))
    assert found.endemic["I"] == pytest.approx(infected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.1, 0.15])
def test_counting_the_dead_changes_no_fraction(b):
    flows = [f">S b*{N}", f"S>I! 0.9*I/{N}", "I>R 0.2", "I>D 0.1", *(f"{x}>D 0.1" for x in "SIR")]
    with pytest.warns(ej.EpijaxWarning):
        counted = solved(scenario("SIRD", "I", flows, {"b": b}, {"S": 900, "I": 100}))
        plain = solved(vital(b=b, alpha=0.1))
    np.testing.assert_allclose(
        values(counted.endemic_fractions)[:3], values(plain.endemic_fractions)
    )
    flows[-3:] = deaths("SIR", "0.1")
    with pytest.warns(ej.EpijaxWarning):
        counted = solved(scenario("SIRD", "I", flows, {"b": b}, {"S": 900, "I": 100}))
    np.testing.assert_allclose(
        values(counted.endemic_fractions)[:3], values(plain.endemic_fractions)
    )


def test_a_population_that_dies_out_is_said_to():
    model = ej.MultigroupSIR(transmission=0.0024, recovery=0.5, death_s=1e-4)
    with pytest.warns(ej.EpijaxWarning, match="nobody is left in S"):
        assert ej.r0(model, {"S": 762, "I": 1}) == 0


@pytest.mark.slow
@pytest.mark.parametrize("sharpness", [5, 10, 130])
def test_a_pulse_of_births_that_balances_a_year_of_deaths(sharpness):
    flows = [f">S k*exp(-s*cos(pi*t)**2)*{N}", "S>I! 0.006*I", "I>R 12", *deaths("SIR", "1")]
    rates = {"s": sharpness, "k": 1 / i0e(sharpness / 2)}
    case = scenario("SIR", "I", flows, rates, {"S": 5000, "I": 5}, "period = 1")
    t = np.linspace(0, 1, 20001)
    births = rates["k"] * np.exp(-sharpness * np.cos(np.pi * t) ** 2)
    mean = 5005 * np.exp(cumulative_trapezoid(births - 1, t)).mean()
    rate = ej.growth_rate(case.model, case.initial, key=jax.random.key(0))
    assert rate.value == pytest.approx(0.006 * mean - 13, abs=0.005)
    assert ej.r0(case.model, case.initial) == pytest.approx(0.006 * mean / 13, rel=1e-4)


@pytest.mark.slow
def test_an_immune_response_that_is_absent_without_infection():
    flows = [
        ">X 1e8",
        "X> 0.01",
        "X>Y! 8e-13*V",
        "Y> 0.5 + 1e-6*Z",
        ">V 1000*Y",
        "V> 3",
        ">Z c*Y*Z",
        "Z> 0.1",
    ]
    found = solved(scenario("XYVZ", "YV", flows, {"c": 1e-8}, {"X": 1e10, "V": 100, "Z": 1000}))
    virus = 1000 * 1e7 / 3
    cells = 1e8 / (0.01 + 8e-13 * virus)
    expected = [cells, 1e7, virus, (8e-13 * cells * virus / 1e7 - 0.5) / 1e-6]
    assert found.stable and values(found.endemic) == pytest.approx(expected)


@pytest.mark.slow
def test_a_predator_that_is_absent_from_the_start_stays_so():
    flows = [
        ">S S",
        "S> (S+I)/K + 0.01*P",
        "S>I! 0.004*I",
        "I> 0.3 + 0.02*P",
        ">P 0.002*(S+2*I)*P",
        "P> 0.6",
    ]
    found = solved(scenario("SIP", "I", flows, {"K": 1000}, {"S": 800, "I": 10}))
    assert found.stable and values(found.endemic) == pytest.approx([75, 185, 0])


@pytest.mark.slow
def test_the_periodic_r0_says_when_its_cycle_is_unstable():
    flows = [
        ">S 0.02",
        "S>R 1241*(1 + a*cos(2*pi*t))*R",
        "S>I! 1241*I",
        *deaths("RI", "73.02"),
        "S> 0.02",
    ]
    case = scenario("SRI", "I", flows, {"a": 0.08}, {"S": 0.06, "R": 3e-4}, "period = 1")
    with pytest.warns(ej.EpijaxWarning, match="cycle is unstable"):
        ej.r0(case.model, case.initial)
    weak = case.set("a", 0.01)
    assert ej.r0(weak.model, weak.initial) == pytest.approx(1, abs=1e-3)  # as fit as the resident


@pytest.mark.slow
def test_hosts_who_are_infected_only_at_birth_count_in_the_population():
    flows = [">U 0.3*U + 0.02*W", ">W! b*W", *deaths("UW", "0.1")]
    with pytest.warns(ej.EpijaxWarning, match="grows"):
        found = solved(scenario("UW", "W", flows, {"b": 0.38}, {"U": 900, "W": 100}))
    assert found.disease_free["U"] == pytest.approx(1000)
    assert values(found.endemic_fractions) == pytest.approx([0.2, 0.8])  # the leading eigenvector
