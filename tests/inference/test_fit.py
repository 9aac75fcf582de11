"""Whole fits and forecasts of geometric Brownian motion, whose every answer has a closed form."""

import json
from typing import ClassVar

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import epijax as ej

KEY, GAP, ROWS = jax.random.key(0), 0.25, 81
TIMES = GAP * np.arange(ROWS)
EXACT = ej.Observe("I", "I", "exact")


class Growth(ej.AbstractModel):
    """dI = (a·b − recovery) I dt + noise I dW."""

    a: jax.Array
    b: jax.Array
    recovery: jax.Array
    noise: jax.Array

    compartments: ClassVar = ("I",)
    infected: ClassVar = ("I",)

    def flows(self, t, x):
        births = ej.Flow(None, "I", inflow=self.a * self.b * x["I"], infection=True)
        return [births, ej.Flow("I", None, self.recovery)]

    def compartment_noise(self, t):
        return {"I": self.noise}


START = Growth(*map(jnp.array, (0.1, 1.0, 0.3, 1.0)))


def path(seed, rate=0.1, noise=0.2):
    steps = np.random.default_rng(seed).normal(rate * GAP, noise * np.sqrt(GAP), ROWS - 1)
    return TIMES, 50 * np.exp(np.r_[0, steps.cumsum()])


def closed_form(values):
    """The growth rate, its standard error, the noise, and the maximum."""
    steps = np.diff(np.log(values))
    noise = steps.std() / np.sqrt(GAP)
    top = np.sum(stats.norm.logpdf(steps, steps.mean(), steps.std()) - np.log(values[1:]))
    return steps.mean() / GAP, noise / np.sqrt(TIMES[-1]), noise, top


def fit(data, **options):
    return ej.fit(START, data, key=KEY, observe=EXACT, **{"free": ["a", "noise"]} | options)


@pytest.fixture(scope="module")
def fitted():
    return fit(path(0), profile=["a"], starts=2)


def test_estimates_and_intervals(fitted):
    rate, error, noise, top = closed_form(path(0)[1])
    assert fitted.converged and not fitted.notes
    assert fitted.log_likelihood.value == pytest.approx(top, abs=1e-3)
    assert fitted.estimates["a"].value == pytest.approx(rate + 0.3 + noise**2 / 2, rel=2e-3)
    spread = np.exp(1.96 / np.sqrt(2 * (ROWS - 1)) * np.array([0, -1, 1]))
    step_error = (0.4 * GAP) ** 2 / 2  # of a second-order step, at the fastest rate
    np.testing.assert_allclose(fitted.estimates["noise"], noise * spread, rtol=step_error)
    np.testing.assert_allclose(
        fitted.growth_rate, rate + 1.96 * error * np.array([0, -1, 1]), atol=2e-3
    )
    assert fitted.r0.value == pytest.approx(fitted.model.a / 0.3)
    assert fitted.verdict == "persistence"
    assert fitted.to_pandas()["interval"].tolist() == ["profile", "information"]


def test_the_profile_ends_where_the_likelihood_ratio_says(fitted):
    values = path(0)[1]
    steps, top = np.diff(np.log(values)), closed_form(values)[3]
    for a in fitted.estimates["a"][1:]:

        def loss(s, a=a):
            density = stats.norm.logpdf(steps, (a - 0.3 - s**2 / 2) * GAP, s * np.sqrt(GAP))
            return -np.sum(density - np.log(values[1:]))

        assert top + optimize.minimize_scalar(loss, bounds=(0.01, 2)).fun == pytest.approx(
            1.92, abs=0.06
        )


def test_an_uncertain_sign_is_undecided_and_a_clear_one_is_not():
    assert fit(path(1, rate=0.0)).verdict == "undecided"
    assert fit(path(1, rate=-0.15)).verdict == "extinction"


def test_a_product_that_only_counts_as_a_whole_is_a_ridge():
    with pytest.warns(ej.EpijaxWarning, match="hardly determine a, b"):
        found = fit(path(0), free=["a", "b"])
    assert found.estimates["a"][1:] == (0, np.inf)


def test_series_share_what_is_not_separate_and_priors_count():
    series = [path(2), path(3, noise=0.4)]
    found = fit(series, separate=["noise"], priors={"a": {"normal": (0.3, 0.03)}})

    def loss(x):
        densities = [
            stats.norm.logpdf(np.diff(np.log(y)), (x[0] - 0.3 - s**2 / 2) * GAP, s * np.sqrt(GAP))
            for (_, y), s in zip(series, x[1:], strict=True)
        ]
        return -np.sum(densities) - stats.norm.logpdf(x[0], 0.3, 0.03)

    best = optimize.minimize(loss, [0.4, 0.2, 0.4], method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose(found.to_pandas()["value"], best, rtol=3e-3)
    assert found.estimates["noise"].value.shape == (2,)


def test_a_forecast_has_parameter_and_process_uncertainty(fitted):
    (rate, error, noise, _), last = closed_form(path(0)[1]), np.log(path(0)[1][-1])
    ahead = ej.forecast(fitted, 20, every=10, key=KEY)
    table = ahead.to_pandas([0.1, 0.5, 0.9]).query("series == 'I'")
    span = table["time"] - TIMES[-1]
    spread = np.sqrt(noise**2 * span + (error * span) ** 2)  # at 20, the two parts are equal
    expected = last + rate * span + spread * stats.norm.ppf(table["quantile"])
    # The fit is normal in log a and not in a, which skews the forecast a little.
    assert np.all(
        abs(np.log(table["value"]) - expected) < 4 * table["stderr"] / table["value"] + 0.1 * spread
    )
    assert ahead["state:I"].shape == (4096, 2, 1)

    curbed = ej.forecast(fitted, 20, every=10, key=KEY, changes={"recovery": 0.4})
    np.testing.assert_allclose(np.log(curbed["I"] / ahead["I"]).mean(0)[:, 0], [-1, -2], atol=0.06)
    with pytest.raises(ej.InputError, match="starts from the filtered state"):
        ej.forecast(fitted, key=KEY, changes={"initial.I": 3})


def test_a_forecast_starts_where_the_state_was_last_seen(fitted):
    times, values = path(0)
    data = times, np.where(times > 19, np.nan, values)
    assert ej.forecast(fitted, 0.5, key=KEY, data=data, paths=64).times.tolist() == [19.25, 19.5]


def test_a_fit_of_ones_own_model_is_saved_and_needs_the_model_again(fitted, tmp_path):
    fitted.save(file := tmp_path / "fit.json")
    with pytest.raises(ej.InputError, match="written in Python"):
        ej.load_fit(file)
    other = Growth(*jnp.ones(4))
    again = ej.load_fit(file, model=other, observe=EXACT)
    assert again.estimates == fitted.estimates and again.model.recovery == 0.3
    assert len(again.plot().axes) == 4
    plt.close("all")

    content = json.loads(file.read_text())
    for change, message in [
        ({"epijax_fit": 2}, "Upgrade epijax"),
        ({"findings": content["findings"] | {"point": [1]}}, "damaged"),
        ({"started_from": [{"a": 1}]}, "not those that were fitted"),
    ]:
        file.write_text(json.dumps(content | change))
        with pytest.raises(ej.InputError, match=message):
            ej.load_fit(file, model=other, observe=EXACT)


@pytest.mark.filterwarnings("ignore:.*(cannot give|no R0)")
def test_impossible_data_do_not_converge():
    times, values = path(0)
    with pytest.warns(ej.EpijaxWarning, match="has not converged"):
        found = fit((times, np.where(times == 5, 0, values)))
    assert not found.converged and np.isnan(found.estimates["a"].low)
    assert "time 5" in " ".join(found.notes)
