"""What users must be told of a stationary run."""

import numpy as np

from epijax.core._errors import listing
from epijax.core._estimates import estimate
from epijax.ergodic._result import Limits, Stationary, infected_of, sizes_of
from epijax.ergodic._rounds import Round
from epijax.theory._balance import Marks, by_compartment
from epijax.thresholds._growth_rate import GrowthRate

WITHOUT_INFECTION = "This is the law of the population without infection."
NO_INFECTION = (
    "Nobody is infected at the start, so this is the law of the population without infection. For the "
    "endemic one, start with some."
)
QUASI_STATIONARY = (
    "Demographic noise ends every infection at last. No path lost it here, so this is the law that holds "
    "until then: the quasi-stationary one."
)


def named(marks: Marks, sizes: dict[str, int]) -> list[str]:
    """The marked entries, with a compartment's own name for all of its groups."""
    found = []
    for name, own in by_compartment(marks, sizes).items():
        found += [name] if own.all() else [f"{name}[{k}]" for k in np.flatnonzero(own)]
    return found


def dying_out(rate: GrowthRate | None) -> str:
    if rate is not None and rate.verdict == "extinction":
        return f"The infection dies out: its growth rate is {estimate(rate.value, rate.stderr)}."
    grows = rate is not None and rate.verdict == "persistence"
    return f"The infection dies out on every path{', although a rare one grows at first' * grows}."


def fading_out(lost: int, paths: int, duration: float) -> str:
    share = f"Demographic noise ended the infection on {lost:,} of {paths:,} paths"
    share += f" within a time of {duration:.3g}"
    if 2 * lost >= paths:
        return f"{share}, and ends it on all at last. {WITHOUT_INFECTION}"
    return (
        f"{share}, and ends it on all at last. The figures are those of the other paths, and so only near "
        "the quasi-stationary law."
    )


def not_settled(law: Stationary, found: Round, rate: GrowthRate | None, bistable: bool) -> str:
    sizes, findings = sizes_of(law), found.findings
    longer = f"Give a burn_in and a duration longer than {found.length.duration:.3g}."
    if findings.apart.any():
        names = named(findings.apart, sizes)
        shown = next((n for n in names if n.partition("[")[0] in infected_of(law)), names[0])
        means = zip(law.starts, law.by_start(f"sum({shown})").value[:, 0], strict=True)
        what = f"The starts disagree: the mean of {shown} is " + ", ".join(
            f"{x:.4g} ({n})" for n, x in means
        )
    elif findings.drifts.any():
        what = f"The mean of {listing(named(findings.drifts, sizes))} is still changing"
    else:
        what = f"Each path keeps to its own level of {listing(named(findings.slow, sizes))}"
    if findings.still[findings.unsettled].all():
        cause = "The paths have come to rest, at places that depend on their past."
    elif bistable:
        cause = "The model is bistable: a large infection persists, while a rare one dies out."
    elif rate is not None and abs(rate.value) * found.length.duration < 30:
        cause = (
            f"The growth rate is {estimate(rate.value, rate.stderr)}, and so near the threshold the "
            f"infection wanders for very long. {longer}"
        )
    else:
        cause = (
            f"The model may be bistable, mix slowly, or have no stationary distribution. {longer}"
        )
    return f"The run has not settled, so its figures are of no stationary distribution. {what}. {cause}"


def of_moments(limits: Limits, sizes: dict[str, int]) -> list[str]:
    notes = []
    if limits.grows.any():
        names = listing(named(limits.grows, sizes))
        notes.append(f"Nothing leaves {names}, so it grows without end and is given as infinite.")
    heavy = limits.doubtful(2)
    for marks, verb in [
        (heavy & limits.infinite(2), "is"),
        (heavy & ~limits.infinite(2), "may be"),
    ]:
        if marks.any():
            k = np.argmin(np.where(marks, limits.tail, np.inf))
            also = ", and its mean may be too" * bool(limits.doubtful(1)[k])
            notes.append(
                f"The variance of {listing(named(marks, sizes))} {verb} infinite{also}: its tail falls as a "
                f"power, with the index {estimate(limits.tail[k], limits.tail_stderr[k])}. The mean then "
                "converges slowly, and its standard error is rough. Use quantiles."
            )
    return notes
