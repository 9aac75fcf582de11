"""`epijax forecast`."""

import contextlib
from typing import Annotated

import typer

from epijax.cli import _common as common
from epijax.core._errors import error_context
from epijax.core._estimates import estimate

_SHOWN = (0.025, 0.5, 0.975)
_HORIZON = "How far past the last observation; four reporting intervals by default."


def forecast(
    source: common.Source,
    data: common.Data = None,
    dated: common.Dated = None,
    omitted: common.Omitted = None,
    horizon: Annotated[float | None, typer.Option(help=_HORIZON)] = None,
    every: Annotated[float | None, typer.Option(help="The time between forecasts.")] = None,
    quantiles: common.Quantiles = None,
    paths: Annotated[int, typer.Option(help="How many paths.")] = 4096,
    particles: Annotated[int | None, typer.Option(help="The filter's size.")] = None,
    series: Annotated[int, typer.Option(help="Which of several series, from 0.")] = 0,
    likelihood: common.Likelihood = None,
    out: common.Table = None,
    hubverse: common.Hubverse = None,
    location: common.Location = None,
    plot: common.Plot = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KNOB=VALUE", help="Change a knob from the last observation on."
        ),
    ] = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Forecast from a saved fit or posterior, or from a scenario and data."""
    scenario = common.reading(common.load(source, None, float32), dated, omitted)
    import jax

    import epijax as ej
    from epijax.core._calendar import spell_times
    from epijax.io._output import csv_file
    from epijax.io._scenario import stored_fit

    changes = {}
    for setting in settings or ():
        knob, value = common.split_setting("--set", setting)
        with error_context(f"--set {setting:.80}"):
            changes[knob] = common.numbers(value)
    levels = common.quantile_levels(quantiles)
    origin, files = common.fit_or_scenario(source, scenario, data, bool(dated or omitted))
    table_file = csv_file(out) if out else contextlib.nullcontext(lambda table: None)
    with (
        common.outputs(None, plot) as draw,
        table_file as save,
        common.hubverse_file(hubverse, scenario, location) as submit,
    ):
        found = ej.forecast(
            origin, horizon,
            key=jax.random.key(seed), data=files, changes=changes, every=every, paths=paths,
            particles=particles, series=series, likelihood=likelihood,
        )  # fmt: skip
        table = found.to_pandas(levels)
        save(table)
        submit(found)
        draw(found)

    table = table if json else found.to_pandas(_SHOWN)
    if "date" in table:
        table["date"] = spell_times(table["date"].to_numpy())
    if json:
        facts = {"times": found.times, "paths": found.paths, "failed_paths": found.failed_paths}
        common.print_json(facts | {"changes": changes, "quantiles": table.to_dict("records")})
        return
    known = "" if stored_fit(scenario) else ", with the parameters taken as known"
    changed = f"; from then on {', '.join(settings)}" if settings else ""
    print(f"{scenario.name}: {found.paths:,} paths from the last observation{known}{changed}.")
    table = table[table["series"].isin([entry.label for entry in scenario.observe])]
    when = "date" if "date" in table else "time"
    labels = ["series", when, "group"]
    rows = [
        [*part.iloc[0][labels], *map(estimate, part["value"], part["stderr"])]
        for _, part in table.groupby(labels, sort=False)
    ]
    common.print_table(["", when.capitalize(), "Group", "2.5%", "Median", "97.5%"], rows)
