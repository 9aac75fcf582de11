"""Every equilibrium that can be found, stable or not. The search is our own.

An equilibrium lies inside a face of the orthant that the flows do not leave, and in which every entry
that loses something also gains something. Those faces are listed: what each single entry fills in time,
and the unions of those. In each, Newton's method (`_balance.py`) starts from infection at many levels.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epijax.core._errors import InputError, warn
from epijax.core._tracing import is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._model import AbstractModel
from epijax.models._state import State
from epijax.theory._balance import Balance, Marks, Point, by_compartment, flattened
from epijax.theory._disease_free import NEEDS_INITIAL, Initial, disease_free
from epijax.theory._equilibria import find_endemic
from epijax.theory._long_run import constant

MOST_SEARCHED = 300  # entries
_MOST_FACES, _STARTS, _FEWEST_STARTS = 64, 32, 4
_WORK = 3 * 10**7  # starts times the cube of the entries: about a second
_RAREST = 1e-7  # the least infection to start from, as a share of the largest compartment
_SAME = 30  # tolerances, within which two roots are one


class Equilibrium(NamedTuple):
    """A state by compartment, and whether small disturbances of it die away."""

    state: dict[str, np.ndarray]
    stable: bool


def _trimmed(balance: Balance, faces: Marks) -> Marks:
    """Each once, without the entries that could only empty."""
    while True:
        gains, losses = balance.moving(faces)
        if not (emptied := faces & losses & ~gains).any():
            return np.unique(faces & ~balance.counters, axis=0)
        faces = faces & ~emptied


def _faces(balance: Balance) -> Marks:
    entries = len(balance.start)
    seeds = np.vstack([np.eye(entries, dtype=bool), np.zeros(entries, bool), ~balance.infected])
    # Infection needs hosts, which a closed population does not make by itself.
    with_hosts = (np.eye(entries, dtype=bool) | ~balance.infected)[balance.infected]
    first = np.vstack([seeds, with_hosts, np.ones(entries, bool)])
    simple = _trimmed(balance, balance.closure(first))
    gains, losses = balance.moving(simple)
    active = simple[(gains | losses).any(1)]
    unions = itertools.chain.from_iterable(
        itertools.combinations(active, size) for size in range(2, len(active) + 1)
    )
    joined = [np.any(parts, 0) for parts in itertools.islice(unions, 4 * _MOST_FACES)]
    # Nothing moves in a closed population without infection, but its totals may fix the state.
    joined.append(~balance.infected)
    faces = np.vstack([active, _trimmed(balance, balance.closure(np.array(joined)))])
    faces = faces[np.sort(np.unique(faces, axis=0, return_index=True)[1])]
    # The widest comes first, so that no limit on their number leaves it out.
    widest = np.argsort(faces.sum(1) < faces.sum(1).max(initial=0), kind="stable")
    return np.vstack([faces[widest][:_MOST_FACES], np.zeros(entries, bool)])


def _starts(balance: Balance, sizes: Point) -> np.ndarray:
    faces, random, entries = _faces(balance), np.random.default_rng(0), len(sizes)
    count = int(np.clip(_WORK // (entries**3 * max(len(faces) - 1, 1)), _FEWEST_STARTS, _STARTS))
    levels = np.geomspace(1, _RAREST, count)[:, None] * 10 ** random.uniform(
        -0.3, 0.3, (count, entries)
    )
    hosts = 10 ** random.uniform(-1.5, 0.5, (count, 1)) * 10 ** random.uniform(
        -0.5, 0, (count, entries)
    )
    starts = faces[:, None] * sizes * np.where(balance.infected, levels, hosts)
    return np.unique(starts.reshape(-1, entries), axis=0)


def _neutral(balance: Balance, eigenvalues: np.ndarray) -> Marks:
    return np.abs(eigenvalues) <= balance.tolerance**2 * 10 * np.abs(eigenvalues).max(initial=0)


def search(balance: Balance, known: Sequence[Point] = ()) -> list[Point]:
    """The isolated roots, from the least infection to the most, with those of `known` that are roots."""
    known = [np.where(balance.counters, 0, x) for x in known if np.isfinite(x).all()]
    found = []
    if known:
        with np.errstate(all="ignore"):
            residuals = np.abs(balance.equations(np.array(known))[0]).max(1)
        found = list(itertools.compress(known, residuals < 10 * balance.tolerance))
    if len(balance.start) <= MOST_SEARCHED:
        sizes = balance.largest(np.max([balance.start, *known], 0))
        points, ended = balance.roots(_starts(balance, sizes))
        seen = list(found)
        for x in points[ended]:
            if not any(np.allclose(x, other, _SAME * balance.tolerance, 0) for other in seen):
                seen.append(x)
                found += [] if _neutral(balance, balance.eigenvalues(x)).any() else [x]
    return sorted(found, key=lambda x: (x[balance.infected].sum(), x.sum()))


def _is_stable(balance: Balance, x: Point) -> bool:
    """Without infection, a move along a continuum of such states counts as no disturbance."""
    values = balance.eigenvalues(x)
    margin = 10 * balance.tolerance**2 * np.abs(values).max(initial=0)
    along = _neutral(balance, values) & ~x[balance.infected].any()
    return bool(np.all((values.real < -margin) | along))


def start_of(dynamics: Dynamics, initial: Initial) -> State:
    """The initial state, or without one a state that gives only the shapes."""
    return dynamics.state(
        dict.fromkeys(dynamics.structure.sizes, 1) if initial is None else initial
    )


def find_all(
    dynamics: Dynamics, initial: Initial, known: Sequence[State] | None = None
) -> list[Equilibrium]:
    """Of constant dynamics. The states that `equilibria` gives are sought too, unless `known`."""
    start, laws = start_of(dynamics, initial), None
    if dynamics.structure.infected:
        free = disease_free(dynamics, initial, refuse=False)
        laws = free.conservation.plain
        if known is None and np.isfinite(flattened(free.state)).all():
            known = [free.state, find_endemic(dynamics, free)[0].state]
    balance = Balance.of(dynamics, start, laws)
    if initial is None and len(balance.totals):
        raise InputError(NEEDS_INITIAL)
    seeds = [np.where(balance.counters, 0, flattened(y)) for y in known or ()]
    found = []
    for x in search(balance, seeds):
        shown = np.where(balance.is_rising(x), np.inf, np.where(balance.counters, balance.start, x))
        state = by_compartment(shown.astype(balance.dtype), dynamics.structure.sizes)
        found.append(Equilibrium(state, _is_stable(balance, x)))
    return found


def all_equilibria(model: AbstractModel, initial: Initial = None) -> list[Equilibrium]:
    """The equilibria of the model without its noise that can be found, from least infection to most.

    They keep whatever totals of `initial` the dynamics conserve. Of a continuum, such as the states of
    a closed SIR model without infection, only the one that `equilibria` gives is listed.

    Returns:
        A list of pairs, each with its `state` by compartment and whether it is `stable`.

    Examples:
        >>> import epijax as ej
        >>> scenario = ej.load_scenario("backward-bifurcation")
        >>> [found.stable for found in ej.all_equilibria(scenario.model)]
        [True, False, True]
    """
    if not is_eager((model, initial)):
        raise InputError(
            "How many equilibria there are depends on the values, so `all_equilibria` cannot run under "
            "a JAX transformation. `equilibria` can."
        )
    dynamics = constant(model)
    if dynamics.structure.entries > MOST_SEARCHED:
        warn(
            f"With more than {MOST_SEARCHED} compartments over all groups, only a disease-free and an "
            "endemic equilibrium are sought."
        )
    return find_all(dynamics, initial)
