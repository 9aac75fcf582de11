"""`epijax fit`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long

if TYPE_CHECKING:
    from epijax.workflows._fit_result import AbstractEstimates, Fit

_VERDICTS = {
    "extinction": "The fitted disease dies out.",
    "persistence": "The fitted disease invades.",
    "undecided": "Whether the fitted disease dies out is undecided.",
}


@long.running
@common.interpreted
def fit(
    source: common.Source,
    data: common.Data = None,
    dated: common.Dated = None,
    omitted: common.Omitted = None,
    free: common.Free = None,
    profile: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KNOB", help="Take its interval from the profile likelihood. Repeatable."
        ),
    ] = None,
    starts: Annotated[int, typer.Option(help="How many independent searches to make.")] = 1,
    particles: Annotated[
        int | None, typer.Option(help="The filter's size. By default 2,000, or more if needed.")
    ] = None,
    likelihood: common.Likelihood = None,
    dt: common.Step = None,
    method: common.Method = None,
    generator: common.Generator = None,
    out: Annotated[Path | None, typer.Option(help="Save the fit to this .json file.")] = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Estimate the free knobs from data, with intervals."""
    scenario = common.reading(common.load(source, settings, float32, method=method), dated, omitted)
    import jax

    import epijax as ej
    from epijax.workflows._fit_file import fit_file
    from epijax.workflows._fit_result import parts_of
    from epijax.workflows._fit_verdict import is_bistable_fit

    out, plot = (out, plot) if long.writes() else (None, None)
    # The fit is saved first, so that a figure which fails does not cost it.
    with common.outputs(None, plot) as draw:
        with fit_file(out) if out else contextlib.nullcontext(lambda *parts: None) as save:
            found = ej.fit(
                scenario, common.data_for(source, data),
                key=jax.random.key(seed), free=free or None, profile=profile or None, starts=starts,
                particles=particles, dt=dt, method=method, generator=generator, likelihood=likelihood,
            )  # fmt: skip
            save(*parts_of(found))
        draw(found)
    bistable, fitted = is_bistable_fit(found), parts_of(found)[0]
    if json:
        facts = {"bistable": bistable, "particles": fitted.record.particles, "dt": fitted.record.dt}
        spans = [span._asdict() for span in found.spans]
        common.print_json(fitted.summary() | facts | {"spans": spans})
    else:
        _show(scenario.name, found, bistable, fitted.record.remarks)
        common.print_assumptions(scenario, closed=False)  # which the fit's remarks tell
        common.print_spans(scenario, found.spans)


def _show(name: str, fit: "Fit", bistable: bool, remarks: list[str]) -> None:
    state = "converged" if fit.converged else "NOT converged"
    print(f"{name}: {state}, with log-likelihood {fit.log_likelihood!r}.")
    rows = [[knob, *map(rounded, ends), how] for knob, *ends, _, how in fit.to_pandas().to_numpy()]
    rows += [["R0", *map(rounded, fit.r0), "carried"]]
    rows += [["growth rate", *map(rounded, fit.growth_rate), "carried"]]
    common.print_table(["", "Estimate", "95% from", "to", "Interval"], rows)
    show_verdict(fit, bistable, remarks)


def show_verdict(fit: "AbstractEstimates", bistable: bool, remarks: list[str]) -> None:
    from epijax.theory._bistability import BISTABLE

    if fit.particle_check:
        print(
            "That is by the Gaussian approximation. At the estimates it gives "
            f"{fit.log_likelihood.value:.2f}, and a particle filter {fit.particle_check!r}."
        )
    print(_VERDICTS[fit.verdict] + f" That is if it is rare: {BISTABLE}" * bistable)
    if remarks:
        print("On R0 and the growth rate:", *remarks)


def rounded(value: float) -> float:
    return float(f"{value:.4g}")
