"""Small models with each kind of noise, whose growth rates or moments are known."""

import tempfile
from pathlib import Path

import numpy as np

import epijax as ej
from epijax.io._scenario import example_path
from tests.structures import scenario


def edited(name, *changes):
    """A bundled example, with each old text replaced by the new one after it."""
    text = example_path(name).read_text("utf-8")
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.toml").write_text(text, "utf-8")
        return ej.load_scenario(Path(folder, "model.toml"))


def decay(rate, extra="", flows=("X> k",), **parameters):
    """X' = −k X from 1, with `rate` as the TOML of k."""
    return scenario("X", "X", flows, {"k": rate} | parameters, {"X": 1}, extra)


def switching_decay(q=((0, 1.0), (2.0, 0)), k=(0.2, 3.0)):
    return decay(f"{{by_regime = {list(k)}}}", f"[regimes]\nrates = {np.array(q).tolist()}")


def generator(rates):
    return np.asarray(rates) - np.diag(np.sum(rates, 1))


def mean_susceptible(mu, p, every):
    """Over a cycle of pulse vaccination without infection (Shulgin, Stone & Agur 1998)."""
    grown = np.exp(mu * every)
    return 1 - p * (grown - 1) / (mu * every * (grown - 1 + p))


def near(found, expected, most, rounding=0.0):
    """Within four standard errors, which are at most `most`."""
    assert abs(found.value - expected) < 4 * found.stderr + rounding and found.stderr < most, found
