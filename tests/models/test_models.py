import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.models._dynamics import Dynamics
from epijax.models._knobs import Knob, parameters
from tests.cases import KEY, SYSTEMS, system


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("seir", {"recovery": [0.1, -0.2]}, r"recovery\[1\] is -0.2, but it cannot be negative"),
        ("seir", {"transmission": [[1, np.nan], [1, 1]]}, r"transmission\[0,1\] is nan"),
        ("seir", {"noise_i": np.inf}, "noise_i is inf, but it must be finite"),
        ("seir", {"recovery": [1, 2, 3]}, "recovery has shape .3,., but must be .* list of 2"),
        ("seir", {"recovery": [1]}, "recovery has shape"),
        ("seir", {"transmission": [1, 2]}, "2×2 matrix"),
        ("seir", {"transmission": [[1, 2], [3]]}, "rows of equal length"),
        ("seir", {"recovery": "0.3"}, "must be a number"),
        ("seir", {"recovery": True}, "must be a number"),
        ("seir", {"recovery": []}, "empty"),
        ("sir", {"incidence": "saturated"}, "Did you mean 'saturating'"),
        ("sir", {"incidence": "bilinear"}, "saturation has no effect"),
        ("sir", {"saturation": None}, "needs `saturation`"),
        ("sir", {"incidence": jnp.cos, "saturation": None}, "0 at I = 0"),
        ("di", {"share": [0.5, 0.6]}, "sums to 1.1"),
        ("di", {"share": [40, 60]}, "not percentages"),
        ("di", {"noise_around": "endemc"}, "Did you mean 'endemic'"),
        ("endemic", {"transmission": 0.01}, "needs R0 > 1"),
        ("noisy", {"noise": [0.1, 0.2]}, "must be one number"),
    ],
)
def test_bad_parameters(name, changes, message):
    with pytest.raises(ej.InputError, match=message):
        system(name, **changes)


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"s": 1}, "Did you mean 'S'"),
        ({"S": -1}, "cannot be negative"),
        ({"S": [1, 2, 3]}, "list of 2"),
        ([1, 2], "dict"),
    ],
)
def test_bad_initial_states(initial, message):
    with pytest.raises(ej.InputError, match=message):
        ej.simulate(system("seir")[0], initial, [0, 1], key=KEY)


def test_an_edited_model_is_checked_again():
    model, initial = system("seir")
    with pytest.raises(ej.InputError, match="cannot be negative"):
        ej.simulate(
            eqx.tree_at(lambda m: m.recovery, model, -model.recovery), initial, [0, 1], key=KEY
        )


def test_defaults():
    model = ej.MultigroupSEIR(transmission=0.5, progression=[1, 2, 3], recovery=1, death_s=0.1)
    assert model.transmission.shape == (3, 3)
    assert model.death_r.tolist() == [0.1] * 3 and not model.death_i.any()
    assert system("di", death_a=None)[0].death_a == 0.3
    assert model.state({"S": 2})["R"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", SYSTEMS)
def test_construction_under_jit_vmap_and_grad(name):
    def build(scale):
        return system(name, transmission=scale * jnp.asarray(SYSTEMS[name][1]["transmission"]))[0]

    expected = system(name)[0].transmission
    assert all(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(build(1.0)))
    np.testing.assert_allclose(
        jax.jit(jax.vmap(build))(jnp.array([1.0, 2.0])).transmission[1], 2 * expected
    )
    assert jax.grad(lambda scale: build(scale).transmission.sum())(1.0) == pytest.approx(
        expected.sum()
    )


@pytest.mark.parametrize("groups", [1, 3, 7])
@pytest.mark.parametrize("incidence", ["bilinear", "saturating", jnp.tanh])
def test_transmission_runs_from_column_to_row(groups, incidence):
    rng = np.random.default_rng(groups)
    matrix, s, i = rng.random((groups, groups)), rng.random(groups), rng.random(groups)
    saturation = 2.0 if incidence == "saturating" else None
    model = ej.MultigroupSIR(
        transmission=matrix, recovery=1, incidence=incidence, saturation=saturation
    )
    phi = {"bilinear": i, "saturating": i / (1 + 2 * i), jnp.tanh: np.tanh(i)}[incidence]
    drift = Dynamics.of(model).drift(0.0, model.state({"S": s, "I": i}))
    np.testing.assert_allclose(drift["S"], -s * (matrix @ phi))


def test_knobs():
    model = system("seir")[0]

    def turned(text, value):
        return Knob.parse(text, parameters(model)).apply(model, value)

    assert turned("noise_i", 2).noise_i.tolist() == [2, 2]
    assert turned("noise_i[1]", 2).noise_i.tolist() == [0.5, 2]
    assert turned("transmission[0, 1]", 2).transmission.tolist() == [[0.9, 2], [0.5, 0.7]]
    assert turned("transmission[1]", [3, 4]).transmission.tolist() == [[0.9, 0.3], [3, 4]]
    scaled = turned("scale:noise_e,transmission[1,0],noise_e[0]", 2)
    assert scaled.noise_e.tolist() == [0.8, 0.6] and scaled.transmission.tolist() == [
        [0.9, 0.3],
        [1, 0.7],
    ]
    for text, message in [
        ("noise_j", "Did you mean"),
        ("noise_i[2]", "count from 0"),
        ("noise_i[0,0]", "out of range"),
        ("noise_i[-1]", "Cannot read"),
        ("noise_e,noise_i", "common factor"),
        ("scale:", "Cannot read"),
    ]:
        with pytest.raises(ej.InputError, match=message):
            turned(text, 1)
