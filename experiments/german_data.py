"""Germany's COVID-19 cases by age, from the Robert Koch-Institut, and the contacts of Prem et al. (2021)."""

import numpy as np
import pandas as pd

CASES, CONTACTS = "rki_covid_age_2020-03_2021-06.csv", "prem2021_DEU_all.csv"
# Each of the RKI's bands, and how many five-year bands it holds. The last has no upper end.
BANDS = {"00-04": 1, "05-14": 2, "15-34": 4, "35-59": 5, "60-79": 4, "80+": 1}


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
