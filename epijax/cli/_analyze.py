"""`epijax analyze`."""

import textwrap
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

from epijax._errors import InputError
from epijax.cli import _common as common

if TYPE_CHECKING:
    from epijax.io._scenario import Scenario
    from epijax.theory._theorem import Theorem

_VERDICTS = {
    "extinction": "a rare infection dies out almost surely.",
    "persistence": "a rare infection invades.",
    "undecided": "the 95% interval of the growth rate covers 0. A smaller --precision may settle it.",
}


def analyze(
    source: common.Source,
    precision: common.Precision = None,
    dt: common.Step = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Does the disease die out? R0, equilibria, the papers' theorems and the true growth rate."""
    scenario = common.load(source, settings, float32, at)
    import jax

    from epijax.theory._equilibria import equilibria as find_equilibria
    from epijax.theory._r0 import r0 as find_r0
    from epijax.theory._theorems import theorems as find_theorems
    from epijax.thresholds._growth_rate import growth_rate
    from epijax.thresholds._invasion import NoGrowthRate

    model, initial, key = scenario.model, scenario.initial, jax.random.key(seed)

    def theory() -> tuple:
        return find_r0(model, initial), find_equilibria(model, initial), find_theorems(model)

    def growth() -> Any:
        try:
            return growth_rate(model, initial, key=key, precision=precision, dt=dt)
        except NoGrowthRate as reason:
            return reason

    # Most of the time goes on compiling, which two threads can share. The long run stays on this
    # one, where Ctrl-C reaches it.
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(theory)
        rate = growth()
        r0, equilibria, theorems = pending.result()
    refused = isinstance(rate, InputError)
    facts = ("value", "stderr", "of_mean", "converged", "dt", "duration", "step_bias")
    result = {
        "r0": r0,
        "closed": equilibria.closed,
        "disease_free_equilibrium": equilibria.disease_free,
        "endemic_equilibrium": equilibria.endemic,
        "theorems": {name: theorem.to_dict() for name, theorem in theorems.items()},
        "growth_rate": {fact: None if refused else getattr(rate, fact) for fact in facts},
        "verdict": "undecided" if refused else rate.verdict,
        "explanation": str(rate) if refused else _VERDICTS[rate.verdict],
    }
    if scenario._fit:
        result |= _with_uncertainty(source)
    if json:
        common.print_json(result)
        return
    _show(scenario, result)
    for theorem in theorems.values():
        _show_theorem(theorem)


def _with_uncertainty(source: str) -> dict[str, Any]:
    """A fit's verdict allows for the uncertainty of its estimates."""
    from epijax.inference._stored import load_fit

    fit = load_fit(source)
    summary, explanation = fit._summary(), _VERDICTS[fit.verdict]
    if fit.verdict == "undecided":
        explanation = "given the fit's uncertainty, the growth rate could be on either side of 0."
    kept = {name: summary[name] for name in ("r0", "growth_rate", "remarks")}
    return {"fit": kept, "verdict": fit.verdict, "explanation": explanation}


def _show(scenario: "Scenario", result: dict[str, Any]) -> None:
    from epijax._results import estimate

    rate, unit = result["growth_rate"], f" per {scenario.time_unit}" if scenario.time_unit else ""
    print(
        textwrap.fill(f"{scenario.name}: {result['verdict']}; {result['explanation']}", 100),
        end="\n\n",
    )
    if rate["value"] is not None:
        print(f"Growth rate{unit}: {estimate(rate['value'], rate['stderr'])}")
        print(f"Growth rate of the mean{unit}: {common.number(rate['of_mean'])}")
    print(f"R0: {common.number(result['r0'])}")
    if fit := result.get("fit"):
        for name, found in [("growth rate", fit["growth_rate"]), ("R0", fit["r0"])]:
            ends = f"{common.number(found['low'])} to {common.number(found['high'])}"
            print(f"95% interval of the {name}, from the fit: {ends}")
    if result["closed"]:
        print("The population is closed, so these are taken at the initial susceptibles.")
    if getattr(scenario.model, "demographic_noise", False):
        print("These leave out demographic noise, by which even a growing outbreak can fade out.")
    endemic = result["endemic_equilibrium"]
    if endemic is None:
        print("There is no endemic equilibrium.\n")
        return
    rows = [
        [name, *row]
        for name, free in result["disease_free_equilibrium"].items()
        for row in zip(
            common.group_labels(scenario, len(free)),
            free.tolist(),
            endemic[name].tolist(),
            strict=True,
        )
    ]
    common.print_table(["Without noise", "Group", "Disease-free", "Endemic"], rows)


def _show_theorem(theorem: "Theorem") -> None:
    print(textwrap.fill(f"{theorem.id}: {theorem.conclusion}", 100, subsequent_indent="  "))
    if theorem.applies:
        print(f"  value: {common.number(theorem.value)}")
        for condition in theorem.conditions:
            sides = f"{common.number(condition.left)} against {common.number(condition.right)}"
            print(f"  {'met' if condition.holds else 'not met'}: {condition.text} ({sides})")
