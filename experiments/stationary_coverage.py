"""How often the 95% interval of a stationary mean covers its closed form, over seeds."""

import argparse
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from epijax.cli._setup import configure

configure()

import jax  # noqa: E402
import numpy as np  # noqa: E402

import epijax as ej  # noqa: E402
from tests.ergodic.closed_forms import SIS, Logistic, made, sis_mean  # noqa: E402

HERD = {"S": 90, "I": 10}
PRECISIONS = 0.005, 0.03, 0.01, 0.01  # by case: so that each run takes about a second
CASES = {
    "SIS, noise 0.01 on infection": (made(SIS, 0.5, 45, 0.01), HERD, sis_mean(0.5, 45, 0.01)),
    "SIS, noise 0.02 on infection": (made(SIS, 0.5, 45, 0.02), HERD, sis_mean(0.5, 45, 0.02)),
    "Logistic growth: gamma of shape 3": (made(Logistic, 0, 1, 0.5, 1, 0.5), {"I": 1}, 0.375),
    "Immigration and death: inverse gamma of shape 5": (
        made(Logistic, 1, 0, 0.5, 0, 0.5),
        {"I": 1},
        2.0,
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500)
    parser.add_argument("--cases", nargs="+", type=int, default=range(len(CASES)), help="from 0")
    options = parser.parse_args()
    print("| Case | Mean | Covered | Mean error, in standard errors |\n| --- | --- | --- | --- |")
    every = []
    for number in options.cases:
        name, (model, initial, exact) = list(CASES.items())[number]
        errors = []
        for seed in range(options.seeds):
            key = jax.random.key(number * options.seeds + seed)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ej.EpijaxWarning)  # no run is left out
                value, stderr = ej.stationary(
                    model, initial, key=key, precision=PRECISIONS[number]
                ).mean("I")
            errors.append((value[0] - exact) / stderr[0])
        every += errors
        print(row(name, f"{exact:.5g}", errors), flush=True)
    print(row("All", "", every))


def row(name, exact, errors):
    covered, count = np.mean(np.abs(errors) < 1.96), len(errors)
    share = f"{100 * covered:.1f} ± {100 * np.sqrt(covered * (1 - covered) / count):.1f}%"
    return f"| {name} | {exact} | {share} | {np.mean(errors):+.2f} ± {np.std(errors) / count**0.5:.2f} |"


if __name__ == "__main__":
    main()
