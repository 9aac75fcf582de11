"""The filter, IF2 and the posterior of whole individuals, against the forward algorithm."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import epijax as ej
from epijax.models.observations._observe import log_density
from tests.cases import KEY
from tests.whole.master import N, near, sis

SIS, DT, LEVELS = sis(), 1 / 32, np.arange(N + 1)
TIMES = np.arange(1, 21) / 2
SEEN = np.array([5, 6, 4, 8, 9, 7, 11, 12, 9, 8, 12, 14, 10, 9, 7, 10, 13, 9, 11, 8])  # synthetic
PROBLEM = {
    "initial": SIS.initial,
    "observe": ej.Observe("y", "I", "binomial", reporting=0.6),
    "dt": DT,
}


def forward(beta=1.5, reporting=0.6):
    """The log-likelihood of the very chain that the steps make, and its next law."""
    step = np.zeros((N + 1, N + 1))
    for i in LEVELS:
        stay = stats.binom.pmf(np.arange(i + 1), i, np.exp(-DT))
        step[i] = np.convolve(
            stay, stats.binom.pmf(np.arange(N - i + 1), N - i, -np.expm1(-beta * i / N * DT))
        )
    move, law, total = np.linalg.matrix_power(step, 16), np.eye(N + 1)[5], 0.0
    for y in SEEN:
        law = law @ move * stats.binom.pmf(y, LEVELS, reporting)
        total, law = total + np.log(law.sum()), law / law.sum()
    return total, law @ move


def test_the_likelihood_in_float32():
    with jax.enable_x64(False):
        model = sis().model
        found = ej.log_likelihood(
            model, (TIMES, SEEN), key=KEY, **PROBLEM, method="counts", particles=1000
        )
    near((found.value, found.stderr), forward()[0])


def test_what_needs_a_diffusion_is_refused():
    def value(reporting, **options):
        observe = ej.Observe("y", "I", "binomial", reporting=reporting)
        options = PROBLEM | {"observe": observe, "method": "counts"} | options
        return ej.log_likelihood(SIS.model, (TIMES, SEEN), key=KEY, **options).value

    with pytest.raises(ej.InputError, match="no pathwise gradient"):
        jax.grad(value)(0.6)
    with pytest.raises(ej.InputError, match="gaussian is of a diffusion"):
        value(0.6, likelihood="gaussian")
    with pytest.raises(ej.InputError, match="at most 1"):
        value(60)


@pytest.mark.slow
def test_a_fit_its_file_and_its_forecast_in_float32(tmp_path):
    free = ["beta", "observe.y.reporting"]
    best = optimize.minimize(lambda x: -forward(*x)[0], [1.5, 0.6], method="Nelder-Mead")
    with jax.enable_x64(False):
        start = sis(beta=4)
        fit = ej.fit(
            start,
            (TIMES, SEEN),
            key=KEY,
            **PROBLEM,
            method="counts",
            free=free,
            particles=500,
        )
        fit.save(tmp_path / "fit.json")
        again = ej.load_fit(tmp_path / "fit.json")
        ahead = ej.forecast(again, 0.5, key=KEY, particles=200, paths=512)
        assert again.plot().axes
    assert fit.converged and again.estimates == fit.estimates
    assert -best.fun - forward(*(fit.estimates[knob].value for knob in free))[0] < 0.25
    assert np.all(ahead["I"] % 1 == 0) and np.all(ahead["y"] <= ahead["I"])


@pytest.mark.slow
def test_a_posterior_and_its_forecast():
    grid = np.linspace(0.9, 2.8, 60)
    values, laws = zip(*map(forward, grid), strict=True)
    weights = np.exp(values) * stats.lognorm.pdf(grid, 0.5, scale=1.5)
    options = {"free": "beta", "priors": {"beta": {"lognormal": (1.5, 0.5)}}, "draws": 400}
    found = ej.posterior(SIS.model, (TIMES, SEEN), key=KEY, **PROBLEM, method="counts", **options)
    row = found.to_pandas().iloc[0]
    near((row["mean"], row["sd"] / np.sqrt(row["ess_bulk"])), weights @ grid / weights.sum())
    ahead = np.ravel(ej.forecast(found, 0.5, key=KEY, particles=300)["I"]).reshape(-1, 16).mean(1)
    near((ahead.mean(), stats.sem(ahead)), weights @ np.array(laws) @ LEVELS / weights.sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The filter")
def test_measles_from_its_scenario(shared, cli):
    for file in (
        shared / "data/he10_demography.csv",
        Path(__file__).parents[2] / "experiments/measles/london.toml",
    ):
        shutil.copy(file, ".")
    options = "--particles", 2000, "--replicates", 4, "--json"
    found = cli("likelihood", "london.toml", shared / "data/he10_cases.csv", *options).json[
        "log_likelihood"
    ]
    assert abs(found["value"] + 3804.9) < 5


def density(observe, lower, upper, n):
    cells = (jnp.array([float(x)]) for x in (lower, upper, observe.parameters["reporting"] * n))
    return float(DENSITY(observe, *cells))


DENSITY = jax.jit(lambda observe, *cells: log_density(observe, *cells, True))
RANGES = [
    (0, 0),
    (3, 3),
    (10, 10),
    (11, 11),
    (-np.inf, 4),
    (2, 6),
    (5, np.inf),
    (11, np.inf),
    (0, np.inf),
]


@pytest.mark.parametrize("chance", [0.3, 1])
def test_binomial_observations(chance):
    observe = ej.Observe("y", "I", "binomial", reporting=chance)
    for n in (0, 10, 10.25, 3000):
        for lower, upper in RANGES:
            y = np.arange(max(lower, 0), min(upper, n + 1) + 1)
            parts = [stats.binom.logpmf(y, m, chance) for m in (np.floor(n), np.floor(n) + 1)]
            with np.errstate(divide="ignore"):
                exact = np.logaddexp.reduce(
                    np.r_[-np.inf, parts[0] + np.log(1 - n % 1), parts[1] + np.log(n % 1)]
                )
            assert density(observe, lower, upper, n) == pytest.approx(exact, rel=1e-8, abs=1e-9), (
                n,
                lower,
                upper,
            )


def test_discretised_normal_observations():
    observe = ej.Observe("y", "I", "discretised-normal", reporting=0.5, cv=0.2)
    for n in (1, 12):
        law = stats.norm(n / 2, np.sqrt(n / 4 + (0.1 * n) ** 2))
        for lower, upper in RANGES:
            exact = np.log(law.sf(lower - 0.5 if lower > 0 else -np.inf) - law.sf(upper + 0.5))
            assert density(observe, lower, upper, n) == pytest.approx(exact, rel=1e-8, abs=1e-9)
    assert (density(observe, 0, 0, 0), density(observe, 1, 1, 0)) == (0, -np.inf)


def test_school_terms():
    terms = ej.Terms(0.4, 10, [[8, 11], [13, 14]], base=2)
    assert [float(terms(t)) for t in (-1, 0.5, 2, 23.5, 25)] == pytest.approx(
        [3.2, 3.2, 1.2, 3.2, 1.2]
    )
    assert terms(20.5, 3.0) == pytest.approx((3.2 + 2 * 1.2) / 3) and terms(
        4.3, 10.0
    ) == pytest.approx(2)
    with pytest.raises(ej.InputError, match="less than one period"):
        ej.Terms(0.4, 1, [[7, 100]])


@pytest.mark.slow
def test_school_terms_in_an_analysis():
    """The exact Floquet exponent of a latent and an infectious stage."""
    terms = ej.Terms(0.8, 10, [[1, 4], [6, 6.2]], base=0.6)
    model, initial = (
        ej.MultigroupSEIR(transmission=terms, progression=0.5, recovery=0.4),
        {"S": 1.0},
    )
    cycle = np.eye(2)
    for length, t in [(3, 2), (2, 5), (0.2, 6.1), (4.8, 8)]:
        cycle = linalg.expm(length * np.array([[-0.5, float(terms(t))], [0.5, -0.4]])) @ cycle
    found = ej.growth_rate(model, initial, key=KEY)
    assert found.value == pytest.approx(np.log(np.linalg.eigvals(cycle).max()) / 10, abs=1e-3)
