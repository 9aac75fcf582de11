"""`epijax backtest`."""

from typing import Annotated

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long
from epijax.core._estimates import estimate


@long.running
def backtest(
    source: common.Source,
    data: common.Data = None,
    dated: common.Dated = None,
    omitted: common.Omitted = None,
    first: Annotated[
        str | None, typer.Option(metavar="TIME", help="The time or date of the first origin.")
    ] = None,
    origins: Annotated[
        int | None, typer.Option(help="How many. By default all from --first, or the last 20.")
    ] = None,
    stride: Annotated[int, typer.Option(help="The rows from one origin to the next.")] = 1,
    horizon: Annotated[
        float | None,
        typer.Option(help="How far ahead, in time; four reporting intervals by default."),
    ] = None,
    free: common.Free = None,
    paths: Annotated[int, typer.Option(help="How many paths in each forecast.")] = 2048,
    particles: Annotated[int | None, typer.Option(help="The filter's size.")] = None,
    likelihood: common.Likelihood = None,
    dt: common.Step = None,
    out: common.Table = None,
    hubverse: common.Hubverse = None,
    location: common.Location = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Forecast from rolling origins, each fitted only to its past, and score that against the last value."""
    scenario = common.reading(common.load(source, settings, float32), dated, omitted)
    import jax

    import epijax as ej

    out, hubverse, plot = (out, hubverse, plot) if long.writes() else (None, None, None)
    with (
        common.outputs(out, plot) as save,
        common.hubverse_file(hubverse, scenario, location) as submit,
    ):
        found = ej.backtest(
            scenario, common.data_for(source, data),
            key=jax.random.key(seed), first=first and common.time_or_date(first), origins=origins,
            stride=stride, horizon=horizon, paths=paths, free=free or None, particles=particles, dt=dt,
            likelihood=likelihood,
        )  # fmt: skip
        submit(found)
        save(found)
    scores = common.records(found.scores)
    if json:
        common.print_json(
            {"scores": scores, "estimates": common.records(found.estimates), "notes": found.notes}
        )
        return
    print(
        f"{scenario.name}: {len(found.estimates)} origins. Each pair is the model's / the baseline's."
    )
    rows = [
        [
            *(row[name] for name in ("series", "group", "horizon", "forecasts")),
            " / ".join(
                common.number(float(f"{row[own + 'wis']:.4g}")) for own in ("", "baseline_")
            ),
            estimate(row["relative"], row["relative_stderr"]),
            *(
                f"{row[f'coverage_{x}']:.0%} / {row[f'baseline_coverage_{x}']:.0%}"
                for x in (50, 90)
            ),
        ]
        for row in scores
    ]
    titles = [
        "",
        "Group",
        "Ahead",
        "Forecasts",
        "Mean WIS",
        "Ratio",
        "In 50% interval",
        "In 90% interval",
    ]
    common.print_table(titles, rows)
