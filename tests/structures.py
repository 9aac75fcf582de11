"""Small models, written as users write them."""

import tempfile
from pathlib import Path

import epijax as ej


def scenario_text(compartments, infected, flows, parameters, initial, extra=""):
    """A flow is "S>I rate", or ">S inflow". "!" marks an infection, and "~ noise" may follow.

    "@ matrix" in place of the rate is a flow between groups.
    """
    rows = []
    for flow in flows:
        ends, amount = flow.split(" ", 1)
        (source, target), (amount, _, noise) = ends.strip("!").split(">"), amount.partition("~")
        parts = {
            "from": source,
            "to": target,
            "between" if amount[0] == "@" else "rate" if source else "inflow": amount.lstrip("@"),
            "noise": noise,
        }
        entries = [
            f"{key} = {value if value[0] == '{' else repr(value)}"
            for key, value in parts.items()
            if value
        ]
        rows.append("{" + ", ".join(entries + ["infection = true"] * ("!" in ends)) + "}")

    def table(values):
        return "{" + ", ".join(f"{name} = {value}" for name, value in values.items()) + "}"

    return (
        f'format = 1\nmodel = "custom"\nparameters = {table(parameters)}\ninitial = {table(initial)}\n'
        f"simulate = {{ until = 50, paths = 50 }}\n[structure]\ncompartments = {list(compartments)}\n"
        f"infected = {list(infected)}\nflows = [{', '.join(rows)}]\n{extra}\n"
    )


def scenario(*parts):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text(scenario_text(*parts))
        return ej.load_scenario(path)


def deaths(names, rate="mu"):
    return [f"{name}> {rate}" for name in names]
