"""`epijax boundary`."""

from typing import Annotated

import typer

from epijax.cli import _common as common

_FORM = "KNOB=LO,HI"


def boundary(
    source: common.Source,
    vary: Annotated[list[str], typer.Option(metavar=_FORM, help="Give two: across, then up.")],
    points: Annotated[int, typer.Option(help="How many points to place on the curve.")] = 30,
    bound: common.Bound = None,
    precision: common.Precision = None,
    out: common.Table = None,
    plot: common.Plot = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Trace the extinction boundary in the plane of two knobs, and draw the phase diagram."""
    knobs = common.ranges(vary, _FORM, (2,))
    scenario = common.as_a_diffusion(common.load(source, settings, float32, at))
    import jax

    import epijax as ej

    with common.outputs(out, plot) as save:
        found = ej.boundary(
            scenario.model, knobs, key=jax.random.key(seed),
            initial=scenario.initial, bound=bound, points=points, precision=precision,
        )  # fmt: skip
        save(found)
    table = found.to_pandas()
    if json:
        curves = {
            str(name): rows.drop(columns="curve").to_dict("list")
            for name, rows in table.groupby("curve", sort=False)
        }
        facts = {fact: getattr(found, fact) for fact in ("knobs", "quantity", "bistable", "closed")}
        common.print_json(facts | {"curves": curves})
        return
    rare = " (the model is bistable, so this is for rare infections only)" * found.bistable
    print(f"Where {f'c of {bound}' if bound else 'the growth rate'} is 0{rare}:")
    table = table[table["curve"] == found.quantity].drop(columns="curve")
    common.print_table(list(table.columns), table.itertuples(index=False))
    common.print_assumptions(scenario, found.closed)
