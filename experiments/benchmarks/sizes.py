"""SEIR at other sizes: the UK scenario at equal accuracy, many groups, and one very long path."""

import os

# The peers put a thread on each core themselves. BLAS reads these when NumPy is first imported.
os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")

from functools import partial
from pathlib import Path

import bias
import common
import jax
import numpy as np
import peers

import epijax as ej


def final_i(model, initial, h, steps, paths, method):
    settings = {"key": jax.random.key(0), "paths": paths, "dt": h, "method": method}
    return ej.simulate(model, initial, [0, h * steps], **settings, keep="final")["I"][:, 0]


def uk(given):
    """The daily mean of total I, with each method at its longest step that is accurate enough."""
    if not given.scenario.exists():
        raise common.Unavailable(f"there is no {given.scenario}; name it with --scenario")
    peers.import_numba()
    scenario = ej.load_scenario(given.scenario)
    model, initial, days = scenario.model, scenario.initial, round(scenario.times[-1])
    tolerance, paths, share = (0.02, 128, 4) if given.quick else (0.001, 1024, 1)

    search = partial(bias.longest_step, model, initial, days, tolerance=tolerance)
    found = {
        "positive": search("positive", order=2, finer=4, paths=256 // share, pilot=2),
        "milstein": search("milstein", order=1, finer=2, paths=128 // share, pilot=8),
    }
    print("Bias: the largest error over the days in the mean of total I, relative to its peak.\n")
    common.table(
        ["Method", f"Steps a day for {tolerance:.1%}", "Bias", "At the next longer step"],
        [
            [method, chosen.per_day, percent(chosen), percent(longer, with_step=True)]
            for method, (chosen, longer) in found.items()
        ],
    )
    coarse, fine = (found[method][0].per_day for method in ("positive", "milstein"))

    def ours():
        settings = {"key": jax.random.key(0), "paths": paths, "dt": 1 / coarse, "keep": "summary"}
        run = ej.simulate(model, initial, np.arange(days + 1.0), **settings)
        return run.mean("I")[1:].sum(-1)

    def peer(paths, blas):
        return peers.numba_tiled(model, initial, 1 / fine, fine, paths, blas, days)

    trial, _ = common.race({blas: peer(32 * common.cores(), blas) for blas in (True, False)}, 2)
    blas = min(trial, key=trial.get)
    name = f"Numba, Milstein, {'np.dot' if blas else 'paths innermost'}"
    contestants, results = common.recording({"epijax positive": ours, name: peer(paths, blas)})
    best, _ = common.race(contestants, 1 if given.quick else 3)

    mean, theirs = (np.asarray(runs[0]) for runs in results.values())
    allowed = 5 * theirs.std(0) * np.sqrt(2 / paths) + 2 * tolerance * mean.max()
    assert np.all(abs(mean - theirs.mean(0)) < allowed), "Numba solves another problem"
    common.table(
        [f"{paths:,} paths of {days} days", "Seconds", "epijax is faster by"],
        [[n, f"{s:.3g}", f"{s / best['epijax positive']:.1f}×"] for n, s in best.items()],
    )


def percent(found, with_step=False):
    if found is None:
        return "none: outputs are daily"
    step = f" at {found.per_day} a day" if with_step else ""
    return f"{found.value:.4%} ± {found.stderr:.4%}{step}"


def many_groups(count):
    """An endemic model with dense, uneven mixing, and noise on S, E and I."""
    rng = np.random.default_rng(count)
    model = ej.MultigroupSEIR(
        transmission=rng.uniform(0, 4 / count, (count, count)),
        recruitment=rng.uniform(0.1, 0.2, count),
        progression=rng.uniform(0.2, 0.3, count),
        recovery=rng.uniform(0.2, 0.3, count),
        **dict.fromkeys(["death_s", "death_e", "death_i", "noise_s", "noise_e", "noise_i"], 0.1),
    )
    return model, {"S": 1.0, "E": 0.2, "I": 0.1}


def groups(given):
    for count, paths in ((16, 4096), (200, 1024)):
        steps, paths = (20, paths // 8) if given.quick else (8000 // count + 200, paths)
        problem = (*many_groups(count), 0.01, steps, paths)
        makers = {
            "NumPy": partial(peers.numpy_milstein, *problem),
            "NumPy, in tiles": partial(peers.numpy_milstein, *problem, tile=12_800 // count),
            "Numba, np.dot": partial(peers.numba_tiled, *problem, blas=True),
        }
        if count < 100:  # beyond that, loops cannot keep up with BLAS
            makers["Numba, paths innermost"] = partial(peers.numba_tiled, *problem, blas=False)
            makers["Numba, path by path"] = partial(peers.numba_milstein, *problem)
        rivals = peers.available(makers)
        contestants, results = common.recording(
            {"epijax milstein": partial(final_i, *problem, "milstein")} | rivals
        )
        best, _ = common.race(contestants, 1 if given.quick else 4)
        common.check_same_law({name: np.sum(runs[0], 1) for name, runs in results.items()})
        fastest = min(rivals, key=best.get)
        common.table(
            [f"{count} groups", "Million path-steps/s", "epijax is faster by"],
            [
                [
                    name + " (the fastest peer)" * (name == fastest),
                    f"{paths * steps / s / 1e6:.3g}",
                    f"{s / best['epijax milstein']:.2f}×",
                ]
                for name, s in best.items()
            ],
        )


def long(given):
    scenario, steps = ej.load_scenario("yang-mao-small-noise"), 20_000 if given.quick else 5_000_000
    problem = scenario.model, scenario.initial, 0.01
    contestants, results = common.recording(
        {
            "Numba, Milstein": peers.numba_milstein(*problem, steps, 1),
            "epijax milstein": partial(final_i, *problem, steps, 1, "milstein"),
            "epijax positive": partial(final_i, *problem, steps, 1, "positive"),
        }
    )
    best, _ = common.race(contestants, 1 if given.quick else 3)

    # One path has no mean to compare, but it must end as a draw from the stationary law.
    law = np.log(peers.numpy_milstein(*problem, 10_000, 128)())
    for name, runs in results.items():
        distance = abs(np.log(runs[0][0]) - law.mean(0)) / law.std(0)
        assert np.all(distance < 5), f"{name} solves another problem"
    common.table(
        [f"One path of {steps:,} steps", "Seconds", "In Numba's times"],
        [[n, f"{s:.3g}", f"{s / best['Numba, Milstein']:.2f}×"] for n, s in best.items()],
    )


if __name__ == "__main__":
    default = common.SHARED / "scenarios" / "uk-age-seir.toml"
    common.main(
        __doc__,
        {"uk": uk, "groups": groups, "long": long},
        scenario={"type": Path, "default": default, "help": "the UK scenario's file"},
    )
