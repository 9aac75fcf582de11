"""`epijax control`."""

from typing import Annotated

import typer

from epijax.cli import _common as common
from epijax.core._estimates import estimate

_FORM = "KNOB=LO,HI[,COST]"


def control(
    source: common.Source,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar=_FORM, help="A knob that may change, with its limits and cost. Repeatable."
        ),
    ] = None,
    target: Annotated[float, typer.Option(help="The growth rate to get down to.")] = 0.0,
    bound: common.Bound = None,
    precision: common.Precision = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Rank the parameters by their effect, and find the cheapest change that ends the disease."""
    knobs = common.ranges(vary or (), _FORM, (2, 3))
    scenario = common.as_a_diffusion(common.load(source, settings, float32, at))
    import jax

    import epijax as ej
    from epijax.theory._bistability import BISTABLE

    options = {"key": jax.random.key(seed), "initial": scenario.initial, "bound": bound}
    model, plan = scenario.model, None
    if knobs:
        plan = ej.cheapest_control(model, knobs, target=target, precision=precision, **options)
    ranking = ej.sensitivity(model, **options)
    if json:
        facts = ("found", "settings", "before", "cost", "value", "stderr", "target", "quantity")
        facts += ("bistable", "closed")
        result = {fact: getattr(plan, fact) for fact in facts} if plan else {}
        common.print_json(result | {"sensitivity": ranking.to_dict("records")})
        return
    name = f"c of {bound}" if bound else "the growth rate"
    print(f"Change in {name} when a parameter rises by 1%:")
    rows = [[knob, estimate(*change)] for knob, *change in ranking.itertuples(index=False)]
    common.print_table(["Parameter", "Change"], rows)
    if plan is None:
        common.print_assumptions(scenario, closed=False)
        print(f"To find the cheapest control, name what may change with --vary {_FORM}.")
        return
    aim = f"brings {name} to {target:g}"
    if not plan.found:
        print(f"No change within the limits was found that {aim}. The closest:")
    elif plan.cost == 0:
        print(f"No change is needed: {name} is already at or below {target:g}.")
    else:
        print(f"The cheapest change that {aim}, at a cost of {plan.cost:.4g}:")
    common.print_table(["Knob", "Now", "Then"], plan.to_pandas().itertuples(index=False))
    there = "There" if bound else "There, on fresh noise,"
    caveat = f" But {BISTABLE}" * plan.bistable
    print(f"{there} {name} is {estimate(plan.value, plan.stderr)}.{caveat}")
    common.print_assumptions(scenario, plan.closed)
