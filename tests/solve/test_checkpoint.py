import sqlite3

import jax
import numpy as np
import pytest

import epijax as ej
from epijax.io._scenario import example_data
from epijax.runtime import _distribute, _memory
from epijax.runtime.checkpoint._fingerprint import fingerprint
from epijax.runtime.checkpoint._store import CheckpointStore
from epijax.solve.engine import _ensemble

KEY = jax.random.key(0)
SIS = ej.load_scenario("sis")


class Interrupted(Exception):
    pass


def simulate(paths=20_000, **options):
    return ej.simulate(SIS.model, SIS.initial, [0, 1, 2], key=KEY, paths=paths, dt=0.01, **options)[
        "I"
    ]


def sweep():
    knobs = {"initial.I": np.arange(1, 25)}
    return ej.sweep(SIS.model, SIS.initial, 1, knobs, key=KEY, paths=64, dt=0.05)["peak"].value


def fit():
    scenario = ej.load_scenario("outbreak").set("noise_i", 0)
    found = ej.fit(scenario, example_data("outbreak"), key=KEY, free=["transmission"])
    return found.to_pandas().to_numpy()


@pytest.fixture
def saved(monkeypatch):
    """The names of the pieces that get saved. Saving fails once there are `limit` of them."""

    class Names(list):
        limit = np.inf

    names, put = Names(), CheckpointStore.put

    def counting(self, name, *rest):
        if len(names) >= names.limit:
            raise Interrupted
        put(self, name, *rest)
        names.append(name)

    monkeypatch.setattr(CheckpointStore, "put", counting)
    return names


def interrupt(work, file, saved, after):
    saved.clear()
    saved.limit = after
    with pytest.raises(Interrupted), ej.checkpoint(file):
        work()
    saved.limit = np.inf


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Halving the step")  # a model without noise fits badly
@pytest.mark.parametrize("work", [simulate, sweep, fit])
def test_resuming_gives_the_same_result_and_repeats_no_piece(work, saved, tmp_path, monkeypatch):
    expected, file = work(), tmp_path / "checkpoint"
    with ej.checkpoint(file):
        work()
    pieces = len(saved)
    interrupt(work, file, saved, pieces // 2)
    monkeypatch.setattr(_distribute, "workers", lambda: 7)  # as on another machine
    with ej.checkpoint(file):
        np.testing.assert_array_equal(work(), expected)
    assert pieces > 3 and len(saved) <= pieces + 2 and not file.exists()


def test_one_long_path_resumes_midway(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(_ensemble, "_CHUNK_ENTRIES", 1)
    monkeypatch.setattr(_distribute, "_DRAFT_SECONDS", 0)
    expected, legs, chunk = simulate(paths=1), [], _ensemble._chunk
    interrupt(lambda: simulate(paths=1), tmp_path / "checkpoint", saved, 1)
    monkeypatch.setattr(_ensemble, "_chunk", lambda *args: legs.append(1) or chunk(*args))
    with ej.checkpoint(tmp_path / "checkpoint"):
        np.testing.assert_array_equal(simulate(paths=1), expected)
    resumed = len(legs)
    simulate(paths=1)
    assert resumed == len(legs) - resumed - 1


def test_a_full_disk_is_an_error_and_what_was_kept_still_serves(saved, tmp_path):
    interrupt(simulate, file := tmp_path / "checkpoint", saved, 1)
    with pytest.raises(ej.InputError, match="disk is full"), ej.checkpoint(file):
        _distribute._store.get()._file.execute("PRAGMA max_page_count = 1")
        simulate()
    with ej.checkpoint(file):
        np.testing.assert_array_equal(simulate(), simulate())


def test_other_files_are_refused_and_left_alone(saved, tmp_path):
    (text := tmp_path / "notes").write_text("Not a database, but somebody's notes. " * 9)
    with sqlite3.connect(other := tmp_path / "other") as database:
        database.execute("CREATE TABLE theirs (x)")
    interrupt(simulate, newer := tmp_path / "newer", saved, 1)
    with sqlite3.connect(newer) as database:
        database.execute("PRAGMA user_version = 3")
    interrupt(simulate, renewed := tmp_path / "renewed", saved, 1)
    with sqlite3.connect(renewed) as database:
        database.execute("UPDATE run SET numerics = numerics + 1")
    interrupt(simulate, another := tmp_path / "another", saved, 1)
    for file, message in [
        (text, "not a database"),
        (other, "another program"),
        (newer, "Upgrade"),
        (renewed, "numerical methods differ"),
        (another, "another run"),
    ]:
        before = file.read_bytes()
        with pytest.raises(ej.InputError, match=message), ej.checkpoint(file):
            simulate(method="milstein")
        assert file.read_bytes() == before


def test_the_fingerprint_sees_expressions_and_values(tmp_path):
    text = SIS._text
    rate = SIS._document.structure["flows"][0]["rate"]
    (file := tmp_path / "changed.toml").write_text(text.replace(f'"{rate}"', f'"2 * {rate}"'))
    assert fingerprint(SIS.model) == fingerprint(ej.load_scenario("sis").model)
    assert fingerprint(SIS.model) != fingerprint(ej.load_scenario(file).model)
    assert fingerprint(SIS.initial) != fingerprint(SIS.set("initial.I", 1.5).initial)


def test_a_budget_cuts_tiles_and_changes_no_path(monkeypatch):
    expected, sizes, size = simulate(5000), [], _ensemble.tile_size
    monkeypatch.setattr(
        _ensemble, "tile_size", lambda *args: sizes.append(size(*args)) or sizes[-1]
    )
    monkeypatch.setenv("EPIJAX_MEMORY", "0.0005")
    np.testing.assert_allclose(simulate(5000), expected, rtol=1e-12)
    assert sizes[0] < 256
    with pytest.raises(ej.InputError, match="streams any number to disk"):
        simulate(paths=100_000)


def test_under_a_binding_budget_other_cores_repeat_no_piece(saved, tmp_path, monkeypatch):
    monkeypatch.setenv("EPIJAX_MEMORY", "0.0005")
    with ej.checkpoint(file := tmp_path / "checkpoint"):
        simulate(2000)
    pieces, planned = len(saved), _memory.tiles_at_once()
    interrupt(lambda: simulate(2000), file, saved, pieces // 2)
    for module in (_distribute, _memory):
        monkeypatch.setattr(module, "workers", lambda: planned + 5)
    with ej.checkpoint(file):
        assert _memory.tiles_at_once() == planned
        simulate(2000)
    assert 6 < pieces <= len(saved) <= pieces + planned
