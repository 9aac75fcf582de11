"""`epijax posterior`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long
from epijax.cli._fit import show_verdict
from epijax.core._errors import error_context
from epijax.core._estimates import estimate

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario
    from epijax.workflows._fit_result import Posterior


def _priors(scenario: "Scenario", free: list[str] | None, settings: list[str]) -> dict[str, Any]:
    """The scenario's, and those that --prior adds or replaces."""
    from epijax.io._scenario import document_of

    stated = document_of(scenario).fit
    found = {k: x for k, x in (stated.priors if stated else {}).items() if not free or k in free}
    for setting in settings:
        knob, form = common.split_setting("--prior", setting)
        kind, *numbers = form.split(",")
        with error_context(f"--prior {setting:.80}"):
            found[knob] = {kind.strip(): [*map(common.number_from, numbers)]}
    return found


@long.running
def posterior(
    source: common.Source,
    data: common.Data = None,
    dated: common.Dated = None,
    omitted: common.Omitted = None,
    free: common.Free = None,
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="KNOB=KIND,A,B", help="Such as recovery=lognormal,0.5,1. Repeatable."),
    ] = None,
    chains: Annotated[int, typer.Option(help="How many chains.")] = 4,
    draws: Annotated[int, typer.Option(help="How many draws to keep from each.")] = 1000,
    particles: Annotated[
        int | None, typer.Option(help="The filter's size. By default it is tuned.")
    ] = None,
    likelihood: common.Likelihood = None,
    dt: common.Step = None,
    method: common.Method = None,
    generator: common.Generator = None,
    out: Annotated[Path | None, typer.Option(help="Save the posterior to this .nc file.")] = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Sample the posterior of the free knobs, and of R0 and the growth rate."""
    scenario = common.reading(common.load(source, settings, float32, method=method), dated, omitted)
    import jax

    import epijax as ej
    from epijax.workflows._fit_file import posterior_file
    from epijax.workflows._fit_result import parts_of
    from epijax.workflows._fit_verdict import is_bistable_fit

    out, plot = (out, plot) if long.writes() else (None, None)
    with common.outputs(None, plot) as draw:
        with posterior_file(out) if out else contextlib.nullcontext(lambda *parts: None) as save:
            found = ej.posterior(
                scenario, common.data_for(source, data),
                key=jax.random.key(seed), free=free or None, priors=_priors(scenario, free, prior or []),
                chains=chains, draws=draws, particles=particles, dt=dt, method=method, generator=generator,
                likelihood=likelihood,
            )  # fmt: skip
            save(*parts_of(found))
        draw(found)
    bistable, fitted = is_bistable_fit(found), parts_of(found)[0]
    if json:
        facts = {"bistable": bistable, "particles": fitted.record.particles, "dt": fitted.record.dt}
        common.print_json(
            fitted.summary() | facts | {"spans": [span._asdict() for span in found.spans]}
        )
        return
    _show(scenario.name, found, f"{chains} chains of {draws:,} draws", fitted.summary())
    show_verdict(found, bistable, fitted.record.remarks)
    common.print_assumptions(scenario, closed=False)  # which the remarks tell
    common.print_spans(scenario, found.spans)


def _show(name: str, found: "Posterior", size: str, summary: dict[str, Any]) -> None:
    state, diverged = "converged" if found.converged else "NOT converged", found.divergences
    print(
        f"{name}: {state}; {size} by {found.sampler}{f', with {diverged} divergences' * bool(diverged)}."
    )

    def quantiles(row: Any) -> list[str]:
        return [estimate(row[n], row[f"{n}_stderr"]) for n in ("median", "low", "high")]

    rows = [
        [
            row["knob"],
            *quantiles(row),
            f"{row['r_hat']:.3f}",
            f"{min(row['ess_bulk'], row['ess_tail']):,.0f}",
        ]
        for row in found.to_pandas().to_dict("records")
    ]
    rows += [["R0", *quantiles(summary["r0"]), "", ""]]
    rows += [["growth rate", *quantiles(summary["growth_rate"]), "", ""]]
    common.print_table(["", "Median", "95% from", "to", "R-hat", "Effective draws"], rows)
    print(f"Probability that the growth rate is below 0: {found.extinction_probability!r}")
