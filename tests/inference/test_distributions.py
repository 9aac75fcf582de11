"""Densities, censored probabilities and samplers against scipy.stats."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import epijax as ej
from epijax.models.observations._distributions import NAMED
from epijax.models.observations._observe import log_density
from epijax.solve.statistics._resampling import systematic

LAWS = {
    "poisson": ("poisson", {}, lambda m: stats.poisson(m)),
    "negative-binomial": (
        "negative-binomial",
        {"size": 3.5},
        lambda m, size: stats.nbinom(size, size / (size + m)),
    ),
    "normal": (
        "normal",
        {"sd": 2.0, "cv": 0.01},
        lambda m, sd, cv: stats.norm(m, np.hypot(sd, cv * m)),
    ),
    "relative": ("normal", {"cv": 0.3}, lambda m, cv: stats.norm(m, cv * m)),
    "lognormal": (
        "lognormal",
        {"sd": 0.4},
        lambda m, sd: stats.lognorm(sd, scale=m * np.exp(-(sd**2) / 2)),
    ),
}
NARROW = ["negative-binomial", "relative"]  # also tried in float32
INF = np.inf
CELLS = [(1, 1), (7, 7), (250, 250), (-INF, 4), (0, 4), (101, INF), (3, 9), (90, 120), (0, INF)]
MEANS = [0.01, 0.8, 6.0, 95.0, 400.0, 5000.0]


@functools.cache
def compiled(law):
    name, p, _ = LAWS[law]
    observe = ej.Observe("y", "I", name, **p)

    def density(mean, p, lower, upper):
        entry = eqx.tree_at(lambda o: o.parameters, observe, p | {"reporting": jnp.ones(())})
        return log_density(entry, lower[None], upper[None], mean[None], True)

    return jax.jit(jax.value_and_grad(density, (0, 1)))


def ours(law, cell, mean, dtype=np.float64, **p):
    p = {name: dtype(x) for name, x in (LAWS[law][1] | p).items()}
    return jax.device_get(compiled(law)(dtype(mean), p, *map(dtype, cell)))


def reference(law, cell, mean, **p):
    frozen, (lower, upper) = LAWS[law][2](mean, **LAWS[law][1] | p), cell
    if hasattr(frozen.dist, "pmf"):
        counts = np.arange(max(lower, 0), min(upper, lower + 100_000 if lower > 0 else upper) + 1)
        return special.logsumexp(frozen.logpmf(counts))
    if lower == upper:
        return frozen.logpdf(lower)
    near, far = frozen.logsf(cell) if lower > mean else frozen.logcdf(cell[::-1])
    return near + np.log(-np.expm1(far - near))


@pytest.mark.parametrize("law", LAWS)
def test_values_and_gradients(law):
    for cell in CELLS[:-1]:
        for mean in MEANS:
            value, (by_mean, by_parameter) = ours(law, cell, mean)
            wanted = reference(law, cell, mean)
            # Beyond underflow, a range of counts is summed as a geometric series.
            slack = 1e-3 if wanted < -630 else 1e-6
            assert value == pytest.approx(wanted, rel=1e-9, abs=slack), (cell, mean)
            point = {"mean": mean} | LAWS[law][1]
            for name, slope in ({"mean": by_mean} | by_parameter).items():
                up, down = (
                    reference(law, cell, **point | {name: point[name] * (1 + h)})
                    for h in (1e-5, -1e-5)
                )
                difference = pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-5)
                assert slope * point[name] == difference, (cell, mean, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "dtype"), [(law, np.float64) for law in LAWS] + [(law, np.float32) for law in NARROW]
)
def test_extreme_means_keep_gradients_finite(law, dtype):
    for cell in [*CELLS, (np.nan, np.nan)]:
        for mean in [0, 1e-300, 1e-250, 1e-33, 1e-12, 1e9]:
            value, slopes = ours(law, cell, mean, dtype)
            assert value.dtype == dtype
            assert value < 20, (cell, mean)
            assert np.isfinite(jax.tree.leaves(slopes)).all(), (cell, mean)
            assert np.isfinite(value) or mean < 1e-33, (cell, mean)


@pytest.mark.parametrize("law", NARROW)
def test_float32(law):
    for cell in CELLS[:-1]:
        for mean in MEANS:
            wanted = pytest.approx(reference(law, cell, mean), rel=2e-4, abs=2e-3)
            assert ours(law, cell, mean, np.float32)[0] == wanted, (cell, mean)


@pytest.mark.parametrize("law", ["poisson", "negative-binomial"])
def test_a_mean_of_0_gives_only_0(law):
    cells = [(0, 0), (0, 4), (np.nan, np.nan), (1, 1), (5, INF)]
    assert [ours(law, cell, 0)[0] for cell in cells] == [0, 0, 0, -INF, -INF]
    assert ours(law, (0, 0), 2.0)[0] == pytest.approx(reference(law, (0, 0), 2.0))
    assert ours(law, (0, 0), -1.0)[0] == -INF
    assert np.isnan(ours(law, (0, 0), np.nan)[0])


@pytest.mark.parametrize("size", [0.05, 1.0, 40.0, 1e4])
def test_sizes(size):
    for cell in CELLS[:-1]:
        for mean in MEANS[:-1]:
            wanted = reference("negative-binomial", cell, mean, size=size)
            found = ours("negative-binomial", cell, mean, size=size)[0]
            assert found == pytest.approx(wanted, abs=1e-3 if wanted < -630 else 1e-5), (cell, mean)


@pytest.mark.parametrize("size", [1e8, 1e9, 1e14])
def test_a_huge_size_is_poisson(size):
    for cell in CELLS[:-1]:
        for mean in (6.0, 95.0):
            found, (_, slopes) = ours("negative-binomial", cell, mean, size=size)
            assert found == pytest.approx(reference("poisson", cell, mean), abs=1e-3), (cell, mean)
            assert abs(slopes["size"] * size) < 1e-2, (cell, mean)


def test_the_normal_does_not_depend_on_units():
    wanted = pytest.approx(reference("relative", (7e-8, 7e-8), 6e-8), rel=1e-5)
    assert ours("relative", (7e-8, 7e-8), 6e-8, np.float32)[0] == wanted


@pytest.mark.parametrize("law", LAWS)
def test_samplers(law):
    (name, p, frozen), count, rng = LAWS[law], 100_000, np.random.default_rng(0)
    drawn = NAMED[name].sample(rng, np.full(count, 12.0), p)
    mean, variance, kurtosis = frozen(12.0, **p).stats("mvk")
    assert abs(drawn.mean() - mean) < 4 * np.sqrt(variance / count)
    assert abs(drawn.var() - variance) < 4 * variance * np.sqrt((kurtosis + 2) / count)
    assert "sd" in p or not NAMED[name].sample(rng, np.zeros(5), p).any()


def test_own_density_skips_missing_cells():
    observe = ej.Observe("y", "I", lambda y, mean, b: -abs(y - mean) / b - jnp.log(2 * b), b=2.0)
    y, mean = jnp.array([1.0, np.nan, 5.0]), jnp.array([2.0, 3.0, 1.0])
    wanted = stats.laplace([2, 1], 2).logpdf([1, 5]).sum()
    assert log_density(observe, y, y, mean, False) == pytest.approx(wanted)


resample = jax.jit(systematic)


@given(
    st.lists(st.just(0.0) | st.floats(1e-12, 1), min_size=12, max_size=12).filter(any),
    st.floats(0, 1 - 1e-9),
)
def test_systematic_resampling_rounds_the_expected_children(weights, offset):
    weights = np.array(weights)
    children = np.bincount(resample(weights, offset), minlength=12)
    assert np.all(np.abs(children - 12 * weights / weights.sum()) < 1 + 1e-9)
    assert not children[weights == 0].any()
