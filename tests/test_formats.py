"""What was stored in version 1 of each format opens whole. The samples are never rewritten."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epijax as ej
from epijax.runtime.checkpoint._fingerprint import Description
from epijax.runtime.checkpoint._schema import SCHEMAS
from epijax.runtime.checkpoint._store import CheckpointStore
from epijax.solve.engine import _ensemble
from tests import jobs

SAMPLES = Path(__file__).parent / "formats" / "1"
SCENARIO = SAMPLES / "scenario.toml"


def test_scenario():
    scenario = ej.load_scenario(SCENARIO)
    assert scenario.groups == ("young", "old") and scenario.times.tolist() == [0, 2, 4]
    assert scenario.observe[0].parameters == {"reporting": 0.5, "size": 50}
    expected = np.linalg.eigvalsh([[8, 2], [2, 4]]).max() * 0.05 * 0.5 / 0.2
    assert ej.r0(scenario.model.at(6), scenario.initial) == pytest.approx(expected)


def test_results_are_still_what_the_same_command_writes(cli):
    cli("simulate", SCENARIO, "--paths", 3, "--out", "run.nc")
    stored = xr.load_dataset(SAMPLES / "run.nc")
    assert stored.attrs["epijax_format"] == 1 and stored["I"].shape == (3, 3, 2)
    # Normals are drawn in float32, whose last digit may differ between processors.
    written = xr.load_dataset("run.nc")
    xr.testing.assert_allclose(written.drop_vars("date"), stored, rtol=1e-5)
    assert written["time"].attrs == stored["time"].attrs == {"unit": "day"}
    assert written.attrs.keys() == stored.attrs.keys()
    cli("simulate", SCENARIO, "--keep", "summary", "--out", "summary.csv")
    tables = map(pd.read_csv, ("summary.csv", SAMPLES / "summary.csv"))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def dated(cli, top, *options):
    text = SCENARIO.read_text("utf-8").replace('time_unit = "day"\nstart = 2024-01-01', top)
    Path("dated.toml").write_text(text.replace("[2024-01-06]", "[5]"), "utf-8")
    cli("simulate", "dated.toml", "--paths", 3, "--out", "run.nc", *options)
    return xr.load_dataset("run.nc")


@pytest.mark.parametrize(
    ("unit", "start", "options", "expected"),
    [
        ("day", "2024-02-27", [], ["2024-02-27", "2024-02-29", "2024-03-02"]),
        ("weeks", "1918-09-01", [], ["1918-09-01", "1918-09-15", "1918-09-29"]),
        ("hour", "2024-01-01", ["--keep", "final"], ["2024-01-01T04"]),
        ("day", "2024-01-01", ["--keep", "summary"], ["2024-01-01", "2024-01-03", "2024-01-05"]),
    ],
)
def test_netcdf_has_dates_that_xarray_decodes(cli, unit, start, options, expected):
    run = dated(cli, f'time_unit = "{unit}"\nstart = {start}', *options)
    assert run["date"].dtype.kind == "M" and run["time"].values[-1] == 4
    np.testing.assert_array_equal(run["I"].coords["date"], np.array(expected, "datetime64[s]"))
    raw = xr.load_dataset("run.nc", decode_cf=False)
    assert "date" in raw["I"].attrs["coordinates"].split()
    assert raw["date"].attrs["standard_name"] == "time"


def test_netcdf_still_opens_with_dates_that_xarray_cannot_hold(cli):
    run = dated(cli, 'time_unit = "day"\nstart = 1666-06-18')
    assert run["date"].values[-1] == "1666-06-22T00:00:00"


@pytest.mark.parametrize("top", ['time_unit = "day"', 'time_unit = "tick"\nstart = 2024-01-01'])
def test_netcdf_guesses_no_dates(cli, top):
    assert "date" not in dated(cli, top).variables


def test_fit():
    fit = ej.load_fit(SAMPLES / "fit.json")
    assert fit.converged and fit.estimates["scale:beta"] == pytest.approx(
        (1.0768, 0.9274, 1.2498), rel=1e-3
    )
    factor = fit.estimates["scale:beta"].value
    for model in (fit.model, ej.load_scenario(SAMPLES / "fit.json").model):
        assert model.parameters["beta"](0)[0, 0] == pytest.approx(factor * 8 * 0.05 / 1000)
    (column,) = fit._fitted.problem.records[0].columns
    np.testing.assert_array_equal(column.upper[2:5, 0], [np.nan, 16, np.inf])
    ahead = ej.forecast(fit, 1, key=jax.random.key(0), paths=64)
    assert ahead.times.tolist() == [8] and 8 < np.median(ahead["cases"]) < 18


def test_posterior(tmp_path):
    found, stored = ej.load_fit(SAMPLES / "posterior.nc"), SAMPLES / "posterior.nc"
    draws = xr.load_dataset(stored, group="posterior")["scale:beta"].values
    assert found.sampler == "NUTS" and not found.converged and draws.shape == (2, 100)
    np.testing.assert_allclose(found.draws["scale:beta"], draws)
    assert found.estimates["scale:beta"] == pytest.approx((1.083, 0.932, 1.262), rel=1e-3)
    for damaged in (b"", stored.read_bytes()[:5000], (SAMPLES / "run.nc").read_bytes()):
        (tmp_path / "damaged.nc").write_bytes(damaged)
        with pytest.raises(ej.InputError, match=r"damaged\.nc"):
            ej.load_fit(tmp_path / "damaged.nc")


def test_checkpoint(cli, monkeypatch):
    expected = cli("simulate", SCENARIO, "--json").json["final"]["I"]["mean"]
    shutil.copy(SAMPLES / "run.checkpoint", "run.checkpoint")
    monkeypatch.delattr(_ensemble, "_whole")  # so that nothing can be computed again
    resumed = cli("simulate", SCENARIO, "--checkpoint", "run.checkpoint", "--json").json
    assert resumed["final"]["I"]["mean"] == pytest.approx(expected, rel=1e-5)


@pytest.fixture
def resumed_pieces(monkeypatch):
    """The names of the pieces that are found in a checkpoint, and so not computed again."""
    names, get = set(), CheckpointStore.get

    def noting(self, name):
        data = get(self, name)
        names.update([name] if data else [])
        return data

    monkeypatch.setattr(CheckpointStore, "get", noting)
    return names


def test_checkpoint_of_a_sweep(cli, resumed_pieces):
    shutil.copy(SAMPLES / "sweep.checkpoint", "kept")  # interrupted after two of three batches
    done = cli("sweep", SCENARIO, "--vary", "gamma=0.1:0.4:12", "--checkpoint", "kept", "--json")
    peaks = done.json["outcomes"]["peak"]["value"]
    assert len(resumed_pieces) == 2
    assert peaks[::5] == pytest.approx([112.008532, 65.589106, 38.870207], rel=1e-5)


@pytest.mark.slow
def test_checkpoint_of_a_fit(cli, resumed_pieces):
    shutil.copy(SAMPLES / "fit.checkpoint", "kept")  # interrupted after twelve pieces
    options = ("--particles", 200, "--checkpoint", "kept", "--json")
    found = cli("fit", SCENARIO, SAMPLES / "cases.csv", *options).json
    assert len(resumed_pieces) >= 12 and found["converged"]
    assert found["estimates"]["scale:beta"] == pytest.approx(
        {"value": 1.0768, "low": 0.9274, "high": 1.2498}, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", jobs.JOBS)
def test_the_same_key_gives_the_same_results(name):
    pinned = json.loads((SAMPLES / "values.json").read_text("utf-8"))[name]
    # A last digit in one normal can change an ancestor, and so a fit by part of its Monte Carlo error.
    np.testing.assert_allclose(jobs.values(name), pinned, rtol=0.03 if name == "fit" else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n for n in jobs.JOBS if (SAMPLES / f"{n}.checkpoint").exists() and n != "fit"]
)
def test_checkpoints_of_other_jobs(name, resumed_pieces, tmp_path):
    with ej.checkpoint(shutil.copy(SAMPLES / f"{name}.checkpoint", tmp_path)):
        resumed = jobs.values(name)
    assert resumed_pieces
    np.testing.assert_allclose(resumed, jobs.values(name), rtol=1e-4)


def test_checkpoint_within_a_run_in_float32(resumed_pieces, tmp_path, monkeypatch):
    monkeypatch.setattr(_ensemble, "_CHUNK_ENTRIES", 1)
    with jax.enable_x64(False):
        with ej.checkpoint(shutil.copy(SAMPLES / "draft.checkpoint", tmp_path)):
            resumed = jobs.paths(jobs.sir(), jobs.COUNTS, paths=3)[0]
        np.testing.assert_allclose(resumed, jobs.paths(jobs.sir(), jobs.COUNTS, paths=3)[0], 1e-5)
    assert len(resumed_pieces) == 1


def test_every_private_class_in_a_checkpoint_states_its_description(monkeypatch, tmp_path):
    """Or renaming it, or adding a field, would lose users their checkpoints."""
    seen, words = set(), Description._words
    monkeypatch.setattr(Description, "_words", lambda s, x: seen.add(type(x)) or words(s, x))
    with ej.checkpoint(tmp_path / "checkpoint"):
        scenario = ej.load_scenario(SCENARIO)
        ej.simulate(
            scenario.model, scenario.initial, scenario.times, key=jobs.KEY, paths=40, dt=0.5
        )
    own = {k for k in seen if dataclasses.is_dataclass(k) and k.__module__.startswith("epijax")}
    assert len(own) > 8 and not {k for k in own - set(SCHEMAS) if k.__name__ not in ej.__all__}
