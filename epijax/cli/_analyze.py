"""`epijax analyze`."""

import textwrap
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.core._estimates import estimate

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario
    from epijax.theory.theorems._theorem import Theorem


@common.interpreted
def analyze(
    source: common.Source,
    precision: common.Precision = None,
    dt: common.Step = None,
    moment: Annotated[
        list[float] | None,
        typer.Option(
            metavar="P",
            help="Add the growth rate of this moment: 2 for the mean square. Repeatable.",
        ),
    ] = None,
    stochastic_r0: Annotated[
        bool,
        typer.Option(
            "--stochastic-r0", help="Add the factor by which transmission must be divided."
        ),
    ] = False,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Does the disease die out? R0, equilibria, the papers' theorems and the true growth rate."""
    scenario = common.as_a_diffusion(common.load(source, settings, float32, at))
    import jax

    import epijax as ej
    from epijax.io._scenario import stored_fit
    from epijax.workflows._analysis import analysis

    case, key = (scenario.model, scenario.initial), jax.random.key(seed)
    result, theorems = analysis(scenario, key, precision, dt)
    if moment:
        rates = {p: ej.moment_growth_rate(*case, key=key, p=p, precision=precision) for p in moment}
        result["moment_growth_rates"] = [{"p": p} | rate._asdict() for p, rate in rates.items()]
    if stochastic_r0:
        result["stochastic_r0"] = ej.stochastic_r0(*case, key=key)._asdict()
    if stored_fit(scenario):
        from epijax.workflows._fit_result import load_fit
        from epijax.workflows._fit_verdict import with_uncertainty

        result |= with_uncertainty(load_fit(source))
    if json:
        common.print_json(result)
        return
    _show(scenario, result)
    for theorem in theorems.values():
        _show_theorem(theorem)


def _show(scenario: "Scenario", result: dict[str, Any]) -> None:
    from epijax.models._structure import describe
    from epijax.theory._long_run import what_is_left_out

    rate, unit = result["growth_rate"], f" per {scenario.time_unit}" if scenario.time_unit else ""
    print(textwrap.fill(f"{scenario.name}: {common.headline(result)}", 100), end="\n\n")
    if rate["value"] is not None:
        print(f"Growth rate{unit}: {estimate(rate['value'], rate['stderr'])}")
        print(f"Growth rate without noise{unit}: {common.number(rate['without_noise'])}")
    for own in result.get("moment_growth_rates", ()):
        print(f"Growth rate of moment {own['p']:g}{unit}: {estimate(own['value'], own['stderr'])}")
    print(f"R0: {common.number(result['r0'])}")
    if "stochastic_r0" in result:
        print(f"Stochastic R0: {estimate(**result['stochastic_r0'])}")
    if meaning := what_is_left_out(describe(scenario.model)):
        print(textwrap.fill(meaning, 100))
    if fit := result.get("fit"):
        for name, found in [("growth rate", fit["growth_rate"]), ("R0", fit["r0"])]:
            ends = f"{common.number(found['low'])} to {common.number(found['high'])}"
            print(f"95% interval of the {name}, from the fit: {ends}")
        if "extinction_probability" in fit:
            print(
                f"Posterior probability of a growth rate below 0: {estimate(**fit['extinction_probability'])}"
            )
        if fit["remarks"]:
            print("On those intervals:", *fit["remarks"])
    common.print_assumptions(scenario, result["closed"])
    endemic, titles = result["endemic_equilibrium"], ["Disease-free", "Endemic"]
    if len(every := result["equilibria"]) > 1 + (endemic is not None):
        titles = [f"{k}: {'stable' if x['stable'] else 'unstable'}" for k, x in enumerate(every, 1)]
        print(f"{len(every)} equilibria were found.")
        return _show_states(scenario, titles, [x["state"] for x in every])
    if endemic is None:
        endemic, titles[1] = result["endemic_fractions"], "Endemic fraction"
        print("There is no endemic equilibrium" + (".\n" if endemic is None else " in numbers."))
    if endemic is None:
        return
    if not result["endemic_stable"]:
        print("No stable endemic state was found. This one is unstable: simulate to see.")
    _show_states(scenario, titles, [result["disease_free_equilibrium"], endemic])


def _show_states(scenario: "Scenario", titles: list[str], states: list[dict[str, Any]]) -> None:
    rows = []
    for name, first in states[0].items():
        columns = common.group_labels(scenario, len(first)), *(y[name].tolist() for y in states)
        rows += [[name, *row] for row in zip(*columns, strict=True)]
    common.print_table(["Without noise", "Group", *titles], rows)


def _show_theorem(theorem: "Theorem") -> None:
    print(textwrap.fill(f"{theorem.id}: {theorem.conclusion}", 100, subsequent_indent="  "))
    if theorem.applies:
        print(f"  value: {common.number(theorem.value)}")
        for condition in theorem.conditions:
            sides = f"{common.number(condition.left)} against {common.number(condition.right)}"
            print(f"  {'met' if condition.holds else 'not met'}: {condition.text} ({sides})")
