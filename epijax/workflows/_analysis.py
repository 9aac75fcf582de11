"""Does the disease die out? What `analyze` prints and the report shows. Nothing here draws."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxtyping import PRNGKeyArray

from epijax.core._errors import InputError
from epijax.core._estimates import estimate
from epijax.io._scenario import Scenario
from epijax.theory._all_equilibria import Equilibrium, find_all
from epijax.theory._bistability import BISTABLE, is_bistable
from epijax.theory._equilibria import Equilibria
from epijax.theory._equilibria import equilibria as find_equilibria
from epijax.theory._long_run import averaged, long_run
from epijax.theory._r0 import r0 as find_r0
from epijax.theory.theorems._theorem import Theorem
from epijax.theory.theorems._theorems import theorems as find_theorems
from epijax.thresholds._growth_rate import GrowthRate, fraction_differs, growth_rate
from epijax.thresholds.lyapunov._linearised_system import NoGrowthRate

_FACTS = (
    "value", "stderr", "without_noise", "of_mean", "of_fraction", "of_fraction_stderr", "converged",
    "dt", "duration", "step_bias", "kernel",
)  # fmt: skip
MORE_PRECISION = " A smaller --precision may settle it."
VERDICTS = {
    "extinction": "a rare infection dies out almost surely.",
    "persistence": "a rare infection invades.",
    "undecided": "the 95% interval of the growth rate covers 0." + MORE_PRECISION,
}


def _explanation(rate: GrowthRate, bistable: bool) -> str:
    text = VERDICTS[rate.verdict] + f" But {BISTABLE}" * bistable
    if fraction_differs(rate):
        text += (
            " That is in numbers. The population changes in size too, and as a fraction of it the "
            f"infected grow at {estimate(rate.of_fraction, rate.of_fraction_stderr)}."
        )
    return text


def _equilibria(scenario: Scenario) -> tuple[Equilibria, list[Equilibrium]]:
    found = find_equilibria(scenario.model, scenario.initial)
    known = [state for state in (found.disease_free, found.endemic) if state is not None]
    return found, find_all(
        averaged(long_run(scenario.model, resolved=False)), scenario.initial, known
    )


def analysis(
    scenario: Scenario, key: PRNGKeyArray, precision: float | None = None, dt: float | None = None
) -> tuple[dict[str, Any], dict[str, Theorem]]:
    """The findings as `analyze --json` prints them, and the theorems themselves."""
    model, initial = scenario.model, scenario.initial

    r0 = find_r0(model, initial)  # first, since both threads need what this traces
    # One thread traces while the other compiles and runs. The long run stays on this one, where
    # Ctrl-C reaches it.
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(lambda: (*_equilibria(scenario), find_theorems(model)))
        rate: Any
        try:
            rate = growth_rate(model, initial, key=key, precision=precision, dt=dt)
        except NoGrowthRate as reason:
            rate = reason
        equilibria, every, theorems = pending.result()
    refused = isinstance(rate, InputError)
    bistable = not refused and rate.verdict != "persistence" and is_bistable(model, initial)
    result = {
        "r0": r0,
        "closed": equilibria.closed,
        "disease_free_equilibrium": equilibria.disease_free,
        "endemic_equilibrium": equilibria.endemic,
        "endemic_stable": equilibria.stable,
        "endemic_fractions": equilibria.endemic_fractions,
        "equilibria": [found._asdict() for found in every],
        "theorems": {name: theorem.to_dict() for name, theorem in theorems.items()},
        "growth_rate": {fact: None if refused else getattr(rate, fact) for fact in _FACTS},
        "verdict": "undecided" if refused else rate.verdict,
        "bistable": bistable,
        "explanation": str(rate) if refused else _explanation(rate, bistable),
    }
    return result, dict(theorems)
