"""Does the disease die out, given a fit and its uncertainty?"""

import math
from typing import Any

from epijax.inference.mle._derived import held_at
from epijax.theory._bistability import BISTABLE, is_bistable
from epijax.workflows._analysis import VERDICTS
from epijax.workflows._fit_result import AbstractEstimates, parts_of


def is_bistable_fit(fit: AbstractEstimates) -> bool:
    """At its estimates, and as things stand at its last observation."""
    if fit.verdict == "persistence" or math.isnan(fit.growth_rate.value):
        return False
    return is_bistable(
        held_at(fit.model, parts_of(fit)[0].problem.records[0].times[-1]), fit.initial
    )


def with_uncertainty(fit: AbstractEstimates) -> dict[str, Any]:
    """A fit's verdict allows for the uncertainty of its estimates."""
    summary, explanation = parts_of(fit)[0].summary(), VERDICTS[fit.verdict]
    if fit.verdict == "undecided":
        explanation = "given the fit's uncertainty, the growth rate could be on either side of 0."
    bistable = is_bistable_fit(fit)
    explanation += f" But {BISTABLE}" * bistable
    kept = {
        n: summary[n]
        for n in ("r0", "growth_rate", "remarks", "extinction_probability")
        if n in summary
    }
    return {"fit": kept, "verdict": fit.verdict, "bistable": bistable, "explanation": explanation}
