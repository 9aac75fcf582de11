"""Do fits recover the truth, and do their 95% intervals cover it? A study on synthetic data.

Each of the four model classes is fitted to noisy, partial data by the particle filter and by the Gaussian
likelihood, and to exact, dense data by the transition likelihood. Data are simulated with a step far finer
than the fit's, and every fit starts from values that are wrong by a random factor of up to 3.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

from epijax.cli._setup import configure

configure()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import epijax as ej  # noqa: E402
from epijax.core._progress import progress  # noqa: E402
from epijax.models._knobs import Knob, parameters  # noqa: E402


class Design(NamedTuple):
    model: ej.AbstractModel
    initial: dict
    observe: ej.Observe
    free: list[str]
    gap: float  # between noisy observations; exact ones are 10 times as dense


ROWS = 50
DESIGNS = [
    Design(
        ej.MultigroupSIR(
            transmission=[[4e-4, 1e-4], [1e-4, 3e-4]], recovery=0.25, recruitment=100.0,
            death_s=0.05, death_i=0.05, noise_i=[0.15, 0.2],
        ),
        {"S": [900, 1000], "I": [100, 80], "R": 800},
        ej.Observe("cases", "I", "poisson", reporting=0.2),
        ["scale:transmission", "scale:recovery", "scale:noise_i"],
        1.0,
    ),
    Design(
        ej.MultigroupSEIR(
            transmission=5e-4, progression=0.5, recovery=0.3, recruitment=100.0,
            death_s=0.05, death_e=0.05, death_i=0.05, noise_e=0.3,
        ),
        {"S": 1200, "E": 60, "I": 80, "R": 600},
        ej.Observe("cases", "progression", "negative-binomial", size=200),
        ["transmission", "noise_e"],
        1.0,
    ),
    Design(
        ej.DifferentialInfectivity(
            baseline=2.0, turnover=0.2, transmission=[0.5, 0.3], share=[0.4, 0.6],
            progression=[0.2, 0.1], noise_i=[0.2, 0.25],
        ),
        {"S": 1.5, "I": [0.1, 0.2], "A": 0.2},
        ej.Observe("prevalence", "I", "lognormal", sd=0.15),
        ["scale:transmission", "noise_i"],
        1.0,
    ),
    Design(
        ej.NoisyTransmissionSIR(transmission=0.9, recovery=0.25, turnover=0.1, noise=0.4),
        {"S": 0.7, "I": 0.05, "R": 0.25},
        ej.Observe("prevalence", "I", "normal", cv=0.08),
        ["transmission", "recovery", "noise"],
        1.0,
    ),
]  # fmt: skip


def noisy(design, run, rng):
    observe, p = design.observe, {name: float(x) for name, x in design.observe.parameters.items()}
    series = np.asarray(run[observe.of])[0, ::10]
    mean = series[1:] if observe.of in run.compartments else np.diff(series, axis=0)
    mean = mean * p["reporting"]
    values = {
        "poisson": lambda: rng.poisson(mean),
        "negative-binomial": lambda: rng.negative_binomial(
            p["size"], p["size"] / (p["size"] + mean)
        ),
        "lognormal": lambda: mean * rng.lognormal(-(p["sd"] ** 2) / 2, p["sd"], mean.shape),
        "normal": lambda: rng.normal(mean, p["cv"] * mean),
    }[observe.distribution]()
    return (np.asarray(run.times)[10::10], values), observe


def exact(design, run, rng):
    data = {name: (np.asarray(run.times), np.asarray(run[name])[0]) for name in run.compartments}
    return data, [ej.Observe(name, name, "exact") for name in data]


def trial(design, kind, seed, likelihood):
    """A row for each estimate, and for R0."""
    rng, (simulating, fitting) = np.random.default_rng(seed), jax.random.split(jax.random.key(seed))
    model, times = design.model, design.gap * np.arange(10 * ROWS + 1) / 10
    flow = [design.observe.of] * (design.observe.of not in model.compartments)
    run = ej.simulate(model, design.initial, times, key=simulating, dt=design.gap / 100, track=flow)
    data, observe = kind(design, run, rng)
    truth, values = [], parameters(model)
    for knob in (Knob.parse(text, values) for text in design.free):
        factor, true = 3 ** rng.uniform(-1, 1), values[knob.entries[0].name]
        model = knob.apply(model, factor if knob.scales else factor * true)
        truth += [1 / factor] if knob.scales else np.ravel(true).tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.EpijaxWarning)  # they are counted below
        fit = ej.fit(
            model, data, key=fitting, initial=design.initial, observe=observe, free=design.free,
            particles=None if likelihood else 1000, dt=design.gap / 3, likelihood=likelihood,
        )  # fmt: skip
    table = fit.to_pandas().assign(truth=truth)
    table.loc[len(table)] = fit.r0._asdict() | {"knob": "R0", "truth": float(ej.r0(design.model))}
    facts = {"seed": seed, "converged": fit.converged, "notes": " ".join(fit.notes)}
    return table.assign(model=type(model).__name__, data=likelihood or kind.__name__, **facts)


def summary(rows):
    share, ratio = rows["covered"].mean(), rows["value"] / rows["truth"]
    # Intervals from one data set are not independent, so the error comes from whole data sets.
    by_set = rows.groupby("seed")["covered"].agg(["sum", "count"])
    error = np.sqrt(((by_set["sum"] - share * by_set["count"]) ** 2).sum()) / len(rows)
    noise = ratio[rows["knob"].str.contains("noise")]
    fits = rows.drop_duplicates("seed")
    return pd.Series(
        {
            "data sets": len(fits),
            "converged": fits["converged"].sum(),
            "warned": (fits["notes"] != "").sum(),
            "coverage": f"{100 * share:.1f} ± {100 * error:.1f}%",
            "of noise": f"{100 * rows['covered'][noise.index].mean():.0f}%",
            "noise ÷ truth": f"{noise.mean():.3f} ± {noise.sem():.3f}",
            "its sd": f"{noise.std():.2f}",
        }
    )


ROWS_OF_THE_TABLE = [
    (design, *how)
    for how in [(noisy, None), (exact, None), (noisy, "gaussian")]
    for design in DESIGNS
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=26, help="data sets for each model and kind")
    parser.add_argument("--first", type=int, default=0, help="the number of the first of those")
    parser.add_argument(
        "--rows", nargs="+", type=int, default=range(len(ROWS_OF_THE_TABLE)), help="which, from 0"
    )
    options = parser.parse_args()
    trials = []
    with progress("Fitting", len(options.rows) * options.each) as advance:
        for index in options.rows:
            design, kind, likelihood = ROWS_OF_THE_TABLE[index]
            for number in range(options.first, options.first + options.each):
                trials.append(trial(design, kind, 1000 * index + number, likelihood))
                advance(1)
    table = pd.concat(trials, ignore_index=True)
    # An interval that is missing counts as a miss.
    table["covered"] = (table["low"] <= table["truth"]) & (table["truth"] <= table["high"])
    output = Path(__file__).parent / "output"
    output.mkdir(exist_ok=True)
    table.to_csv(
        output / f"coverage-{options.first}-{'-'.join(map(str, options.rows))}.csv", index=False
    )
    for keys in (["data", "model"], ["data"]):
        print(table.groupby(keys, sort=False)[table.columns].apply(summary).to_string(), end="\n\n")
    if not 0.9 <= table["covered"].mean() <= 0.99:
        raise SystemExit("The intervals do not cover 90% to 99% of the time.")


if __name__ == "__main__":
    main()
