import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epijax as ej
from epijax.inference.parameters._priors import as_density, log_prior
from epijax.report._sections import _fit
from epijax.workflows._data import problem_of, with_data
from epijax.workflows._free import free_knobs
from tests.cases import KEY
from tests.inference import decay

PRIORS = {"recovery": {"lognormal": (0.3, 0.7)}, "noise_i": {"uniform": (0.02, 0.6)}}


def density(priors, **options):
    problem = with_data(problem_of(decay.model(), **decay.SEEN)[0], decay.DATA, None)
    space, stated = free_knobs(problem, None, ["recovery"], None, options.get("bounds"), priors)
    return space, as_density(space, stated)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"lognormal": (0.3, 0.7)}, stats.lognorm(0.7, scale=0.3)),
        ({"normal": (0.3, 0.2)}, stats.truncnorm(-1.5, np.inf, 0.3, 0.2)),
        ({"uniform": (0.1, 2)}, stats.uniform(0.1, 1.9)),
        ({"gamma": (3, 5)}, stats.gamma(3, scale=0.2)),
        ({"beta": (2, 5)}, stats.beta(2, 5)),
    ],
)
def test_priors_carry_their_jacobians(prior, law):
    space, priors = density({"recovery": prior})
    gaps = []
    for u in np.array([[-2.0], [-0.5], [0.4]]):
        slope = (space.entries(u + 1e-5) - space.entries(u - 1e-5))[0] / 2e-5
        exact = law.logpdf(space.entries(u)[0]) + np.log(slope)
        gaps.append(log_prior(space, priors, jnp.asarray(u)) - exact)
    assert np.ptp(gaps) < 1e-5


def test_priors_must_be_proper(cli):
    with pytest.raises(ej.InputError, match="Bounds alone are no prior"):
        density({}, bounds={"recovery": (0, 1)})
    with pytest.raises(ej.InputError, match=r"within 0\.1 and 2"):
        density({"recovery": {"uniform": (0.1, 2)}}, bounds={"recovery": (0, 1)})
    assert (
        "transmission, noise_i has none"
        in cli("posterior", "outbreak", "--prior", "observe.cases.reporting=beta,2,2", code=2).err
    )
    assert ".nc" in cli("posterior", "surveillance", "--out", "posterior.json", code=2).err


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "sampler"), [("gaussian", "NUTS"), ("particle", "PMMH")])
def test_it_matches_a_quadrature_and_opens_in_arviz(likelihood, sampler, cli, tmp_path):
    options = {
        "free": list(PRIORS),
        "priors": PRIORS,
        "likelihood": likelihood,
        "dt": 0.5,
        "draws": 500,
    }
    found = ej.posterior(decay.model(), decay.DATA, key=KEY, **options, **decay.SEEN)
    rates, noises = np.linspace(0.0025, 0.7975, 160), np.linspace(0.0229, 0.5971, 100)
    weights = np.exp([[decay.log_likelihood(r, s) for s in noises] for r in rates])
    weights *= stats.lognorm(0.7, scale=0.3).pdf(rates)[:, None]
    assert found.converged and found.sampler == sampler and not found.divergences
    for row, grid, own in zip(
        found.to_pandas().itertuples(),
        (rates, noises),
        (weights.sum(1), weights.sum(0)),
        strict=True,
    ):
        exact = np.interp([0.5, 0.025, 0.975], (np.cumsum(own) - own / 2) / own.sum(), grid)
        errors = np.array([row.median_stderr, row.low_stderr, row.high_stderr])
        assert np.all(abs(np.array([row.median, row.low, row.high]) - exact) < 4 * errors + 5e-4)
    draws = found.draws
    growth = -draws["recovery"] - draws["noise_i"] ** 2 / 2
    np.testing.assert_allclose(draws["growth_rate"], growth[:, ::5], atol=2e-3)
    rate = found._fitted.summary()["growth_rate"]
    assert 1e-3 < rate["median_stderr"] < 0.02
    assert abs(rate["median"] - np.median(growth)) < 4 * rate["median_stderr"]
    assert found.extinction_probability.value == 1 and found.verdict == "extinction"

    found.save(tmp_path / "posterior.nc")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    opened = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert np.array_equal(opened.posterior["noise_i"], draws["noise_i"])
    assert float(arviz.rhat(opened)["recovery"]) == pytest.approx(found.to_pandas()["r_hat"][0])
    assert ej.load_fit("posterior.nc").to_pandas().equals(found.to_pandas())
    if sampler == "NUTS":
        assert opened.sample_stats["diverging"].dtype == bool
        return
    assert (
        cli("analyze", "posterior.nc", "--json").json["fit"]["extinction_probability"]["value"] == 1
    )
    ahead = cli(
        "forecast", "posterior.nc", "--horizon", 1, "--quantiles", 0.5, "--paths", 1024, "--json"
    ).json
    assert (
        80 < ahead["quantiles"][0]["value"] < 110
        and _fit(found)["rows"][0]["interval"] == "posterior"
    )


@pytest.mark.slow
def test_the_boarding_school(cli, shared):
    """The reference is by importance sampling over another filter. Its outer quantiles are good to 3%."""
    reference = {
        "transmission": (0.002, [0.001837, 0.002290, 0.002740]),
        "recovery": (0.5, [0.311, 0.536, 0.711]),
        "noise_i": (0.3, [0.161, 0.271, 0.491]),
    }
    priors = [
        x
        for knob, (median, _) in reference.items()
        for x in ("--prior", f"{knob}=lognormal,{median},1")
    ]
    files = shared / "scenarios/boarding-school.toml", shared / "data/bsflu.csv"
    found = cli("posterior", *files, *priors, "--dt", 0.125, "--json").json
    assert found["converged"] and found["extinction_probability"]["value"] == 0
    for knob, (_, exact) in reference.items():
        own = found["estimates"][knob]
        for name, value, share in zip(
            ("low", "median", "high"), exact, (0.015, 0.004, 0.015), strict=True
        ):
            assert abs(own[name] - value) < 3.5 * np.hypot(own[f"{name}_stderr"], share * value)
