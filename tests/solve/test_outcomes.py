from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epijax as ej
from tests.cases import KEY, system


def test_peak_and_final_size_of_the_plain_sir_model():
    model, s = ej.MultigroupSIR(transmission=2, recovery=1), 0.999
    found = ej.outcomes(model, {"S": s, "I": 1 - s}, 40, key=KEY, paths=2, dt=0.005)
    left = optimize.brentq(lambda x: np.log(x / s) + 2 * (1 - x), 1e-3, 0.5)
    assert found["peak"].value == pytest.approx(1 - (1 + np.log(2 * s)) / 2, rel=1e-4)
    assert found["final_size"].value == pytest.approx(s - left, rel=1e-4)
    with pytest.raises(ej.InputError, match="needs `extinct_below`"):
        found["extinction_time"]


def test_extinction_is_the_first_passage_of_a_brownian_motion():
    """log I has drift −0.5 and unit variance, so its time to fall by 2 is inverse Gaussian."""
    model, dt = ej.MultigroupSIR(transmission=0, recovery=0, noise_i=1), 0.002
    found = ej.outcomes(model, {"I": 1}, 5, key=KEY, paths=8000, dt=dt, extinct_below=np.exp(-2))
    depth = 2 + 0.5826 * np.sqrt(dt)  # Siegmund's correction for looking only once a step
    law = stats.invgauss(2 / depth, scale=depth**2)
    for name, exact in [
        ("extinction_probability", law.cdf(5)),
        ("extinction_time", law.expect(ub=5, conditional=True)),
    ]:
        assert abs(found[name].value - exact) < 4 * found[name].stderr < 0.03 * exact


def test_outcomes_are_those_of_the_whole_paths_and_their_errors_are_honest():
    (model, initial), times, paths = system("seir"), np.linspace(0, 60, 601), 1600
    found = ej.outcomes(
        model, initial, 60, key=KEY, paths=paths, dt=0.1, of="I[1]", levels=(0.1, 0.3)
    )
    level = np.asarray(
        ej.simulate(model, initial, times, key=KEY, paths=paths, dt=0.1)["I"][..., 1]
    )
    assert found["peak"].value == pytest.approx(level.max(1).mean())
    assert found["peak_time"].value == pytest.approx(times[level.argmax(1)].mean())
    falling, spent, falls = np.ones(paths, bool), np.zeros(paths), np.zeros(paths)
    for now in level.T[1:]:
        spent, falls = spent + 0.1 * falling, falls + (falling & (now <= 0.1))
        falling = np.where(falling, now > 0.1, now >= 0.3)
    assert found["high_to_low"].value == pytest.approx(spent.sum() / falls.sum())
    batches = spent.reshape(80, -1).sum(1) / falls.reshape(80, -1).sum(1)
    assert found["high_to_low"].stderr == pytest.approx(stats.sem(batches), rel=4 / np.sqrt(2 * 80))


def test_a_sweep_is_the_outcomes_at_each_point_on_the_same_noise():
    options = {"key": KEY, "paths": 100, "dt": 0.1, "extinct_below": 0.3}
    model, initial = system("seir")
    grid = ej.sweep(
        model, initial, 20, {"noise_i": [0.1, 0.9, 0.5], "initial.S[0]": [1, 3, 5]}, **options
    )
    single = ej.outcomes(system("seir", noise_i=0.9)[0], initial | {"S": [5, 2.4]}, 20, **options)
    for name in single.names:
        np.testing.assert_allclose([x[1, 2] for x in grid[name]], single[name], rtol=1e-9)
    row = grid.to_pandas().set_index(["noise_i", "initial.S[0]"]).loc[0.9, 5]
    assert row["peak_stderr"] == pytest.approx(single["peak"].stderr)
    assert grid.plot().axes[0].lines[0].get_xdata().tolist() == [0.1, 0.5, 0.9]
    with pytest.raises(ej.InputError, match=r"noise_i = -1: .*cannot be negative"):
        ej.sweep(model, initial, 20, {"noise_i": [-1, 1]}, **options)


def test_the_command_sweeps_a_lockdown(cli):
    knobs = (
        "--vary",
        "transmission.steps.times[0]=30:60:3",
        "--vary",
        "transmission.steps.values[1]=0.1:0.6:6",
    )
    result = cli(
        "sweep",
        "age-lockdown",
        *knobs,
        "--until",
        120,
        "--paths",
        40,
        "--out",
        "s.csv",
        "--plot",
        "s.png",
        "--json",
    )
    size = np.array(result.json["outcomes"]["final_size"]["value"])
    assert np.all(np.diff(size, axis=0) > 0) and np.all(np.diff(size, axis=1) > 0)
    assert (
        pd.read_csv("s.csv")["final_size"].tolist() == pytest.approx(size.ravel())
        and Path("s.png").exists()
    )
    assert "LO:HI:COUNT" in cli("sweep", "age-lockdown", "--vary", "recovery=1:2", code=2).err
