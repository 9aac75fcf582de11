import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import epijax as ej
from epijax.core._tracing import safe_sqrt
from epijax.theory._perron import is_irreducible, perron_root
from tests.cases import flat, paper_equations, system

LARGE_NOISE = ej.load_scenario("yang-mao-large-noise")


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@given(seed=st.integers(0, 2**31), density=st.floats(0.05, 1))
def test_perron_root_of_sparse_and_badly_scaled_matrices(seed, density):
    rng = np.random.default_rng(seed)
    matrix = 10 ** rng.uniform(-3, 3, (6, 6)) * (rng.random((6, 6)) < density)
    assert perron_root(matrix) == pytest.approx(radius(matrix), rel=1e-8, abs=1e-12)


def test_perron_root_of_periodic_nilpotent_and_defective_matrices():
    cycle = np.roll(np.diag([1.0, 2, 3, 4, 5, 6]), 1, 0)
    assert perron_root(cycle) == pytest.approx(720 ** (1 / 6), rel=1e-12)
    assert perron_root(np.eye(6, k=1)) == 0 == perron_root(np.zeros((6, 6)))
    assert perron_root(2 * np.eye(200) + np.eye(200, k=1)) == pytest.approx(2, rel=1e-12)
    assert is_irreducible(cycle) and not is_irreducible(np.eye(6))


def test_perron_root_has_first_and_second_derivatives():
    def root(b):
        return perron_root(jnp.array([[2, b], [3, 1.0]]))  # (3 + √(1 + 12b))/2

    assert jax.grad(root)(0.0) == pytest.approx(3)  # reducible, yet b matters
    assert jax.grad(jax.grad(root))(2.0) == pytest.approx(-18 / 125)


def test_reference_values():
    assert ej.r0(LARGE_NOISE.model) == pytest.approx(11.944444, abs=1e-6)
    assert ej.r0(LARGE_NOISE.set("transmission", 0.1).model) == pytest.approx(0.597222, abs=1e-6)
    assert ej.r0(ej.load_scenario("lin-jiang").model) == pytest.approx(1.616927, abs=1e-6)
    found = ej.equilibria(LARGE_NOISE.model)
    expected = [0.167442, 0.083721, 0.458140, 0.305426, 0.343605, 0.203618]
    np.testing.assert_allclose(flat(LARGE_NOISE.model, found.endemic)[:6], expected, atol=1e-6)
    assert found.disease_free["S"] == pytest.approx(np.array([2, 1])) and not found.closed
    model = ej.load_scenario("yang-et-al").model
    assert ej.r0(model) == pytest.approx(2)
    np.testing.assert_allclose(flat(model, ej.equilibria(model).endemic)[:3], [1, 0.16, 0.24])


def test_uk_is_taken_at_its_initial_susceptibles(shared):
    scenario = ej.load_scenario(shared / "scenarios/uk-age-seir.toml")
    assert ej.r0(scenario.model, scenario.initial) == pytest.approx(2.157128, abs=1e-6)


@pytest.mark.parametrize("name", ["seir", "sir", "di", "noisy"])
def test_equilibria_are_roots_of_the_papers_equations(name):
    model, drift = system(name)[0], paper_equations(name)[0]
    found = ej.equilibria(model)
    for state in (found.disease_free, found.endemic):
        np.testing.assert_allclose(drift(flat(model, state)), 0, atol=1e-12)
    assert found.endemic["I"].min() > 0.01


@pytest.mark.parametrize("r0", [0.2, 0.999, 1, 1.001, 17, 1000])
@pytest.mark.parametrize(("size", "death"), [(1.0, 0.1), (6e7, 4e-5)])
def test_an_endemic_equilibrium_exists_just_when_r0_exceeds_one(r0, size, death):
    model = ej.MultigroupSIR(
        transmission=r0 * (0.2 + death) / size,
        recovery=0.2,
        recruitment=death * size,
        death_s=death,
        death_i=death,
    )
    assert ej.r0(model) == pytest.approx(r0, rel=1e-9)
    endemic = ej.equilibria(model).endemic
    assert endemic is None if r0 <= 1 else endemic["S"][0] == pytest.approx(size / r0, rel=1e-9)


@pytest.mark.slow
def test_gradients_match_finite_differences_under_jit_and_vmap():
    point, unravel = ravel_pytree(system("seir")[0])

    def both(point):
        return jnp.array([ej.r0(unravel(point)), ej.equilibria(unravel(point)).endemic["I"][1]])

    nudges = 1e-6 * np.eye(len(point))
    values = jax.jit(jax.vmap(both))(point[None] + np.r_[nudges, -nudges]).reshape(2, -1, 2)
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(both))(point).T, (values[0] - values[1]) / 2e-6, atol=1e-6
    )


@pytest.mark.slow
def test_a_closed_population_needs_its_initial_state():
    model = ej.MultigroupSIR(transmission=0.0024, recovery=0.5)
    with pytest.raises(ej.InputError, match="pass `initial`"):
        ej.r0(model)
    assert np.isnan(jax.jit(ej.r0)(model))
    value, slope = jax.value_and_grad(lambda s: ej.r0(model, {"S": s, "I": 1}))(762.0)
    assert (value, slope) == pytest.approx((762 * 0.0048, 0.0048))
    found = ej.equilibria(model, {"S": 762, "I": 1})
    assert found.closed and found.endemic is None


def test_a_closed_population_has_no_equilibria_of_its_own_even_where_it_has_an_r0():
    scenario = ej.load_scenario("seasonal-sirs")
    model = scenario.model.at(15)
    assert ej.r0(model) == pytest.approx(0.35 * 1.25 / 0.2)
    with pytest.raises(ej.InputError, match="pass `initial`"):
        ej.equilibria(model)
    found = ej.equilibria(model, scenario.initial)
    assert found.closed and found.endemic["S"][0] == pytest.approx(1e6 * 0.2 / (0.35 * 1.25))


def test_degenerate_models():
    with pytest.raises(ej.InputError, match="no disease-free state"):
        ej.r0(ej.MultigroupSIR(transmission=1, recovery=1, recruitment=1))
    assert ej.r0(ej.MultigroupSIR(transmission=1, recovery=0, recruitment=1, death_s=1)) == np.inf
    with pytest.raises(ej.InputError, match="no finite slope"):
        ej.r0(ej.MultigroupSIR(transmission=1, recovery=1, incidence=safe_sqrt), {"S": 1})
    immortal = ej.MultigroupSIR(transmission=3, recovery=2, recruitment=1, death_s=1, death_r=0)
    assert ej.r0(immortal) == pytest.approx(1.5)  # R piles up, but plays no part


@pytest.mark.slow
def test_two_hundred_groups():
    rng = np.random.default_rng(0)
    matrix, recovery = rng.random((200, 200)) / 100, rng.uniform(0.2, 0.6, 200)
    model = ej.MultigroupSEIR(
        transmission=matrix,
        progression=0.3,
        recovery=recovery,
        recruitment=0.2,
        death_s=0.1,
        death_e=0.1,
    )
    assert ej.r0(model) == pytest.approx(radius(2 * 0.75 * matrix / recovery[None]), rel=1e-10)
