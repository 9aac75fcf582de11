"""Densities, resampling and sums in float32, against SciPy and float64."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import epijax as ej
from epijax.inference._likelihood import _pooled
from epijax.inference.likelihoods._base import FilterOutput
from epijax.models.observations._distributions import NAMED
from epijax.solve.statistics._resampling import spaced, systematic
from tests.inference.test_transitions import Chain, Decay, exact

MEANS = [0.03, 4.0, 60.0, 2500.0, 1e6, 3e7, 2e9]
SIZES = [1e-4, 0.02, 0.6, 1.0, 50.0, 1e4, 1e7, 1e10]
LEVELS = [1e-9, 1e-3, 0.3, 0.5, 0.6, 0.99, 1 - 1e-9]
LAWS = {
    "poisson": (None, [1.0], lambda m, _: stats.poisson(m)),
    "negative-binomial": ("size", SIZES, lambda m, k: stats.nbinom(k, k / (k + m))),
    "normal": ("cv", [1e-4, 0.2], lambda m, cv: stats.norm(m, cv * m)),
    "lognormal": (
        "sd",
        [1e-4, 0.01, 2.0],
        lambda m, sd: stats.lognorm(sd, scale=m * np.exp(-(sd**2) / 2)),
    ),
}


def rounded(x):
    return np.asarray(x, np.float32).astype(float)


def cases(law):
    """Rows of lower, upper, mean and parameter, all of which float32 holds exactly."""
    rows, counts = [], NAMED[law].counts
    for mean, p in itertools.product(rounded(MEANS), rounded(LAWS[law][1])):
        if counts and p > 1e7 * mean:  # where SciPy's k/(k + m) has lost its digits
            continue
        # A gamma law's quantiles are near enough, and quick at any size.
        shape = mean / (1 + mean / p * (law != "poisson"))
        frozen = stats.gamma(shape, scale=mean / shape) if counts else LAWS[law][2](mean, p)
        ys = np.unique(rounded(np.round(frozen.ppf(LEVELS)) if counts else frozen.ppf(LEVELS)))
        for y in ys[ys >= 0]:
            step = 1 if counts else y * 1e-6
            uppers = [y, np.inf, *rounded([y + 3 * step, y + 40 * step, y + 3000 * step]), ys[-1]]
            rows += [(y, upper, mean, p) for upper in uppers] + [(-np.inf, y, mean, p)]
    return np.array(rows).T


def reference(law, lower, upper, mean, p):
    frozen, counts = LAWS[law][2](mean, p), NAMED[law].counts
    below = lower - counts
    with np.errstate(all="ignore"):
        left, right = frozen.cdf(upper) - frozen.cdf(below), frozen.sf(below) - frozen.sf(upper)
        chance = np.where(frozen.cdf(below) < 0.5, left, right)
        if law == "poisson":  # whose upper tail SciPy cuts short at large means
            chance = np.where((mean > 1e5) & (lower > mean + 4 * mean**0.5), np.nan, chance)
        return np.log(
            np.where(lower == upper, (frozen.pmf if counts else frozen.pdf)(lower), chance)
        )


def ours(law, rows, dtype):
    """The values, and their slopes in the logarithms of the mean and the parameter."""

    def one(lower, upper, mean, value):
        p = {LAWS[law][0]: value} if LAWS[law][0] else {}
        point = lower == upper
        ranged = NAMED[law].log_between(lower, jnp.where(point, jnp.inf, upper), mean, p)
        return jnp.where(point, NAMED[law].log_density(jnp.where(point, lower, 1), mean, p), ranged)

    with jax.enable_x64(dtype is np.float64):
        value, slopes = jax.jit(jax.vmap(jax.value_and_grad(one, (2, 3))))(*rows.astype(dtype))
    return np.asarray(value, float), np.asarray(slopes) * rows[2:]


@pytest.mark.slow
@pytest.mark.parametrize("law", ["negative-binomial", "poisson", "normal", "lognormal"])
def test_densities_and_ranges_at_any_scale(law):
    rows = cases(law)
    wanted, (found, slopes) = reference(law, *rows), ours(law, rows, np.float32)
    wide, wide_slopes = ours(law, rows, np.float64)
    known = wanted > -100
    assert known.mean() > 0.8
    assert np.abs(wide - wanted)[known].max() < 1e-4
    assert np.allclose(found, wide, rtol=1e-5, atol=1e-3)
    # The slope in log μ is z μ/sd, so μ/sd is its scale.
    scale = rows[2] / NAMED[law].sd(rows[2], {LAWS[law][0]: rows[3]})
    assert np.all(
        np.abs(slopes - wide_slopes) < 0.01 * (np.abs(wide_slopes) + 1 + np.outer([1, 0], scale))
    )


resample = jax.jit(systematic)


@pytest.mark.parametrize("count", [10**6, pytest.param(10**7, marks=pytest.mark.slow)])
def test_resampling_many_particles(count):
    rng = np.random.default_rng(0)
    weights = (rng.random(count) * (rng.random(count) < 0.5)).astype(np.float32)
    weights[:3] = weights[-3:] = 0
    expected = count * weights.astype(float) / weights.sum(dtype=float)
    for offset in np.float32([0, 0.37, 1 - 2**-23]):
        children = np.bincount(resample(weights, offset), minlength=count)
        assert len(children) == count and not children[weights == 0].any()
        assert np.sum(np.abs(children - expected) >= 1 + 1e-5) < 10
        assert np.abs(np.cumsum(children - expected)).max() < 5
        chosen = np.asarray(spaced(1000, count - 1, jnp.asarray(offset)))
        assert (
            np.abs(chosen + 0.5 - (np.arange(1000) + float(offset)) * (count - 1) / 1000).max()
            < 0.51
        )


@pytest.mark.slow
def test_resampling_is_unbiased_for_the_last_and_the_lightest():
    count, draws, rng = 10**6, 100, np.random.default_rng(1)
    weights = rng.random(count).astype(np.float32)
    weights[-2000::2] = 0.005
    expected = (count * weights.astype(float) / weights.sum(dtype=float))[-2000:]
    offsets = np.float32((np.arange(draws) + 0.5) / draws)
    children = [np.bincount(resample(weights, u), minlength=count)[-2000:] for u in offsets]
    # Evenly spread offsets give each particle its share to within one draw.
    assert np.abs(np.mean(children, 0) - expected).max() < 2.5 / draws


def test_a_long_series_keeps_its_terms():
    terms = np.random.default_rng(0).normal(-9, 0.002, (4, 200_000)).astype(np.float32)
    value, _, spread, by_time, _ = jax.jit(_pooled)(FilterOutput(terms, terms, terms))
    running = np.cumsum(terms, 1, float)
    pooled = special.logsumexp(running, 0) - np.log(4)
    assert value == pytest.approx(pooled[-1], rel=3e-7)
    assert spread == pytest.approx(running[:, -1].std(ddof=1), abs=1e-3)
    assert np.abs(by_time - np.diff(pooled, prepend=0)).max() < 1e-4


def both(compute):
    """The float64 value, the float32 value, and whether the latter came with a warning of it."""
    wanted = float(compute().value)
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ej.EpijaxWarning)
        found = float(compute().value)
    return wanted, found, any("In float32 this log-likelihood" in str(w.message) for w in caught)


def plain_poisson(y, mean):
    return y * jnp.log(mean) - mean - jax.scipy.special.gammaln(y + 1)


@pytest.mark.parametrize(
    ("distribution", "level", "warned"),
    [
        ("poisson", 1e6, False),
        ("poisson", 1e12, True),
        pytest.param(plain_poisson, 1e2, False, marks=pytest.mark.slow),
        pytest.param(plain_poisson, 1e6, True, marks=pytest.mark.slow),
    ],
)
def test_a_likelihood_agrees_with_float64_or_warns(distribution, level, warned):
    times = np.arange(1.0, 21)
    counts = np.random.default_rng(0).poisson(level * np.exp(-0.05 * times))

    def compute():
        return ej.log_likelihood(
            ej.MultigroupSIR(transmission=0.0, recovery=0.05), (times, counts),
            initial={"I": level}, observe=ej.Observe("y", "I", distribution), dt=0.25,
        )  # fmt: skip

    wanted, found, told = both(compute)
    assert told == warned
    assert (abs(found - wanted) > 0.001 * len(times)) == warned


@pytest.mark.slow
def test_exact_data_agree_with_float64_or_warn():
    rng, times = np.random.default_rng(0), 0.01 * np.arange(200)
    path = 1e8 * np.exp(np.cumsum(rng.normal(-0.001, 0.002, 200)))
    wanted, found, told = both(
        lambda: exact(Decay(jnp.asarray(0.1), jnp.asarray(0.02)), times, X=path)
    )
    assert abs(found - wanted) < 0.005 and not told

    states, routes = [np.array([3e11, 2e11])], np.array([[-1, 0], [1, -1]])
    for _ in times[1:]:
        moved = 1e-4 * np.array([0.8, 0.5]) * states[-1]
        states.append(states[-1] + routes @ rng.normal(moved, np.sqrt(moved)))
    a, b = np.transpose(states)
    wanted, found, told = both(lambda: exact(Chain(True), times / 100, A=a, B=b))
    assert abs(found - wanted) > 0.1 and told


@pytest.mark.slow
@pytest.mark.parametrize("people", [1e4, 1e7, 1e9])
def test_rounding_over_the_steps_of_an_outbreak_is_small_or_told(people):
    times, start = np.arange(61.0), {"S": people, "I": people * 1e-4}
    susceptible = integrate.solve_ivp(
        lambda t, y: 0.5 * y[0] * y[1] / people * np.array([-1, 1]) - np.array([0, 0.2 * y[1]]),
        (0, 60), list(start.values()), t_eval=times, rtol=1e-11,
    ).y[0]  # fmt: skip
    counts = np.random.default_rng(0).poisson(-np.diff(susceptible))

    def compute():
        return ej.log_likelihood(
            ej.MultigroupSIR(transmission=0.5 / people, recovery=0.2), (times[1:], counts),
            initial=start, observe=ej.Observe("y", "infection", "poisson"), dt=0.01,
        )  # fmt: skip

    wanted, found, told = both(compute)
    assert abs(found - wanted) > 0.005 if told else abs(found - wanted) < 0.05
