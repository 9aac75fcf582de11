"""Yang et al.: a path and its time averages, by the paper's own scheme and step."""

import numpy as np
from common import columns, draw, draw_law, label, late, listed, main, mean, panels

import epijax as ej

TIMES = np.linspace(0, 1000, 1001)
SHOWN = 201
NAMES = ("S", "I₁", "I₂")
AVERAGES = ("average:S", "average:I")


def yang_et_al(study):
    scenario = ej.load_scenario("yang-et-al")
    model = scenario.model

    def simulate(initial, dt):
        paths = 128 if study.quick else 512
        return ej.simulate(
            model,
            initial,
            TIMES,
            key=study.key(),
            paths=paths,
            dt=dt,
            method="milstein",
            track=AVERAGES,
        )

    r0, endemic = float(ej.r0(model)), ej.equilibria(model).endemic
    level = columns(endemic, "SI")
    study.check("R0 > 1", f"R0 = {r0:.4g}; equilibrium S, I₁, I₂ = {listed(level, '.4g')}", r0 > 1)
    theorems = ej.theorems(model)
    theorem = theorems["yang-et-al:2.3"]
    constants = listed((float(theorem.details[f"C{n}"]) for n in "123"), ".4g")
    for condition, order in zip(theorem.conditions, ("first", "second"), strict=True):
        study.check(
            f"The example meets the {order} inequality of Theorem 2.3",
            f"{float(condition.left):.4g} against {float(condition.right):.4g}, "
            f"with C₁, C₂, C₃ = {constants}",
            condition.holds,
            expected=order == "first",
        )
    rate = study.growth_rate(model)
    study.check("The disease persists all the same", f"Growth rate {rate}", rate.above(0))

    run = simulate(scenario.initial, 0.2)
    paths = columns(run, "SI")
    study.check(
        "Milstein's scheme at Δt = 0.2 stays positive",
        f"{run.failed_paths} of {run.paths} paths fail; least value {paths.min():.2g}",
        run.failed_paths == 0,
    )
    study.fluctuation("(a) S, I₁, I₂", paths, level)
    study.settling("(b) S", paths)

    fine = simulate(scenario.initial, 0.02)
    law = study.stationary("(b) S, I₁, I₂ at Δt = 0.02", scenario, columns(fine, "SI"), "SI")
    coarse = [mean(x) for x in late(paths).mean(1).T]
    exact = np.concatenate([law.mean(name).value for name in "SI"])
    gap = max(abs(a.value / b - 1) for a, b in zip(coarse, exact, strict=True))
    study.check(
        "Δt = 0.2 gives the time averages to 2%",
        f"They are {listed(coarse)}; the greatest difference from the stationary means is {gap:.2%}",
        gap < 0.02,
    )
    study.distance_bound(
        "Remark 2.4: the mean-square distance from the equilibrium obeys Jiang et al.'s Theorem 2.5",
        law,
        "jiang-et-al:2.5",
    )

    figure, ((left, right, density),) = panels(1, 3)
    draw_law(density, law, "I[0]", NAMES[1])
    draw(left, TIMES[:SHOWN], paths[0, :SHOWN], NAMES, level)
    label(left, "(a) One path", "Population")
    draw(right, TIMES[1:], columns(run, AVERAGES)[0, 1:], NAMES, level)
    label(right, "(b) Its time averages", "Average since time 0")
    study.save(figure)


if __name__ == "__main__":
    main(yang_et_al)
