import os

import numpy as np
import pytest

import epijax as ej
from epijax.io._files import atomic
from epijax.io._scenario import example_names, example_path, output_times
from tests.cases import KEY

BASE = example_path("yang-mao-large-noise").read_text()
CONTACTS = """format = 1
model = "multigroup-sir"
[parameters]
recovery = 0.2
transmission = { contacts = "contacts.csv", per_contact = [0.1, 0.2], population = [10, 40] }
[initial]
S = [10, 40]
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "my.toml").write_bytes(text.encode(encoding))
    return ej.load_scenario(tmp_path / "my.toml")


@pytest.mark.parametrize("name", example_names())
def test_examples_load(name):
    scenario = ej.load_scenario(name)
    assert scenario.times[0] == 0 and set(scenario.initial) == set(scenario.model.compartments)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("recovery =", "recovry =", "Did you mean 'recovery'"),
        ("recovery = [0.3, 0.2]", "", "also needs recovery"),
        ("until", "untill", "simulate: Unknown key 'untill'. Did you mean 'until'"),
        ("[initial]", "[inital]", "Did you mean 'initial'"),
        ("-seir", "_seir", "Did you mean 'multigroup-seir'"),
        ("format = 1", "format = 2", "Upgrade epijax"),
        ("format = 1", "", "format = 1"),
        ("dt = 0.01", "dt = -1", "simulate.dt is -1, but it should be greater than 0"),
        ("dt = 0.01", 'dt = "0.01"', "simulate.dt is '0.01', but it should be a valid number"),
        ("dt = 0.01", "dt = 0,01", "not valid TOML.*line"),
        ("death_s = 0.1", "death_s = nan", "must be finite"),
        ("death_s = 0.1", "death_s = [true, 0.1]", "must be a number"),
        ("E = [", "X = [", r"\[initial\]: Unknown compartment 'X'"),
        ("format = 1", 'format = 1\ngroups = ["a"]', "groups must be 2"),
        ("death_s = 0.1", "death_s = " + "[" * 30 + "]" * 30, "nested past the limit"),
        ("death_s = 0.1", "death_s = " + "[" * 9000 + "]" * 9000, "nested past the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ej.InputError, match=f"my.toml: .*{message}"):
        load(tmp_path, BASE.replace(old, new))


def test_missing_files():
    with pytest.raises(ej.InputError, match=r"Cannot read nowhere.toml: No such file"):
        ej.load_scenario("nowhere.toml")
    with pytest.raises(ej.InputError, match="Did you mean 'yang-et-al'"):
        ej.load_scenario("yang-etal")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_however_the_file_was_saved(tmp_path, encoding, newline):
    assert load(tmp_path, BASE.replace("\n", newline), encoding).model.noise_i.tolist() == [3, 3]


def test_transmission_from_contacts_beside_the_file(tmp_path):
    (tmp_path / "contacts.csv").write_text("age,young,old\nyoung,1,2\nold,3,4\n")
    scenario = load(tmp_path, CONTACTS)
    np.testing.assert_allclose(scenario.model.transmission, [[0.01, 0.005], [0.06, 0.02]])
    assert scenario.groups == ("young", "old")
    for old, new, message in [
        ("[0.1, 0.2]", "3", "percentage"),
        ("= [10, 40] }", "= [1, 2, 3] }", "3 entries for 2"),
    ]:
        with pytest.raises(ej.InputError, match=message):
            load(tmp_path, CONTACTS.replace(old, new))


def test_set_checks_values_and_lets_defaults_follow():
    scenario = ej.load_scenario("yang-mao-large-noise").set("death_s", 0.3).set("initial.I[1]", 9)
    assert scenario.model.death_r.tolist() == [0.3, 0.3] and scenario.initial["I"].tolist() == [
        2.1,
        9,
    ]
    with pytest.raises(ej.InputError, match="cannot be negative"):
        scenario.set("recovery[0]", -1)


def test_output_times():
    scenario = ej.load_scenario("yang-et-al")
    assert output_times(scenario, until=1, every=0.3).tolist() == [0, 0.3, 0.6, 0.9, 1]
    assert np.diff(output_times(scenario, until=10)) == pytest.approx(0.2)  # the scenario's dt


def test_uk_without_noise_gives_the_reference_values_at_the_default_step(shared):
    scenario = ej.load_scenario(shared / "scenarios/uk-age-seir.toml").set(
        "scale:noise_e,noise_i", 0
    )
    run = ej.simulate(scenario.model, scenario.initial, scenario.times, key=KEY)
    found = [run["S"][0, 100].sum(), run["S"][0, 365].sum(), run["I"][0, 100].sum()]
    np.testing.assert_allclose(found, [48_788_214, 19_011_912, 4_557_436], rtol=1e-3)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(ej.InputError, match="No space left"), atomic(path) as scratch:
        scratch.write_text("half")
        raise OSError(28, os.strerror(28))
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
