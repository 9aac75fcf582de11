"""`epijax threshold`."""

from typing import Annotated

import typer

from epijax.cli import _common as common
from epijax.core._estimates import estimate


@common.interpreted
def threshold(
    source: common.Source,
    vary: Annotated[str, typer.Option(metavar="KNOB", help="The knob to search along.")],
    between: Annotated[
        tuple[float, float], typer.Option(metavar="LO HI", help="The range to search.")
    ],
    bound: common.Bound = None,
    precision: Annotated[
        float | None, typer.Option(help="The standard error to aim for in the knob.")
    ] = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Find the setting of one knob at which the disease just dies out."""
    scenario = common.as_a_diffusion(common.load(source, settings, float32, at))
    import jax

    import epijax as ej
    from epijax.theory._bistability import BISTABLE

    found = ej.threshold(
        scenario.model, vary, between,
        key=jax.random.key(seed), initial=scenario.initial, bound=bound, precision=precision,
    )  # fmt: skip
    if json:
        facts = ("value", "stderr", "slope", "knob", "quantity", "extinction_side")
        facts += ("bistable", "closed")
        common.print_json({fact: getattr(found, fact) for fact in facts})
        return
    name = f"c of {bound}" if bound else "The growth rate"
    dying = "A rare infection" if found.bistable else "The disease"
    outcome = "Extinction is proved" if bound else f"{dying} dies out"
    print(f"{name} is 0 at {vary} = {estimate(found.value, found.stderr)}.")
    print(f"{outcome} {found.extinction_side} that value.{f' But {BISTABLE}' * found.bistable}")
    common.print_assumptions(scenario, found.closed)
