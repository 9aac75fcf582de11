"""Lin & Jiang give no simulation. This illustrates Theorems 3, 5 and 7 for each incidence."""

import numpy as np
from common import (
    COLOURS,
    REFERENCE,
    changed,
    columns,
    distance,
    label,
    late,
    late_slope,
    main,
    panels,
)

import epijax as ej

TIMES = np.linspace(0, 200, 201)
INCIDENCES = {"bilinear": "I", "saturating": "I/(1 + aI)", "nonmonotone": "I/(1 + aI²)"}
RATES = (
    "recruitment",
    "transmission",
    "recovery",
    "death_s",
    "death_i",
    "death_r",
    "noise_s",
    "noise_i",
)
# Each of the two bounds proves extinction in a case where the other does not.
EXTINCT = {3: {"noise_i": [1.4, 1.6]}, 5: {"noise_s": 0.4, "noise_i": [1.8, 2.0]}}
ERGODIC = {"noise_s": 0.01, "noise_i": 0.01, "noise_r": 0.01}


def with_incidence(model, incidence):
    shape = {} if incidence == "bilinear" else {"saturation": model.saturation}
    return ej.MultigroupSIR(
        **{name: getattr(model, name) for name in RATES}, incidence=incidence, **shape
    )


def simulate(study, model, initial):
    paths = 128 if study.quick else 512
    return ej.simulate(model, initial, TIMES, key=study.key(), paths=paths, dt=0.02)


def lin_jiang(study):
    scenario = ej.load_scenario("lin-jiang")
    figure, axes = panels(3, 3)
    for number, row in zip(EXTINCT, axes, strict=False):
        extinction(study, scenario, number, row)
    for incidence, panel in zip(INCIDENCES, axes[2], strict=True):
        ergodicity(study, scenario, incidence, panel)
    study.save(figure)

    theorems, rate = ej.theorems(scenario.model), study.growth_rate(scenario.model, 0.001)
    study.check("The scenario's own noise ends the disease", f"Growth rate {rate}", rate.below(0))
    for number in EXTINCT:
        theorem = theorems[f"lin-jiang:{number}"]
        c = float(theorem.value)
        computed = f"c = {c:+.4f}, higher than the growth rate by {c - rate.value:.2f}"
        study.covers(f"The scenario under Theorem {number}", computed, theorem, expected=False)


def extinction(study, scenario, number, axes):
    # All three incidences have slope 1 at 0, so they share a linearisation and a growth rate.
    base, name = changed(scenario.model, **EXTINCT[number]), f"lin-jiang:{number}"
    rate = study.growth_rate(base, 0.003)
    theorems, (rival,) = ej.theorems(base), set(EXTINCT) - {number}
    study.bound(f"Theorem {number}", theorems[name], rate)
    other = theorems[f"lin-jiang:{rival}"]
    computed = f"c = {float(other.value):+.4f}"
    study.covers(f"The same case under Theorem {rival}", computed, other, expected=False)
    for (incidence, formula), panel in zip(INCIDENCES.items(), axes, strict=True):
        model = with_incidence(base, incidence)
        theorem, infected = (
            ej.theorems(model)[name],
            columns(simulate(study, model, scenario.initial), "I"),
        )
        c, slope = float(theorem.value), late_slope(TIMES, infected)
        study.check(
            f"Theorem {number}, {incidence}: c < 0, and paths die out faster, at the growth rate",
            f"c = {c:+.4f}; slope of log I {slope}",
            theorem.holds and slope.below(c) and slope.agrees(rate),
        )
        logs = np.log10(infected[:8].sum(-1)).T
        panel.plot(TIMES, logs, color=COLOURS[5], linewidth=0.7)[0].set_label("Paths")
        decades = TIMES / np.log(10)
        panel.plot(TIMES, logs[0, 0] + c * decades, color=COLOURS[1], label="Bound c")
        panel.plot(TIMES, logs[0, 0] + rate.value * decades, label="Growth rate", **REFERENCE)
        label(panel, f"Theorem {number}, φ = {formula}", "log₁₀(I₁ + I₂)")


def ergodicity(study, scenario, incidence, panel):
    model = changed(with_incidence(scenario.model, incidence), **ERGODIC)
    theorem, case = ej.theorems(model)["lin-jiang:7"], f"Theorem 7, {incidence}"
    run = simulate(study, model, scenario.initial)
    infected = columns(run, "I")
    other = columns(simulate(study, model, {"S": 0.5, "I": 2.0, "R": 1.0}), "I")
    (condition,) = theorem.conditions
    noise = float(condition.left)
    if theorem.applies:
        computed = f"(30) needs {noise:.3g} < {float(condition.right):.3g}"
    else:
        computed = "Not met: " + "; ".join(h.text for h in theorem.hypotheses if not h.holds)
    study.covers(case, computed, theorem, expected=incidence != "nonmonotone")
    study.ergodicity(f"{case}, I₁ and I₂", infected, other)
    if theorem.applies:
        found = distance(run, ej.equilibria(model).endemic, theorem, "SIR")
        study.check(
            f"{case}: δ of (31) bounds the mean-square distance from the equilibrium",
            f"{found} against {noise:.6f}",
            found.below(noise),
        )

    along = late(infected)[:32, :, 0].ravel()
    _, bins, _ = panel.hist(other[:, -1, 0], 20, density=True, color=COLOURS[5], label="Over paths")
    panel.hist(along, bins, density=True, histtype="step", color="black", label="Over time")
    panel.margins(y=0.25)
    panel.locator_params(axis="x", nbins=4)
    label(panel, f"Theorem 7, φ = {INCIDENCES[incidence]}", "Density", "I₁")


if __name__ == "__main__":
    main(lin_jiang)
