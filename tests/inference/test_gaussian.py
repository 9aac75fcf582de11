"""The Gaussian likelihood, the filter that it guides, and the hidden states of each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import epijax as ej
from tests.cases import KEY
from tests.inference import decay
from tests.inference import linear_gaussian as lg

LEVELS, TOTALS = lg.draw(0)
DATA = {"level": (lg.LEVEL_TIMES, LEVELS), "total": (lg.TOTAL_TIMES, TOTALS)}
slow = pytest.mark.slow


def linear(theta, likelihood="gaussian", **options):
    given = {
        "initial": lg.INITIAL,
        "observe": lg.observations(theta),
        "dt": lg.DT,
        "method": "euler",
    }
    return ej.log_likelihood(lg.Tanks(*theta[:4]), DATA, likelihood=likelihood, **given, **options)


def test_on_a_linear_model_it_is_kalmans():
    found = linear(jnp.asarray(lg.TRUTH))
    np.testing.assert_allclose(found.conditional, lg.kalman(lg.TRUTH, LEVELS, TOTALS), atol=1e-10)
    assert found.stderr == 0 and found.likelihood == "gaussian"


@slow
def test_so_are_its_first_two_derivatives():
    def slope(theta):
        return jax.grad(lambda x: linear(x).value)(theta)

    step = 1e-5 * lg.TRUTH
    gradient, curved = jax.jit(lambda x: jax.jvp(slope, (x,), (jnp.asarray(step),)))(
        jnp.asarray(lg.TRUTH)
    )
    np.testing.assert_allclose(gradient, lg.kalman_gradient(lg.TRUTH, LEVELS, TOTALS), rtol=1e-8)
    up, down = (lg.kalman_gradient(lg.TRUTH + x, LEVELS, TOTALS) for x in (step, -step))
    np.testing.assert_allclose(curved, (up - down) / 2, rtol=1e-5)


@slow
def test_the_guided_filter_is_unbiased_and_sharper():
    guided, plain = (
        linear(jnp.asarray(lg.TRUTH), x, key=KEY, particles=64, replicates=64)
        for x in ("guided", None)
    )
    assert (
        abs(guided.value - lg.kalman(lg.TRUTH, LEVELS, TOTALS).sum())
        < 4 * guided.stderr
        < plain.stderr
    )


@pytest.mark.parametrize("wide", [True, pytest.param(False, marks=slow)])
def test_it_is_exact_where_the_logarithms_are_linear(wide):
    with jax.enable_x64(wide):
        seen = decay.SEEN | {"observe": ej.Observe("ill", "I", "lognormal", sd=decay.SD)}
        found = ej.log_likelihood(decay.model(), decay.DATA, likelihood="gaussian", dt=0.25, **seen)
    assert found.value == pytest.approx(decay.log_likelihood(), abs=1e-5 if wide else 1e-4)


@slow
def test_a_count_keeps_its_own_distribution():
    """One cell, so that a quadrature over log I is the whole likelihood. Sharp data cost no more."""
    observe = ej.Observe("ill", "I", "poisson")
    for start, count in [(3.0, 0), (1e8, 91_000_000)]:
        law = stats.norm(np.log(start) - 0.25 - 0.02, 0.2)
        logs = law.mean() + np.linspace(-1.6, 1.6, 400_001)
        exact = np.log(
            integrate.trapezoid(law.pdf(logs) * stats.poisson.pmf(count, np.exp(logs)), logs)
        )
        given = {"initial": {"I": start}, "observe": observe, "likelihood": "gaussian", "dt": 0.25}
        with pytest.warns(ej.EpijaxWarning, match="too small") if not count else np.errstate():
            found = ej.log_likelihood(decay.model(), ([1.0], [count]), **given)
        assert found.value == pytest.approx(exact, abs=1e-4)


@slow
def test_a_latent_parameter_and_a_total_agree_with_the_particle_filters(cli):
    found = {
        name: cli(
            "likelihood", "surveillance", "--likelihood", name, "--particles", size, "--json"
        ).json["log_likelihood"]
        for name, size in [("gaussian", 2), ("guided", 256), ("particle", 8000)]
    }
    guided, plain = found["guided"], found["particle"]
    assert abs(guided["value"] - plain["value"]) < 4 * np.hypot(guided["stderr"], plain["stderr"])
    # The limit from which a fit would warn, for 52 cells.
    assert abs(found["gaussian"]["value"] - guided["value"]) < 2 and guided["stderr"] < 0.1


@slow
@pytest.mark.parametrize("likelihood", ["gaussian", "particle"])
def test_hidden_states_are_the_conditional_normals(likelihood):
    found = ej.hidden_states(
        decay.model(), key=KEY, data=decay.DATA, likelihood=likelihood, **decay.SEEN
    )
    filtered = np.transpose([np.array(decay.given(k + 1))[:, k] for k in range(8)])
    for draws, (mean, sd) in [(found.smoothed, decay.given(8)), (found.filtered, filtered)]:
        logs = np.log(draws["I"][:, 1:, 0])
        assert np.all(abs(logs.mean(0) - mean) < 4.5 * sd / 64)
        np.testing.assert_allclose(logs.std(0), sd, rtol=4.5 / np.sqrt(2 * 4096))
    assert set(found.to_pandas()["estimate"]) == {"filtered", "smoothed"}


@slow
def test_the_reproduction_number_follows_its_parameter(cli, tmp_path):
    rows = cli(
        "states", "surveillance", "--paths", 256, "--quantiles", 0.5, "--json", "--plot", "s.png"
    ).json["quantiles"]
    ours, stated = (
        [x["value"] for x in rows if x["series"] == name] for name in ("reproduction number", "R")
    )
    assert (
        ours == pytest.approx(stated) and np.ptp(ours) > 0.3 and (tmp_path / "s.png").stat().st_size
    )


@slow
def test_a_fit_has_the_exact_profile_and_is_checked(tmp_path):
    free = {"free": ["recovery", "noise_i"], "likelihood": "gaussian", "dt": 0.25}
    free["profile"] = free["free"]
    data = decay.TIMES, decay.VALUES * np.exp([0, 0.5, 0.7, 0.2, -0.4, -0.5, 0.1, 0.5])

    def exact(recovery, noise):
        mean, covariance = decay.law(recovery, noise)
        return stats.multivariate_normal(
            mean - decay.SD**2 / 2, covariance + decay.SD**2 * np.eye(8)
        ).logpdf(np.log(data[1]))

    def profile(noise):
        return -optimize.minimize_scalar(lambda r: -exact(r, noise), bounds=(0, 2)).fun

    with pytest.warns(ej.EpijaxWarning, match="recovery cannot be told from 0"):
        found = ej.fit(decay.model(0.6, 0.1), data, key=KEY, **free, **decay.SEEN)
    best = optimize.minimize_scalar(lambda noise: -profile(noise), bounds=(0.05, 2))
    ends = [
        optimize.brentq(lambda x: profile(x) + best.fun + 1.92, *own)
        for own in [(0.02, best.x), (best.x, 3)]
    ]
    assert found.converged and found.to_pandas()["interval"].tolist() == ["profile"] * 2
    assert list(found.estimates["noise_i"]) == pytest.approx([best.x, *ends], rel=0.02)
    assert (
        abs(found.particle_check.value - found.log_likelihood.value)
        < 4 * found.particle_check.stderr
    )
    found.save(tmp_path / "fit.json")
    again = ej.load_fit(tmp_path / "fit.json")
    assert again.particle_check == found.particle_check and again.estimates == found.estimates
    with pytest.warns(ej.EpijaxWarning, match="hardly determine"):
        first, second = (ej.forecast(x, 1, key=KEY, paths=64)["ill"] for x in (found, again))
    np.testing.assert_allclose(first, second)


@slow
@pytest.mark.parametrize(("count", "how"), [(2, "profile"), (200, "information")])
def test_what_is_not_quadratic_is_profiled_unasked(count, how):
    """The logarithm of a Poisson mean is skewed if the count is small."""
    seen = {"initial": {"I": 10.0}, "observe": ej.Observe("ill", "I", "poisson")}
    found = ej.fit(decay.model(0, 0), ([1], [count]), key=KEY, free="initial.I", **seen)

    def drop(mean):
        return stats.poisson(count).logpmf(count) - stats.poisson(mean).logpmf(count) - 1.92

    ends = [optimize.brentq(drop, *own) for own in [(0.01, count), (count, 1000)]]
    assert found.to_pandas()["interval"].tolist() == [how]
    assert list(found.estimates["initial.I"]) == pytest.approx([count, *ends], rel=0.03)


@pytest.mark.parametrize(
    ("name", "likelihood", "message"),
    [
        ("switching", "gaussian", "switches and jumps"),
        ("levy-jumps", "guided", "switches and jumps"),
        ("sis", "kalman", "Unknown likelihood"),
    ],
)
def test_refusals(name, likelihood, message):
    with pytest.raises(ej.InputError, match=message):
        ej.log_likelihood(
            ej.load_scenario(name),
            decay.DATA,
            key=KEY,
            observe=decay.SEEN["observe"],
            dt=0.1,
            likelihood=likelihood,
        )
