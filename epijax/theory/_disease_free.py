"""The disease-free state, and the infected's equations linearised about it.

The state is the root of the drift without new infections that keeps the conserved totals. There, as
in van den Driessche & Watmough (2002), F = ∂(new infections)/∂x and V = F − ∂(drift)/∂x.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from epijax.core._errors import InputError, listing, warn
from epijax.core._tracing import concrete_or_none, detach
from epijax.core._types import Flat, Mask, Square
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow, arrivals, balance
from epijax.models._parameters import Values
from epijax.models._state import State, Time, add_to, generic_state
from epijax.models._structure import Structure
from epijax.runtime._xla import jit_unoptimised
from epijax.theory._conservation import (
    Conservation,
    Laws,
    conservation,
    gains_and_losses,
    rescaled,
    times,
)
from epijax.theory._dilution import dilution_rates, species, with_dilution
from epijax.theory._stability import is_unstable
from epijax.theory._steady_state_newton import find_steady_state, polish

MAX_ENTRIES = 5000
_TRACE_POWER = 0.3  # of the least number: so little infection that its cube is still a number
_STEEP, _SLIGHT = 1.1, 1e-3  # times a line's slope, and of the fastest rate, by which a root shows
_DIFFERENT, _ROUNDING = 1e-4, 1e-6  # relative changes that float32's rounding cannot, and can, make
_EMPTIED = 1e-9  # the share of their initial number at which the susceptible count as gone
NEEDS_INITIAL = (
    "The population is closed, so the result depends on its initial state: pass `initial`."
)
UNSTABLE = (
    "Without infection the population does not settle: its equilibrium is unstable, as when predator "
    "and prey cycle. R0 and the disease-free state are those of that equilibrium, and do not tell "
    "whether the disease invades. The growth rate follows the population from its initial state, and "
    "does."
)

Initial = Mapping[str, Values] | None
Matrix = Float[Array, "infected infected"]


class DiseaseFree(NamedTuple):
    """Near `state` the infected follow x' = (F − V) x, flattened as `ravel_pytree` does.

    F is `new_infections`, and V is `transitions`.
    """

    state: State
    new_infections: Matrix
    transitions: Matrix
    held: dict[str, Bool[Array, " groups"]]  # the entries that are in proportion to a total
    closed: Bool[Array, ""]  # whether the matrices depend on the initial state
    # The growth rate of a population of which only the fractions are stationary, and else 0.
    dilution: Float[Array, ""]
    initial: State
    conservation: Conservation
    projector: Square  # from any disease-free state to the equilibrium with its totals
    unstable: Bool[Array, ""]  # whether the uninfected leave this state even without infection


def infected_drifts(dynamics: Dynamics, t: Time, y: State) -> tuple[Array, Array]:
    """The infected's new infections and their whole drift, whose Jacobians are F and F − V."""
    flows, new = (
        dynamics.flows(t, y),
        {n: jnp.zeros_like(y[n]) for n in dynamics.structure.infected},
    )
    for flow in flows:
        if flow.infection:
            add_to(new, flow.target, arrivals(flow, y))
    drift = balance(flows, y)
    return ravel_pytree(new)[0], ravel_pytree({name: drift[name] for name in new})[0]


def _linearise(dynamics: Dynamics, state: State) -> tuple[Array, Array, Matrix, Matrix]:
    """The infected compartments' drift with no infection, whether it is steeper than any line just
    above that, and the two matrices."""
    infected = {name: state[name] for name in dynamics.structure.infected}
    none, unravel = ravel_pytree(infected)

    def drifts(x: Array) -> tuple[Array, Array]:
        return infected_drifts(dynamics, 0.0, state | unravel(x))

    new_infections, whole = jax.jacfwd(drifts)(none)
    # A root's slope is infinite at 0, but is given as 0 there to keep gradients finite.
    trace = jnp.finfo(none.dtype).tiny ** _TRACE_POWER
    steep = (
        drifts(none + trace)[0] / trace
        > _STEEP * new_infections.sum(1) + _SLIGHT * jnp.abs(whole).max()
    )
    return drifts(none)[1], steep.any(), new_infections, new_infections - whole


def _unlisted(dynamics: Dynamics, state: State, laws: Laws) -> Mask:
    """The uninfected entries through which infection passes: it fills them, and they renew it."""
    generic = generic_state(state)
    flat, unravel = ravel_pytree(generic)
    infected = ravel_pytree(
        {name: jnp.full(x.shape, name in dynamics.structure.infected) for name, x in state.items()}
    )[0]

    def gains(x: Flat) -> Flat:
        return gains_and_losses(dynamics.flows(0.0, unravel(x)), unravel(x))[0]

    def spread(marked: Mask, slopes: Square) -> Mask:
        """`marked`, and the empty entries to which a chain of empty ones leads from there."""

        def wider(carry: tuple[Mask, Array]) -> tuple[Mask, Array]:
            new = carry[0] | (empty & jnp.any((slopes > 0) & carry[0][None], 1))
            return new, jnp.any(new != carry[0])

        return lax.while_loop(lambda carry: carry[1], wider, (marked, jnp.array(True)))[0]

    free = ravel_pytree(state)[0]
    empty = ~infected & (free <= jnp.finfo(free.dtype).eps * laws.largest(free))
    filling, renewing = jax.vmap(jax.jacfwd(gains))(jnp.stack([flat, jnp.where(infected, 0, flat)]))
    return spread(infected, filling) & spread(infected, renewing.T) & ~infected


def has_uninfected(structure: Structure, laws: Laws) -> Bool[Array, ""]:
    """On whom anything depends. Without them the disease-free state is simply empty."""
    return jnp.any(~species(structure)[1] & ~laws.counters)


@jit_unoptimised
def _find(dynamics: Dynamics, start: State, guessed: Array) -> tuple[DiseaseFree, Array, State]:
    kept = conservation(dynamics, start)
    laws, (x0, unravel) = kept.disease_free, ravel_pytree(start)
    start = unravel(jnp.where(guessed & laws.counters, 0, x0))

    # With infection switched off, those now infected end up wherever their flows take them.
    def others(y: State) -> list[Flow]:
        return [flow for flow in dynamics.flows(0.0, y) if not flow.infection]

    def flows(y: State) -> list[Flow]:
        return with_dilution(others(y), y, laws.dilution)

    steady = polish(flows, laws, start, *find_steady_state(flows, laws, start, start))
    none = {name: jnp.zeros_like(start[name]) for name in dynamics.structure.infected}
    # Infections that are births, as in vertical transmission, leave a gap in the totals.
    flat = rescaled(kept.plain, ravel_pytree(steady.state | none)[0], x0, unless=laws.diluted)
    state, fixed = unravel(flat), lax.stop_gradient(flat)

    # The same state from other totals shows which entries, and which rates, depend on them.
    projector = jnp.where(laws.counters[None], 0, steady.projector)
    held = (times(projector, fixed) > fixed / 2) | laws.pivots & ~laws.counters
    uneven = 1 + jnp.sqrt(jnp.arange(len(flat), dtype=flat.dtype))
    other = jnp.where(held, jnp.abs(times(projector, fixed * (1 + uneven))), fixed)
    both = jax.vmap(lambda x: _linearise(dynamics, unravel(x) | none))(jnp.stack([flat, other]))
    imported, steep, new_infections, transitions = (part[0] for part in both)
    change = jnp.abs(both[2][1] - new_infections) + jnp.abs(both[3][1] - transitions)
    closed = jnp.any(change > _DIFFERENT * (jnp.abs(new_infections) + jnp.abs(transitions)))

    rates, living = (
        dilution_rates(others(state), state, laws.dilution),
        laws.dilution.counted & (fixed > 0),
    )
    rate = jnp.where(living.any(), jnp.where(living, rates, -jnp.inf).max(), 0)
    # Parts that grow at different rates leave even the fractions of the whole unsettled.
    apart = closed & jnp.any(living & (rate - rates > _DIFFERENT * jnp.abs(rate)))

    # What is absent from the start stays so, however well it would do.
    present = ((fixed > 0) | (lax.stop_gradient(x0) > 0)) & ~species(dynamics.structure)[1]
    unstable = is_unstable(steady.jacobian, steady.projector, present)

    unlisted = _unlisted(*lax.stop_gradient((dynamics, state, laws)))
    across = transitions - jnp.diag(jnp.diag(transitions))
    faults = jnp.stack([
        ~steady.found & has_uninfected(dynamics.structure, laws) | apart,
        unlisted.any(),
        jnp.any(jnp.abs(imported) > 0),
        steep | ~(jnp.isfinite(new_infections) & jnp.isfinite(transitions)).all(),
        closed & guessed,
        jnp.any(new_infections < 0) | jnp.any(across > _ROUNDING * jnp.abs(transitions).max()),
    ])  # fmt: skip
    # A traced model cannot be refused, so it gets NaN.
    poison = jnp.where(faults.any(), jnp.nan, 1).astype(flat.dtype)
    state, new_infections, transitions = jax.tree.map(
        lambda x: x * poison, (state, new_infections, transitions)
    )
    found = DiseaseFree(
        state,
        new_infections,
        transitions,
        unravel_mask(held, state),
        closed,
        rate,
        start,
        kept,
        projector,
        unstable & ~faults.any(),
    )
    return found, faults, unravel_mask(unlisted, state)


def unravel_mask(mask: Mask, like: State) -> dict[str, Bool[Array, " groups"]]:
    flat, unravel = ravel_pytree(like)
    return {name: x > 0 for name, x in unravel(mask.astype(flat.dtype)).items()}


_FAULTS = (
    "Without infection the population settles to no equilibrium, so there is no disease-free state. "
    "Recruitment needs deaths to balance it, and a constant outflow an inflow at least as large. "
    "Births that outrun deaths need rates that depend only on fractions, such as I / (S + I + R), "
    "within parts of the population that grow alike. If an infected compartment multiplies by "
    "itself, as bacteria in water may, mark that flow as `infection`.",
    "Infection passes through {}, which the infected fill and which then infects, but `infected` "
    "leaves that out. List it there too.",
    "Infection arises with nobody infected, so there is no disease-free state. Set imported "
    "cases to 0, or if they come from a compartment, list it in `infected`.",
    "The rates have no finite slope where nobody is infected. Look for a division by an empty "
    "compartment, or a power of the infected below 1.",
    NEEDS_INITIAL,
    "A flow into an infected compartment falls as infection rises from 0, which would take it "
    "negative. "
    "Check the signs of the rates.",
)


def _warn_if_emptied(structure: Structure, free: DiseaseFree) -> None:
    """Of a group whose susceptibles, of whatever kind, all vanish in the long run."""
    start, end = jax.device_get(detach((free.initial, free.state)))
    names = sorted(structure.sizes)
    firsts = np.cumsum([0, *(structure.sizes[name] for name in names)])
    labels, sources = dict(zip(names, species(structure)[0][firsts[:-1]], strict=True)), {}
    for edge in structure.edges:
        if edge.infection and edge.source and edge.source not in structure.infected:
            sources.setdefault((labels[edge.source], structure.sizes[edge.source]), set()).add(
                edge.source
            )
    for alike in map(sorted, sources.values()):
        before, after = (sum(y[name] for name in alike) for y in (start, end))
        if np.any(after < _EMPTIED * before):
            warn(
                f"Without infection, nobody is left in {listing(alike)} in the long run"
                f"{' in some group' * (np.size(before) > 1)}. R0 and the growth rate are those of that "
                "state, and say nothing of an outbreak now. If that is not meant, check the "
                "initial state, and that any births which should balance deaths equal them exactly."
            )


def disease_free(dynamics: Dynamics, initial: Initial, *, refuse: bool = True) -> DiseaseFree:
    structure = dynamics.structure
    if not structure.infected:
        raise InputError(
            "This needs to know which compartments carry infection: list them in `infected`."
        )
    if structure.entries > MAX_ENTRIES:
        raise InputError(
            f"Equilibria, R0 and the growth rate take at most {MAX_ENTRIES:,} compartments over all "
            "groups. Merge some groups."
        )
    guess = {name: 1.0 for name in structure.sizes if name not in structure.infected}
    start = dynamics.state(guess if initial is None else initial)
    result, faults, unlisted = _find(dynamics, start, jnp.asarray(initial is None))
    faults = concrete_or_none(faults)
    if refuse and faults is not None and faults.any():
        names = listing(name for name in structure.sizes if np.any(unlisted[name]))
        raise InputError(_FAULTS[np.argmax(faults)].format(names))
    if refuse and faults is not None:
        _warn_if_emptied(structure, result)
        if concrete_or_none(result.unstable):
            warn(UNSTABLE)
    return result
