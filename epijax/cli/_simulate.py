"""`epijax simulate`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long
from epijax.core._errors import InputError, error_context, unknown

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario
    from epijax.solve._simulation import Simulation


@long.running
def simulate(
    source: common.Source,
    paths: common.Paths = None,
    until: common.Until = None,
    every: Annotated[float | None, typer.Option(help="The time between outputs.")] = None,
    dt: common.Step = None,
    method: common.Method = None,
    generator: common.Generator = None,
    track: Annotated[
        list[str] | None,
        typer.Option(
            help="Also a flow's total (infection), a time average (average:I), a random parameter "
            "(beta) or the regime."
        ),
    ] = None,
    quantiles: Annotated[
        str | None, typer.Option(metavar="LEVELS", help="Also quantiles, such as 0.05,0.5,0.95.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Save to this .nc or .csv file.")] = None,
    keep: Annotated[str, typer.Option(help="What --out holds: paths, final or summary.")] = "paths",
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Simulate an ensemble of paths and summarise its final state."""
    scenario = common.load(source, settings, float32, method=method)
    import jax
    import numpy as np

    from epijax.io._results import simulation_writer
    from epijax.io._scenario import document_of, output_times
    from epijax.solve._simulate import prepare, warn_of_scheme
    from epijax.solve._stream import series_sizes, stream
    from epijax.solve.engine._ensemble import plan
    from epijax.solve.statistics._quantiles import check_levels

    if keep not in ("paths", "final", "summary"):
        raise unknown("value of --keep", keep, ["paths", "final", "summary"])
    if keep == "final" and plot:
        raise InputError("--plot needs the paths over time: leave out --keep final.")
    with error_context("--quantiles"):
        parts = [] if quantiles is None else quantiles.split(",")
        levels = check_levels([common.number_from(part) for part in parts])
    stated = document_of(scenario).simulate
    times = output_times(scenario, until, every, dt)
    paths, dt = stated.paths if paths is None else paths, stated.dt if dt is None else dt

    # Only a saved summary shows quantiles before the last time.
    over_time = bool(levels and out and keep == "summary")
    if plot or (out and keep != "summary") or over_time:
        kept = "final" if keep == "final" else "paths"
    else:
        kept = "final" if levels else "summary"
    if not long.writes():  # it runs the same tiles, for another process to use
        out, plot, levels = None, None, ()

    with contextlib.ExitStack() as files:
        writer = files.enter_context(simulation_writer(out, scenario, seed, paths)) if out else None
        consumers: list[Any] = [writer] if writer and keep != "summary" else []
        if plot:
            from epijax.report._simulation_plot import Sample
            from epijax.report._style import figure_file

            save, sample = files.enter_context(figure_file(plot)), Sample()
            consumers.append(sample)
        options = method or stated.method, track or (), generator or stated.generator
        kernel, steps = prepare(scenario.model, scenario.initial, times, dt, *options)
        warn_of_scheme(kernel, steps.grid)
        ensemble = plan(kernel, steps, jax.random.key(seed), paths, kept, pool=True)
        if writer:
            size = writer.size(
                series_sizes(kernel), np.asarray(steps.grid.times), keep, len(levels)
            )
            writer.check_room(size, keep)
        run = stream(kernel, ensemble, consumers, levels, last_only=not over_time)
        if writer:
            if keep == "summary":
                writer(0, run)
            writer.close(run)
        if plot:
            save(sample.plot(run, scenario.groups, scenario.time_unit))  # pyright: ignore[reportPossiblyUnboundVariable]
    _show(scenario, run, levels, seed, json, chosen=dt is None)


def _show(
    scenario: "Scenario", run: "Simulation", levels: tuple, seed: int, json: bool, chosen: bool
) -> None:
    from epijax.solve._simulation import STATISTICS

    final = {
        name: {s: getattr(run, s)(name)[-1].tolist() for s in STATISTICS} for name in run.names
    }
    quantiles = {
        name: [
            {"level": level}
            | {part: x[-1].tolist() for part, x in run.quantile(name, level)._asdict().items()}
            for level in levels
        ]
        for name in run.names
    }
    until = float(run.times[-1])
    if json:
        if levels:
            final = {name: final[name] | {"quantiles": quantiles[name]} for name in final}
        names = ("paths", "dt", "method", "generator", "kernel", "failed_paths")
        facts = {fact: getattr(run, fact) for fact in names}
        common.print_json(
            facts | {"until": until, "seed": seed, "groups": scenario.groups, "final": final}
        )
        return
    print(
        f"{scenario.name}: {run.paths:,} paths, method {run.method}, dt = {run.dt:g}"
        f"{' (chosen from the rates and noise)' if chosen else ''}, seed {seed}, {run.kernel} kernel. "
        f"Failed paths: {run.failed_paths:,}.\nAt {scenario.time_unit or 'time'} {until:g}:"
    )
    rows = []
    for name, statistics in final.items():
        labels = common.group_labels(scenario, len(statistics["mean"]))
        for label, mean, stderr, *rest in zip(labels, *statistics.values(), strict=True):
            rows.append([name, label, mean, float(f"{stderr:.2g}"), *rest])
    common.print_table(["", "Group", "Mean", "Standard error", "SD", "Minimum"], rows)
    if levels:
        _show_quantiles(scenario, quantiles)


def _show_quantiles(scenario: "Scenario", quantiles: dict[str, list[dict[str, Any]]]) -> None:
    rows = []
    for name, levels in quantiles.items():
        for group, label in enumerate(common.group_labels(scenario, len(levels[0]["value"]))):
            for found in levels:
                errors = (float(f"{found[part][group]:.2g}") for part in ("stderr", "resolution"))
                rows.append([name, label, str(found["level"]), found["value"][group], *errors])
    common.print_table(["", "Group", "Level", "Quantile", "Standard error", "Resolution"], rows)
