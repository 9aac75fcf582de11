"""The measles model of He, Ionides & King (2010), as the two scenario files beside this one state it.

    python experiments/measles/study.py --folder FOLDER [likelihood] [fit] [speed]

FOLDER holds he10_cases.csv and he10_demography.csv. `likelihood` and `speed` need pypomp, which is given
the same cases and covariates.
"""

import itertools
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import common
import jax
import numpy as np
from filtering import their_runs

import epijax as ej
from epijax.models._knobs import ModelInstance
from epijax.runtime._devices import in_parallel, workers

PUBLISHED = {"London": -3804.9, "Consett": -1362.9}
CASES, DEMOGRAPHY = "he10_cases.csv", "he10_demography.csv"
YEAR, START = 365.25, 1950 - 2 / 365.25  # days, and time 0 in pypomp's years
# pypomp's names for the knobs.
KNOBS = {name: name for name in ("R0", "sigma", "gamma", "iota", "cohort", "mu", "alpha")} | {
    "sigmaSE": "sigma_se",
    "amplitude": "R0.terms.amplitude",
    "rho": "observe.cases.reporting",
    "psi": "observe.cases.cv",
}
DISTURBANCE = [0.7, 0.7, 1.4, 1.4, 1.5, 0.8, 1.5]  # factors on the free knobs, in their order


def load(town, folder):
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(folder / DEMOGRAPHY, scratch)
        return ej.load_scenario(
            shutil.copy(Path(__file__).with_name(f"{town.lower()}.toml"), scratch)
        )


def values(scenario):
    return ModelInstance(scenario.model, scenario.initial, scenario.observe).values


def peer(town, folder):
    """pypomp's own UK measles model, and its parameters."""
    try:
        import pypomp
        from pypomp.models.measles import model_001 as model
    except ImportError as error:
        raise common.Unavailable(f"pypomp cannot be imported ({error})") from error
    import pandas as pd

    scenario = load(town, folder)
    table = pd.read_csv(folder / CASES, parse_dates=["date"]).query(
        "town == @town and '1950' <= date < '1964'"
    )
    days = (table["date"] - pd.Timestamp(scenario.start)).dt.days.to_numpy()
    every, covariates = np.arange(-1.0, days[-1] + 2), scenario.model.parameters
    columns = {"pop": "population", "birthrate": "births"}
    columns = {
        name: np.interp(every, covariates[own].times, covariates[own].values)
        for name, own in columns.items()
    }
    theta = {name: float(values(scenario)[knob]) for name, knob in KNOBS.items()}
    shares = {f"{name}_0": float(x[0]) / columns["pop"][1] for name, x in scenario.initial.items()}
    theta |= shares | {"R_0": 1 - sum(shares.values())}
    pomp = pypomp.Pomp(
        ys=pd.DataFrame({"cases": table["cases"].to_numpy(float)}, START + days / YEAR),
        theta=pypomp.PompParameters(theta),
        covars=pd.DataFrame(columns, START + every / YEAR),
        t0=START,
        nstep=7,
        **{
            name: getattr(model, name)
            for name in ("accumvars", "statenames", "rinit", "rproc", "dmeas")
        },
    )
    return pomp.to_struct(), np.array([theta[name] for name in pomp.canonical_param_names])


def pooled(runs):
    """The log-mean-exp, and its jackknife error."""
    others = [np.logaddexp.reduce(np.delete(runs, k)) for k in range(len(runs))]
    return np.logaddexp.reduce(runs) - np.log(len(runs)), np.sqrt((len(runs) - 1) * np.var(others))


def likelihood(given):
    particles, runs, rows = (500, 2, []) if given.quick else (5000, 8, [])
    for town, published in PUBLISHED.items():
        options = {"key": jax.random.key(0), "particles": particles, "replicates": runs}
        ours = ej.log_likelihood(load(town, given.folder), given.folder / CASES, **options)
        run = their_runs(*peer(town, given.folder), particles, 1, False)["pypomp, on threads"]
        keys = list(jax.random.split(jax.random.key(1), runs))
        theirs = pooled(np.array(list(in_parallel(run, keys))))
        gap = (ours.value - theirs[0]) / np.hypot(ours.stderr, theirs[1])
        both = (
            f"{value:.1f} ± {error:.1f}" for value, error in [(ours.value, ours.stderr), theirs]
        )
        rows.append([town, *both, f"{gap:.1f}", published])
    common.table(["Town", "epijax", "pypomp", "Gap (standard errors)", "Published"], rows)


def fit(given):
    start = published = load("London", given.folder)
    free, began = published._document.fit.free, time.perf_counter()
    for knob, factor in zip(free, DISTURBANCE, strict=True):
        start = start.set(knob, factor * values(published)[knob])
    data, key = given.folder / CASES, jax.random.key(0)
    print(
        "At the start:",
        ej.log_likelihood(start, data, key=key, particles=2000, replicates=2),
        flush=True,
    )
    found = ej.fit(start, data, key=key, particles=given.particles)
    print(f"{time.perf_counter() - began:.0f} s:", found, *found.notes, sep="\n", flush=True)
    for knob, estimate in found.estimates.items():
        start = start.set(knob, estimate.value)
    print(
        "At the estimates:", ej.log_likelihood(start, data, key=key, particles=10_000, replicates=8)
    )


def speed(given):
    particles, rows = 500 if given.quick else 2000, []
    for town in PUBLISHED:
        scenario, keys = load(town, given.folder), map(jax.random.key, itertools.count())

        def ours(key, scenario=scenario):
            options = {"key": key, "particles": particles, "replicates": workers()}
            return ej.log_likelihood(scenario, given.folder / CASES, **options).value

        theirs = their_runs(*peer(town, given.folder), particles, workers(), False)[
            "pypomp, on threads"
        ]
        with jax.enable_x64(False):
            narrow = their_runs(*peer(town, given.folder), particles, workers(), False)[
                "pypomp, on threads"
            ]
        runs = {
            "epijax": ours,
            "pypomp": theirs,
            "pypomp in float32": jax.enable_x64(False)(narrow),
        }
        best = common.race(
            {n: lambda run=run, keys=keys: run(next(keys)) for n, run in runs.items()}, 3
        )[0]
        steps = particles * workers() * 5110 / 1e6
        rows += [
            [town, n, f"{steps / s:.2f}", f"{s / best['epijax']:.2f}×"] for n, s in best.items()
        ]
    common.table(["Town", "Filter", "Million particle-steps/s", "epijax is faster by"], rows)


if __name__ == "__main__":
    warnings.filterwarnings(
        "ignore", "With whole individuals a step"
    )  # which is part of this model
    common.main(
        __doc__,
        {"likelihood": likelihood, "fit": fit, "speed": speed},
        folder={
            "type": Path,
            "default": common.SHARED / "data",
            "help": f"holds {CASES} and {DEMOGRAPHY}",
        },
        particles={"type": int, "default": 1000, "help": "of the fit"},
    )
