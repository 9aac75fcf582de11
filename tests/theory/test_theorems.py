"""Reference values, hypotheses, and the behaviour under JAX's transformations."""

import json
from importlib.resources import files

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import epijax as ej
from epijax.theory._perron import perron_root
from epijax.theory.theorems._left_vectors import cofactors, left_vector
from epijax.theory.theorems._lin_jiang import incidence_hypotheses, slope_at_zero
from epijax.theory.theorems._statements import noise_gain
from epijax.theory.theorems._theorems import BOUNDS, bound, theorems
from tests.cases import system


def example(name, **changes):
    model = ej.load_scenario(str(files("epijax") / "examples" / f"{name}.toml")).model
    return changed(model, **changes)


def changed(model, **changes):
    for name, value in changes.items():
        value = np.broadcast_to(np.array(value, float), getattr(model, name).shape)
        model = eqx.tree_at(lambda m, name=name: getattr(m, name), model, jnp.asarray(value))
    return model


def failing(theorem):
    return [hypothesis.text for hypothesis in theorem.hypotheses if not hypothesis.holds]


def sides(theorem):
    return [side for c in theorem.conditions for side in (c.left, c.right)]


def test_yang_mao_large_noise():
    found = theorems(example("yang-mao-large-noise"))
    assert list(found) == ["yang-mao:4.1", "yang-mao:5.1", "yang-mao:6.1"]
    theorem = found["yang-mao:4.1"]
    assert theorem.applies is True and theorem.holds is False
    assert theorem.value == approx(11.860840, abs=1e-6)
    assert "11.8608" in repr(theorem) and "not met" in theorem.conclusion
    for factor, holds in [(3.808959, False), (3.808961, True)]:
        model = example("yang-mao-large-noise", noise_e=2.4 * factor, noise_i=3 * factor)
        assert bound(model, "yang-mao:4.1").holds is holds


def test_yang_mao_small_noise():
    theorem = theorems(example("yang-mao-small-noise"))["yang-mao:6.1"]
    assert theorem.applies and not theorem.holds
    assert sides(theorem) == approx([0.002043, 0.056075], abs=1e-6)
    assert theorem.value == theorem.conditions[0].right
    assert theorem.details["printed_right"] == approx(0.038306, abs=1e-6)
    quieter = example("yang-mao-small-noise", noise_s=0.01, noise_e=0.01, noise_i=0.01)
    assert theorems(quieter)["yang-mao:6.1"].holds


def test_yang_mao_below_one():
    found = theorems(example("yang-mao-large-noise", transmission=0.1, noise_e=0.5, noise_i=0.5))
    assert found["yang-mao:4.1"].value == approx(0.386806, abs=1e-6)
    assert found["yang-mao:5.1"].value == approx(0.064659, abs=1e-6)


def test_limiting_law():
    from scipy.stats import invgamma

    law = theorems(example("yang-mao-large-noise"))["yang-mao:4.1"].details
    assert np.array([law["limit_shape"], law["limit_scale"]]) == approx(
        np.array([[21, 21], [40, 20]])
    )
    moments = invgamma.stats(law["limit_shape"], scale=np.array(law["limit_scale"]))
    assert np.array([law["limit_mean"], law["limit_variance"]]) == approx(np.array(moments))
    law = theorems(example("yang-mao-large-noise", noise_s=[0, 0.5]))["yang-mao:4.1"].details
    assert law["limit_variance"].tolist() == [0, np.inf]


def test_lin_jiang():
    found = theorems(example("lin-jiang"))
    assert found["lin-jiang:3"].value == approx(0.267729, abs=1e-6)
    assert found["lin-jiang:5"].value == approx(0.357401, abs=1e-6)


def test_yang_et_al():
    theorem = theorems(example("yang-et-al"))["yang-et-al:2.3"]
    assert theorem.details == approx({"C1": 49, "C2": 49, "C3": 4.9})
    assert sides(theorem) == approx([0.8, 0.3706, 0.08, 0.2358])
    assert [condition.holds for condition in theorem.conditions] == [True, False]
    assert theorem.applies and not theorem.holds and theorem.value == approx(0.08 - 0.2358)


@pytest.mark.parametrize(
    "name, margin", [("extinct", -0.11125), ("marginal", -0.01), ("endemic", 0.05)]
)
def test_tornatore_buccellato(name, margin):
    (theorem,) = theorems(example(f"tornatore-buccellato-{name}")).values()
    assert theorem.value == approx(margin) and theorem.holds is (margin > 0)
    assert theorem.details["support_low"] == approx(2 / 3)


def test_jiang_et_al_figure():
    found = [theorems(example(f"jiang-et-al-{panel}"))["jiang-et-al:3.1"] for panel in "abcd"]
    assert [theorem.holds for theorem in found] == [True, False, False, False]
    assert [t.details["printed_margin"] > 0 for t in found] == [True, False, False, False]


@pytest.mark.parametrize(
    "name, changes, id, text",
    [
        ("yang-mao-large-noise", {}, "yang-mao:5.1", "R0 ≤ 1"),
        ("yang-mao-large-noise", {}, "yang-mao:6.1", "2·noise_e² < death_e"),
        ("yang-mao-small-noise", {"transmission": 0.1}, "yang-mao:6.1", "R0 > 1"),
        ("yang-mao-small-noise", {"noise_s": [0.1, 0]}, "yang-mao:6.1", "noise_s > 0"),
        ("yang-mao-small-noise", {"progression": [0, 1]}, "yang-mao:4.1", "progression > 0"),
        ("yang-mao-small-noise", {"transmission": [[1, 0], [1, 1]]}, "yang-mao:4.1", "irreducible"),
        ("lin-jiang", {"transmission": 0}, "lin-jiang:3", "irreducible"),
        ("lin-jiang", {"noise_s": [0.1, 0.7]}, "lin-jiang:3", "noise_s² < 2·death_s"),
        ("lin-jiang", {"noise_r": 0.1}, "lin-jiang:7", "noise_i² < death_i + recovery"),
        ("yang-et-al", {}, "jiang-et-al:2.3", "R0 ≤ 1"),
        ("yang-et-al", {}, "jiang-et-al:3.1", 'noise_around = "endemic"'),
        ("yang-et-al", {"share": [0, 1]}, "jiang-et-al:2.4", "share > 0"),
        ("yang-et-al", {"noise_i": 0.8}, "jiang-et-al:2.5", "noise_i² < turnover + progression"),
        ("jiang-et-al-a", {}, "yang-et-al:2.3", 'noise_around = "zero"'),
        ("tornatore-buccellato-endemic", {"noise": 0}, "tornatore-buccellato:3.1", "noise > 0"),
    ],
)
def test_a_failing_hypothesis_is_named_and_no_number_is_given(name, changes, id, text):
    theorem = theorems(example(name, **changes))[id]
    assert theorem.applies is False and theorem.holds is False
    assert text in failing(theorem)[0] and text in theorem.conclusion
    numbers = jax.tree.leaves((theorem.value, theorem.conditions, theorem.details))
    assert all(np.isnan(number).all() for number in numbers)


def test_the_hypothesis_of_5_1_is_on_the_variance():
    model = example("yang-mao-small-noise", transmission=0.1, noise_s=0.3)  # σ² < 2d < σ
    assert theorems(model)["yang-mao:5.1"].applies
    assert not theorems(changed(model, death_s=1.0, noise_s=1.5))["yang-mao:5.1"].applies


@pytest.mark.parametrize(
    "name", ["lin-jiang", "yang-mao-small-noise", "yang-et-al", "tornatore-buccellato-endemic"]
)
def test_closed_populations_and_json(name):
    model = example(name)
    demography = [f for f in vars(model) if f.startswith(("death", "recruitment", "turnover"))]
    closed = theorems(changed(model, **dict.fromkeys(demography, 0)))
    assert not any(theorem.applies for theorem in closed.values())
    for theorem in [*closed.values(), *theorems(model).values()]:
        plain = json.loads(json.dumps(theorem.to_dict(), allow_nan=False))
        assert plain["holds"] is theorem.holds and plain["applies"] is theorem.applies
        assert plain["value"] == (theorem.value if theorem.applies else None)


def test_other_models_and_wrong_ids():
    class Own(ej.AbstractModel):
        compartments, infected = ("I",), ("I",)

        def flows(self, t, x):
            return [ej.Flow("I", None, 1.0)]

        def compartment_noise(self, t):
            return {}

    assert theorems(Own()) == {}
    with pytest.raises(ej.InputError, match="needs a model"):
        theorems("lin-jiang")
    with pytest.raises(ej.InputError, match=r"Unknown bound 'yang-mao:6\.1'"):
        bound(example("yang-mao-small-noise"), "yang-mao:6.1")
    with pytest.raises(ej.InputError, match=r"for MultigroupSEIR.*lin-jiang:3, lin-jiang:5"):
        bound(example("lin-jiang"), "yang-mao:4.1")


@pytest.mark.parametrize(
    "phi, slope, expected",
    [
        (lambda i: 2 * i / (1 + i), 2, [True, True, True]),
        (lambda i: 1 - jnp.exp(-i), 1, [True, True, True]),
        (lambda i: i * jnp.exp(-i), 1, [True, True, False]),
        (lambda i: i + 0.01 * i**2, 1, [True, False, False]),
        (lambda i: i**2 / (1 + i**2), 0, [False, False, False]),
    ],
)
def test_a_users_incidence_is_checked(phi, slope, expected):
    model = system("sir", incidence=phi, saturation=None)[0]
    checks, found = jax.jit(lambda m: (incidence_hypotheses(m), slope_at_zero(m)))(model)
    assert [bool(check.holds) for check in checks] == expected
    assert "grid" in checks[1].text and found.tolist() == approx([slope, slope])


def test_nonmonotone_incidence_fails_c4_only():
    assert [bool(h.holds) for h in incidence_hypotheses(system("sir")[0])] == [True, True, False]
    assert incidence_hypotheses(system("sir", saturation=0.0)[0])[2].holds


def bounded(id):
    if id.startswith("lin"):
        return example("lin-jiang", recovery=[0.2, 0.1])  # no tie, which would be a kink
    return changed(system("seir")[0], transmission=[[0.1, 0.05], [0.08, 0.2]])


@pytest.mark.slow
@pytest.mark.parametrize("id", BOUNDS)
def test_gradients_of_the_bounds(id):
    model, rng = bounded(id), np.random.default_rng(0)
    slope = jax.jit(jax.value_and_grad(lambda m: bound(m, id).value))
    gradient = slope(model)[1]
    for _ in range(3):
        along = jax.tree.map(lambda x: np.array(x) * rng.normal(size=x.shape), model)
        up, down = (
            slope(jax.tree.map(lambda x, d, h=h: x + h * d, model, along))[0] for h in (1e-6, -1e-6)
        )
        exact = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(along)))
        assert exact == approx(float(up - down) / 2e-6, rel=1e-6, abs=1e-8)
    for noise in (0, [0, 0.3]):
        silent = changed(model, noise_s=noise, noise_i=noise)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(slope(silent)))
        nearly = changed(silent, noise_i=np.array(noise) + 1e-9)
        assert float(slope(silent)[0]) == approx(float(slope(nearly)[0]))


def test_noise_gain_has_a_finite_gradient_at_any_scale():
    for noise in (1e-30, 1e-15, 1e-3):
        assert np.isfinite(jax.jit(jax.grad(noise_gain))(jnp.array([noise, 1], "float32"))).all()


def test_one_theorem_of_many_under_transformations():
    """The NaN of the theorems that do not apply must not reach the others' derivatives."""
    model = example("yang-mao-large-noise")

    def c(noise):
        noisy = eqx.tree_at(lambda m: m.noise_i, model, jnp.full(2, noise))
        return theorems(noisy)["yang-mao:4.1"].value

    noise = np.array([0.5, 3.0])
    both = jax.vmap(lambda x: (*jax.jvp(c, (x,), (1.0,)), jax.grad(c)(x)))
    value, forward, reverse = jax.jit(both)(noise)
    assert value[1] == approx(11.860840, abs=1e-6)
    slope = -1 / (2 * noise**3 * (2.4**-2 + noise**-2) ** 2)
    assert np.array(forward) == approx(slope) and np.array(reverse) == approx(slope)


def test_whole_theorems_in_a_batch():
    models = [example(f"tornatore-buccellato-{name}") for name in ("extinct", "endemic")]
    (theorem,) = jax.vmap(theorems)(jax.tree.map(lambda *x: jnp.stack(x), *models)).values()
    assert theorem.to_dict()["holds"] == [False, True] and "False" in repr(theorem)

    def margin(model):
        (theorem,) = theorems(model).values()
        assert theorem.holds is True
        return theorem.value

    assert jax.grad(margin)(models[1]).noise == approx(-0.2)


@pytest.mark.slow
def test_two_hundred_groups():
    """Equal groups must give the numbers of one, where raw cofactors would underflow."""
    rates = {"recruitment": 0.2, "progression": 0.3, "recovery": 0.3}
    rates |= {"death_s": 0.1, "death_e": 0.1, "death_i": 0.1}
    rates |= {"noise_s": 0.01, "noise_e": 0.01, "noise_i": 0.01}
    many = theorems(ej.MultigroupSEIR(transmission=np.full((200, 200), 1 / 200), **rates))
    two = theorems(ej.MultigroupSEIR(transmission=np.full((2, 2), 1 / 2), **rates))
    many, two = many["yang-mao:6.1"], two["yang-mao:6.1"]
    assert many.details["cofactors"].tolist() == approx([1 / 200] * 200)
    assert sides(many) == approx([sides(two)[0] / 100, sides(two)[1]])


def test_cofactors():
    weights = np.random.default_rng(0).uniform(size=(4, 4))
    laplacian = np.diag(weights.sum(1)) - weights
    minors = [np.linalg.det(np.delete(np.delete(laplacian, k, 0), k, 1)) for k in range(4)]
    assert jax.jit(cofactors)(weights).tolist() == approx(minors / np.sum(minors))
    assert jax.jit(cofactors)(np.array([[3.0]])).tolist() == [1]


def test_left_vector_is_accurate_in_its_smallest_entries_or_nan():
    solve = jax.jit(lambda m: left_vector(m, jnp.full(30, perron_root(m))))
    own, chain = np.diag(np.linspace(1, 2, 30)), np.eye(30, k=1) + 2 * np.eye(30, k=-1)
    vector = np.array(solve(own + 1e-4 * chain))
    ratio = vector @ (own + 1e-4 * chain) / vector
    assert 0 < vector.min() < 1e-80 and ratio == approx(ratio.max(), rel=1e-10)
    assert np.isnan(solve(own + 1e-20 * chain)).all()
