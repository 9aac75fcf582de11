"""Jiang et al.: the four panels of Figure 1, whose paths go negative."""

import warnings

import numpy as np
from common import columns, draw, label, listed, main, mean, panels

import epijax as ej

TIMES = np.linspace(0, 100, 2001)
SHOWN = 1001
NAMES = ("S", "I₁", "I₂")


def simulate(study, scenario, dt):
    paths = 256 if study.quick else 1024
    with warnings.catch_warnings():  # paths that diverge are counted in the table
        warnings.simplefilter("ignore", ej.EpijaxWarning)
        run = ej.simulate(
            scenario.model,
            scenario.initial,
            TIMES,
            key=study.key(),
            paths=paths,
            dt=dt,
            method="milstein",
        )
    return columns(run, "SI"), np.asarray(run.failed)


def jiang_et_al(study):
    figure, axes = panels(2, 2)
    model = ej.load_scenario("jiang-et-al-a").model
    r0, endemic = float(ej.r0(model)), columns(ej.equilibria(model).endemic, "SI")
    study.check(
        "R0 > 1",
        f"R0 = {r0:.4g}; S*, I₁*, I₂* = {listed(endemic, '.4f')}".replace("*", r"\*"),
        r0 > 1,
    )

    # `broken` is the compartment whose noise, the paper says, breaks its condition.
    for letter, broken, panel in zip("abcd", (None, 0, 1, 2), axes.flat, strict=True):
        scenario = ej.load_scenario(f"jiang-et-al-{letter}")
        model = scenario.model
        theorem = ej.theorems(model)["jiang-et-al:3.1"]
        noise = np.append(model.noise_s, model.noise_i)
        printed, proved = (
            np.append(model.turnover, theorem.details[n]) for n in ("printed_limit", "limit")
        )
        study.check(
            f"({letter}) meets the printed conditions of Theorem 3.1"
            + ("" if broken is None else f", except that on {NAMES[broken]}"),
            f"σ²/2 = {listed(noise**2 / 2, '.3g')} against {listed(printed, '.3g')}",
            list(np.flatnonzero(noise**2 / 2 >= printed)) == ([] if broken is None else [broken]),
        )
        paths, failed = simulate(study, scenario, 0.01)
        near = mean(abs(paths[:, -1] - endemic).max(-1) < 0.01)
        study.covers(
            f"({letter}) under the conditions that the proof supports",
            f"Limits {listed(proved, '.3g')}. "
            f"Share of paths within 0.01 of the equilibrium at t = 100: {near}",
            theorem,
            expected=broken is None,
        )
        if broken is None:
            study.check("(a) most paths approach the equilibrium", f"Share {near}", near.above(0.5))

        noisiest = broken or 0
        negative = (paths[:, :SHOWN, noisiest] < 0).any(1)
        finer, finer_failed = simulate(study, scenario, 0.005)
        share, again = mean(negative), mean((finer[:, :SHOWN, noisiest] < 0).any(1))
        study.check(
            f"({letter}) {NAMES[noisiest]} can go negative, as often at half the step",
            f"Share of paths by t = 50: {share}, and {again} at half the step. "
            f"Diverged by t = 100: {failed.sum()} and {finer_failed.sum()} of {len(failed)}",
            share.above(0) and share.agrees(again),
        )
        candidates = paths[negative & ~failed, :SHOWN]
        by_depth = np.argsort(candidates[..., noisiest].min(1))
        draw(panel, TIMES[:SHOWN], candidates[by_depth[len(by_depth) // 2]], NAMES, endemic)
        low, high = panel.get_ylim()
        panel.axhspan(low, 0, color="0.9", zorder=0)
        panel.set_ylim(low, high)
        label(panel, f"({letter}) σ = {listed(noise, 'g')}", "Population")
    study.save(figure)


if __name__ == "__main__":
    main(jiang_et_al)
