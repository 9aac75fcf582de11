"""Tornatore & Buccellato: the three regimes, the phase plane and the invariant measure."""

import numpy as np
from common import (
    COLOURS,
    REFERENCE,
    changed,
    columns,
    draw,
    label,
    late,
    late_slope,
    listed,
    main,
    mean,
    panels,
)

import epijax as ej

TIMES = np.linspace(0, 2000, 2001)
SHOWN = 301
STARTS = ((0.1, 0.1, 0.8), (0.15, 0.8, 0.05), (0.95, 0.01, 0.04))
REGIMES = {
    "extinct": "β < min(μ + λ − σ²/2, 2μ)",
    "marginal": "min(μ + λ − σ²/2, 2μ) < β < μ + λ + σ²/2",
    "endemic": "β > μ + λ + σ²/2",
}


def simulate(study, model, initial, times=TIMES):
    paths = 128 if study.quick else 512
    return columns(ej.simulate(model, initial, times, key=study.key(), paths=paths, dt=0.1), "SIR")


def rates(model):
    return (float(x) for x in (model.transmission, model.recovery, model.turnover, model.noise))


def tornatore_buccellato(study):
    figure, axes = panels(2, 3)
    least, leak = np.inf, 0
    for number, (regime, inequality) in enumerate(REGIMES.items()):
        scenario = ej.load_scenario(f"tornatore-buccellato-{regime}")
        model = scenario.model
        beta, recovery, mu, sigma = rates(model)
        limits = min(mu + recovery - sigma**2 / 2, 2 * mu), mu + recovery + sigma**2 / 2
        study.check(
            f"Case {number + 1} has {inequality}",
            f"β = {beta:g}; the limits are {listed(limits, 'g')}",
            np.searchsorted(limits, beta) == number,
        )
        paths = simulate(study, model, scenario.initial)
        least, leak = min(least, paths[:, 1:].min()), max(leak, abs(paths.sum(-1) - 1).max())
        invades = regime == "endemic"
        rare = simulate(study, model, {"S": 1.0, "I": 1e-100}) if invades else paths
        slope, exact = late_slope(TIMES, rare[..., 1:2]), beta - limits[1]
        study.check(
            f"Case {number + 1}: the disease-free state is {'unstable' if invades else 'stable'}",
            f"Slope of log I {slope}; β − λ − μ − σ²/2 = {exact:+g}; R0 = {beta / (mu + recovery):.3f}",
            slope.agrees(exact) and (slope.above(0) if invades else slope.below(0)),
        )
        panel = axes[0, number]
        draw(panel, TIMES[:SHOWN], paths[0, :SHOWN, :2], "SI")
        calm = without_noise(study, model, scenario.initial)
        panel.plot(TIMES[:SHOWN], calm[:SHOWN, :2], **REFERENCE)[0].set_label("No noise")
        label(
            panel,
            f"Figure 1, case {number + 1}: β = {beta:g}, σ = {sigma:g}",
            "Share of the population",
        )
    study.check(
        "Theorem 2.2: paths stay positive, with S + I + R = 1",
        f"Least value {least:.0e}; greatest error in the sum {leak:.0e}",
        least > 0 and leak < 1e-9,
    )
    invariant_measure(study, model, paths, axes[1])
    study.save(figure)


def without_noise(study, model, initial):
    return simulate(study, changed(model, noise=0), initial, TIMES / 4)[0, ::4]


def invariant_measure(study, model, paths, axes):
    beta, recovery, mu, sigma = rates(model)
    excess = beta / (recovery + mu) - 1
    endemic = np.array([recovery + mu, mu * excess, recovery * excess]) / beta
    theorem = ej.theorems(model)["tornatore-buccellato:3.1"]
    floor = float(theorem.details["support_low"])
    study.covers("Case 3 under Theorem 3.1", f"Margin {float(theorem.value):+g}", theorem)
    study.fluctuation("Case 3 (S, I, R)", paths, endemic)
    s = late(paths)[..., 0]
    balance = mean((beta * s - sigma**2 * s**2 / 2).mean(1))
    study.check(
        "Case 3 is stationary, so that log I has no drift: E(βS − σ²S²/2) = λ + μ",
        f"{balance} against {recovery + mu:g}",
        balance.agrees(recovery + mu),
    )

    ends, settled = [], []
    for start, colour in zip(STARTS, COLOURS, strict=False):
        initial = dict(zip("SIR", start, strict=True))
        calm, noisy = (
            simulate(study, m, initial, TIMES / 5) for m in (changed(model, noise=0), model)
        )
        for panel, path in zip(axes, (calm[0], noisy[0, :400]), strict=False):
            panel.plot(path[:, 0], path[:, 1], color=colour, linewidth=0.8)
            panel.plot(*start[:2], "o", color=colour, markersize=4)
        ends.append(calm[0, -1])
        settled.append(late(noisy))
    error = abs(np.array(ends) - endemic).max()
    study.check(
        "Figure 2: without noise, every start leads to E₊",
        f"E₊ = {listed(endemic, '.4f')}; at t = 400 all are within {error:.0e}",
        error < 1e-4,
    )
    study.same_law(
        "Theorem 4.1: I has the same law at t = 400 from the first and last starts",
        settled[0][:, -1, 1],
        settled[-1][:, -1, 1],
    )
    total = np.concatenate(settled)[..., :2].sum(-1)
    printed = min(np.sqrt(2 * recovery) / sigma, mu / (recovery + mu))
    study.check(
        "Theorem 4.1: in the long run θ₀ ≤ S + I ≤ 1, even from S + I = 0.2",
        f"θ₀ = {floor:.4f} (printed formula {printed:.4f}); "
        f"S + I spans {total.min():.4f} to {total.max():.4f}",
        floor <= total.min() and total.max() <= 1 + 1e-12,
    )

    axes[2].plot(*paths[:, -1, :2].T, ".", color=COLOURS[0], markersize=2)
    titles = "Figure 2: no noise", f"Figure 2: σ = {sigma:g}", "Independent paths at t = 2000"
    for panel, title in zip(axes, titles, strict=True):
        panel.plot(
            [0, 1, np.nan, 0, floor],
            [1, 0, np.nan, floor, 0],
            label="Edges of the support",
            **REFERENCE,
        )
        panel.plot(*endemic[:2], "k+", markersize=9, label="E₊")
        label(panel, title, "Infectious, I", "Susceptible, S")


if __name__ == "__main__":
    main(tornatore_buccellato)
