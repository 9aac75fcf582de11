"""`epijax sweep`."""

from typing import Annotated

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long
from epijax.core._errors import InputError, error_context
from epijax.core._estimates import estimate

_FORM = "KNOB=LO:HI:COUNT or KNOB=A,B,C"


def _grid(settings: list[str]) -> dict[str, list[float]]:
    import numpy as np

    from epijax.core._checks import check_count
    from epijax.solve._sweep import MAX_POINTS

    grid = {}
    for setting in settings:
        knob, values = common.split_setting("--vary", setting)
        with error_context(f"--vary {setting:.80}"):
            if knob in grid or values.count(":") not in (0, 2):
                raise InputError(f"give each knob once, as {_FORM}.")
            grid[knob] = [
                common.number_from(part) for part in values.split(":" if ":" in values else ",")
            ]
            if ":" in values:
                low, high, count = grid[knob]
                count = check_count(
                    "COUNT", int(count) if count.is_integer() else count, MAX_POINTS, least=2
                )
                grid[knob] = [float(f"{x:.14g}") for x in np.linspace(low, high, count)]
    return grid


@long.running
def sweep(
    source: common.Source,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KNOB=VALUES", help=f"{_FORM}. Repeatable.")
    ] = None,
    of: common.Watched = None,
    extinct_below: Annotated[
        float | None, typer.Option(help="The level that counts as extinction.")
    ] = None,
    levels: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Time the passages between these."),
    ] = None,
    stationary: Annotated[
        bool, typer.Option("--stationary", help="Give the stationary mean and its band instead.")
    ] = False,
    precision: Annotated[
        float | None,
        typer.Option(help="With --stationary: the relative standard error; 0.005 by default."),
    ] = None,
    paths: common.Paths = None,
    until: common.Until = None,
    dt: common.Step = None,
    method: common.Method = None,
    generator: common.Generator = None,
    out: common.Table = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Peak, final size, extinction and recurrence, or the stationary mean, over a grid of knobs."""
    scenario = common.load(source, settings, float32, method=method)
    import jax

    import epijax as ej
    from epijax.ergodic._stationary import PATHS
    from epijax.io._scenario import document_of, output_times

    grid, stated = _grid(vary or []), document_of(scenario).simulate
    if plot:
        from epijax.report._sweep_plot import check_plottable

        check_plottable(len(grid))
    if stationary and (until is not None or not grid):
        raise InputError(
            "--stationary needs --vary, and no --until. For one point, use `epijax stationary`."
        )
    if precision is not None and not stationary:
        raise InputError("--precision is for --stationary. Otherwise give --paths.")
    end = float("inf") if stationary else float(output_times(scenario, until, until)[-1])
    case = (scenario.model, scenario.initial, end)
    options = {
        "key": jax.random.key(seed),
        "paths": stated.paths if paths is None else paths,
        "dt": stated.dt if dt is None else dt,
        "method": method or stated.method,
        "generator": generator or stated.generator,
        "of": of,
        "extinct_below": extinct_below,
        "levels": levels,
    }
    if stationary:  # what [simulate] says is about runs of its own length
        own = {"paths": PATHS if paths is None else paths, "dt": dt, "method": method or "positive"}
        options |= own | {"precision": precision}
        common.as_a_diffusion(scenario, "--stationary is of")
    out, plot = (out, plot) if long.writes() else (None, None)
    with common.outputs(out, plot, scenario.time_unit) as save:
        result = ej.sweep(*case, grid, **options) if grid else ej.outcomes(*case, **options)
        save(result)
    if json:
        facts = ["paths", "dt", "kernel", "failed_paths", *["settled", "dies_out"] * stationary]
        facts = {fact: getattr(result, fact) for fact in facts}
        common.print_json(
            facts | {"knobs": grid, "outcomes": {n: result[n]._asdict() for n in result.names}}
        )
        return
    if stationary:
        print(f"{scenario.name}: the stationary level. It is between low and high 90% of the time.")
    else:
        print(
            f"{scenario.name}: means of {result.paths:,} paths to time {end:g}, with dt = {result.dt:g}."
        )
    table = result.to_pandas()
    if not grid:
        common.print_table(
            ["Outcome", "Value"], [[n, estimate(*x)] for n, *x in table.itertuples(index=False)]
        )
        return
    last = len(grid) + 2 * len(result.names)
    rows = [
        [
            *row[: len(grid)],
            *map(estimate, row[len(grid) : last : 2], row[len(grid) + 1 : last : 2]),
            *["not settled" if not row[-2] else "dies out" if row[-1] else ""] * stationary,
        ]
        for row in table.itertuples(index=False)
    ]
    common.print_table([*grid, *result.names, *[""] * stationary], rows)
