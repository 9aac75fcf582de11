import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import integrate, linalg, stats

import epijax as ej
from tests.cases import KEY
from tests.ergodic.closed_forms import SIS, Logistic, made, sis_mean, speed_density

HERD = {"S": 90, "I": 10}
slow = pytest.mark.slow


def near(found, exact, errors=4):
    assert np.all(np.abs(np.asarray(found[0]) - exact) <= errors * np.asarray(found[1])), (
        found,
        exact,
    )


@pytest.mark.parametrize(
    ("sigma", "mean", "sd"), [(0.01, 9.174312, 7.575120**0.5), (0.02, 6.49, 4.77)]
)
def test_sis_has_its_speed_density(sigma, mean, sd):
    law = ej.stationary(made(SIS, 0.5, 45, sigma), HERD, key=KEY, precision=0.003)
    x, density = speed_density(0.5, 45, sigma)
    cdf = integrate.cumulative_trapezoid(density, x, initial=0)
    exact = integrate.trapezoid(x * density, x)
    variance = integrate.trapezoid((x - exact) ** 2 * density, x)
    assert [exact, variance**0.5] == pytest.approx([mean, sd], abs=1e-5 if sigma < 0.02 else 0.006)
    assert law.settled and not law.dies_out and law.mean("I").stderr < 0.0035 * mean
    near(law.mean("I"), exact)
    near(law.variance("I"), variance)
    near(law.covariance("S", "I"), -variance)
    near(law.quantile("I", [0.05, 0.5, 0.95]), np.interp([0.05, 0.5, 0.95], cdf, x)[:, None])
    near(law.share_above("I", 12), 1 - np.interp(12, x, cdf))
    near(law.by_start("I"), exact)
    (edges,), *found = law.density("I", bins=10)
    near(found, np.diff(np.interp(edges, x, cdf)) / np.diff(edges), 4.5)
    pair = law.density("S", "I", bins=6)
    assert pair.value.sum() * np.prod([np.diff(e)[0] for e in pair.edges]) == pytest.approx(
        0.998, abs=1e-3
    )
    assert np.trace(pair.value[::-1]) > 0.99 * pair.value.sum()  # since S + I is constant
    assert law.gaussian("I")[:2] == pytest.approx(np.array([[10], [sigma * 900 / 10**0.5]]))
    assert law.gaussian("S", "I").covariance == pytest.approx(-(law.gaussian("I").sd[:, None] ** 2))


def test_the_command_and_its_files(cli, tmp_path):
    options = "--precision", 0.005, "--above", "I=700", "--quantiles", "0.1,0.9"
    found = cli(
        "stationary", "sis", *options, "--json", "--out", "law.nc", "--plot", "law.png"
    ).json
    own, model = found["compartments"]["I"], ej.load_scenario("sis").model.parameters
    beta, gamma, sigma = (float(model[name].ravel()[0]) for name in ("beta", "gamma", "sigma"))
    assert found["settled"] and not found["dies_out"] and (tmp_path / "law.png").stat().st_size
    near((own["mean"], own["stderr"]), sis_mean(beta / 1000, gamma, sigma / 1000, 1000))
    data = xr.load_dataset("law.nc")
    assert (
        data["mean"].sel(entry="I") == own["mean"][0] and data["sd"].sel(entry="I") == own["sd"][0]
    )
    assert data["share_above"] == found["above"][0]["value"][0] and data.attrs["epijax_format"] == 1
    assert json.loads(data.attrs["initial"])["I"] == [10] and data["pair_density"].shape == (
        1,
        24,
        24,
    )
    assert (
        "Share of time with I above 700"
        in cli("stationary", "sis", *options, "--out", "law.csv").out
    )
    rows = pd.read_csv("law.csv").query("statistic == 'quantile' and compartment == 'I'")
    assert rows["value"].tolist() == pytest.approx([q["value"][0] for q in own["quantiles"]])


@slow
def test_the_shared_scenarios(cli, shared):
    own = cli("stationary", shared / "scenarios/own-sis.toml", "--json").json["compartments"]["I"]
    assert own["stderr"][0] < 0.0011 * 9.174312
    near((own["mean"], own["stderr"]), 9.174312)
    near((own["variance"], own["variance_stderr"]), 7.575120)
    bistable = cli("stationary", shared / "faults/models/bistable.toml", "--json")
    assert not bistable.json["settled"] and "The model is bistable" in bistable.err
    by_start = np.ravel(bistable.json["compartments"]["I"]["by_start"])
    assert by_start[1] < 1e-6 and by_start[2] == pytest.approx(0.7579, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--above", "J=1"], "Unknown compartment"),
        (["--quantiles", "5"], "--quantiles"),
        (["--precision", "5"], "share of each mean"),
        (["--out", "law.txt"], ".nc or .csv"),
        (["--phases", "7"], "even"),
        (["--dt", "1e-9", "--duration", "1e4"], "the limit is"),
    ],
)
def test_mistakes(cli, arguments, message):
    assert message in cli("stationary", "sis", *arguments, code=2).err


def test_a_heavy_tail_has_no_variance():
    """The law is inverse gamma, of shape 1 + 2 removal/σ² = 1.5."""
    with pytest.warns(ej.EpijaxWarning, match="variance of I is infinite"):
        law = ej.stationary(
            made(Logistic, 1, 0, 1, 0, 2), {"I": 1}, key=KEY, burn_in=20, duration=500
        )
    assert law.sd("I").value == np.inf and law.covariance("I").value == np.inf
    near(law.tail_index("I"), 1.5)
    near(law.mean("I"), 1)
    near(law.quantile("I", 0.5), stats.invgamma(1.5, scale=0.5).median())


def test_a_sweep_through_the_threshold():
    """The law is gamma, with the mean growth − removal − σ²/2 where that is positive."""
    growths = np.array([0.2, 1, 1.5])
    model = made(Logistic, 0, 1, 0.5, 1, 0.5)
    found = ej.sweep(model, {"I": 1}, math.inf, {"growth": growths}, key=KEY, paths=256)
    assert found.settled.all() and found.dies_out.tolist() == [True, False, False]
    means = np.maximum(growths - 0.625, 0)
    near(found["mean"], means)
    near([x[1:] for x in found["high"]], stats.gamma(8 * means[1:], scale=1 / 8).ppf(0.95))
    assert found.to_pandas()["dies_out"][0] and len(found.plot().axes) == 1


@slow
def test_without_infection_s_is_inverse_gamma():
    model = ej.MultigroupSIR(
        recruitment=[0.2, 0.1], death_s=0.1, transmission=0.01, recovery=0.3, noise_s=[0.1, 0.2]
    )
    with pytest.warns(ej.EpijaxWarning, match="dies out"):
        law = ej.stationary(model, {"S": 1, "I": 0.5}, key=KEY, precision=0.003)
    exact = stats.invgamma([21, 6], scale=[40, 5])
    assert law.settled and law.dies_out and not law.mean("I").value.any()
    near(law.mean("S"), exact.mean())
    near(law.sd("S"), exact.std())
    near(law.quantile("S", 0.9), exact.ppf(0.9))
    near(law.covariance("S[0]", "S[1]"), 0)


@slow
def test_float32_keeps_a_slow_rate():
    """Noise sets the step, in which the mean moves by a few of float32's last digits."""
    with jax.enable_x64(False):
        model = made(Logistic, 1e-3, 0, 1e-3, 0, 1e-3, dtype=np.float32)
        law = ej.stationary(model, {"I": 1}, key=KEY, dt=0.05, burn_in=2e4, duration=2e4, paths=32)
    assert law.settled and law.mean("I").stderr < 0.003
    near(law.mean("I"), 1)


class Seasons(ej.AbstractModel):
    """dX = (supply(t) − X) dt + 0.3 X dW, of which a pulse removes half at the times 1, 5, 9, …"""

    supply: ej.Seasonal
    compartments, infected = ("X",), ()

    def flows(self, t, x):
        return [ej.Flow(None, "X", inflow=self.supply), ej.Flow("X", None, rate=1.0)]

    def compartment_noise(self, t):
        return {"X": 0.3}

    def exact_pulses(self, t, x):
        return [ej.Pulse("X", None, share=0.5, every=4.0, first=1.0)]


@slow
def test_a_periodic_model_has_its_law_by_phase():
    law = ej.stationary(
        Seasons(ej.Seasonal(0.8, 4.0, 0.5, base=2.0)), {"X": 1}, key=KEY, precision=0.002, phases=8
    )

    def moments(t, m):
        supply = 2 * (1 + 0.8 * np.cos(np.pi / 2 * (t - 0.5)))
        return [supply - m[0], 2 * supply * m[0] - (2 - 0.09) * m[1]]

    m = np.ones(2)
    for _ in range(10):
        run = integrate.solve_ivp(
            moments, (1, 5), m * [0.5, 0.25], dense_output=True, rtol=1e-10, atol=1e-12
        )
        m = run.y[:, -1]
    assert (
        law.settled and law.phases.tolist() == [k / 2 for k in range(8)] and law.gaussian() is None
    )
    for k, time in enumerate(law.phases):
        first, second = run.sol(time if time > 1 else time + 4)
        near(law.at_phase(k).mean("X"), first)
        near(law.at_phase(k).variance("X"), second - first**2)
    first, second = run.sol(np.linspace(1, 5, 4001)).mean(1)
    near(law.mean("X"), first)
    near(law.variance("X"), second - first**2)
    assert "mean_by_phase" in law.to_xarray() and len(law.plot().axes) == 2


class Driven(ej.AbstractModel):
    """dX = (supply − X) dt, where the supply is a random process."""

    supply: ej.LogOU | ej.ByRegime
    regimes: ej.Regimes | None = None
    compartments, infected = ("X",), ()

    def flows(self, t, x):
        return [ej.Flow(None, "X", inflow=self.supply), ej.Flow("X", None, rate=1.0)]

    def compartment_noise(self, t):
        return {}


@slow
def test_the_gaussian_approximation_includes_a_parameters_process():
    law = ej.stationary(Driven(ej.LogOU(0.5, 0.1, base=2.0)), {"X": 1}, key=KEY)
    exact = linalg.solve_continuous_lyapunov(np.array([[-1, 2], [0, -0.5]]), -np.diag([0, 0.01]))
    assert law.gaussian("X").covariance == pytest.approx(exact[:1, :1])
    near(law.mean("X"), 2 * np.exp(0.005))


@slow
def test_means_have_derivatives():
    def mean(theta, **fixed):
        law = ej.stationary(
            made(Logistic, 0, theta[0], 0.5, 1, theta[1]), {"I": 1}, key=KEY, **fixed
        )
        return law.mean("I").value[0]

    theta, fixed = jnp.array([1.0, 0.5]), {"dt": 0.1, "burn_in": 40, "duration": 200}
    # The slopes of growth − removal − σ²/2. Other keys move them by 0.003.
    assert jax.grad(mean)(theta, precision=0.003) == pytest.approx([1, -0.5], abs=0.012)
    assert jax.jit(lambda x: mean(x, **fixed))(theta) == pytest.approx(0.375, abs=0.009)
    with pytest.raises(ej.InputError, match="Give dt, burn_in and duration"):
        jax.jit(mean)(theta)

    def switching(rate):
        model = Driven(ej.ByRegime([1.0, 3.0]), ej.Regimes(jnp.array([[0, rate], [1.0, 0]])))
        return (
            ej.stationary(model, {"X": 1}, key=KEY, dt=0.2, burn_in=12, duration=600)
            .mean("X")
            .value[0]
        )

    # Of 1 + 2 rate/(1 + rate). Other keys move it by 0.009.
    assert jax.jvp(switching, (1.0,), (1.0,))[1] == pytest.approx(0.5, abs=0.035)


def test_what_has_no_long_run_is_refused():
    with pytest.raises(ej.InputError, match="no stationary distribution"):
        ej.stationary(Driven(ej.LogOU(0, 0.1)), {"X": 1}, key=KEY)


def test_growth_without_end_has_not_settled():
    with pytest.warns(ej.EpijaxWarning) as caught:
        law = ej.stationary(made(Logistic, 0, 1, 0.5, 0, 0.5), {"I": 1}, key=KEY)
    assert not law.settled and any("has not settled" in str(w.message) for w in caught)
