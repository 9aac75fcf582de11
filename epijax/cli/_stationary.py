"""`epijax stationary`."""

import contextlib
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long
from epijax.core._errors import error_context
from epijax.core._estimates import estimate

if TYPE_CHECKING:
    from epijax.ergodic._result import Stationary
    from epijax.io._scenario import Scenario

_FACTS = "settled dies_out paths failed_paths dt burn_in duration kernel period notes"
_MOST_COVARIANCES = 200  # entries, past which they are only in the files


def _figures(law: "Stationary", name: str, levels: list[float]) -> dict[str, Any]:
    (mean, stderr), (sd, sd_stderr) = law.mean(name), law.sd(name)
    quantiles = zip(levels, *law.quantile(name, levels), strict=True)
    return {
        "mean": mean, "stderr": stderr, "sd": sd, "sd_stderr": sd_stderr,
        "quantiles": [{"level": q, "value": x, "stderr": error} for q, x, error in quantiles],
    }  # fmt: skip


def _summary(
    law: "Stationary", levels: list[float], above: list[tuple[str, float]]
) -> dict[str, Any]:
    from epijax.ergodic._result import sizes_of, whole_covariance

    names, sizes = law.compartments, sizes_of(law)
    found = {fact: getattr(law, fact) for fact in _FACTS.split()}
    found["compartments"] = {name: _figures(law, name, levels) for name in names}
    for name, own in found["compartments"].items():
        own["variance"], own["variance_stderr"] = law.variance(name)
        own["tail_index"], own["by_start"] = law.tail_index(name).value, law.by_start(name).value
    found["starts"], found["covariance"], normal = law.starts, None, None
    if sum(sizes.values()) <= _MOST_COVARIANCES:
        covariance, normal = whole_covariance(law)
        found["covariance"] = covariance._asdict()
    found["gaussian"], found["why_no_gaussian"] = None, law.why_no_gaussian
    if not law.why_no_gaussian:
        parts = {n: dict(zip(("mean", "sd"), law.gaussian(n) or (), strict=False)) for n in names}
        found["gaussian"] = {"compartments": parts, "covariance": normal}
    found["bounds"] = {name: bound._asdict() for name, bound in law.bounds.items()}
    found["above"] = [{"of": of, "level": x} | law.share_above(of, x)._asdict() for of, x in above]
    found["phases"] = [
        {"time": time, "compartments": {n: _figures(law.at_phase(k), n, levels) for n in names}}
        for k, time in enumerate(law.phases)
    ]
    return found


def _show(scenario: "Scenario", found: dict[str, Any], levels: list[float]) -> None:
    verdict = (
        "settled" if found["settled"] else "NOT settled, so this is no stationary distribution"
    )
    print(f"{scenario.name}: {verdict}{'; the infection dies out' * found['dies_out']}.")
    print(
        f"{found['paths']:,} paths from {len(found['starts'])} starts, each measured for a time of "
        f"{found['duration']:.4g} after a burn-in of {found['burn_in']:.4g}."
    )
    rows, normal = [], found["gaussian"]
    for name, own in found["compartments"].items():
        for k, label in enumerate(common.group_labels(scenario, len(own["mean"]))):
            pairs = [(own["mean"], own["stderr"]), (own["sd"], own["sd_stderr"])]
            pairs += [(q["value"], q["stderr"]) for q in own["quantiles"]]
            beside = (
                [normal["compartments"][name][part][k] for part in ("mean", "sd")] if normal else []
            )
            rows.append(
                [
                    name,
                    label,
                    *(
                        estimate(x[k], error[k]) if x[k] < float("inf") else "infinite"
                        for x, error in pairs
                    ),
                    *beside,
                ]
            )
    titles = [f"{100 * level:g}%" for level in levels] + ["Equilibrium", "Gaussian sd"] * bool(
        normal
    )
    common.print_table(["", "Group", "Mean", "Sd", *titles], rows)
    lines = [] if normal else [f"There is no Gaussian approximation: {found['why_no_gaussian']}."]
    if found["phases"]:
        lines.append(
            f"These are over the whole cycle of {found['period']:g}. The law at {len(found['phases'])} "
            "phases is in --json, --out and --plot."
        )
    for share in found["above"]:
        values = ", ".join(map(estimate, share["value"], share["stderr"]))
        lines.append(f"Share of time with {share['of']} above {share['level']:g}: {values}")
    for name, bound in found["bounds"].items():
        looser = (
            f", {bound['bound'] / bound['value']:.3g} times as much" if bound["value"] > 0 else ""
        )
        lines.append(
            f"The mean of {bound['distance']} is {estimate(bound['value'], bound['stderr'])}. "
            f"{name} bounds it by {bound['bound']:.4g}{looser}."
        )
    for line in lines:
        print(textwrap.fill(line, 100))


@common.interpreted
@long.running
def stationary(
    source: common.Source,
    precision: Annotated[
        float | None,
        typer.Option(
            help="The standard error to aim for, as a share of each mean; 0.001 by default."
        ),
    ] = None,
    quantiles: Annotated[
        str, typer.Option(metavar="LEVELS", help="Which quantiles to give.")
    ] = "0.05,0.5,0.95",
    above: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LEVEL", help="Give the share of time above this level. Repeatable."
        ),
    ] = None,
    dt: common.Step = None,
    burn_in: Annotated[
        float | None, typer.Option(help="The time to discard. By default pilots choose.")
    ] = None,
    duration: Annotated[
        float | None, typer.Option(help="The time to measure on each path.")
    ] = None,
    paths: Annotated[int, typer.Option(help="How many paths.")] = 256,
    phases: Annotated[
        int, typer.Option(help="At how many times in a cycle to take a periodic law.")
    ] = 24,
    generator: common.Generator = None,
    out: Annotated[
        Path | None, typer.Option(help="Save every figure to this .nc or .csv file.")
    ] = None,
    plot: common.Plot = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Where does a persisting disease settle? The stationary distribution, with standard errors."""
    scenario = common.as_a_diffusion(common.load(source, settings, float32, at))
    import jax

    import epijax as ej
    from epijax.ergodic._result import check_selection
    from epijax.solve.statistics._quantiles import check_levels

    with error_context("--quantiles"):
        levels = list(check_levels([common.number_from(x) for x in quantiles.split(",")]))
    watched = []
    for of, level in (common.split_setting("--above", x) for x in above or ()):
        with error_context(f"--above {of:.80}"):
            watched.append((check_selection(of, scenario.initial), common.number_from(level)))
    out, plot = (out, plot) if long.writes() else (None, None)
    with contextlib.ExitStack() as files:
        write = None
        if out:
            from epijax.io._results import dataset_file

            write = files.enter_context(dataset_file(out, scenario, seed))
        draw = files.enter_context(common.outputs(None, plot, scenario.time_unit))
        law = ej.stationary(
            scenario.model, scenario.initial, key=jax.random.key(seed), precision=precision, dt=dt,
            burn_in=burn_in, duration=duration, paths=paths, phases=phases, generator=generator or "threefry",
        )  # fmt: skip
        found = _summary(law, levels, watched)
        if write:
            from epijax.ergodic._tables import table, with_shares

            write(
                with_shares(
                    law.to_xarray(scenario.groups, levels), found["above"], found["bounds"]
                ),
                table,
            )
        draw(law)
    if json:
        common.print_json(found)
    else:
        _show(scenario, found, levels)
