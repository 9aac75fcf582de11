"""Simulation-based calibration of the posterior (Talts et al. 2018), on synthetic data.

Parameters are drawn from the prior and data from the model. If the sampler is right, the true value's rank
among the posterior's draws is uniform.
"""

import argparse

from epijax.cli._setup import configure

configure()

import jax  # noqa: E402
import numpy as np  # noqa: E402
from scipy import stats  # noqa: E402

import epijax as ej  # noqa: E402
from epijax.core._progress import progress  # noqa: E402
from epijax.inference.mle._single_start import SingleStart  # noqa: E402
from epijax.inference.parameters._priors import as_density  # noqa: E402
from epijax.inference.posterior._draws import entries_of  # noqa: E402
from epijax.inference.posterior._sample import warmed_up  # noqa: E402
from epijax.workflows._data import problem_of, with_data  # noqa: E402
from epijax.workflows._free import first_objective, free_knobs  # noqa: E402

TIMES, INITIAL, SIZE, DT = np.arange(7.0), {"I": 500}, 50, 0.5
OBSERVE = ej.Observe("ill", "I", "negative-binomial", size=SIZE)
# With a logarithm, a gamma and a bounded knob, so that each Jacobian counts.
PRIORS = {
    "recovery": {"lognormal": (0.3, 0.5)},
    "noise_i": {"uniform": (0.05, 0.5)},
    "initial.I": {"gamma": (10, 0.02)},
}
KEPT, APART = 19, 5  # draws for a rank, and the distance between those of one chain


def ranks(seed, likelihood):
    rng, (simulating, sampling) = (
        np.random.default_rng(seed),
        jax.random.split(jax.random.key(seed)),
    )
    truth = np.array([0.3 * rng.lognormal(0, 0.5), rng.uniform(0.05, 0.5), rng.gamma(10, 50)])
    model = ej.MultigroupSIR(transmission=0, recovery=truth[0], noise_i=truth[1])
    mean = np.asarray(ej.simulate(model, {"I": truth[2]}, TIMES, key=simulating, dt=DT)["I"])[
        0, 1:, 0
    ]
    data = TIMES[1:], rng.negative_binomial(SIZE, SIZE / (SIZE + mean))
    # The chains of `ej.posterior`, without its checks and growth rates, which would take most of the time.
    guess = ej.MultigroupSIR(transmission=0, recovery=0.3, noise_i=0.2)
    problem = with_data(
        problem_of(guess, INITIAL, OBSERVE, DT, likelihood=likelihood)[0], data, None
    )
    space, priors = free_knobs(problem, None, list(PRIORS), None, None, PRIORS)
    objective = first_objective(problem, space, as_density(space, priors), sampling)
    chains = warmed_up(SingleStart.numbered(objective, 0, 64, lambda stage: None), 2)[0]
    draws = entries_of(space, chains.advance(2, "sampling")["position"][:, ::APART])
    return np.sum(draws.reshape(-1, len(truth))[:KEPT] < truth, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, default=200)
    sets, worst = parser.parse_args().sets, 1.0
    print("| Sampler | Knob | Ranks in each fifth | p |\n| --- | --- | --- | --- |")
    for sampler, likelihood in [("PMMH", "particle"), ("NUTS", "gaussian")]:
        found = []
        with progress(sampler, sets) as advance:
            for seed in range(sets):
                found.append(ranks(seed, likelihood))
                advance(1)
        for knob, own in zip(PRIORS, np.transpose(found), strict=True):
            counts = np.bincount(own * 5 // (KEPT + 1), minlength=5)
            worst = min(worst, p := stats.chisquare(counts).pvalue)
            print(f"| {sampler} | `{knob}` | {', '.join(map(str, counts))} | {p:.2f} |", flush=True)
    if worst < 0.001:
        raise SystemExit("The ranks are not uniform.")


if __name__ == "__main__":
    main()
