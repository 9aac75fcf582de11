"""Major outbreaks, the time to extinction, and the quasi-stationary law."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import epijax as ej
from tests.cases import KEY
from tests.structures import scenario
from tests.whole.master import N, generator, near, sis

SIS = sis()


def test_the_reference_values(cli):
    found = cli(
        "extinction", "small-sis", "--json", "--out", "law.csv", "--plot", "law.png", "--float32"
    ).json
    q = generator()[1:, 1:]
    rates, vectors = linalg.eig(q.T)
    law = np.abs(vectors[:, rates.real.argmax()])
    law = law / law.sum()
    assert np.linalg.solve(-q, np.ones(N))[4] == pytest.approx(83.586, abs=1e-3)
    assert law @ np.arange(1, N + 1) == pytest.approx(14.4776, abs=1e-4)
    near(found["mean_time"].values(), 83.586)
    near(found["means"]["I"].values(), 14.4776)
    near(found["rate"].values(), -rates.real.max())
    table = pd.read_csv("law.csv")[:28]
    near((table["probability"], table["stderr"]), law[table["level"] - 1])
    assert found["outbreak_probability"] == pytest.approx(1 - (1.5 * 45 / 50) ** -5)
    assert found["notes"] == [] and found["mean_time"]["stderr"] < 2.5


@pytest.mark.slow
def test_the_standard_errors_are_honest():
    runs = [
        ej.extinction(SIS.model, SIS.initial, 40, key=jax.random.key(k), paths=2000)
        for k in range(50)
    ]
    for each in (
        [x.mean_time for x in runs],
        [np.ravel(x.mean("I")) for x in runs],
        [np.array(x.law)[:, 13] for x in runs],
    ):
        values, errors = np.array(each).T
        assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3.5 / np.sqrt(2 * 49))


@pytest.mark.slow
def test_a_run_that_is_too_short_says_so():
    with pytest.warns(ej.EpijaxWarning) as caught:
        ej.extinction(SIS.model, SIS.initial, 2, key=KEY, paths=20_000)
    assert any("have not settled" in str(w.message) for w in caught)
    with pytest.warns(ej.EpijaxWarning, match="mean time is unknown"):
        found = ej.extinction(SIS.set("beta", 4).model, SIS.initial, 40, key=KEY, paths=200)
    assert np.isnan(found.mean_time.value)


@pytest.mark.parametrize(
    ("r0", "cases", "exact"), [(10, 1, 0.9), (2, 3, 7 / 8), (1, 1, 0), (0.5, 4, 0)]
)
def test_sir(r0, cases, exact):
    model = ej.MultigroupSIR(transmission=r0 / 2**20, recovery=1)
    assert ej.outbreak_probability(model, {"S": 2**20, "I": cases}) == pytest.approx(
        exact, abs=1e-7
    )


def test_two_groups_with_a_latent_stage():
    """From the generating functions: an I has a geometric number of offspring, and an E may die first."""
    beta, s = np.array([[3, 0.5], [2, 1]]) * 1e-6, np.array([1e6, 5e5])
    gamma, survives = np.array([1, 0.8]), np.array([0.5 / 0.7, 0.5 / 0.6])
    flows = ["S>E! beta @ I", "E>I 0.5", "E> mu", "I> gamma"]
    values = {"beta": beta.tolist(), "gamma": gamma.tolist(), "mu": [0.2, 0.1]}
    case = scenario("SEI", "EI", flows, values, {"S": s.tolist(), "E": [0, 2], "I": [1, 0]})
    q = optimize.fixed_point(
        lambda q: gamma / (gamma + (survives * (1 - q) * s) @ beta),
        np.zeros(2),
        method="iteration",
        xtol=1e-13,
    )
    exact = 1 - q[0] * (1 - survives[1] * (1 - q[1])) ** 2
    assert ej.outbreak_probability(case.model, case.initial) == pytest.approx(exact)


def test_what_the_branching_process_leaves_out_is_told():
    with pytest.raises(ej.InputError, match="change in time"):
        ej.outbreak_probability(
            sis(beta="{seasonal = {amplitude = 0.5, period = 9}}").model, SIS.initial
        )
    with pytest.warns(ej.EpijaxWarning, match="arrive from outside"):
        ej.outbreak_probability(sis(rate="beta*(I+1)/N").model, SIS.initial)
    model = ej.MultigroupSIR(transmission=2e-3, recovery=1, recruitment=500)
    with pytest.warns(ej.EpijaxWarning, match="uninfected change"):
        ej.outbreak_probability(model, {"S": 1000, "I": 1})


@pytest.mark.slow
@pytest.mark.filterwarnings("default::epijax.EpijaxWarning")
def test_an_analysis_says_that_it_is_of_the_diffusion(cli):
    for command in (
        ["analyze"],
        ["equations"],
        ["threshold", "--vary", "beta", "--between", 0.5, 2],
    ):
        assert "same flows as a diffusion" in cli(command[0], "small-sis", *command[1:]).err
    found = cli("report", "small-sis", "--json").json
    assert "epijax extinction" in found["left_out"]["distributions"]
    assert "Whole individuals can do otherwise" in Path(found["out"]).read_text("utf-8")
