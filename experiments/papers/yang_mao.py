"""Yang & Mao: extinction and the law of S (Figures 1 to 6), and ergodicity (Figures 7 and 8)."""

import warnings

import numpy as np
from common import (
    COLOURS,
    REFERENCE,
    changed,
    columns,
    draw,
    draw_law,
    label,
    late,
    late_slope,
    listed,
    main,
    mean,
    panels,
)
from scipy import stats

import epijax as ej

TIMES = np.linspace(0, 200, 401)
DT = 0.01
AVERAGES = ("average:S", "average:E", "average:I")
SUBSCRIPTS = "₁₂"


def simulate(study, model, initial, times=TIMES):
    paths = 256 if study.quick else 2048
    return ej.simulate(model, initial, times, key=study.key(), paths=paths, dt=DT, track=AVERAGES)


def long_path(study, scenario, until, run):
    """The times and the run of one long path. A quick study makes do with the run that it has."""
    if study.quick:
        return TIMES, run
    times = np.linspace(0, until, 5001)
    return times, ej.simulate(
        scenario.model, scenario.initial, times, key=study.key(), dt=DT, track=AVERAGES
    )


def yang_mao(study):
    large_noise(study)
    small_noise(study)
    low_transmission(study)


def large_noise(study):
    scenario = ej.load_scenario("yang-mao-large-noise")
    model, initial = scenario.model, scenario.initial
    r0, theorem = float(ej.r0(model)), ej.theorems(model)["yang-mao:4.1"]
    study.check("Figures 1 to 6: R0 > 1", f"R0 = {r0:.4f}", r0 > 1)
    study.check(
        "Figures 1 to 6: Theorem 4.1 proves extinction",
        f"c = {float(theorem.value):+.4f}, and it must be below 0",
        theorem.holds,
        expected=False,
    )
    rate, run = study.growth_rate(model), simulate(study, model, initial)
    slope = late_slope(TIMES, columns(run, "EI"))
    study.check(
        "(a, b) E and I tend to 0 exponentially",
        f"Slope of log(E + I) {slope}; growth rate {rate}",
        slope.below(0) and slope.agrees(rate),
    )
    study.bound("Theorem 4.1", theorem, rate)

    with warnings.catch_warnings():  # the failures are the result
        warnings.simplefilter("ignore", ej.EpijaxWarning)
        theirs = ej.simulate(
            model,
            initial,
            [0, 20],
            key=study.key(),
            paths=run.paths,
            dt=DT,
            method="milstein",
            keep="final",
        )
    study.check(
        "Milstein's scheme at Δt = 0.01 gives positive paths",
        f"Share negative or non-finite by t = 20: {mean(theirs.failed)}; with epijax's step, "
        f"{run.failed_paths} of {run.paths} by t = 200",
        theirs.failed_paths == 0,
        expected=False,
    )

    susceptible = np.asarray(run["S"])
    recruitment, death, variance = (
        np.asarray(x) for x in (model.recruitment, model.death_s, model.noise_s**2)
    )
    level, shape, scale = recruitment / death, 1 + 2 * death / variance, 2 * recruitment / variance
    averages = [mean(x) for x in late(susceptible).mean(1).T]
    study.check(
        "(c, d) The time average of S tends to Λ/d",
        f"{listed(averages)} against {listed(level, 'g')}",
        all(a.agrees(b) for a, b in zip(averages, level, strict=True)),
    )
    spreads = [mean(x) for x in ((late(susceptible) - level) ** 2).mean(1).T]
    exact = variance * level**2 / (2 * death - variance)
    study.check(
        "The time average of (S − Λ/d)² tends to σ²Λ²/((2d − σ²)d²)",
        f"{listed(spreads)} against {listed(exact, '.4f')}",
        all(a.agrees(b) for a, b in zip(spreads, exact, strict=True)),
    )

    figure, axes = panels(2, 3)
    infected = np.stack([run["E"][0], run["I"][0]], axis=-1)
    long_times, long = long_path(study, scenario, 50_000, run)
    for k, (decay, average, histogram) in enumerate(axes):
        sub, law = SUBSCRIPTS[k], stats.invgamma(shape[k], scale=scale[k])
        name = f"Figures 3 to 6: S{sub} is inverse gamma ({shape[k]:g}, {scale[k]:g})"
        final = susceptible[:, -1, k]
        study.same_law(f"{name}, over independent paths at t = 200", final, law.cdf)
        if not study.quick:  # S forgets its past in about 1/d = 10
            spaced = np.asarray(long["S"])[0, 10::10, k]
            study.same_law(f"{name}, at every 100 along one path to t = 50,000", spaced, law.cdf)

        draw(decay, TIMES[:101], infected[:101, k], (f"E{sub}", f"I{sub}"))
        decay.plot(TIMES[:101], np.exp(rate.value * TIMES[:101]), label="Growth rate", **REFERENCE)
        decay.set_yscale("log")
        label(decay, f"({'ab'[k]}) Group {k + 1} dies out", "Population")
        average.semilogx(long_times[1:], long["average:S"][0, 1:, k], color=COLOURS[0], linewidth=1)
        average.axhline(level[k], label="Λ/d", **REFERENCE)
        label(average, f"({'cd'[k]}) One long path", f"Average of S{sub} since time 0")
        grid = np.linspace(*law.ppf([1e-4, 1 - 1e-4]), 200)
        histogram.hist(final, 40, density=True, color=COLOURS[5], label="Paths at t = 200")
        histogram.plot(grid, law.pdf(grid), color="black", linewidth=1, label="Inverse gamma")
        label(histogram, f"Figures 3 to 6: the law of S{sub}", "Density", f"S{sub}")
    if not study.quick:  # fewer paths cannot tell the two laws apart
        study.same_law(
            "A control, not the paper's claim: S₁ has the Stratonovich law, of shape 2d/σ²",
            susceptible[:, -1, 0],
            stats.invgamma(shape[0] - 1, scale=scale[0]).cdf,
            expected=False,
        )
    study.save(figure, "-extinction")


def small_noise(study):
    scenario = ej.load_scenario("yang-mao-small-noise")
    model = scenario.model
    theorems, endemic = ej.theorems(model), ej.equilibria(model).endemic
    theorem = theorems["yang-mao:6.1"]
    (condition,) = theorem.conditions
    study.covers(
        "Figures 7 and 8 under Theorem 6.1",
        f"(6.1) needs {float(condition.left):.6f} > {float(condition.right):.6f}, "
        f"or > {float(theorem.details['printed_right']):.6f} with the printed κ",
        theorem,
        expected=False,
    )
    rate = study.growth_rate(model)
    study.check("The disease persists all the same", f"Growth rate {rate}", rate.above(0))
    study.bound("Theorem 4.1 at this noise", theorems["yang-mao:4.1"], rate)

    run = simulate(study, model, scenario.initial)
    paths, level = columns(run, "SEI"), columns(endemic, "SEI")
    study.fluctuation("(e, f) S₁, S₂, E₁, E₂, I₁, I₂", paths, level)
    study.settling("(g, h) S₁", paths)
    law = study.stationary("(g, h) S₁, S₂, E₁, E₂, I₁, I₂", scenario, paths, "SEI")
    claim = "Theorem 6.1 bounds the mean-square distance from the equilibrium"
    study.distance_bound(claim, law, theorem.id)

    figure, axes = panels(3, 2)
    long_times, long = long_path(study, scenario, 5000, run)
    averages = columns(long, AVERAGES)
    for k, (top, bottom, density) in enumerate(axes.T):
        names = [name + SUBSCRIPTS[k] for name in "SEI"]
        draw(top, TIMES, paths[0, :, k::2], names, level[k::2])
        label(top, f"({'ef'[k]}) Group {k + 1}: one path", "Population")
        draw(bottom, long_times[1:], averages[0, 1:, k::2], names, level[k::2])
        label(bottom, f"({'gh'[k]}) Time averages of a longer path", "Average since time 0")
        draw_law(density, law, f"I[{k}]", names[2])
        top.set_yscale("log")
        bottom.set(xscale="log", yscale="log")
    study.save(figure, "-ergodicity")


def low_transmission(study):
    """Theorem 5.1 needs R0 ≤ 1, of which the paper has no example."""
    model = ej.load_scenario("yang-mao-large-noise").model
    model = changed(model, transmission=0.1, noise_e=0.5, noise_i=0.5)
    theorems, rate = ej.theorems(model), study.growth_rate(model)
    for number in ("4.1", "5.1"):
        case = f"Theorem {number} at β = 0.1, θ = ρ = 0.5 (not in the paper)"
        study.bound(case, theorems[f"yang-mao:{number}"], rate)


if __name__ == "__main__":
    main(yang_mao)
