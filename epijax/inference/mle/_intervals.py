"""95% intervals for a fit's knobs, and what makes them doubtful.

They are Wald's, u ± 1.96 √(I⁻¹)_uu with I the information matrix, taken back to the knob's own
scale. A particle filter gives I only roughly, so there each end is moved out until the likelihood has dropped
by 1.92. Where I says little, the likelihood is not quadratic, or the user asks, they come from
`_profile_likelihood.py`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax.core._errors import InputError, listing, unknown
from epijax.core._estimates import Z95, Estimate
from epijax.inference.mle._objective import Objective
from epijax.inference.mle._profile_likelihood import EDGE, Profile, Profiler
from epijax.inference.mle._response_surface_newton import WIDEST, NewtonResult
from epijax.inference.mle._signed_root_bias import signed_root_bias
from epijax.inference.parameters._space import Entries, ParameterSpace, Point

_SUSPECT = 0.3  # a standard error from which the ends of a range are worth a look
_WEAK = 1.0  # and one from which the information matrix says little
_RIDGE = 0.005  # the least eigenvalue of the correlation matrix; 1 − correlation for two knobs
_NEGLIGIBLE, _NOISES = 0.15, 3  # in log-likelihood and in standard errors, for a point to be higher
_NUDGE = 1e-4  # standard errors, for the slopes of the transforms
_MOST_UNASKED = 4  # profiles, each of which costs about as much as the fit
_MOST_UNASKED_EXACT = 8  # the same without Monte Carlo error


class Ranges(NamedTuple):
    """By entry. `how` is "information", "profile", "none" or "held"."""

    low: Entries
    high: Entries
    stderr: Entries
    how: list[str]
    profiles: dict[int, Profile]  # by coordinate
    weak: list[int]  # coordinates that the covariance describes badly
    notes: list[str]
    higher: Point | None = None  # a point that proved clearly better than the supposed maximum


def coordinates(space: ParameterSpace, texts: Sequence[str]) -> list[int]:
    """Those that `texts` name, each a free knob or one entry of it."""
    choices = {part.knob.text: range(part.span.start, part.span.stop) for part in space.parts}
    choices |= {name: [entry] for entry, name in enumerate(space.names)}
    found = []
    for text in texts:
        if text not in choices:
            raise unknown("free knob to profile", text, choices)
        found += [space.free.index(entry) for entry in choices[text] if entry in space.free]
    if any(_is_share(space, index) for index in found):
        raise InputError("Shares move together, so one cannot be profiled. Leave them out.")
    return list(dict.fromkeys(found))


def _is_share(space: ParameterSpace, index: int) -> bool:
    return any(p.shares and p.span.start <= space.free[index] < p.span.stop for p in space.parts)


def _wald(
    space: ParameterSpace, maximum: NewtonResult, stretch: Any = (1, 1)
) -> tuple[Entries, Entries, Entries]:
    """Symmetric where each entry is unconstrained, such as in a rate's logarithm, but for `stretch`."""
    shown, held = space.shown, ~np.isfinite(space.limits.unconstrain(space.start))

    def spread(view: Any) -> Entries:
        point, nudges = maximum.point, _NUDGE * maximum.covariance_factor.T
        with np.errstate(invalid="ignore"):
            slopes = [(view(point + by) - view(point - by)) / (2 * _NUDGE) for by in nudges]
        return np.where(held, 0, np.linalg.norm(slopes, axis=0))

    value = space.entries(maximum.point)
    centre = shown.unconstrain(value)
    width = Z95 * spread(lambda u: shown.unconstrain(space.entries(u)))
    ends = centre - stretch[0] * width, centre + stretch[1] * width
    low, high = (np.where(held, value, shown.constrain(end)) for end in ends)
    return low, high, spread(space.entries)


def _flat(maximum: NewtonResult) -> list[int]:
    """The coordinates that lie along a direction in which the surface is nearly level."""
    variances = np.diag(maximum.covariance)
    axes, lengths, _ = np.linalg.svd(maximum.covariance_factor)
    level = np.sum((axes * lengths)[:, lengths > 0.9 * WIDEST] ** 2, 1)
    return np.flatnonzero((level > variances / 2) | (variances > _WEAK**2)).tolist()


def _notes(
    space: ParameterSpace,
    maximum: NewtonResult,
    edges: list[set[int]],
    flat: list[int],
    profiled: list[int],
) -> list[str]:
    names, notes = [space.names[entry] for entry in space.free], []
    for k, sides in enumerate(edges):
        if len(sides) == 1:
            end = (space.shown.low if -1 in sides else space.shown.high)[space.free[k]]
            notes.append(
                f"{names[k]} cannot be told from {end:g}, the end of its range, so its estimate means "
                f"little. {'Its interval is one-sided' if k in profiled else 'Profile it for a bound'}."
            )
    loose = [names[k] for k, ends in enumerate(edges) if len(ends) == 2 or (k in flat and not ends)]
    if loose:
        notes.append(
            f"The data hardly determine {listing(loose)}: the likelihood is nearly flat along a ridge. "
            "Hold one of them fixed, or give it a prior."
        )
    rest = np.array([k for k, sides in enumerate(edges) if not (sides or k in flat)])
    if len(rest) > 1:
        covariance = maximum.covariance[np.ix_(rest, rest)]
        errors = np.sqrt(np.diag(covariance))
        sizes, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
        if sizes[0] < _RIDGE:
            shares = np.abs(directions[:, 0])
            notes.append(
                f"There is a ridge in {listing(names[k] for k in rest[shares > shares.max() / 4])}: a "
                "combination of them is known far better than each. If it is curved, their intervals "
                "are too narrow; a profile will tell."
            )
    return notes


def _ends(space: ParameterSpace, entry: int, profile: Profile | None) -> tuple:
    """Of an entry for which Wald's will not do."""
    if profile is None:
        return space.shown.low[entry], space.shown.high[entry], "none"
    with np.errstate(all="ignore"):
        return *(space.entries(end)[entry] for end in profile.ends), "profile"


def _higher(profilers: list[Profiler]) -> Point | None:
    seen = (found for each in profilers for found in each.seen)
    higher = [found for found in seen if found.drop < -_NEGLIGIBLE - _NOISES * found.stderr]
    return min(higher, key=lambda found: found.drop).point if higher else None


def intervals(
    objective: Objective, maximum: NewtonResult, peak: Estimate, asked: list[int] | None, rng: Any
) -> Ranges:
    """With `asked` None, a few coordinates that the information matrix cannot serve are profiled."""
    space, (low, high, stderr) = objective.space, _wald(objective.space, maximum)
    if not np.isfinite(maximum.expected_gap + peak.value):
        nothing, how = np.where(stderr != 0, np.nan, low), np.where(stderr != 0, "none", "held")
        return Ranges(nothing, nothing, nothing * 0, how.tolist(), {}, [], [])
    how, flat = ["information" if moved else "held" for moved in stderr != 0], _flat(maximum)
    profilers = [Profiler(objective, maximum, peak, k, rng) for k in range(len(maximum.point))]
    edges = [{s for s in (-1, 1) if p.stderr > _SUSPECT and p.is_open(s)} for p in profilers]
    for profiler in profilers:
        profiler.at_ends = {k: min(sides) for k, sides in enumerate(edges) if len(sides) == 1}
    doubtful = [k for k, sides in enumerate(edges) if sides or k in flat]
    others = (k for k in range(len(edges)) if k not in (*doubtful, *(asked or ())))
    curved = [k for k in others if not profilers[k].is_quadratic()]
    if objective.random:
        stretch = np.ones((2, len(low)))
        for k, profiler in enumerate(profilers):
            stretch[:, space.free[k]] = 1 if _is_share(space, k) else profiler.stretch
        low, high, _ = _wald(space, maximum, stretch)
    if asked is None:
        most = _MOST_UNASKED if objective.random else _MOST_UNASKED_EXACT
        most = 0 if objective.costly else most
        asked = [k for k in doubtful + curved if not _is_share(space, k)][:most]
    biases = signed_root_bias(objective, maximum.point) if asked else []
    for k in asked:
        profilers[k].bias = biases[k]
    profiles = {k: profilers[k].profile(edges[k]) for k in asked}
    for k, found in profiles.items():
        edges[k] |= {int(np.sign(end[k])) for end in found.ends if np.isinf(end[k])}
    weak = sorted({*flat, *(k for k, sides in enumerate(edges) if sides)})
    stderr[[space.free[k] for k in weak]] = np.nan
    for k in {*weak, *profiles}:
        entry = space.free[k]
        low[entry], high[entry], how[entry] = _ends(space, entry, profiles.get(k))
    notes = _notes(space, maximum, edges, flat, asked)
    if left := [space.names[space.free[k]] for k in curved if k not in profiles]:
        notes.append(
            f"The likelihood is not quadratic in {listing(left)}, so the information matrix may give a poor "
            "interval. Profile it, or take the posterior."
        )
    if biased := [f"{space.names[space.free[k]]} ({biases[k]:+.1f})" for k in asked if biases[k]]:
        notes.append(
            f"So short a series biases the estimates of {listing(biased)} by about that many standard "
            "errors. Their intervals are widened to allow for it."
        )
    if shaky := [space.names[space.free[k]] for k, found in profiles.items() if not found.sound]:
        notes.append(
            f"Some climbs along the profile of {listing(shaky)} failed, so its interval may be too narrow."
        )
    return Ranges(low, high, stderr, how, profiles, weak, notes, _higher(profilers))


def extremes(maximum: NewtonResult, ranges: Ranges) -> list[Point]:
    """The ends of the profiles of weak coordinates, where the covariance does not reach."""
    ends = [end for k in ranges.weak if k in ranges.profiles for end in ranges.profiles[k].ends]
    return [np.clip(end, maximum.point - EDGE, maximum.point + EDGE) for end in ends]


def slices(ranges: Ranges) -> list[tuple[Point, np.ndarray]]:
    """The 95% region where profiles have crossed it: each ellipse's centre, and its half axes."""
    points = (point for profile in ranges.profiles.values() for point in profile.points)
    return [
        (x.point, x.factor * np.sqrt(2 * (x.cutoff - max(x.drop, 0))))
        for x in points
        if x.factor is not None and x.drop < x.cutoff
    ]
