"""Backtest the bundled `surveillance` scenario on Germany's weekly COVID-19 cases, in all and by age.

    python experiments/germany.py FOLDER

FOLDER holds the Robert Koch-Institut's daily cases by age. docs/studies.md gives the method and the
results.
"""

import argparse
import time
import warnings
from pathlib import Path

from epijax.cli._setup import configure

configure()

import jax  # noqa: E402
import pandas as pd  # noqa: E402
from german_data import BANDS, CASES, read_cases  # noqa: E402

import epijax as ej  # noqa: E402

OUTPUT = Path(__file__).parent / "output"
FIGURE = Path(__file__).parents[1] / "docs" / "germany.png"
TOTAL = "all ages"
# Weeks are named by the Sunday on which they end. Time 0 is the end of the week START.
START, FIRST, ORIGINS = "2020-03-01", "2020-06-21", 50


def backtest(weekly):
    data = weekly.index.to_numpy(), weekly.to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.EpijaxWarning)  # they are printed as its notes
        return ej.backtest(
            ej.load_scenario("surveillance"),
            data,
            key=jax.random.key(0),
            start=START,
            first=FIRST,
            origins=ORIGINS,
        )


def row(name, scores):
    ratios = " | ".join(f"{x.relative:.2f} ± {x.relative_stderr:.2f}" for x in scores.itertuples())
    ours, theirs = (
        ", ".join(f"{100 * x:.0f}" for x in scores[own + "coverage_90"])
        for own in ("", "baseline_")
    )
    return f"| {name} | {ratios} | {ours} | {theirs} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help=f"holds {CASES}")
    parser.add_argument("--national", action="store_true", help="leave out the age bands")
    options = parser.parse_args()
    if not (options.folder / CASES).is_file():
        parser.error(f"{options.folder} does not hold {CASES}")
    weekly = read_cases(options.folder)[0]
    weekly = weekly.assign(**{TOTAL: weekly.sum(axis=1)})[weekly.index > START]
    OUTPUT.mkdir(exist_ok=True)
    print(
        "| Ages | 1 week | 2 weeks | 3 weeks | 4 weeks | In the 90% interval, % | The baseline's |"
    )
    print("| --- " * 7 + "|")
    tables, remarks = {}, []
    for band in [TOTAL, *(() if options.national else BANDS)]:
        began = time.perf_counter()
        found = backtest(weekly[band])
        print(row(band, found.scores), flush=True)
        tables[band] = found.scores
        remarks += [f"{band}: {time.perf_counter() - began:.0f} s", *found.notes]
        if band == TOTAL:
            found.plot().savefig(FIGURE, dpi=90)
            found.estimates.to_csv(OUTPUT / "germany-estimates.csv", index=False)
    pd.concat(tables, names=["ages"]).to_csv(OUTPUT / "germany-scores.csv")
    print("", *remarks, sep="\n")


if __name__ == "__main__":
    main()
