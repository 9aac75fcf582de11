"""`epijax examples`."""

from typing import Annotated

import typer

from epijax.cli._common import Json, print_json, print_table


def examples(
    name: Annotated[str | None, typer.Argument(help="The example to print.")] = None,
    json: Json = False,
) -> None:
    """List the bundled scenarios, or print one to start from."""
    from epijax.io._scenario import example_names, example_path

    texts = {n: example_path(n).read_text("utf-8") for n in ([name] if name else example_names())}
    titles = {name: text.splitlines()[0].lstrip("# ") for name, text in texts.items()}
    if json:
        print_json({"name": name, "scenario": texts[name]} if name else {"examples": titles})
    elif name:
        print(texts[name], end="")
    else:
        print_table(["Name", "What it is"], titles.items())
