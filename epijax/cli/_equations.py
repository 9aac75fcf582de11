"""`epijax equations`."""

from typing import Annotated

import typer

from epijax.cli import _common as common


def equations(
    source: common.Source,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX, for amsmath.")] = False,
    settings: common.Settings = None,
    json: common.Json = False,
) -> None:
    """Print the equations as epijax understood them, to hold against a paper."""
    scenario = common.as_a_diffusion(common.load(source, settings, False))
    from epijax.report._equations import equations as find_equations
    from epijax.report._model_section import parameter_rows
    from epijax.report._notation import Differential, Latex, Text

    found, notation = find_equations(scenario.model), Latex() if latex else Text()
    sides = {name: notation.side(*terms) for name, terms in found.sides.items()}
    remarks = [notation.sentence(line) for line in found.remarks]
    if json:
        common.print_json({"equations": sides, "remarks": remarks})
        return
    changes = (notation.piece(Differential(name)).removeprefix("\\,") for name in sides)
    lines = [f"{a} {'&' * latex}= {b}" for a, b in zip(changes, sides.values(), strict=True)]
    if latex:
        print("\\begin{align*}", " \\\\\n".join(lines), "\\end{align*}", *remarks, sep="\n")
        return
    print(*lines, "", *remarks, *[""] * bool(remarks), sep="\n")
    for name, rows, note in parameter_rows(scenario):
        print(f"{name} = {' '.join(rows)}" + f", {note}" * bool(note))
