"""`epijax simulate`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax._errors import InputError, unknown
from epijax.cli import _common as common

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario
    from epijax.solve._simulation import Simulation


def simulate(
    source: common.Source,
    paths: common.Paths = None,
    until: common.Until = None,
    every: Annotated[float | None, typer.Option(help="The time between outputs.")] = None,
    dt: common.Step = None,
    method: common.Method = None,
    track: Annotated[
        list[str] | None,
        typer.Option(help="Also a flow's total (infection) or a time average (average:I)."),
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
    scenario = common.load(source, settings, float32)
    import jax

    from epijax.io._results import simulation_writer
    from epijax.io._scenario import output_times
    from epijax.solve._ensemble import plan
    from epijax.solve._simulate import prepare
    from epijax.solve._stream import stream

    if keep not in ("paths", "final", "summary"):
        raise unknown("value of --keep", keep, ["paths", "final", "summary"])
    if keep == "final" and plot:
        raise InputError("--plot needs the paths over time: leave out --keep final.")
    stated = scenario._document.simulate
    times = output_times(scenario, until, every, dt)
    paths, dt = stated.paths if paths is None else paths, stated.dt if dt is None else dt

    with contextlib.ExitStack() as files:
        writer = files.enter_context(simulation_writer(out, scenario, seed, paths)) if out else None
        consumers: list[Any] = [writer] if writer and keep != "summary" else []
        if plot:
            from epijax.report._simulation_plot import Sample
            from epijax.report._style import figure_file

            save, sample = files.enter_context(figure_file(plot)), Sample()
            consumers.append(sample)
        method = method or stated.method
        walker, steps = prepare(scenario.model, scenario.initial, times, dt, method, track or ())
        kept = "summary" if not consumers else "final" if keep == "final" else "paths"
        ensemble = plan(walker, steps, jax.random.key(seed), paths, kept, pool=True)
        run = stream(walker, ensemble, consumers)
        if writer:
            if keep == "summary":
                writer(0, run)
            writer.close(run)
        if plot:
            save(sample.plot(run, scenario.groups, scenario.time_unit))  # pyright: ignore[reportPossiblyUnboundVariable]
    _show(scenario, run, seed, json, chosen=dt is None)


def _show(scenario: "Scenario", run: "Simulation", seed: int, json: bool, chosen: bool) -> None:
    from epijax.solve._simulation import STATISTICS

    final = {
        name: {s: getattr(run, s)(name)[-1].tolist() for s in STATISTICS} for name in run.names
    }
    until = float(run.times[-1])
    if json:
        facts = {fact: getattr(run, fact) for fact in ("paths", "dt", "method", "failed_paths")}
        common.print_json(
            facts | {"until": until, "seed": seed, "groups": scenario.groups, "final": final}
        )
        return
    print(
        f"{scenario.name}: {run.paths:,} paths, method {run.method}, dt = {run.dt:g}"
        f"{' (chosen from the rates and noise)' if chosen else ''}, seed {seed}. "
        f"Failed paths: {run.failed_paths:,}.\nAt {scenario.time_unit or 'time'} {until:g}:"
    )
    rows = []
    for name, statistics in final.items():
        labels = common.group_labels(scenario, len(statistics["mean"]))
        for label, mean, stderr, *rest in zip(labels, *statistics.values(), strict=True):
            rows.append([name, label, mean, float(f"{stderr:.2g}"), *rest])
    common.print_table(["", "Group", "Mean", "Standard error", "SD", "Minimum"], rows)
