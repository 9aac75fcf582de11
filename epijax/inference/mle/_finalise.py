"""From a fit's starts to its record: intervals, R0, the growth rate, and every doubt."""

from typing import Any

import jax
import numpy as np

from epijax.core._estimates import Estimate
from epijax.core._search import Status
from epijax.inference._diagnostics import diagnostics
from epijax.inference.mle._derived import (
    UNDEFINED,
    DerivedIntervals,
    derived_intervals,
    whole_remarks,
)
from epijax.inference.mle._intervals import Ranges, extremes, intervals, slices
from epijax.inference.mle._objective import Objective
from epijax.inference.mle._particle_check import particle_check
from epijax.inference.mle._record import FitRecord
from epijax.inference.mle._single_start import SingleStart, StartResult
from epijax.runtime._devices import in_parallel

_PRECISION = 0.02  # of the final log-likelihood
_STEP_PRECISION, _STEP_MATTERS = 0.1, 0.3  # of the change on halving the step, and one that matters
_SAME = 0.5  # log-likelihoods within this are one standard error of the estimates apart
_NOISES = 3  # standard errors, that a difference must pass
_MOST_RESTARTS = 2  # from higher points that profiles have found
_FAILURES = {
    Status.NOT_FINITE: "the likelihood or its gradient is not finite nearby",
    Status.TOO_NOISY: "the filter is too noisy to place the maximum: take more particles",
    Status.OUT_OF_STEPS: "Newton's method was still moving: {}free fewer knobs, or give priors",
}


def step_doubts(objective: Objective, best: StartResult) -> list[str]:
    if not np.isfinite(best.dt + best.peak.value):
        return []
    dt = max(float(likelihood.dt) for likelihood in objective.likelihoods)
    halved = objective.using(best.particles, dt / 2)
    finer = (halved if halved.random else halved.briefly()).estimate(
        best.maximum.point, _STEP_PRECISION
    )
    change, noise = finer.value - best.peak.value, np.hypot(finer.stderr, best.peak.stderr)
    if abs(change) < _STEP_MATTERS + _NOISES * noise:
        return []
    return [
        f"Halving the step of {dt:g} changes the log-likelihood by {change:.2g}. Give a smaller dt."
    ]


def _trouble(best: StartResult, ranges: Ranges, random: bool) -> str:
    """Why the fit has not converged, if it has not."""
    if best.refusal or best.maximum.status in _FAILURES:
        remedy = "take more particles, " * random
        return best.refusal or _FAILURES[best.maximum.status].format(remedy)
    if not best.peak.stderr < _SAME:
        return "its log-likelihood is too uncertain: take more particles"
    return "" if ranges.higher is None else "profiles keep finding higher points: try more starts"


def _start_doubts(starts: list[StartResult], best: StartResult) -> list[str]:
    values, errors = np.array([start.peak for start in starts]).T
    near = values > best.peak.value - _SAME - _NOISES * np.hypot(errors, best.peak.stderr)
    if near.all() or len(starts) == 1:
        return []
    return [
        f"Only {near.sum()} of {len(starts)} starts reached the best likelihood, so there may be "
        "several maxima. More starts would make it surer that this is the highest."
    ]


def _derived(objective: Objective, best: StartResult, ranges: Ranges) -> DerivedIntervals:
    maximum, cases = best.maximum, objective.problem.cases
    if not np.isfinite(maximum.expected_gap):
        return DerivedIntervals(UNDEFINED, UNDEFINED, np.nan, ["Without a maximum there are none."])
    last, key = objective.problem.records[0].times[-1], jax.random.fold_in(objective.key, 2**31)
    ends = extremes(maximum, ranges), slices(ranges)
    found = derived_intervals(
        lambda u: objective.cases(u)[0], last, maximum.point, maximum.covariance_factor, ends, key
    )
    if any(k not in ranges.profiles for k in ranges.weak):
        found.remarks.append(
            "Their intervals are too narrow if they depend on a knob that has no interval."
        )
    found.remarks.extend(whole_remarks(objective.problem.structure))
    separate = any(part.separate for part in objective.space.parts)
    if separate or any(case is not cases[0] for case in cases):
        found.remarks.append("They are those of the first series.")
    return found


def finalise(search: SingleStart, starts: list[StartResult], asked: list[int] | None) -> FitRecord:
    """`asked` are the coordinates to profile, or None for those that need it."""
    best = max(starts, key=lambda start: np.nan_to_num(start.peak.value, nan=-np.inf))
    problem, space, restarts = search.objective.problem, search.objective.space, 0
    while True:
        objective, maximum = search.objective.using(best.particles, best.dt), best.maximum
        # Fresh noise, since the best of several starts is partly the luckiest.
        final = objective.likelihood(maximum.point, _PRECISION)
        penalty = float(objective.penalties(maximum.point[None])[0][0])
        best = best._replace(peak=Estimate(float(final.value) + penalty, float(final.stderr)))
        search.say("intervals")
        ranges = intervals(objective, maximum, best.peak, asked, search.rng)
        if ranges.higher is None or (restarts := restarts + 1) > _MOST_RESTARTS:
            break
        trace = [(row[0], row[1:]) for row in best.trace]
        best = search.finish(ranges.higher, best.dt, best.particles, trace)

    trouble = _trouble(best, ranges, problem.random)
    notes = [f"The fit has not converged: {trouble}."] * bool(trouble)

    def doubts() -> list[str]:
        found = diagnostics(problem, objective.cases(maximum.point), objective.likelihoods, final)
        return found + _start_doubts(starts, best) + ranges.notes + step_doubts(objective, best)

    def checked() -> tuple:
        own = SingleStart.numbered(objective, 0, None, search.say).objective
        return particle_check(own, maximum.point, best.dt, float(final.value))

    search.say("checks, R0 and the growth rate")
    tasks: Any = checked, lambda: _derived(objective, best, ranges), doubts
    # After a Gaussian fit these take most of the time, nearly all of it in compiling.
    spread = in_parallel if problem.kind.approximate and objective.ask is None else map
    (check, disagreement), future, further = spread(lambda task: task(), tasks)
    return FitRecord(
        point=maximum.point,
        covariance_factor=maximum.covariance_factor,
        low=ranges.low,
        high=ranges.high,
        stderr=ranges.stderr,
        how=ranges.how,
        log_likelihood=np.array([final.value, final.stderr], float),
        log_prior=penalty,
        converged=not trouble,
        notes=notes + further + disagreement,
        check=check,
        r0=np.array(future.r0),
        growth_rate=np.array([*future.growth_rate, future.growth_stderr]),
        remarks=future.remarks,
        particles=final.particles,
        dt=final.dt,
        starts=np.array([[*start.peak, *space.entries(start.maximum.point)] for start in starts]),
        trace=np.array([[row[0], *space.entries(row[1:])] for row in best.trace]),
        profiles={
            space.names[space.free[k]]: np.array(
                [[space.entries(s.point)[space.free[k]], s.drop, s.stderr] for s in found.points]
            )
            for k, found in ranges.profiles.items()
        },
    )
