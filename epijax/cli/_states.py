"""`epijax states`."""

import contextlib
from typing import Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.core._estimates import estimate

_SHOWN, _MOST_TIMES = (0.025, 0.5, 0.975), 12


def states(
    source: common.Source,
    data: common.Data = None,
    dated: common.Dated = None,
    omitted: common.Omitted = None,
    quantiles: common.Quantiles = None,
    paths: Annotated[int, typer.Option(help="How many draws of the state.")] = 4096,
    particles: Annotated[int | None, typer.Option(help="The filter's size.")] = None,
    series: Annotated[int, typer.Option(help="Which of several series, from 0.")] = 0,
    likelihood: common.Likelihood = None,
    out: common.Table = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """What the data say of the compartments, of transmission and of the reproduction number over time."""
    scenario = common.reading(common.load(source, settings, float32), dated, omitted)
    import jax

    import epijax as ej
    from epijax.io._output import csv_file

    levels = common.quantile_levels(quantiles)
    origin, files = common.fit_or_scenario(source, scenario, data, bool(dated or omitted))
    table_file = csv_file(out) if out else contextlib.nullcontext(lambda table: None)
    with common.outputs(None, plot) as draw, table_file as save:
        found = ej.hidden_states(
            origin, key=jax.random.key(seed), data=files, paths=paths, particles=particles, series=series,
            likelihood=likelihood,
        )  # fmt: skip
        save(whole := found.to_pandas(levels))
        draw(found)
    if json:
        common.print_json(
            {"times": found.times, "names": found.names, "quantiles": common.records(whole)}
        )
        return
    known, name = ", with the parameters taken as known" * (origin is scenario), found.names[-1]
    print(f"{scenario.name}: the smoothed {name}{known}. --out, --json and --plot have all of it.")
    table: Any = found.to_pandas(_SHOWN)
    shown = found.times[:: -max(-(-len(found.times) // _MOST_TIMES), 1)]
    table = table[
        (table["estimate"] == "smoothed") & (table["series"] == name) & table["time"].isin(shown)
    ]
    rows = common.records(table)
    common.print_table(
        ["Date" if "date" in table else "Time", "Group", "2.5%", "Median", "97.5%"],
        [
            [
                first.get("date", first["time"]),
                first["group"],
                *(estimate(x["value"], x["stderr"]) for x in (first, *rest)),
            ]
            for first, *rest in zip(rows[::3], rows[1::3], rows[2::3], strict=True)
        ],
    )
