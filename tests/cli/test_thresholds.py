from pathlib import Path

import pandas as pd
import pytest

NOISE = ("--vary", "scale:noise_e,noise_i", "--between", 0.1, 5)


def test_analyze(cli):
    result = cli("analyze", "yang-mao-large-noise", "--precision", 0.005, "--json").json
    assert result["r0"] == pytest.approx(11.944444) and result["verdict"] == "extinction"
    assert result["endemic_equilibrium"]["I"] == pytest.approx([0.343605, 0.203618], abs=1e-6)
    assert result["growth_rate"]["value"] == pytest.approx(-0.733, abs=4 * 0.0054)
    bound = result["theorems"]["yang-mao:4.1"]
    assert (bound["applies"], bound["holds"], bound["value"]) == (
        True,
        False,
        pytest.approx(11.860840),
    )
    assert "needs R0 ≤ 1" in cli("analyze", "yang-mao-large-noise", "--precision", 0.05).out


def test_analyze_still_gives_the_theorems_where_there_is_no_growth_rate(cli):
    result = cli("analyze", "jiang-et-al-a", "--json").json
    assert result["growth_rate"]["value"] is None and "no meaning" in result["explanation"]
    assert result["theorems"]["jiang-et-al:3.1"]["applies"]


def test_threshold(cli):
    result = cli("threshold", "yang-mao-large-noise", *NOISE, "--json").json
    assert result["value"] == pytest.approx(0.771, abs=0.005) and 0 < result["stderr"] < 0.001
    assert (
        "3.80896" in cli("threshold", "yang-mao-large-noise", *NOISE, "--bound", "yang-mao:4.1").out
    )
    assert (
        "no crossing"
        in cli(
            "threshold", "yang-mao-large-noise", *NOISE[:-1], 1, "--bound", "yang-mao:4.1", code=2
        ).err
    )


def test_boundary(cli):
    knobs = ("--vary", "noise=0.05,1", "--vary", "transmission=0.1,1")
    result = cli(
        "boundary",
        "tornatore-buccellato-endemic",
        *knobs,
        "--points",
        4,
        "--out",
        "b.csv",
        "--plot",
        "b.pdf",
        "--json",
    )
    table = pd.read_csv("b.csv").query("curve == 'growth rate'")
    assert table["transmission"].tolist() == pytest.approx(
        result.json["curves"]["growth rate"]["transmission"]
    )
    assert len(table) == 4 and Path("b.pdf").read_bytes().startswith(b"%PDF")
    assert "KNOB=LO,HI" in cli("boundary", "lin-jiang", "--vary", "noise_i=1", code=2).err
    assert (
        "two different knobs" in cli("boundary", "lin-jiang", "--vary", "noise_i=0,1", code=2).err
    )


def test_control(cli):
    arguments = ("control", "tornatore-buccellato-endemic", "--vary", "transmission=0,1")
    assert "The cheapest change" in cli(*arguments).out
    result = cli(*arguments, "--json").json  # the rate is β − 0.32
    assert abs(result["settings"]["transmission"] - 0.32) < 4 * result["stderr"] < 1e-3


@pytest.mark.slow
def test_analyze_and_control_on_the_uk(cli, shared):
    path = shared / "scenarios/uk-age-seir.toml"
    out = cli("analyze", path).out
    assert "persistence" in out and "2.15713" in out and "initial susceptibles" in out
    result = cli("control", path, "--vary", "scale:transmission=0,1", "--json").json
    # Weak noise moves the threshold only a little from R0 = 1.
    assert result["found"] and 1 < result["settings"]["scale:transmission"] * 2.157128 < 1.02
