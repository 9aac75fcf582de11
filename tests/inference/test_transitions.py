"""The transition likelihood against densities written by hand."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import epijax as ej


class Decay(ej.AbstractModel):
    rate: jax.Array
    noise: jax.Array

    compartments: ClassVar = ("X",)
    infected: ClassVar = ("X",)

    def flows(self, t, x):
        return [ej.Flow("X", None, self.rate)]

    def compartment_noise(self, t):
        return {"X": self.noise}


class Chain(ej.AbstractModel):
    demographic_noise: bool = eqx.field(static=True)

    compartments: ClassVar = ("A", "B")
    infected: ClassVar = ("B",)

    def flows(self, t, x):
        first, second = (None, None) if self.demographic_noise else (0.3, 0.2)
        return [ej.Flow("A", "B", 0.8, noise=first), ej.Flow("B", None, 0.5, noise=second)]

    def compartment_noise(self, t):
        return {}


def exact(model, times, **states):
    observe = [ej.Observe(name, name, "exact") for name in states]
    return ej.log_likelihood(model, {n: (times, x) for n, x in states.items()}, observe=observe)


RNG = np.random.default_rng(0)
TIMES = 1 + np.cumsum(RNG.uniform(0.05, 0.3, 20))
PATH = 5 * np.exp(np.cumsum(RNG.normal(-0.1, 0.2, 20)))


def decay(rate, noise, path=PATH, times=TIMES):
    return exact(Decay(jnp.asarray(rate, float), jnp.asarray(noise, float)), times, X=path)


def lognormal(rate, noise, path=PATH, times=TIMES):
    gaps = np.diff(times)
    medians = path[:-1] * np.exp(-(rate + noise**2 / 2) * gaps)
    return stats.lognorm(noise * np.sqrt(gaps), scale=medians).logpdf(path[1:])


def test_exact_for_geometric_brownian_motion():
    found = decay(0.7, 0.5)
    # The step approximates exp(−rate × gap), which is all that differs.
    assert np.allclose(found.conditional, np.r_[0, lognormal(0.7, 0.5)], rtol=0, atol=2e-6)
    assert found.stderr == 0
    slopes = jax.jit(jax.grad(lambda *p: decay(*p).value, (0, 1)))(0.7, 0.5, jnp.asarray(PATH))
    for slope, h in zip(slopes, 1e-6 * np.eye(2), strict=True):
        change = lognormal(0.7 + h[0], 0.5 + h[1]) - lognormal(0.7 - h[0], 0.5 - h[1])
        assert slope == pytest.approx(change.sum() / 2e-6, abs=1e-4)


def test_doubts():
    with pytest.warns(ej.EpijaxWarning, match="too sparse"):
        decay(10.0, 0.5)
    with pytest.warns(ej.EpijaxWarning, match=r"cannot give the data at .*\(X = 0\)"):
        assert decay(0.7, 0.5, np.r_[PATH[:-1], 0]).value == -np.inf
    with pytest.warns(ej.EpijaxWarning, match="No noise acts"):
        decay(0.7, 0.5, 0 * PATH)


@pytest.mark.parametrize("demographic", [False, True])
def test_correlated_flows_approach_a_multivariate_normal(demographic):
    start, errors = np.array([3000.0, 2000.0]), []
    fluxes, routes = np.array([0.8, 0.5]) * start, np.array([[-1, 0], [1, -1]])
    diffusion = routes * (np.sqrt(fluxes) if demographic else np.array([0.3, 0.2]) * start)
    for gap in (1e-2, 1e-4, 1e-6):
        mean = start + gap * routes @ fluxes
        end = mean + np.sqrt(gap) * diffusion @ [1.2, -0.7]
        wanted = stats.multivariate_normal(mean, gap * diffusion @ diffusion.T).logpdf(end)
        a, b = np.c_[start, end]
        errors.append(abs(exact(Chain(demographic), [0, gap], A=a, B=b).value - wanted))
    # The skewness that a normal lacks is of the order √gap.
    assert np.all(np.array(errors) < [1e-1, 1e-2, 1e-3])


def test_one_noise_shared_by_two_compartments_is_recovered():
    rng, count, gap, noise = np.random.default_rng(1), 1000, 0.005, 0.4
    s, i, path = 0.9, 0.1, [(0.9, 0.1)]
    for _ in range(count):
        for dw in rng.normal(0, np.sqrt(gap / 10), 10):
            new = s * i * (gap / 10 + noise * dw)
            s, i = s - new, i + new - 0.3 * i * gap / 10
        path.append((s, i))
    (s, i), times = np.transpose(path), gap * np.arange(count + 1)

    def value(noise):
        model = ej.NoisyTransmissionSIR(transmission=1.0, recovery=0.3, noise=noise)
        return exact(model, times, S=s, I=i, R=np.maximum(1 - s - i, 0)).value

    tried = noise * np.exp([-0.05, 0, 0.05])
    curve, slope, _ = np.polyfit(np.log(tried / noise), [value(x) for x in tried], 2)
    stderr = 1 / np.sqrt(2 * count)  # one normal for each transition, and not two
    assert abs(slope / (2 * curve)) < 4 * stderr
    assert 1 / np.sqrt(-2 * curve) == pytest.approx(stderr, rel=4 * stderr)
    with pytest.warns(ej.EpijaxWarning, match="No noise acts"):
        value(0.0)


def test_incomplete_states():
    model = Chain(False)
    with pytest.raises(ej.InputError, match="must give each of A, B"):
        exact(model, [0, 1], A=[1, 2])
    with pytest.raises(ej.InputError, match="cannot be negative"):
        exact(model, [0, 1], A=[1, 2], B=[1, -2])
    with pytest.raises(ej.InputError, match="two times or more"):
        exact(model, [1], A=[1], B=[1])
    with pytest.warns(ej.EpijaxWarning, match="1 time.* lack part of the state"):
        found = exact(model, [0, 0.005, 0.01], A=[30, 30, 29], B=[20, np.nan, 21])
    assert found.value == pytest.approx(
        float(exact(model, [0, 0.01], A=[30, 29], B=[20, 21]).value)
    )


def test_no_factorisation_is_left_to_lapack_whose_batches_can_deadlock():
    def value(rate):
        return decay(rate, 0.3).value

    assert "lapack" not in jax.jit(jax.grad(value)).lower(0.5).as_text()
