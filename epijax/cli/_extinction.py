"""`epijax extinction`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.cli import _long as long
from epijax.core._errors import InputError
from epijax.core._estimates import estimate

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario


@long.running
def extinction(
    source: common.Source,
    of: common.Watched = None,
    paths: Annotated[int, typer.Option(help="How many paths.")] = 10_000,
    until: common.Until = None,
    dt: common.Step = None,
    method: Annotated[str | None, typer.Option(help="gillespie (the default), or counts.")] = None,
    at: common.At = None,
    out: common.Table = None,
    plot: common.Plot = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """For whole individuals: the chance of an outbreak, the time to extinction, and the law until then."""
    scenario = common.load(source, settings, float32, at, method="counts")
    import jax

    import epijax as ej
    from epijax.io._scenario import document_of, output_times

    stated, case = document_of(scenario).simulate, (scenario.model, scenario.initial)
    method = method or ("counts" if stated.method == "counts" else "gillespie")
    dt = stated.dt if dt is None and method == stated.method else dt
    until = float(output_times(scenario, until, until)[-1])
    out, plot = (out, plot) if long.writes() else (None, None)
    with common.outputs(out, plot) as save:
        key = jax.random.key(seed)
        save(
            found := ej.extinction(*case, until, key=key, paths=paths, of=of, dt=dt, method=method)
        )
    try:
        outbreak = {"outbreak_probability": ej.outbreak_probability(*case), "why_no_outbreak": None}
    except InputError as reason:
        outbreak = {"outbreak_probability": None, "why_no_outbreak": str(reason)}
    result = outbreak | {
        name: getattr(found, name)._asdict() for name in ("probability", "mean_time", "rate")
    }
    result |= {name: getattr(found, name) for name in ("paths", "failed_paths", "dt", "notes")}
    result |= {
        "method": method,
        "until": until,
        "means": {name: found.mean(name)._asdict() for name in scenario.model.compartments},
        "law": {"levels": found.levels} | found.law._asdict(),
    }
    if json:
        common.print_json(result)
    else:
        _show(scenario, result)


def _show(scenario: "Scenario", found: dict[str, Any]) -> None:
    print(
        f"{scenario.name}: {found['paths']:,} paths to time {found['until']:g}, by {found['method']}."
    )
    print(
        found["why_no_outbreak"]
        or f"Probability of a major outbreak, in a large population: {found['outbreak_probability']:.5g}"
    )
    titles = {
        "probability": "Probability of extinction by then",
        "mean_time": "Mean time to extinction",
        "rate": "Rate of extinction, once settled",
    }
    rows = [[title, "", estimate(*found[name].values())] for name, title in titles.items()]
    for name, mean in found["means"].items():
        groups = zip(common.group_labels(scenario, len(mean["value"])), *mean.values(), strict=True)
        rows += [[f"Quasi-stationary mean of {name}", label, estimate(*x)] for label, *x in groups]
    common.print_table(["", "Group", "Value"], rows)
