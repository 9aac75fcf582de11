import re
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.io._custom import build_custom
from epijax.models._knobs import Knob, parameters
from epijax.models._schedules import Steps
from tests.cases import DI, KEY, SEIR, system

RECOVERY = {"name": "recovery", "from": "I", "to": "S", "rate": "gamma"}


def sis(rate="beta * I", values=(), initial=(), labels=None, flow=(), **structure):
    infection = {"name": "infection", "from": "S", "to": "I", "rate": rate, "infection": True}
    flows = [infection | dict(flow), RECOVERY]
    return build_custom(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": flows} | structure,
        {"beta": 0.5, "gamma": 0.2} | dict(values),
        {"S": 0.9, "I": 0.1} | dict(initial),
        labels,
        False,
    )


def assert_same_paths(custom, built_in, initial):
    ours, theirs = (
        ej.simulate(model, initial, [0, 1], key=KEY, paths=4, dt=0.05)
        for model in (custom, built_in)
    )
    assert custom.compartments == built_in.compartments
    for name in custom.compartments:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-11)


def test_own_sis_gives_its_reference_values(shared):
    scenario = ej.load_scenario(shared / "scenarios" / "own-sis.toml")
    rate = ej.growth_rate(scenario.model, key=KEY)
    assert abs(rate.value - 4.5) <= 4 * rate.stderr + 1e-6
    run = ej.simulate(
        scenario.model, scenario.initial, [0, 2], key=KEY, paths=3000, dt=0.001, keep="final"
    )
    final = np.asarray(run["I"]).ravel()
    for sample, expected in [(final, 9.174312), ((final - final.mean()) ** 2, 7.575120)]:
        assert abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(sample.size)


def test_multigroup_seir_rewritten_is_the_built_in():
    built_in, initial = system("seir")
    structure = {
        "compartments": list("SEIR"),
        "infected": ["E", "I"],
        "flows": [
            {"to": "S", "inflow": "recruitment"},
            {"from": "S", "to": "E", "rate": "transmission @ I", "infection": True},
            {"from": "E", "to": "I", "rate": "progression"},
            {"from": "I", "to": "R", "rate": "recovery"},
            *({"from": name, "rate": f"death_{name.lower()}"} for name in "SEIR"),
        ],
        "noise": {name: f"noise_{name.lower()}" for name in "SEI"},
    }
    custom = build_custom(structure, SEIR, initial, None, False)
    assert_same_paths(custom, built_in, initial)
    assert ej.r0(custom) == pytest.approx(float(ej.r0(built_in)), rel=1e-10)
    assert eqx.tree_equal(ej.equilibria(custom), ej.equilibria(built_in), rtol=1e-9, atol=1e-12)


def test_grouped_and_ungrouped_compartments_give_differential_infectivity():
    built_in, initial = system("di")
    structure = {
        "compartments": list("SIA"),
        "ungrouped": ["S"],
        "infected": ["I"],
        "flows": [
            {"to": "S", "inflow": "turnover * baseline"},
            {"from": "S", "to": "I", "rate": "share * (transmission @ I)", "infection": True},
            {"from": "I", "to": "A", "rate": "progression"},
            *({"from": name, "rate": "turnover"} for name in "SI"),
            {"from": "A", "rate": "death_a"},
        ],
        "noise": {name: f"noise_{name.lower()}" for name in "SIA"},
    }
    custom = build_custom(structure, DI, initial | {"A": [0.1]}, None, False)
    assert_same_paths(custom, built_in, initial)


def test_the_vector_host_example_has_macdonalds_r0():
    scenario = ej.load_scenario("vector-host")
    p = scenario.model.parameters
    per_host = p["emergence"] / p["death"] / 1000
    squared = (
        per_host * p["biting"] ** 2 * p["to_host"] * p["to_vector"] / p["recovery"] / p["death"]
    )
    assert ej.r0(scenario.model, scenario.initial) ** 2 == pytest.approx(float(squared), rel=1e-8)


def test_closed_sis_has_r0_at_the_whole_population():
    scenario = ej.load_scenario("sis")
    assert ej.r0(scenario.model, scenario.initial) == pytest.approx(2.5, rel=1e-8)
    assert ej.equilibria(scenario.model, scenario.initial).endemic["I"] == pytest.approx(600)
    with pytest.raises(ej.InputError, match=r"'infection'.*negative"):
        scenario.set("beta", -1)


def test_time_and_plain_numbers_in_rates():
    flows = [{"from": "X", "rate": "k * (1 + cos(2 * pi * t / 4))"}, {"from": "X", "rate": 1}]
    structure = {"compartments": ["X"], "infected": [], "flows": flows, "period": 4}
    model = build_custom(structure, {"k": 0.5}, {"X": 1}, None, False)
    run = ej.simulate(model, {"X": 1}, [0, 1], key=KEY, paths=1, dt=0.002)
    assert run["X"][0, -1, 0] == pytest.approx(np.exp(-1.5 - 1 / np.pi), rel=1e-5)


def test_groups_and_static_structure():
    assert sis(labels=["a", "b", "c"]).compartments == {"S": 3, "I": 3}
    model = sis(initial={"S": [1, 2]})
    assert model.compartments == {"S": 2, "I": 2}
    assert model.parameters["beta"].shape == () and model.clock is None
    first, second = jax.tree.structure(sis()), jax.tree.structure(sis(values={"beta": 3}))
    assert first == second and hash(first) == hash(second)


def test_a_knob_cannot_make_a_rate_negative():
    model = sis()
    turned = Knob.parse("gamma", parameters(model)).apply(model, -0.1)
    with pytest.raises(ej.InputError, match=r"'recovery'.*negative"):
        turned.state({})
    with pytest.raises(ej.InputError, match=r"'recovery'.*negative"):
        jax.jit(lambda: turned.state({}))()
    jax.jit(lambda model: model.state({}))(turned)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": "beta * sqrt(I)"}, "R0, the growth rate"),
        ({"rate": "min(I, beta * I)"}, "R0, the growth rate"),
        ({"values": {"beta": -1}, "initial": {"I": 0}}, "begin to fill"),
    ],
)
def test_what_would_mislead_is_warned_about(changes, message):
    with pytest.warns(ej.EpijaxWarning, match=message):
        sis(**changes)


def test_smooth_incidence_and_negative_parameters_pass():
    sis("beta * I**1.5 * S**p + I**2 / (1 + I)", {"p": -0.5})


SEASONAL = "beta * (1 + {} * cos(2 * pi * t / 365)) * I"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"rate": "betta * I"},
            "'infection' (S → I), rate = 'betta * I': Unknown name 'betta'. Did",
        ),
        ({"rate": True}, "structure.flows[0].rate is True"),
        ({"rate": float("nan")}, "must be finite"),
        ({"flow": {"form": "S"}}, "Did you mean 'from'"),
        ({"flow": {"to": "i"}}, "Unknown compartment 'i'"),
        ({"flow": {"inflow": 1}}, "not both"),
        ({"flow": {"name": "recovery"}}, "in use already"),
        ({"flow": {"name": ""}}, "name is empty"),
        ({"values": {"S": 1}}, "'S' is a compartment too"),
        ({"values": {"exp": 1}}, "'exp' is a function"),
        ({"values": {"pi": 1}}, "Rename the parameter"),
        ({"values": {"a-b": 1}}, "letters, digits"),
        ({"values": {"delta": 1}}, "no expression uses delta"),
        ({"values": {"beta": "1/7"}}, "must be a number"),
        ({"compartments": []}, "empty"),
        ({"compartments": ["S", "I", "t"]}, "'t' is the time"),
        ({"compartments": ["S", "I", "S"]}, "twice"),
        ({"compartments": [f"X{k}" for k in range(501)]}, "limit is 500"),
        ({"flows": [RECOVERY] * 2001}, "limit is 2,000"),
        ({"flows": [RECOVERY | {"rate": "a" * 1000}] * 201}, "limit is 200,000"),
        ({"ungrouped": ["X"]}, "structure.ungrouped: Unknown compartment"),
        ({"initial": {"i": 1}}, "[initial]: Unknown compartment 'i'"),
        ({"values": {"gamma": -1}}, "'recovery' (I → S), rate = 'gamma': it is -1"),
        ({"values": {"gamma": Steps([5], [1, -1])}}, "it is -1 at time 5"),
        ({"flows": [RECOVERY | {"rate": "beta * gamma"}, {"from": "S", "rate": -2}]}, "it is -2"),
        ({"values": {"beta": -1}}, "it is -0.1 with the initial state"),
        ({"rate": "beta / I", "initial": {"I": 0}}, "must be finite"),
        ({"rate": SEASONAL.format(1.2), "period": 365}, "cannot be negative"),
        ({"rate": SEASONAL.format(0.2), "period": 52}, "does not repeat"),
        ({"period": 365}, "none uses t"),
        ({"period": 0}, "structure.period"),
        (
            {"values": {"beta": [1, 2]}, "initial": {"S": [1, 2, 3]}},
            "initial.S is for 3 group(s), but parameters.beta is for 2",
        ),
        ({"values": {"beta": [1, 2]}, "labels": ["a"]}, "but groups is for 1"),
        ({"values": {"beta": [[1, 2]]}}, "square"),
        ({"values": {"beta": [[1, 2], [3, 4]]}}, "rate = 'beta * I': `*` joins a matrix"),
        ({"values": {"gamma": [[1, 2], [3, 4]]}}, "rate = 'gamma': It is a matrix"),
        ({"values": {"beta": [1, 2]}, "ungrouped": ["S", "I"]}, "(S → I) has 2 entries"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ej.InputError, match=re.escape(message)):
        sis(**changes)


class NeuralSIS(ej.AbstractModel):
    network: eqx.nn.MLP

    compartments: ClassVar = ("S", "I")
    infected: ClassVar = ("I",)

    def flows(self, t, x):
        force = jax.nn.softplus(self.network(x["I"])) * x["I"]
        return [ej.Flow("S", "I", force, infection=True), ej.Flow("I", "S", 0.2)]

    def compartment_noise(self, t):
        return {"I": 0.1}


def test_a_neural_network_in_a_rate_has_correct_gradients():
    model = NeuralSIS(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=KEY))

    def infected(model):
        run = ej.simulate(model, {"S": 0.9, "I": 0.1}, [0, 1], key=KEY, paths=2, dt=0.1)
        return run["I"][:, -1].mean()

    infected = eqx.filter_jit(infected)
    gradient = eqx.filter_jit(eqx.filter_grad(infected))(model)
    squared = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(gradient))
    up, down = (
        infected(eqx.apply_updates(model, jax.tree.map(lambda g, h=h: h * g, gradient)))
        for h in (1e-4, -1e-4)
    )
    assert 0 < squared < np.inf
    assert (up - down) / 2e-4 == pytest.approx(float(squared), rel=1e-6)
