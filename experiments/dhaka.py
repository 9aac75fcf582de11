"""The Dhaka cholera SDE as a user's model, with its log-likelihood checked against pypomp's.

The model and its parameter values are those of King, Ionides, Pascual & Bouma (2008), Nature 454,
877-880, as pypomp states them. The data and covariates are read from the installed pypomp package.
Time is in years from 1891.

    python experiments/dhaka.py
"""

import argparse
import importlib.util
import math
import sys
import warnings
from pathlib import Path

from epijax.cli._setup import configure

configure()

import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402

import epijax as ej  # noqa: E402

FIRST_YEAR = 1891
DT = 1 / 240
PARTICLES = 5000
FLOOR = 1e-18  # on the density of a month's deaths
TOLERANCE = 3  # standard errors of a difference
IMMUNE = ("R1", "R2", "R3")


class Cholera(ej.AbstractModel):
    """SIRS with three stages of immunity, a seasonal reservoir and noisy seasonal transmission.

    The force of infection is ω(t) + (β(t) + σ dW/dt)·I/P(t). At the published values every
    infection is severe, so the paper's class of inapparent infections stays empty and is left out.
    """

    recovery: jax.Array
    waning: jax.Array
    cholera_death: jax.Array
    death: jax.Array
    sigma: jax.Array
    trend: jax.Array  # of log β
    log_beta: jax.Array  # on six periodic B-splines
    log_omega: jax.Array
    covariates: jax.Array  # rows of: centred time, dP/dt, P, the six splines
    spacing: float = eqx.field(static=True)  # between those rows

    compartments = ("S", "I", *IMMUNE)
    infected = ("I",)

    def flows(self, t, x):
        # An ej.Covariate would be read at the middle of a step, where pypomp reads its start.
        place = t / self.spacing
        row = jnp.clip(jnp.floor(place).astype(int), 0, len(self.covariates) - 2)
        before, after = self.covariates[row], self.covariates[row + 1]
        now = before + (place - row) * (after - before)
        years, growth, population, season = now[0], now[1], now[2], now[3:]
        beta = jnp.exp(self.trend * years + jnp.sum(season * self.log_beta))
        omega = jnp.exp(jnp.sum(season * self.log_omega))

        prevalence = x["I"] * (1 / population)
        force, noise = omega + beta * prevalence, self.sigma * prevalence
        return [
            ej.Flow(None, "S", inflow=growth + self.death * population),
            ej.Flow("S", "I", force, noise=noise, infection=True),
            ej.Flow("I", None, self.cholera_death, name="cholera_deaths"),
            ej.Flow("I", "R1", self.recovery),
            *(
                ej.Flow(stage, following, len(IMMUNE) * self.waning)
                for stage, following in zip(IMMUNE, (*IMMUNE[1:], "S"), strict=True)
            ),
            *(ej.Flow(name, None, self.death) for name in self.compartments),
        ]

    def compartment_noise(self, t):
        return {}


def read(name):
    package = importlib.util.find_spec("pypomp")
    if package is None:
        sys.exit("The Dhaka data come with pypomp. Install it: pip install -e '.[benchmarks]'")
    return pd.read_csv(Path(package.origin).parent / "data" / "dacca" / name, index_col=0)


def model():
    times = read("covart.csv").iloc[:, 0].to_numpy() - FIRST_YEAR
    spacing = float(times[-1] / (len(times) - 1))
    np.testing.assert_allclose(times, spacing * np.arange(len(times)), atol=1e-9)
    columns = ["trend", "dpopdt", "pop", *(f"seas_{k}" for k in range(1, 7))]
    return Cholera(
        recovery=jnp.array(20.8),
        waning=jnp.array(19.1),
        cholera_death=jnp.array(0.06),
        death=jnp.array(0.02),
        sigma=jnp.array(3.13),
        trend=jnp.array(-0.00498),
        log_beta=jnp.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
        log_omega=jnp.log(jnp.array([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])),
        covariates=jnp.asarray(read("covars.csv")[columns].to_numpy()),
        spacing=spacing,
    )


def initial():
    shares = {"S": 0.621, "I": 0.378, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7}
    scale = read("covars.csv")["pop"].iloc[0] / sum(shares.values())
    return {name: scale * share for name, share in shares.items()}


def floored_normal(value, mean, cv):
    density = jax.scipy.stats.norm.logpdf(value, mean, cv * mean + FLOOR)
    return jnp.logaddexp(density, math.log(FLOOR))


def observe():
    return ej.Observe("deaths", "cholera_deaths", floored_normal, cv=0.23)


def data():
    """Monthly deaths, at whole twelfths of a year rather than the file's rounded times."""
    table = read("dacca.csv")
    months = np.round(12 * (table["time"].to_numpy() - FIRST_YEAR))
    return months / 12, table["cholera.deaths"].to_numpy(float)


def epijax_runs(method, runs, key):
    """Single runs' log-likelihoods, and how many particles failed in all."""
    problem = {"model": model(), "data": data(), "initial": initial(), "observe": observe()}
    settings = {"method": method, "dt": DT, "particles": PARTICLES, "replicates": 1}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*a particle turned negative")  # in the table
        found = [
            ej.log_likelihood(**problem, **settings, key=own) for own in jax.random.split(key, runs)
        ]
    np.testing.assert_allclose(found[0].dt, DT, rtol=1e-9)
    return np.array([run.value for run in found]), sum(int(run.failed_particles) for run in found)


def pypomp_runs(runs, key):
    from pypomp.models.dacca import dhaka

    peer = dhaka(dt=None, nstep=round(1 / (12 * DT)))
    peer.pfilter(J=PARTICLES, reps=runs, key=key)
    return np.asarray(peer.results_history[-1].payload["logLiks"], float).ravel()


def summaries(runs):
    """The mean and the log-mean-exp, each with its standard error; the second by the jackknife."""
    count = len(runs)
    others = [np.logaddexp.reduce(np.delete(runs, k)) for k in range(count)]
    return np.array(
        [
            [runs.mean(), runs.std(ddof=1) / math.sqrt(count)],
            [np.logaddexp.reduce(runs) - math.log(count), math.sqrt((count - 1) * np.var(others))],
        ]
    )


def report(name, runs, failed):
    cells = [f"{value:.2f} ± {stderr:.2f}" for value, stderr in summaries(runs)]
    print(f"| {name} | {' | '.join(cells)} | {runs.std(ddof=1):.2f} | {failed} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=24, help="of each filter (default: 24)")
    runs = parser.parse_args().runs
    if runs < 2:
        parser.error("a standard error needs at least 2 runs")
    keys = jax.random.split(jax.random.key(2008), 3)

    print(f"{runs} runs of {PARTICLES:,} particles, {1 / DT:g} steps a year\n")
    print("| Filter | Mean of runs | Log-mean-exp | SD of a run | Failed particles |")
    print("| --- | --- | --- | --- | --- |")
    ours, failed = epijax_runs("euler", runs, keys[0])
    report("epijax, `euler`", ours, failed)
    theirs = pypomp_runs(runs, keys[1])
    report("pypomp", theirs, "not reported")
    report("epijax, `positive`", *epijax_runs("positive", runs, keys[2]))

    ours, theirs = summaries(ours), summaries(theirs)
    gaps = (ours[:, 0] - theirs[:, 0]) / np.hypot(ours[:, 1], theirs[:, 1])
    print(f"\nEuler minus pypomp, in standard errors: mean {gaps[0]:.1f}, pooled {gaps[1]:.1f}")
    if not np.all(np.abs(gaps) < TOLERANCE):
        sys.exit(f"epijax and pypomp disagree by more than {TOLERANCE} standard errors.")


if __name__ == "__main__":
    main()
