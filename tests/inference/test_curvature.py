"""Second derivatives of the log-likelihood are right or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epijax as ej
from tests.inference import linear_gaussian as lg
from tests.inference import test_distributions as laws
from tests.inference import test_transitions as exact
from tests.inference.test_likelihood import KEY, LEVELS, TOTALS, tanks, z_scores

THETA, AXES = jnp.asarray(lg.TRUTH), np.eye(len(lg.TRUTH))


def differences(function, x, h=1e-4):
    """The Hessian."""
    steps = h * np.diag(x)
    rows = [
        [sum(a * b * function(x + a * u + b * v) for a in (-1, 1) for b in (-1, 1)) for u in steps]
        for v in steps
    ]
    return np.array(rows) / (4 * h**2 * np.outer(x, x))


KALMAN = differences(lambda theta: lg.kalman(theta, LEVELS, TOTALS).sum(), lg.TRUTH)


@pytest.mark.slow
def test_the_filter_matches_kalman_whatever_the_discount():
    @jax.jit
    def column(key, discount):
        def value(theta):
            return tanks(theta, key, particles=20_000, replicates=2, discount=discount).value

        return jax.jvp(jax.grad(value), (THETA,), (AXES[1],))[1]

    keys = jax.random.split(KEY, 20)
    found = np.array([jax.device_get(column(key, 0.97)) for key in keys])
    assert np.abs(z_scores(found, KALMAN[1])).max() < 4
    assert stats.sem(found[:, 1]) < 0.05 * abs(KALMAN[1, 1])
    assert np.array_equal(column(keys[0], 1.0), found[0])


@pytest.mark.slow
def test_the_hessian_of_a_compiled_likelihood():
    @jax.jit
    def value(rate):
        return tanks(THETA.at[1].set(rate), KEY, particles=50_000, replicates=4, discount=0.0).value

    # The tolerance is four times the scatter between keys.
    assert jax.hessian(value)(THETA[1]) == pytest.approx(KALMAN[1, 1], rel=0.15)


@pytest.mark.slow
def test_a_censored_negative_binomial():
    @jax.jit
    @jax.hessian
    def curvature(x, lower, upper):
        return laws.NAMED["negative-binomial"].log_between(lower, upper, x[0], {"size": x[1]})

    x = np.array([20.0, 3.5])
    for cell in [(0.0, 4.0), (30.0, np.inf), (3.0, 25.0)]:
        wanted = differences(
            lambda x, cell=cell: laws.reference("negative-binomial", cell, x[0], size=x[1]), x
        )
        assert np.allclose(curvature(x, *cell), wanted, rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_transitions():
    x = np.array([0.7, 0.5])
    found = jax.jit(jax.hessian(lambda x: exact.decay(*x).value))(x)
    assert np.allclose(found, differences(lambda x: exact.lognormal(*x).sum(), x), rtol=1e-3)


def test_demographic_noise_is_refused():
    def value(recovery):
        model = ej.MultigroupSIR(transmission=0.0, recovery=recovery, demographic_noise=True)
        return ej.log_likelihood(
            model, ([1.0], [3]), key=KEY, initial={"I": 5}, dt=1.0, particles=8, replicates=1,
            observe=ej.Observe("y", "I", "poisson"),
        ).value  # fmt: skip

    with pytest.raises(ej.InputError, match=r"no second derivative.* demographic noise"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(value)), 0.5)
