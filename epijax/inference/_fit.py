"""`fit`: maximum likelihood, from a poor start to intervals."""

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from epijax._errors import InputError, blame, warn
from epijax._progress import stages
from epijax._tracing import is_eager
from epijax.inference._approach import Trace, ascend, scout
from epijax.inference._fate import Fate, fate
from epijax.inference._fitted import Findings, Fit
from epijax.inference._intervals import Interval, Ranges, coordinates, extremes, intervals
from epijax.inference._likelihood import DISCOUNT, doubts
from epijax.inference._priors import make_priors
from epijax.inference._problem import (
    Initial,
    Observations,
    Problem,
    check_discount,
    check_particles,
    pose,
)
from epijax.inference._space import Point, Space, make_space
from epijax.inference._summit import Summit, summit
from epijax.inference._surface import Height, Surface
from epijax.io._scenario import Scenario
from epijax.io._schema import FitSection
from epijax.models._model import AbstractModel
from epijax.solve._brownian import check_key
from epijax.solve._ensemble import check_count
from epijax.solve._stepper import Method

MAX_STARTS = 1000
_SCOUTS = 128  # particles
_PARTICLES = (2000, 8000, 32_000)
_PRECISION = 0.02  # of the final log-likelihood


class _Climb(NamedTuple):
    surface: Surface
    top: Summit
    height: Height
    trace: Trace


class _Settings(NamedTuple):
    particles: int | None
    discount: float
    say: Any


def _step(surface: Surface, point: Point) -> Any:
    return None if surface.problem.exact else surface.problem.step_for(surface.cases(point))


def _enough_particles(surface: Surface, point: Point, dt: Any, choices: Sequence[int]) -> int:
    """The fewest with which the log-likelihood scatters by less than 1, if any."""
    for count in choices[:-1]:
        with np.errstate(invalid="ignore"):
            if surface.using(count, dt).values(np.tile(point, (12, 1))).std(ddof=1) < 1:
                return count
    return choices[-1]


def _climb(surface: Surface, start: Point, settings: _Settings, rng: np.random.Generator) -> _Climb:
    trace: Trace = []
    settings.say("searching")
    point = scout(surface, start, rng, trace)
    dt = _step(surface, point)
    choices = (
        [settings.particles] if settings.particles else _PARTICLES[: 3 if surface.random else 1]
    )
    settings.say("climbing")
    point = ascend(surface.using(choices[0], dt, settings.discount), point, trace)
    # From here on the gradient is the consistent one, as the information matrix needs.
    settings.say("finding the maximum")
    while True:
        particles = _enough_particles(surface, point, dt, choices)
        surface = surface.using(particles, dt)
        top = summit(surface, point, rng, trace)
        needed = _step(surface, top.point) if np.isfinite(top.shortfall) else dt
        if dt is not None and needed < dt / 2.1:
            point, dt = top.point, needed
        elif top.trouble and particles < choices[-1]:
            point, choices = top.point, [count for count in choices if count > particles]
        else:
            return _Climb(surface, top, surface.height(top.point, 3 * _PRECISION), trace)


def _step_doubts(best: _Climb) -> list[str]:
    surface, problem = best.surface, best.surface.problem
    if problem.exact or not np.isfinite(best.height.value):
        return []
    dt = max(float(kernel.dt) for kernel in surface.kernels)
    finer = surface.using(surface.kernels[0].particles, dt / 2).height(
        best.top.point, 5 * _PRECISION
    )
    change, noise = finer.value - best.height.value, np.hypot(finer.stderr, best.height.stderr)
    if abs(change) < 0.3 + 3 * noise:
        return []
    return [
        f"Halving the step of {dt:g} changes the log-likelihood by {change:.2g}. Give a smaller dt."
    ]


def _troubles(best: _Climb, ranges: Ranges) -> list[str]:
    """Why the fit has not converged."""
    found = [best.top.trouble] if best.top.trouble else []
    if not best.height.stderr < 0.5:
        found.append("its log-likelihood is too uncertain: take more particles")
    stations = [station for profile in ranges.profiles.values() for station in profile.stations]
    if any(station.drop < -0.5 - 3 * station.stderr for station in stations):
        found.append("a profile found a higher likelihood: try more starts")
    return found


def _start_doubts(climbs: list[_Climb], best: _Climb) -> list[str]:
    near = [
        climb.height.value
        > best.height.value - 0.5 - 3 * np.hypot(climb.height.stderr, best.height.stderr)
        for climb in climbs
    ]
    if all(near) or len(climbs) == 1:
        return []
    return [
        f"Only {sum(near)} of {len(climbs)} starts reached the best likelihood, so there may be several "
        "maxima. More starts would make it surer that this is the highest."
    ]


def _conclude(
    climbs: list[_Climb], asked: list[int] | None, say: Any, rng: np.random.Generator
) -> Fit:
    best = max(climbs, key=lambda climb: np.nan_to_num(climb.height.value, nan=-np.inf))
    surface, top, problem, space = best.surface, best.top, best.surface.problem, best.surface.space
    # Fresh noise, since the best of several starts is partly the luckiest.
    final, cases = surface.likelihood(top.point, _PRECISION), surface.cases(top.point)
    penalty = float(surface.penalties(top.point[None])[0][0])
    best = best._replace(height=Height(float(final.value) + penalty, float(final.stderr)))
    say("intervals")
    ranges = intervals(surface, top, best.height, asked, rng)
    troubles = _troubles(best, ranges)
    notes = [f"The fit has not converged: {trouble}." for trouble in troubles[:1]]
    notes += doubts(problem, cases, surface.kernels, final) + _start_doubts(climbs, best)
    notes += ranges.notes + _step_doubts(best)

    say("R0 and the growth rate")
    unknown = Interval(np.nan, np.nan, np.nan)
    future = Fate(unknown, unknown, np.nan, ["Without a maximum there is no R0 or growth rate."])
    if np.isfinite(top.shortfall):
        last, key = problem.records[0].times[-1], jax.random.fold_in(surface.key, 2**31)
        future = fate(
            lambda u: surface.cases(u)[0], last, top.point, top.frame, extremes(top, ranges), key
        )
    if any(k not in ranges.profiles for k in ranges.weak):
        future.remarks.append(
            "Their intervals are too narrow if they depend on a knob that has no interval."
        )
    if any(part.separate for part in space.parts) or any(
        c is not problem.cases[0] for c in problem.cases
    ):
        future.remarks.append("They are those of the first series.")
    findings = Findings(
        point=top.point,
        frame=top.frame,
        low=ranges.low,
        high=ranges.high,
        stderr=ranges.stderr,
        how=ranges.how,
        log_likelihood=np.array([final.value, final.stderr], float),
        log_prior=penalty,
        converged=not troubles,
        notes=notes,
        r0=np.array(future.r0),
        growth_rate=np.array([*future.growth_rate, future.growth_stderr]),
        remarks=future.remarks,
        particles=final.particles,
        dt=final.dt,
        starts=np.array([[*climb.height, *space.entries(climb.top.point)] for climb in climbs]),
        trace=np.array([[value, *space.entries(point)] for value, point in best.trace]),
        profiles={
            space.names[space.free[k]]: np.array(
                [[space.entries(s.point)[space.free[k]], s.drop, s.stderr] for s in found.stations]
            )
            for k, found in ranges.profiles.items()
        },
    )
    return Fit(problem, space, findings)


def _listed(name: str, knobs: str | Sequence[str]) -> list[str]:
    if not isinstance(knobs, str | list | tuple):
        raise InputError(f"{name} must be a list of knobs, not {knobs!r:.60}.")
    return [knobs] if isinstance(knobs, str) else list(knobs)


def _space(
    problem: Problem, free: Any, separate: Any, bounds: Any, priors: Any
) -> tuple[Space, Any]:
    """The scenario's [fit] supplies what is not given, as far as it concerns the free knobs."""
    stated = (problem.document and problem.document.fit) or FitSection(free=[])
    own, free = free is not None, stated.free if free is None else _listed("free", free)

    def chosen(name: str, given: Any, table: Mapping[str, Any]) -> Mapping[str, Any]:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{name} must be a dict by knob, not {given!r:.60}.")
        return {k: x for k, x in table.items() if k in free or not own} if given is None else given

    if separate is None:
        separate = list(chosen("separate", None, dict.fromkeys(stated.separate)))
    span = max(record.times[-1] for record in problem.records)
    bounds = chosen("bounds", bounds, stated.bounds)
    space = make_space(problem.cases, span, free, _listed("separate", separate), bounds)
    return space, make_priors(space, chosen("priors", priors, stated.priors))


def fit(
    model: AbstractModel | Scenario,
    data: Any,
    *,
    key: PRNGKeyArray,
    initial: Initial = None,
    observe: Observations = None,
    free: Sequence[str] | None = None,
    separate: Sequence[str] | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    priors: Mapping[str, Any] | None = None,
    starts: int = 1,
    profile: Sequence[str] | None = None,
    particles: int | None = None,
    dt: float | None = None,
    method: Method | None = None,
    discount: float = DISCOUNT,
    start: datetime.date | str | None = None,
    time_unit: str | None = None,
) -> Fit:
    """Maximise the likelihood over the `free` knobs, starting from their present values.

    The arguments that it shares with `log_likelihood` mean the same.

    Args:
        free: knobs. A bare name frees each entry.
        separate: those of them that take a value of their own in each series.
        bounds: (low, high) by knob. Rates stay above 0 without.
        priors: by knob, {"normal": (mean, sd)}, {"lognormal": (median, sd)}, {"walk": sd} on the
            logarithms of successive entries, or a JAX function that gives the log-density.
        starts: how many independent searches to make. All but the first start from scattered values.
        profile: knobs whose intervals come from the profile likelihood. By default, up to four that
            the information matrix cannot serve, such as a noise near 0.
        particles: by default 2,000, or up to 32,000 where the filter needs them.
    """
    check_key(key)
    problem = pose(model, initial, observe, dt, method, start, time_unit).with_data(data)
    if not is_eager((problem.cases, problem.records, key)):
        raise InputError("A fit decides as it goes, so it cannot run under a JAX transformation.")
    space, penalties = _space(problem, free, separate, bounds, priors)
    asked = None if profile is None else coordinates(space, _listed("profile", profile))
    starts = check_count("starts", starts, MAX_STARTS)
    particles = None if particles is None else check_particles(particles)
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), "uint32")))

    with stages("Fitting") as (say, _):
        surface = Surface(problem, space, penalties, [], key)
        with blame("At the start"):
            surface = surface.using(
                min(particles or _SCOUTS, _SCOUTS), _step(surface, space.origin)
            )
        climbs = []
        for number in range(starts):
            prefix = f"start {number + 1} of {starts}, " * (starts > 1)
            settings = _Settings(
                particles, check_discount(discount), lambda text, p=prefix: say(p + text)
            )
            origin = space.origin + (rng.standard_normal(len(space.free)) if number else 0)
            own = dataclasses.replace(surface, key=jax.random.fold_in(key, number))
            climbs.append(_climb(own, origin, settings, rng))
        result = _conclude(climbs, asked, say, rng)
    for note in result.notes:
        warn(note)
    return result
