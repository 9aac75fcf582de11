"""95% intervals for a fit's knobs, and what makes them doubtful."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epijax._errors import InputError, listing, unknown
from epijax.inference._profile import EDGE, Profile, Profiler
from epijax.inference._space import Entries, Point, Space
from epijax.inference._summit import WIDEST, Summit
from epijax.inference._surface import Height, Surface
from epijax.thresholds._growth_rate import Z95

_SUSPECT = 0.3  # a standard error from which the ends of a range are worth a look
_WEAK = 1.0  # and one from which the information matrix says little
_RIDGE = 0.005  # the least eigenvalue of the correlation matrix; 1 − correlation for two knobs
_NEGLIGIBLE = 0.15  # in log-likelihood
_MOST_UNASKED = 4  # profiles


class Interval(NamedTuple):
    """An estimate and its 95% interval: numbers, or arrays for a knob of several entries."""

    value: Any
    low: Any
    high: Any

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"Interval(value={self.value}, low={self.low}, high={self.high})"
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"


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


def coordinates(space: Space, texts: Sequence[str]) -> list[int]:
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


def _is_share(space: Space, index: int) -> bool:
    return any(p.shares and p.span.start <= space.free[index] < p.span.stop for p in space.parts)


def _wald(space: Space, top: Summit) -> tuple[Entries, Entries, Entries]:
    """Symmetric where each entry is unconstrained, such as in a rate's logarithm."""
    shown, held = space.shown, ~np.isfinite(space.limits.unbound(space.start))

    def spread(view: Any) -> Entries:
        with np.errstate(invalid="ignore"):
            slopes = [
                (view(top.point + 1e-4 * axis) - view(top.point - 1e-4 * axis)) / 2e-4
                for axis in top.frame.T
            ]
        return np.where(held, 0, np.linalg.norm(slopes, axis=0))

    value = space.entries(top.point)
    centre, width = shown.unbound(value), Z95 * spread(lambda u: shown.unbound(space.entries(u)))
    low, high = (np.where(held, value, shown.bound(centre + side * width)) for side in (-1, 1))
    return low, high, spread(space.entries)


def _flat(top: Summit) -> list[int]:
    """The coordinates that lie along a direction in which the surface is nearly level."""
    variances = np.diag(top.covariance)
    axes, lengths, _ = np.linalg.svd(top.frame)
    level = np.sum((axes * lengths)[:, lengths > 0.9 * WIDEST] ** 2, 1)
    return np.flatnonzero((level > variances / 2) | (variances > _WEAK**2)).tolist()


def _notes(
    space: Space, top: Summit, edges: list[set[int]], flat: list[int], profiled: list[int]
) -> list[str]:
    names, notes = [space.names[entry] for entry in space.free], []
    for k, sides in enumerate(edges):
        if len(sides) == 1:
            end = (space.shown.low if -1 in sides else space.shown.high)[space.free[k]]
            notes.append(
                f"{names[k]} cannot be told from {end:g}, the end of its range, so its estimate means "
                f"little. {'Its interval is one-sided' if k in profiled else 'Profile it for a bound'}."
            )
    if loose := [
        names[k] for k, sides in enumerate(edges) if len(sides) == 2 or (k in flat and not sides)
    ]:
        notes.append(
            f"The data hardly determine {listing(loose)}: the likelihood is nearly flat along a ridge. "
            "Hold one of them fixed, or give it a prior."
        )
    rest = np.array([k for k, sides in enumerate(edges) if not (sides or k in flat)])
    if len(rest) > 1:
        covariance = top.covariance[np.ix_(rest, rest)]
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


def intervals(
    surface: Surface, top: Summit, height: Height, asked: list[int] | None, rng: np.random.Generator
) -> Ranges:
    """With `asked` None, a few coordinates that the information matrix cannot serve are profiled."""
    space, sound = surface.space, bool(np.isfinite(top.shortfall) and np.isfinite(height.value))
    low, high, stderr = _wald(space, top)
    how = ["information" if moved else "held" for moved in stderr != 0]
    if not sound:
        nothing = np.where(stderr != 0, np.nan, low)
        return Ranges(
            nothing,
            nothing,
            nothing * 0,
            ["none" if x != 0 else "held" for x in stderr],
            {},
            [],
            [],
        )
    profilers = [Profiler(surface, top, height, k, rng) for k in range(len(top.point))]
    edges = [
        {side for side in (-1, 1) if each.stderr > _SUSPECT and each.is_open(side)}
        for each in profilers
    ]
    flat = _flat(top)
    if asked is None:
        asked = [
            k for k, sides in enumerate(edges) if (sides or k in flat) and not _is_share(space, k)
        ]
        asked = asked[:_MOST_UNASKED]
    profiles = {k: profilers[k].profile(edges[k]) for k in asked}
    for k, found in profiles.items():
        edges[k] |= {int(np.sign(end[k])) for end in found.ends if np.isinf(end[k])}
    weak = sorted({*flat, *(k for k, sides in enumerate(edges) if sides)})
    notes = _notes(space, top, edges, flat, asked)

    for k in {*weak, *profiles}:
        entry = space.free[k]
        if k in weak:
            stderr[entry] = np.nan
        if k in profiles:
            with np.errstate(all="ignore"):
                low[entry], high[entry] = (space.entries(end)[entry] for end in profiles[k].ends)
            how[entry] = "profile"
        else:
            low[entry], high[entry], how[entry] = (
                space.shown.low[entry],
                space.shown.high[entry],
                "none",
            )
    if shaky := [space.names[space.free[k]] for k, found in profiles.items() if not found.sound]:
        notes.append(
            f"Some climbs along the profile of {listing(shaky)} failed, so its interval may be too narrow."
        )
    seen = [station for each in profilers for station in each.seen]
    higher = [station for station in seen if station.drop < -_NEGLIGIBLE - 3 * station.stderr]
    best = min(higher, key=lambda station: station.drop).point if higher else None
    return Ranges(low, high, stderr, how, profiles, weak, notes, best)


def extremes(top: Summit, ranges: Ranges) -> list[Point]:
    """The ends of the profiles of weak coordinates, where the covariance does not reach."""
    ends = [end for k in ranges.weak if k in ranges.profiles for end in ranges.profiles[k].ends]
    return [np.clip(end, top.point - EDGE, top.point + EDGE) for end in ends]
