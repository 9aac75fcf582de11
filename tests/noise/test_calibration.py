"""The filter, fits, saved fits and forecasts with random parameters, on synthetic data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epijax as ej
from tests.cases import KEY
from tests.noise.models import decay, near
from tests.structures import scenario_text

pytestmark = pytest.mark.slow

LEVELS, MOST = np.array([1.0, 8.0]), 24


def counting(parameter, extra, tmp_path):
    """Cases come at the rate k, and are counted by Poisson's law."""
    text = scenario_text("X", "X", [">X k"], {"k": parameter}, {"X": 0}, extra)
    text = text.replace("{to =", '{name = "cases", to =').replace("paths = 50", "dt = 0.125")
    (tmp_path / "model.toml").write_text(
        text + '[[observe]]\ncolumn = "y"\nof = "cases"\ndistribution = "poisson"\n'
    )
    return ej.load_scenario(tmp_path / "model.toml")


def switching(rates, tmp_path, fit=""):
    return counting(
        f"{{by_regime = {LEVELS.tolist()}}}",
        f"[regimes]\nrates = [[0, {rates[0]}], [{rates[1]}, 0]]\n{fit}",
        tmp_path,
    )


def modulated_counts(rates, length, seed):
    """A Markov-modulated Poisson process, by Gillespie's method."""
    random = np.random.default_rng(seed)
    regime, times, totals = int(random.random() < rates[0] / sum(rates)), [0.0], [0.0]
    while times[-1] < length:
        wait = random.exponential(1 / rates[regime])
        times, totals, regime = (
            [*times, times[-1] + wait],
            [*totals, totals[-1] + wait * LEVELS[regime]],
            1 - regime,
        )
    return random.poisson(np.diff(np.interp(np.arange(length + 1), times, totals)))


@jax.jit
def exact_likelihood(rates, counts):
    """By the forward algorithm, on the chain of (count, regime)."""
    within = jnp.array([[-1, 1], [0, 0]]) * rates[0] + jnp.array([[0, 0], [1, -1]]) * rates[1]
    whole = jnp.kron(np.eye(MOST), within - np.diag(LEVELS)) + np.kron(
        np.eye(MOST, k=1), np.diag(LEVELS)
    )
    blocks = jax.scipy.linalg.expm(whole)[:2].reshape(2, MOST, 2)

    def step(law, count):
        law = law @ blocks[:, count]
        return law / law.sum(), jnp.log(law.sum())

    return jax.lax.scan(step, rates[::-1] / rates.sum(), counts)[1].sum()


def test_the_filter_has_the_likelihood_of_switching_and_its_gradient(tmp_path):
    rates, counts = jnp.array([0.15, 0.2]), modulated_counts((0.4, 0.3), 30, 0)
    case, data = switching(rates, tmp_path), (np.arange(1, 31), counts)
    near(ej.log_likelihood(case, data, key=KEY), exact_likelihood(rates, counts), 0.04, 0.01)

    @jax.jit
    @jax.grad
    def slopes(rates, key):
        model = eqx.tree_at(lambda m: m.regimes.rates, case.model, jnp.fliplr(jnp.diag(rates)))
        options = {"initial": case.initial, "observe": case.observe, "dt": 0.125, "discount": 1}
        return ej.log_likelihood(model, data, key=key, replicates=1, **options).value

    found = np.array([slopes(rates, jax.random.key(k)) for k in range(16)])
    expected = jax.grad(exact_likelihood)(rates, counts)
    assert np.all(np.abs(found.mean(0) - expected) < 4 * stats.sem(found))
    assert np.all(stats.sem(found) < 0.05 * np.abs(expected).max())


def test_a_fit_recovers_a_rate_of_switching(tmp_path):
    counts, knob = modulated_counts((0.15, 0.2), 200, 1), "regimes.rates[0,1]"
    case = switching((0.5, 0.2), tmp_path, f'[fit]\nfree = ["{knob}"]\n')
    fit = ej.fit(case, (np.arange(1, 201), counts), key=KEY, starts=1, particles=1000)
    grid = np.geomspace(0.03, 0.6, 200)
    exact = np.array([exact_likelihood(jnp.array([x, 0.2]), counts) for x in grid])
    inside, (value, low, high) = grid[exact > exact.max() - 1.92], fit.estimates[knob]
    assert fit.converged and low < 0.15 < high
    np.testing.assert_allclose(
        [value, low, high], [grid[exact.argmax()], *inside[[0, -1]]], rtol=0.15
    )

    fit.save(tmp_path / "fit.json")
    again = ej.load_scenario(tmp_path / "fit.json")
    np.testing.assert_allclose(again.model.regimes.rates, [[0, value], [0.2, 0]])


def test_a_fit_recovers_a_volatility(tmp_path):
    """An SIS epidemic with log-OU transmission, drawn by Euler's method."""
    random, h, x, infected, seen = np.random.default_rng(0), 0.01, 0.0, 0.3, []
    for _ in range(12_000):
        infected += h * infected * (0.6 * np.exp(x) * (1 - infected) - 0.3)
        x += -0.3 * x * h + 0.35 * np.sqrt(h) * random.normal()
        seen.append(infected)
    table = pd.DataFrame(
        {"time": np.arange(1, 121), "y": random.poisson(300 * np.array(seen[99::100]))}
    )
    knob, tail = (
        "beta.log_ou.volatility",
        '[[observe]]\ncolumn = "y"\nof = "I"\ndistribution = "poisson"\nreporting = 300\n',
    )
    values = {"beta": "{base = 0.6, log_ou = {reversion = 0.3, volatility = 0.15}}"}
    text = scenario_text("SI", "I", ["S>I! beta*I", "I>S 0.3"], values, {"S": 0.7, "I": 0.3}, tail)
    (tmp_path / "model.toml").write_text(text)
    fit = ej.fit(
        ej.load_scenario(tmp_path / "model.toml"),
        table,
        key=KEY,
        free=[knob],
        starts=1,
        particles=1000,
    )
    value, low, high = fit.estimates[knob]
    assert fit.converged and 0.25 < low < 0.35 < high < 0.5
    assert abs(fit.growth_rate.value - (0.6 * np.exp(value**2 / 1.2) - 0.3)) < 0.005
    fit.save(tmp_path / "fit.json")
    assert ej.load_fit(tmp_path / "fit.json").estimates[knob] == fit.estimates[knob]


def test_a_forecast_goes_on_from_the_filtered_regime(tmp_path):
    case = switching((0.01, 0.01), tmp_path)
    for counts, level in [([1, 0, 1, 2, 0, 1], 1), ([1, 0, 9, 7, 8, 9], 8)]:
        ahead = ej.forecast(case, data=(np.arange(1, 7), counts), key=KEY, horizon=2).to_pandas()
        median = ahead.query("series == 'y' and quantile == 0.5").value
        assert np.all(np.abs(median - level) <= 1)


def test_exact_data_are_refused():
    case = decay("{log_ou = {reversion = 1, volatility = 1}}", "noise = {X = 0.1}")
    with pytest.raises(ej.InputError, match="no normal transition density"):
        ej.log_likelihood(case, ([0, 1], [1, 0.5]), observe=ej.Observe("y", "X", "exact"))
