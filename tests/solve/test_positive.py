"""What the positive solver promises at any step size."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epijax as ej
from tests.cases import KEY, SYSTEMS, drive, system

steps = st.floats(-4, 9).map(lambda power: 10.0**power)
seeds = st.integers(0, 2**31)


def scrambled(name, seed, **fixed):
    """Rates and states over six orders of magnitude, a fifth of them exactly 0."""
    rng, (_, values, initial) = np.random.default_rng(seed), SYSTEMS[name]

    def vary(value):
        shape = np.shape(value)
        return value * 10 ** rng.uniform(-3, 3, shape) * (rng.random(shape) > 0.2)

    changes = {k: vary(np.array(v)) for k, v in values.items() if k not in ("share", "incidence")}
    return system(name, **changes | fixed)[0], {k: vary(np.array(v)) for k, v in initial.items()}


def walk(model, initial, h, seed):
    dw = np.sqrt(h) * np.random.default_rng(seed).standard_normal((16, 20, model.brownian_shape[0]))
    return drive(model, initial, "positive", h, dw)


@pytest.mark.parametrize("name", ["seir", "sir", "di", "noisy"])
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@given(h=steps, seed=seeds)
def test_never_negative_or_nan(name, wide, h, seed):
    with jax.enable_x64(wide):
        end = walk(*scrambled(name, seed), h, seed)
    assert np.isfinite(end).all() and (end >= 0).all()


@given(h=steps, seed=seeds)
def test_a_closed_population_is_conserved(h, seed):
    off = [key for key in SYSTEMS["seir"][1] if key.startswith(("noise", "death", "recruitment"))]
    model, initial = scrambled("seir", seed, **dict.fromkeys(off, 0.0))
    end = walk(model, initial, h, seed).reshape(-1, 4, 2).sum(1)
    np.testing.assert_allclose(end[0], sum(initial.values()), rtol=1e-12)


@given(h=steps, seed=seeds)
def test_noise_on_transmission_keeps_the_total_at_one(h, seed):
    end = walk(scrambled("noisy", seed)[0], SYSTEMS["noisy"][2], h, seed)
    np.testing.assert_allclose(end.sum(1), 1, rtol=1e-12)


@given(h=steps)
def test_the_disease_free_state_is_a_fixed_point(h):
    end = walk(system("seir", noise_s=0.0)[0], {"S": [2, 0.1 / 0.12]}, h, 0)
    np.testing.assert_allclose(end[0], [2, 0.1 / 0.12, 0, 0, 0, 0, 0, 0], rtol=1e-13)


def test_noise_around_the_endemic_point_may_go_negative():
    scenario = ej.load_scenario("jiang-et-al-d")
    run = ej.simulate(
        scenario.model, scenario.initial, np.linspace(0, 5, 51), key=KEY, paths=500, dt=0.01
    )
    assert run["I"].min() < 0 and run.failed_paths == 0


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_the_long_run_of_yang_and_mao(wide):
    with jax.enable_x64(wide):
        scenario = ej.load_scenario("yang-mao-large-noise")
        run = ej.simulate(
            scenario.model,
            scenario.initial,
            [0, 50_000],
            key=KEY,
            paths=4,
            dt=0.01,
            track="average:S",
        )
        assert run.failed_paths == 0 and run["I"][:, -1].max() < 1e-30
        assert run["S"].dtype == (np.float64 if wide else np.float32)
        # A time average over T has the variance 2 Var(S)/(d T).
        spread = np.sqrt(2 * (0.01 / 0.19) / (0.1 * 50_000))
        np.testing.assert_allclose(run["average:S"][:, -1] / np.array([[2, 1]]), 1, atol=4 * spread)
