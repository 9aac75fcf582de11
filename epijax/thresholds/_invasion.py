"""What the growth rate needs to know of a model before anything is simulated."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from epijax._compiling import jit_unoptimised
from epijax._errors import InputError
from epijax._tracing import known
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.models._model import AbstractModel
from epijax.models._structure import as_noise
from epijax.solve._default_step import pace
from epijax.solve._positive import Positive
from epijax.solve._stepper import Stepper
from epijax.solve._walk import Scalar
from epijax.theory._conservation import times
from epijax.theory._disease_free import (
    NEEDS_INITIAL,
    DiseaseFree,
    Initial,
    disease_free,
    unravel_mask,
)
from epijax.theory._long_run import averaged, long_run, phases
from epijax.theory._perron import perron, perron_root, shifted_to_non_negative
from epijax.thresholds._cautions import HELD, IMPORTED, WILD, findings
from epijax.thresholds._linearised import Linearised
from epijax.thresholds._lyapunov import LyapunovWalker
from epijax.thresholds._relaxation import ALONE, exposure, relaxation
from epijax.thresholds._signed_step import Signed
from epijax.thresholds._totals import Totals

# Shares of a cycle at which the uninfected's relaxation is judged. The second slowest counts,
# since at any one time a pulse may hasten it, or a season may all but stop it.
_LOOKS = (0.37, 0.62, 0.88, 0.13)
_MOST_IN_A_CYCLE = 10**6  # of the fastest time scale, past which one cycle alone would take minutes


class NoGrowthRate(InputError):
    """The model is sound, but has no growth rate."""


class Invasion(NamedTuple):
    walker: LyapunovWalker
    of_mean: Scalar  # the growth rate without noise, of the averaged rates if they are periodic
    closed: Bool[Array, ""]
    scale: Scalar  # a typical size of the growth rate
    pace: Scalar  # the fastest rate in the model
    memory: Scalar  # how long the uninfected, where noise makes them matter, remember their start
    sway: Scalar  # the most that their wandering from that start should move the growth rate
    depth: Scalar  # the most log growth that the infected can owe to the mixture they start from
    period: float | None
    resolution: Scalar  # the longest step that sees all that the rates do in a cycle
    dilution: Scalar  # the growth rate of the population without noise, if it grows or shrinks
    rescales: Bool[Array, ""]  # whether any of the population's totals moves
    one_total: Bool[Array, ""]  # whether the run follows the size of the whole population
    wanders: Bool[Array, ""]  # whether noise moves that size
    unstable: Bool[Array, ""]  # whether the uninfected move about even without noise or seasons
    cautions: dict[str, Bool[Array, ""]]  # what users must be told, and whether it applies

    @property
    def is_random(self) -> bool:
        """Whether the rate must be measured by a run, and is no mere eigenvalue."""
        return bool(self.walker.structure.channels or self.period or known(self.unstable))


@jit_unoptimised
def _silent(free: DiseaseFree) -> dict[str, Bool[Array, " groups"]]:
    """Where the rates depend on a total that has one entry, holding the total silences its noise."""
    alone = unravel_mask(jnp.diag(free.projector) > ALONE, free.state)
    return {name: alone[name] & free.closed for name in alone}


def _moves_totals(linear: Dynamics, y: State, totals: Totals, t: Scalar) -> Bool[Array, ""]:
    dw = jnp.sqrt(2 + jnp.arange(linear.structure.width, dtype=t.dtype))
    kick = totals.flat(linear.kick(t, y, dw))
    net, gross = times(totals.projector, kick), times(jnp.abs(totals.projector), jnp.abs(kick))
    return jnp.any(totals.held & (jnp.abs(net) > 1e-4 * gross))


def _noise_needs_totals(
    linear: Dynamics, y: State, t: Scalar, free: DiseaseFree
) -> Bool[Array, ""]:
    """Whether noise on the infected depends on a conserved total, as σSI does beside βSI/N."""
    infected, dw = linear.structure.infected, jnp.ones(linear.structure.width, t.dtype)
    larger = {n: jnp.where(free.held[n] & (n not in infected), 2 * x, x) for n, x in y.items()}
    here, there = (
        jnp.concatenate([linear.kick(t, at, dw)[n] for n in infected]) for at in (y, larger)
    )
    return jnp.any(jnp.abs(there - here) > 1e-4 * jnp.abs(here))


def _uninfected_start(free: DiseaseFree) -> State:
    """The equilibrium, unless that is unstable. Then the initial state, a little off any symmetry."""
    return {
        name: jnp.where(
            free.unstable,
            free.initial[name] * (1 + 1e-3 * np.sin(k + np.arange(len(x)))).astype(x.dtype),
            x,
        )
        for k, (name, x) in enumerate(free.state.items(), 1)
    }


@jit_unoptimised
def _survey(
    linear: Dynamics, free: DiseaseFree, phases: Array, period: float | None, resolution: Any
) -> Invasion:
    matrix, shift = shifted_to_non_negative(free.births - free.exits)
    projector, infected = lax.stop_gradient(perron(matrix)[1]), linear.structure.infected
    unravel = ravel_pytree({name: free.state[name] for name in infected})[1]
    # The leading eigenvectors shorten the burn-in and lower the variance. Mixing in a little of
    # everything keeps sight of groups that lead only under noise.
    right, left = (v / v.sum() + 0.02 / len(v) for v in (projector.sum(1), projector.sum(0)))
    start, of_mean, dilution = (
        _uninfected_start(free) | unravel(right),
        perron_root(matrix) - shift,
        free.dilution,
    )
    totals = Totals.of(free, infected) if len(infected) < len(start) else None

    fixed, y, free = lax.stop_gradient((linear, start, free))
    exits, size = jnp.diag(free.exits).max(), jnp.abs(lax.stop_gradient(of_mean))
    paces = jnp.maximum(lax.map(lambda t: pace(fixed, t, y), phases), exits + size)
    paces = jnp.where(paces == 0, 1, paces)
    scale = jnp.maximum(jnp.diag(free.exits).min() + size, paces.min() / 8)

    def start_effects(t: Scalar) -> tuple:
        return *relaxation(fixed, t, y, bool(period), free), exposure(fixed, t, y)

    looks = jnp.asarray(np.multiply(period, _LOOKS) if period else [0], phases.dtype)
    effects = lax.map(start_effects, looks)
    memory, spread, wild = (jnp.sort(x)[len(x) // 2] for x in effects[:3])
    exposed = effects[3].max()
    wanders = jnp.array(False) if totals is None else _moves_totals(fixed, y, totals, looks[0])
    rescales = wanders | (free.dilution != 0)
    if totals is not None:
        totals = dataclasses.replace(totals, held=totals.held & rescales)
    found = findings(fixed, y, looks[0], spread)
    # A traced model cannot be refused, so its runs give NaN.
    start = jax.tree.map(lambda x: jnp.where(found.imported, jnp.nan, x), start)
    closed = free.closed | (found.flow_noise and _noise_needs_totals(fixed, y, looks[0], free))
    solver = Signed(found.positive) if found.flow_noise else Positive()
    return Invasion(
        walker=LyapunovWalker(Stepper(linear, solver), start, unravel(left), totals),
        of_mean=jnp.where(found.imported, jnp.nan, of_mean),
        closed=closed,
        scale=scale,
        pace=jnp.maximum(paces.max(), 1 / resolution).astype(size.dtype),
        memory=memory.astype(size.dtype),
        sway=((spread + (memory > 0) * bool(period)) * exposed).astype(size.dtype),
        depth=1 - jnp.log((left * right).min() / (left @ right)),
        period=period,
        resolution=jnp.asarray(resolution, size.dtype),
        dilution=dilution,
        rescales=rescales,
        one_total=jnp.array(True) if totals is None else ~rescales | (~closed & totals.single),
        wanders=wanders,
        unstable=free.unstable,
        cautions=found.cautions | {WILD: wild, HELD: rescales & closed, IMPORTED: found.imported},
    )


def _trimmed(invasion: Invasion, silent: set[str]) -> Invasion:
    """Without the work that known values show to be idle."""
    walker = invasion.walker
    if known(invasion.rescales) is not None and not invasion.rescales:
        walker = dataclasses.replace(walker, totals=None)
    if silent:
        linear = walker.stepper.dynamics
        lean = Dynamics(linear.model, linear.structure.without(silent))
        walker = dataclasses.replace(walker, stepper=Stepper(lean, walker.stepper.solver))
    return invasion._replace(walker=walker)


def survey(model: AbstractModel, initial: Initial) -> Invasion:
    run = long_run(model)
    dynamics = run.dynamics
    if dynamics.structure.may_go_negative:
        raise NoGrowthRate(
            "The growth rate has no meaning with noise around the endemic equilibrium: that noise "
            "does not vanish with the infection, so there is no disease-free process to grow from. "
            "Leave noise_around out, or see the theorem jiang-et-al:3.1."
        )
    free = disease_free(averaged(run), initial)
    linear = Dynamics.of(Linearised(full=dynamics, silent=_silent(free)), lean=True)
    invasion = _survey(linear, free, phases(run), run.period, run.resolution)
    if known(invasion.cautions[IMPORTED]):
        raise NoGrowthRate(IMPORTED)
    if initial is None and known(invasion.closed):
        raise InputError(NEEDS_INITIAL)
    if run.period and known(invasion.pace * run.period > _MOST_IN_A_CYCLE):
        raise NoGrowthRate(
            f"The growth rate cannot be measured: a cycle is more than {_MOST_IN_A_CYCLE:,} times as "
            "long as the fastest change in it. Widen the narrowest features, keeping their integrals."
        )
    return _trimmed(invasion, set())


@jit_unoptimised
def _survey_at_once(model: AbstractModel, initial: Initial) -> tuple[Invasion, dict[str, Array]]:
    invasion = survey(model, initial)
    noise = invasion.walker.stepper.dynamics.model.compartment_noise(jnp.zeros_like(invasion.pace))
    return invasion, {name: jnp.any(as_noise(x).intensity != 0) for name, x in noise.items()}


def resurvey(model: AbstractModel, initial: Initial) -> Invasion:
    """`survey` as one compiled call, for the many checked models of a search. Its numbers are
    NumPy's. Noise that is 0 at one time is left out, so the rates must not be periodic."""
    invasion, noisy = _survey_at_once(model, initial)
    numbers = jax.tree.map(np.asarray, invasion._replace(walker=None))
    invasion = numbers._replace(walker=invasion.walker)
    if np.isnan(invasion.of_mean) or invasion.unstable:
        return survey(model, initial)  # which can say what is wrong
    return _trimmed(invasion, {name for name, flag in noisy.items() if not np.asarray(flag)})
