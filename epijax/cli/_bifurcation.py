"""`epijax bifurcation`."""

from typing import Annotated

import typer

from epijax.cli import _common as common


def bifurcation(
    source: common.Source,
    vary: Annotated[
        str, typer.Option(metavar="KNOB", help="The knob to follow the equilibria along.")
    ],
    between: Annotated[tuple[float, float], typer.Option(metavar="LO HI", help="Its range.")],
    out: common.Table = None,
    plot: common.Plot = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Follow the equilibria without noise along one knob, and draw the bifurcation diagram."""
    scenario = common.load(source, settings, float32, at)
    import epijax as ej

    with common.outputs(out, plot) as save:
        found = ej.bifurcation(scenario.model, vary, between, initial=scenario.initial)
        save(found)
    if json:
        parts = {
            name: [x._asdict() for x in getattr(found, name)] for name in ("points", "branches")
        }
        common.print_json({"knob": found.knob, "backward": found.backward} | parts)
        return
    print(
        f"{scenario.name}: {len(found.branches)} branch(es) of equilibria for {vary} from "
        f"{between[0]:g} to {between[1]:g}."
    )
    if found.backward:
        print(
            "The bifurcation is backward: endemic equilibria exist where a rare infection dies out."
        )
    if not found.points:
        print("None changes its stability in that range.")
        return
    rows = [(point.kind, point.value, point.infected) for point in found.points]
    common.print_table(["Bifurcation", vary, "Infected"], rows)
