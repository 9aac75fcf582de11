"""Binomial, Poisson and gamma draws against SciPy's laws, tails included."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from epijax.solve.random._samplers import binomial, gamma, poisson
from epijax.solve.random._stream import Sources, Stream

DRAWS = 400_000
# Cells that reach from a chance of 2.5 in 100,000 in each tail to the middle.
LEVELS = np.r_[
    np.geomspace(2.5e-5, 0.03, 8), np.linspace(0.06, 0.94, 23), 1 - np.geomspace(0.03, 2.5e-5, 8)
]


def draws(sampler, *parameters, count=DRAWS):
    source = Sources(Stream(*np.array([1, 2, 3, 4], np.uint32)[:, None]))(count)
    return np.asarray(sampler(source, *(jnp.full(count, float(x)) for x in parameters)))


def follows(x, law):
    edges = np.unique(law.ppf(LEVELS))
    edges = edges[law.sf(edges) * len(x) > 5]
    expected = len(x) * np.diff(np.r_[0, law.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, x), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-3
    assert abs(x.mean() - law.mean()) < 4 * law.std() / np.sqrt(len(x))


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (7, 0.9), (59, 0.5), (60, 0.5), (400, 0.08), (10**4, 0.997),
     (8e9, 1e-10), (8e9, 4e-9), (8e9 + 1, 0.4)],
)  # fmt: skip
def test_binomial(n, p):
    follows(x := draws(binomial, n, p), stats.binom(int(n), p))
    assert np.all((x % 1 == 0) & (x >= 0) & (x <= n))
    if n * p > 1e6:  # no digit is lost
        assert stats.chisquare(np.bincount(x.astype(int) % 16)).pvalue > 1e-3


@pytest.mark.parametrize("mean", [1e-3, 2, 29.9, 30, 700, 8e9])
def test_poisson(mean):
    follows(draws(poisson, mean), stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.03, 0.35, 1, 12, 1e10])
def test_gamma(shape):
    follows(draws(gamma, shape), stats.gamma(shape))


@given(st.integers(0, 10**12), st.floats(0, 1))
def test_a_binomial_stays_in_its_range(n, p):
    x = draws(binomial, n, p, count=64)
    assert np.all((x % 1 == 0) & (x >= 0) & (x <= n))
    assert p not in (0, 1) or np.all(x == n * p)


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf])
def test_what_is_out_of_range_is_nan(bad):
    found = [draws(binomial, 5, bad, count=64), draws(binomial, bad, 0.5, count=64)]
    assert np.isnan([*found, draws(poisson, bad, count=64), draws(gamma, bad, count=64)]).all()
