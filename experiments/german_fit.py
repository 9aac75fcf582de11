"""Time one fit of a six-group SEIR model to Germany's COVID-19 wave of autumn 2020, from a cold start.

    python experiments/german_fit.py FOLDER --likelihood gaussian --seed 0

FOLDER holds the files that `german_data.py` names. Without --likelihood it runs on any version of epijax.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from german_data import BANDS, CASES, CONTACTS, read_cases, read_contacts

import epijax as ej

# Weeks are named by the Sunday on which they end. Time 0 is the end of the week START.
START, END = pd.Timestamp("2020-08-23"), "2020-12-13"
PROGRESSION = RECOVERY = 1 / 3  # a day
REPORTING = 0.3
KNOT_SPACING = 21  # days
PRIORS = {
    "transmission.spline.values": {"walk": 0.2},
    "observe.cases.reporting": {"lognormal": (REPORTING, 0.5)},
    "observe.cases.size": {"lognormal": (50, 1)},
}
FREE = [*PRIORS, "scale:noise_e", "scale:initial.E,initial.I"]


def fit_until(past, population, contacts, key, **options):
    """Fit to the weeks of `past` that follow START."""
    weeks = past[past.index > START]
    days = (weeks.index - START).days.to_numpy(float)
    # With this base, the spline's values are reproduction numbers in a susceptible population.
    values, vectors = np.linalg.eig(contacts)
    leading = np.argmax(values.real)
    base = RECOVERY * contacts / population / values[leading].real
    knots = np.arange(days[-1], -1, -KNOT_SPACING)[::-1]
    model = ej.MultigroupSEIR(
        transmission=ej.Spline(knots, np.full(len(knots), 1.2), base),
        progression=PROGRESSION,
        recovery=RECOVERY,
        noise_e=0.1,
    )
    # Infections begin in the age mix to which this matrix leads.
    mix = population * np.abs(vectors[:, leading])
    daily = mix / mix.sum() * past.loc[START].sum() / 7 / REPORTING
    initial = {"S": population, "E": daily / PROGRESSION, "I": daily / RECOVERY}
    reporting = np.full(len(BANDS), REPORTING)
    observe = ej.Observe("cases", "progression", "negative-binomial", reporting=reporting, size=50)
    return ej.fit(
        model,
        (days, weeks.to_numpy()),
        key=key,
        initial=initial,
        observe=observe,
        free=FREE,
        priors=PRIORS,
        dt=0.5,
        profile=[],
        **options,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help=f"holds {CASES} and {CONTACTS}")
    parser.add_argument(
        "--likelihood", choices=["gaussian", "guided"], help="by default 500 plain particles"
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    weekly, population = read_cases(options.folder)
    contacts, began = read_contacts(options.folder, population), time.perf_counter()
    chosen = {"likelihood": options.likelihood} if options.likelihood else {"particles": 500}
    fit = fit_until(weekly[:END], population, contacts, jax.random.key(options.seed), **chosen)
    print(f"{time.perf_counter() - began:.1f} s: {fit}")
    print("By a particle filter:", getattr(fit, "particle_check", None))


if __name__ == "__main__":
    main()
