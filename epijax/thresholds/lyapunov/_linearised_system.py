"""What the growth rate needs to know of a model before anything is simulated.

Without noise the rate is the leading eigenvalue of F − V (van den Driessche & Watmough 2002), whose
right and left eigenvectors give the runs their start and their norm. The time scales and the bounds
on bias, by which runs are sized, are our own.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._flows import as_noise, by_motion
from epijax.models._model import AbstractModel
from epijax.models._probes import at_extremes
from epijax.models._state import State
from epijax.models._structure import describe
from epijax.models.latent._processes import chain, diffusions
from epijax.runtime._xla import jit_unoptimised
from epijax.solve._default_step import fastest_rate
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Stepper
from epijax.theory._conservation import gains_and_losses, times
from epijax.theory._disease_free import (
    NEEDS_INITIAL,
    DiseaseFree,
    Initial,
    disease_free,
    unravel_mask,
)
from epijax.theory._long_run import averaged, lasting, long_run, phases
from epijax.theory._perron import perron, perron_root, shifted_to_non_negative
from epijax.thresholds.lyapunov._cautions import HELD, IMPORTED, INFINITE_VARIANCE, find_cautions
from epijax.thresholds.lyapunov._linearised_model import Linearised
from epijax.thresholds.lyapunov._lyapunov_exponent import LyapunovKernel
from epijax.thresholds.lyapunov._relaxation import (
    ALONE,
    environment_memory,
    exposure,
    jump_variances,
    relaxation,
)
from epijax.thresholds.lyapunov._signed_step import SignedStep
from epijax.thresholds.lyapunov._totals import Totals

# Shares of a cycle at which the uninfected's relaxation is judged. The second slowest counts,
# since at any one time a pulse may hasten it, or a season may all but stop it.
_SAMPLE_TIMES = (0.37, 0.62, 0.88, 0.13)
_MIXED_IN = 0.02  # of everything, to keep sight of groups that lead only under noise
_LEAST_SCALE = 1 / 8  # of the fastest rate, so that a rate near 0 asks for no endless run
_NEGLIGIBLE = 1e-4  # a relative change that float32's rounding cannot make
_ASYMMETRY = 1e-3  # enough to leave an unstable state within the burn-in
_MOST_IN_A_CYCLE = 10**6  # of the fastest time scale, past which one cycle alone would take minutes


class NoGrowthRate(InputError):
    """The model is sound, but has no growth rate."""


class LinearisedSystem(NamedTuple):
    kernel: LyapunovKernel
    of_mean: Scalar  # the growth rate without noise, of the averaged rates if they are periodic
    closed: Bool[Array, ""]
    scale: Scalar  # a typical size of the growth rate
    fastest_rate: Scalar  # the fastest rate in the model
    relaxation_time: (
        Scalar  # how long the uninfected, where noise makes them matter, remember their start
    )
    transient_bias_bound: (
        Scalar  # the most that their wandering from that start should move the growth rate
    )
    start_bias_bound: (
        Scalar  # the most log growth that the infected can owe to the mixture they start from
    )
    period: float | None
    resolution: Scalar  # the longest step that sees all that the rates do in a cycle
    dilution: Scalar  # the growth rate of the population without noise, if it grows or shrinks
    rescales: Bool[Array, ""]  # whether any of the population's totals moves
    one_total: Bool[Array, ""]  # whether the run follows the size of the whole population
    wanders: Bool[Array, ""]  # whether noise moves that size
    unstable: Bool[Array, ""]  # whether the uninfected move about even without noise or seasons
    cautions: dict[str, Bool[Array, ""]]  # what users must be told, and whether it applies

    @property
    def cycles(self) -> bool:
        """Whether rates or pulses repeat, so that even without noise the rate is no eigenvalue."""
        return bool(self.period) or self.kernel.cycle is not None

    @property
    def is_random(self) -> bool:
        """Whether the rate must be measured by a run, and is no mere eigenvalue."""
        return bool(
            self.kernel.structure.is_random or self.cycles or concrete_or_none(self.unstable)
        )


@jit_unoptimised
def _silent(free: DiseaseFree) -> dict[str, Bool[Array, " groups"]]:
    """Where the rates depend on a total that has one entry, holding the total silences its noise."""
    alone = unravel_mask(jnp.diag(free.projector) > ALONE, free.state)
    return {name: alone[name] & free.closed for name in alone}


def _moves_totals(linear: Dynamics, y: State, totals: Totals, t: Scalar) -> Bool[Array, ""]:
    def moves(kick: State, size: State) -> Bool[Array, ""]:
        net = times(totals.projector, totals.flat(kick))
        gross = times(jnp.abs(totals.projector), jnp.abs(totals.flat(size)))
        return jnp.any(totals.held & (jnp.abs(net) > _NEGLIGIBLE * gross))

    dw = jnp.sqrt(2 + jnp.arange(linear.structure.width, dtype=t.dtype))
    found = moves(kick := linear.diffusion_product(t, y, dw), kick)
    if linear.structure.jumps:
        found |= moves(kick := jax.tree.map(jnp.multiply, y, jump_variances(linear, t, y)), kick)
    if linear.structure.latents:
        unravel, usual = ravel_pytree(y)[1], gains_and_losses(linear.flows(t, y), y)

        def unbalanced(given: Dynamics) -> Bool[Array, ""]:
            gains, losses = gains_and_losses(given.flows(t, y), y) - usual
            return moves(unravel(gains - losses), unravel(abs(gains) + abs(losses) + usual.sum(0)))

        found |= at_extremes(unbalanced, linear, 1, 1.0).any()
    return found


def _noise_needs_totals(
    linear: Dynamics, y: State, t: Scalar, free: DiseaseFree
) -> Bool[Array, ""]:
    """Whether noise on the infected depends on a conserved total, as σSI does beside βSI/N."""
    infected, dw = linear.structure.infected, jnp.ones(linear.structure.width, t.dtype)
    larger = {n: jnp.where(free.held[n] & (n not in infected), 2 * x, x) for n, x in y.items()}
    here, there = (
        jnp.concatenate([linear.diffusion_product(t, at, dw)[n] for n in infected])
        for at in (y, larger)
    )
    return jnp.any(jnp.abs(there - here) > _NEGLIGIBLE * jnp.abs(here))


def _uninfected_start(free: DiseaseFree) -> State:
    """The equilibrium, unless that is unstable. Then the initial state, a little off any symmetry."""
    return {
        name: jnp.where(
            free.unstable,
            free.initial[name] * (1 + _ASYMMETRY * np.sin(k + np.arange(len(x)))).astype(x.dtype),
            x,
        )
        for k, (name, x) in enumerate(free.state.items(), 1)
    }


def not_stationary(dynamics: Dynamics, sought: str = "growth rate") -> dict[str, Bool[Array, ""]]:
    """Reasons why a random parameter has no long run, and whether each applies."""
    found = {
        f"{name} is a random walk, which has no long run, so there is no {sought}. Give it a "
        "reversion above 0.": jnp.any((layer.reversion == 0) & (layer.volatility > 0))
        for name, layer in diffusions(dynamics.model).items()
    }
    if (regimes := chain(dynamics.model)) is not None:
        reason = (
            f"The regimes can end in several separate sets, so there is no one {sought}. Link them."
        )
        found[reason] = ~regimes._limit()[1]
    return found


@jit_unoptimised
def _linearise(
    linear: Dynamics,
    free: DiseaseFree,
    phases: Array,
    period: float | None,
    resolution: Any,
    cycle: Scalar | None,
) -> LinearisedSystem:
    matrix, shift = shifted_to_non_negative(free.new_infections - free.transitions)
    projector, infected = lax.stop_gradient(perron(matrix)[1]), linear.structure.infected
    unravel = ravel_pytree({name: free.state[name] for name in infected})[1]
    # The leading eigenvectors shorten the burn-in and lower the variance.
    right, left = (v / v.sum() + _MIXED_IN / len(v) for v in (projector.sum(1), projector.sum(0)))
    start, of_mean, dilution = (
        _uninfected_start(free) | unravel(right),
        perron_root(matrix) - shift,
        free.dilution,
    )
    totals = Totals.of(free, infected) if len(infected) < len(start) else None

    fixed, y, free = lax.stop_gradient((linear, start, free))
    transitions, size = jnp.diag(free.transitions).max(), jnp.abs(lax.stop_gradient(of_mean))
    rates = jnp.maximum(lax.map(lambda t: fastest_rate(fixed, t, y), phases), transitions + size)
    rates = jnp.where(rates == 0, 1, rates)
    scale = jnp.maximum(jnp.diag(free.transitions).min() + size, _LEAST_SCALE * rates.min())

    driven = bool(period or cycle is not None or linear.structure.latents)

    def start_effects(t: Scalar) -> tuple:
        return *relaxation(fixed, t, y, driven, free), exposure(fixed, t, y)

    looks = jnp.asarray(np.multiply(period, _SAMPLE_TIMES) if period else [0], phases.dtype)
    effects = lax.map(start_effects, looks)
    relaxation_time, spread, infinite_variance = (jnp.sort(x)[len(x) // 2] for x in effects[:3])
    exposed, unsettled = effects[3].max(), spread + (relaxation_time > 0) * driven
    if linear.structure.has_environment:
        relaxation_time = jnp.maximum(relaxation_time, environment_memory(fixed))
    wanders = jnp.array(False) if totals is None else _moves_totals(fixed, y, totals, looks[0])
    rescales = wanders | (free.dilution != 0)
    if totals is not None:
        totals = dataclasses.replace(totals, held=totals.held & rescales)
    found = find_cautions(fixed, y, looks[0], spread)
    # A traced model cannot be refused, so its runs give NaN.
    undefined = found.imported | jnp.asarray([*not_stationary(fixed).values(), False]).any()
    start = jax.tree.map(lambda x: jnp.where(undefined, jnp.nan, x), start)
    closed = free.closed | (found.flow_noise and _noise_needs_totals(fixed, y, looks[0], free))
    solver = SignedStep(found.positive) if found.flow_noise else Positive()
    return LinearisedSystem(
        kernel=LyapunovKernel(Stepper(linear, solver), start, unravel(left), totals, cycle),
        of_mean=jnp.where(found.imported, jnp.nan, of_mean),
        closed=closed,
        scale=scale,
        fastest_rate=jnp.maximum(rates.max(), 1 / resolution).astype(size.dtype),
        relaxation_time=relaxation_time.astype(size.dtype),
        transient_bias_bound=(unsettled * exposed).astype(size.dtype),
        start_bias_bound=1 - jnp.log((left * right).min() / (left * right).sum()),
        period=period,
        resolution=jnp.asarray(resolution, size.dtype),
        dilution=dilution,
        rescales=rescales,
        one_total=jnp.array(True) if totals is None else ~rescales | (~closed & totals.single),
        wanders=wanders,
        unstable=free.unstable,
        cautions=found.cautions
        | {INFINITE_VARIANCE: infinite_variance, HELD: rescales & closed, IMPORTED: found.imported},
    )


def _trimmed(system: LinearisedSystem, silent: set[str]) -> LinearisedSystem:
    """Without the work that known values show to be idle."""
    kernel = system.kernel
    if concrete_or_none(system.rescales) is not None and not system.rescales:
        kernel = dataclasses.replace(kernel, totals=None)
    if silent:
        linear = kernel.stepper.dynamics
        drop_zero_noise = Dynamics(linear.model, linear.structure.without(silent))
        kernel = dataclasses.replace(
            kernel, stepper=Stepper(drop_zero_noise, kernel.stepper.solver)
        )
    return system._replace(kernel=kernel)


def linearise(
    model: AbstractModel, initial: Initial, infection: float | None = None
) -> LinearisedSystem:
    """With the rates of new infections multiplied by `infection`."""
    run = long_run(model)
    dynamics = run.dynamics
    if dynamics.structure.may_go_negative:
        raise NoGrowthRate(
            "The growth rate has no meaning with noise around the endemic equilibrium: that noise "
            "does not vanish with the infection, so there is no disease-free process to grow from. "
            "Leave noise_around out, or see the theorem jiang-et-al:3.1."
        )
    for reason, applies in not_stationary(dynamics).items():
        if concrete_or_none(applies):
            raise NoGrowthRate(reason)
    free, jumps = disease_free(averaged(run), initial), len(dynamics.structure.jumps)
    nudges = jnp.zeros(jumps, free.dilution.dtype) if jumps else None
    factor = None if infection is None else jnp.asarray(np.asarray(infection, free.dilution.dtype))
    linear = Dynamics.of(
        Linearised(full=dynamics, silent=_silent(free), nudges=nudges, infection=factor),
        drop_zero_noise=True,
    )
    if factor is not None:
        free = free._replace(new_infections=factor * free.new_infections)
    cycle = None if run.pulses is None or run.period else run.pulses.length
    system = _linearise(linear, free, phases(run), run.period, run.resolution, cycle)
    if concrete_or_none(system.cautions[IMPORTED]):
        raise NoGrowthRate(IMPORTED)
    if initial is None and concrete_or_none(system.closed):
        raise InputError(NEEDS_INITIAL)
    length = run.period or cycle
    if length is not None and concrete_or_none(system.fastest_rate * length > _MOST_IN_A_CYCLE):
        raise NoGrowthRate(
            f"The growth rate cannot be measured: a cycle is more than {_MOST_IN_A_CYCLE:,} times as "
            "long as the fastest change in it. Widen the narrowest features, keeping their integrals."
        )
    return _trimmed(system, set())


@jit_unoptimised
def _linearise_at_once(
    model: AbstractModel, initial: Initial
) -> tuple[LinearisedSystem, dict[str, Array]]:
    system = linearise(model, initial)
    noise = system.kernel.stepper.dynamics.model.compartment_noise(
        jnp.zeros_like(system.fastest_rate)
    )
    terms = {name: by_motion(as_noise(x).intensity).values() for name, x in noise.items()}
    return system, {
        name: jnp.asarray([callable(x) or jnp.any(x != 0) for x in own]).any()
        for name, own in terms.items()
    }


def compiles_whole(model: AbstractModel) -> bool:
    """Whether it can be linearised in one compiled call, which sees no values."""
    structure = describe(model)
    return structure.is_diffusion and not structure.correlated and not lasting(model)[1]


def linearise_compiled(model: AbstractModel, initial: Initial) -> LinearisedSystem:
    """`linearise` as one compiled call, for the many checked models of a search. Its numbers are
    NumPy's. Noise that is 0 at one time is left out, so the model must be a diffusion whose rates
    are not periodic."""
    system, noisy = _linearise_at_once(model, initial)
    numbers = jax.tree.map(np.asarray, system._replace(kernel=None))
    system = numbers._replace(kernel=system.kernel)
    if np.isnan(system.of_mean) or system.unstable:
        return linearise(model, initial)  # which can say what is wrong
    return _trimmed(system, {name for name, flag in noisy.items() if not np.asarray(flag)})
