"""Fit an age-structured SEIR model to Germany's COVID-19 wave of autumn 2020, and score forecasts.

    python experiments/germany.py FOLDER

FOLDER holds the Robert Koch-Institut's daily cases by age, and the German contact matrix of Prem et
al. (2021). docs/studies.md gives the method and the results.
"""

import argparse
import time
import warnings
from pathlib import Path

from epijax.cli._setup import configure

configure()

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from matplotlib import dates, ticker  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

import epijax as ej  # noqa: E402

CASES, CONTACTS = "rki_covid_age_2020-03_2021-06.csv", "prem2021_DEU_all.csv"
OUTPUT = Path(__file__).parent / "output"
FIGURE = Path(__file__).parents[1] / "docs" / "germany.png"

# Each of the RKI's bands, and how many five-year bands it holds. The last has no upper end.
BANDS = {"00-04": 1, "05-14": 2, "15-34": 4, "35-59": 5, "60-79": 4, "80+": 1}
TOTAL = "all ages"
# Weeks are named by the Sunday on which they end. Time 0 is the end of the week START.
START = pd.Timestamp("2020-08-23")
ORIGINS = pd.to_datetime(["2020-10-18", "2020-11-15", "2020-12-13"])
HORIZON = 4  # weeks
PROGRESSION = RECOVERY = 1 / 3  # a day
REPORTING = 0.3
KNOT_SPACING = 21  # days
PRIORS = {
    "transmission.spline.values": {"walk": 0.2},
    "observe.cases.reporting": {"lognormal": (REPORTING, 0.5)},
    "observe.cases.size": {"lognormal": (50, 1)},
}
FREE = [*PRIORS, "scale:noise_e", "scale:initial.E,initial.I"]
# The forecast hubs' 23 quantiles: the median, and the ends of 11 central intervals.
LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
QUANTILES = [f"{level:g}" for level in LEVELS]


def read_cases(folder):
    """Cases in each whole week by band, and the bands' populations."""
    table = pd.read_csv(folder / CASES, parse_dates=["Meldedatum"])
    daily = table.pivot(index="Meldedatum", columns="Altersgruppe", values="Faelle_neu")
    weekly = daily[list(BANDS)].resample("W-SUN").sum(min_count=7).dropna()
    population = table.groupby("Altersgruppe")["Bevoelkerung"].first()[list(BANDS)]
    return weekly, population.to_numpy(float)


def read_contacts(folder, population):
    """Daily contacts between the RKI's bands, made reciprocal. A row is the individual.

    The five-year bands within each are taken as equally large. The matrix ends at 75+, so 75-79 and
    80+ both get that row, and share that column in proportion to their populations.
    """
    fine = pd.read_csv(folder / CONTACTS, index_col=0).to_numpy()
    counts = np.array(list(BANDS.values()))
    member = np.repeat(np.eye(len(BANDS)), counts, axis=1)
    oldest = np.repeat(population / counts, counts)[-2:]
    fine = np.c_[fine[:, :-1], np.outer(fine[:, -1], oldest / oldest.sum())]
    fine = np.r_[fine, fine[-1:]]
    pairs = (population / counts)[:, None] * (member @ fine @ member.T)
    return (pairs + pairs.T) / 2 / population[:, None]


def fit_until(past, population, contacts, key):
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
        particles=500,
        dt=0.5,
        profile=[],
    )


def with_total(values):
    return np.concatenate([values, values.sum(-1, keepdims=True)], -1)


def baseline(past, rng, paths=100_000):
    """Quantiles of a walk from the last value, whose steps are past weekly changes of either sign."""
    changes = np.diff(past, axis=0)
    steps = np.r_[changes, -changes][rng.integers(2 * len(changes), size=(paths, HORIZON))]
    spread = np.quantile(steps.cumsum(1), LEVELS, axis=0)
    return np.maximum(past[-1] + (spread - spread[::-1]) / 2, 0)


def tidy(name, origin, quantiles, weekly):
    """A row to each week ahead and band, from quantiles with the axes (levels, weeks, bands)."""
    index = [[name], [origin], range(1, HORIZON + 1), [*BANDS, TOTAL]]
    rows = pd.MultiIndex.from_product(index, names=["forecaster", "origin", "ahead", "band"])
    table = pd.DataFrame(quantiles.reshape(len(LEVELS), -1).T, rows, QUANTILES)
    table["observed"] = with_total(weekly[weekly.index > origin].to_numpy()[:HORIZON]).ravel()
    return table.reset_index()


def score(table):
    """The weighted interval score (Bracher et al. 2021), which is twice the mean pinball loss."""
    error = table[["observed"]].to_numpy() - table[QUANTILES].to_numpy()
    return table.assign(
        wis=2 * np.maximum(LEVELS * error, (LEVELS - 1) * error).mean(1),
        in_50=table["observed"].between(table["0.25"], table["0.75"]),
        in_90=table["observed"].between(table["0.05"], table["0.95"]),
    )


def print_scores(table):
    by_age = table[table["band"] != TOTAL]
    parts = {"By age, all": by_age}
    parts |= {f"By age, {k} week(s) ahead": part for k, part in by_age.groupby("ahead")}
    parts |= {f"By age, from {day:%Y-%m-%d}": part for day, part in by_age.groupby("origin")}
    parts["National total"] = table[table["band"] == TOTAL]
    print("Each pair is model / baseline.\n")
    print("| Forecasts | Number | Mean WIS | Ratio | In 50% interval | In 90% interval |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, part in parts.items():
        means = part.groupby("forecaster")[["wis", "in_50", "in_90"]].mean()
        ours, theirs = means.loc["model"], means.loc["baseline"]
        print(
            f"| {name} | {len(part) // 2} | {ours.wis:,.0f} / {theirs.wis:,.0f} "
            f"| {ours.wis / theirs.wis:.2f} | {ours.in_50:.0%} / {theirs.in_50:.0%} "
            f"| {ours.in_90:.0%} / {theirs.in_90:.0%} |"
        )


def draw(table, weekly):
    shown = weekly.assign(**{TOTAL: weekly.sum(axis=1)})
    shown = shown[START : ORIGINS[-1] + pd.Timedelta(weeks=HORIZON)].iloc[1:]
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    *panels, spare = figure.subplots(2, 4).flat
    for axes, band in zip(panels, [TOTAL, *BANDS], strict=True):
        axes.plot(shown.index, shown[band], "k.", label="Reported", zorder=3)
        for (name, origin), part in table[table["band"] == band].groupby(["forecaster", "origin"]):
            days = origin + pd.to_timedelta(7 * part["ahead"], "D")
            if name == "baseline":
                axes.plot(days, part["0.5"], "C1--", label="Baseline, median")
                continue
            axes.plot(days, part["0.5"], "C0", label="Model, median")
            for low, high, alpha, label in ("0.25", "0.75", 0.4, 50), ("0.05", "0.95", 0.15, 90):
                style = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": f"Model, {label}%"}
                axes.fill_between(days, part[low], part[high], **style)
        axes.set(title=band, yscale="log")
        axes.yaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        axes.xaxis.set_major_locator(dates.MonthLocator())
        axes.xaxis.set_major_formatter(dates.DateFormatter("%b"))
    handles, labels = panels[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    spare.legend(entries.values(), entries.keys(), loc="center", frameon=False)
    spare.set_axis_off()
    figure.supylabel("Weekly cases, 2020-21")
    figure.savefig(FIGURE, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help=f"holds {CASES} and {CONTACTS}")
    folder = parser.parse_args().folder
    for name in CASES, CONTACTS:
        if not (folder / name).is_file():
            parser.error(f"{folder} does not hold {name}")
    weekly, population = read_cases(folder)
    contacts, tables = read_contacts(folder, population), []
    OUTPUT.mkdir(exist_ok=True)

    for number, origin in enumerate(ORIGINS):
        past, began = weekly[:origin], time.perf_counter()
        fitting, forecasting = jax.random.split(jax.random.key(number))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = fit_until(past, population, contacts, fitting)
            print(
                f"Until {origin:%Y-%m-%d}, in {time.perf_counter() - began:.0f} s: {fit}",
                flush=True,
            )
            forecast = ej.forecast(fit, 7 * HORIZON, key=forecasting)
        print(forecast, *(f"Warning: {w.message}" for w in caught), "", sep="\n", flush=True)
        fit.to_pandas().to_csv(OUTPUT / f"germany-fit-{origin:%Y-%m-%d}.csv", index=False)
        quantiles = {
            "model": np.quantile(with_total(forecast["cases"]), LEVELS, axis=0),
            "baseline": baseline(with_total(past.to_numpy()), np.random.default_rng(number)),
        }
        tables += [tidy(name, origin, values, weekly) for name, values in quantiles.items()]

    table = score(pd.concat(tables, ignore_index=True))
    table.to_csv(OUTPUT / "germany-forecasts.csv", index=False)
    print_scores(table)
    draw(table, weekly)


if __name__ == "__main__":
    main()
