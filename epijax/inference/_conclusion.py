"""From a fit's climbs to its findings: intervals, R0, the growth rate, and every doubt."""

import jax
import numpy as np

from epijax.inference._climb import Climb, Climber
from epijax.inference._fate import UNDEFINED, Fate, fate
from epijax.inference._fitted import Findings
from epijax.inference._intervals import Ranges, extremes, intervals
from epijax.inference._likelihood import doubts
from epijax.inference._surface import Height, Surface

_PRECISION = 0.02  # of the final log-likelihood
_MOST_RESTARTS = 2


def _step_doubts(surface: Surface, best: Climb) -> list[str]:
    if surface.problem.exact or not np.isfinite(best.height.value):
        return []
    dt = max(float(kernel.dt) for kernel in surface.kernels)
    finer = surface.using(best.particles, dt / 2).height(best.top.point, 5 * _PRECISION)
    change, noise = finer.value - best.height.value, np.hypot(finer.stderr, best.height.stderr)
    if abs(change) < 0.3 + 3 * noise:
        return []
    return [
        f"Halving the step of {dt:g} changes the log-likelihood by {change:.2g}. Give a smaller dt."
    ]


def _trouble(best: Climb, ranges: Ranges) -> str:
    """Why the fit has not converged, if it has not."""
    if best.top.trouble:
        return best.top.trouble
    if not best.height.stderr < 0.5:
        return "its log-likelihood is too uncertain: take more particles"
    return "" if ranges.higher is None else "profiles keep finding higher points: try more starts"


def _start_doubts(climbs: list[Climb], best: Climb) -> list[str]:
    values, errors = np.array([climb.height for climb in climbs]).T
    near = values > best.height.value - 0.5 - 3 * np.hypot(errors, best.height.stderr)
    if near.all() or len(climbs) == 1:
        return []
    return [
        f"Only {near.sum()} of {len(climbs)} starts reached the best likelihood, so there may be "
        "several maxima. More starts would make it surer that this is the highest."
    ]


def _fate(surface: Surface, best: Climb, ranges: Ranges) -> Fate:
    top, cases = best.top, surface.problem.cases
    if not np.isfinite(top.shortfall):
        return Fate(UNDEFINED, UNDEFINED, np.nan, ["Without a maximum there are none."])
    last, key = surface.problem.records[0].times[-1], jax.random.fold_in(surface.key, 2**31)
    found = fate(
        lambda u: surface.cases(u)[0], last, top.point, top.frame, extremes(top, ranges), key
    )
    if any(k not in ranges.profiles for k in ranges.weak):
        found.remarks.append(
            "Their intervals are too narrow if they depend on a knob that has no interval."
        )
    if any(part.separate for part in surface.space.parts) or any(c is not cases[0] for c in cases):
        found.remarks.append("They are those of the first series.")
    return found


def conclude(climber: Climber, climbs: list[Climb], asked: list[int] | None) -> Findings:
    """`asked` are the coordinates to profile, or None for those that need it."""
    best = max(climbs, key=lambda climb: np.nan_to_num(climb.height.value, nan=-np.inf))
    problem, space, restarts = climber.surface.problem, climber.surface.space, 0
    while True:
        surface, top = climber.surface.using(best.particles, best.dt), best.top
        # Fresh noise, since the best of several starts is partly the luckiest.
        final = surface.likelihood(top.point, _PRECISION)
        penalty = float(surface.penalties(top.point[None])[0][0])
        best = best._replace(height=Height(float(final.value) + penalty, float(final.stderr)))
        climber.say("intervals")
        ranges = intervals(surface, top, best.height, asked, climber.rng)
        if ranges.higher is None or (restarts := restarts + 1) > _MOST_RESTARTS:
            break
        trace = [(row[0], row[1:]) for row in best.trace]
        best = climber.finish(ranges.higher, best.dt, best.particles, trace)

    trouble = _trouble(best, ranges)
    notes = [f"The fit has not converged: {trouble}."] * bool(trouble)
    notes += doubts(problem, surface.cases(top.point), surface.kernels, final)
    notes += _start_doubts(climbs, best) + ranges.notes + _step_doubts(surface, best)
    climber.say("R0 and the growth rate")
    future = _fate(surface, best, ranges)
    return Findings(
        point=top.point,
        frame=top.frame,
        low=ranges.low,
        high=ranges.high,
        stderr=ranges.stderr,
        how=ranges.how,
        log_likelihood=np.array([final.value, final.stderr], float),
        log_prior=penalty,
        converged=not trouble,
        notes=notes,
        r0=np.array(future.r0),
        growth_rate=np.array([*future.growth_rate, future.growth_stderr]),
        remarks=future.remarks,
        particles=final.particles,
        dt=final.dt,
        starts=np.array([[*climb.height, *space.entries(climb.top.point)] for climb in climbs]),
        trace=np.array([[row[0], *space.entries(row[1:])] for row in best.trace]),
        profiles={
            space.names[space.free[k]]: np.array(
                [[space.entries(s.point)[space.free[k]], s.drop, s.stderr] for s in found.stations]
            )
            for k, found in ranges.profiles.items()
        },
    )
