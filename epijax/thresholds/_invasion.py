"""What the growth rate needs to know of a model before anything is simulated."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from epijax._errors import InputError
from epijax._tracing import known, safe_divide
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.models._model import AbstractModel
from epijax.models._structure import as_noise
from epijax.solve._default_step import pace
from epijax.solve._devices import tuned
from epijax.solve._positive import Positive
from epijax.solve._stepper import Stepper
from epijax.solve._walk import Scalar
from epijax.theory._conservation import times
from epijax.theory._disease_free import DiseaseFree, Initial, disease_free, unravel_mask
from epijax.theory._long_run import averaged, long_run, phases
from epijax.theory._perron import perron, perron_root, reach, shifted_to_non_negative
from epijax.thresholds._cautions import HELD, IMPORTED, WILD, findings
from epijax.thresholds._linearised import Linearised
from epijax.thresholds._lyapunov import LyapunovWalker
from epijax.thresholds._signed_step import Signed
from epijax.thresholds._totals import Totals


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
    dilution: Scalar  # the growth rate of the population without noise, if it grows or shrinks
    rescales: Bool[Array, ""]  # whether any of the population's totals moves
    one_total: Bool[Array, ""]  # whether the infected's fraction of it has a rate that is measured
    cautions: dict[str, Bool[Array, ""]]  # what users must be told, and whether it applies

    @property
    def is_random(self) -> bool:
        """Whether the rate must be measured by a run, and is no mere eigenvalue."""
        return bool(self.walker.structure.channels or self.period)


def _memory(
    linear: Dynamics, y: State, periodic: bool, free: DiseaseFree
) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
    """How long the uninfected remember their start, their spread relative to it, and whether they
    have no finite variance, as when σ² ≥ 2d."""
    others = {name: x for name, x in y.items() if name not in linear.structure.infected}
    if not others:
        return jnp.zeros(()), jnp.zeros(()), jnp.array(False)
    flat, unravel = ravel_pytree(others)
    # Uneven weights, so that no sum below is 0 by coincidence.
    dw = jnp.sqrt(2 + jnp.arange(linear.structure.width, dtype=flat.dtype))

    def changes(flat: Array) -> tuple[Array, Array]:
        at = y | unravel(flat)
        drift, kick = linear.drift(0.0, at), linear.kick(0.0, at, dw)
        growth = sum(jnp.sum(drift[name] + kick[name]) for name in linear.structure.infected)
        drift = ravel_pytree({name: drift[name] for name in others})[0]
        return drift - free.dilution * flat, jnp.asarray(growth)

    def kicks(factor: Scalar) -> Array:
        at = y | unravel(factor * flat)
        return jax.jacfwd(
            lambda dw: ravel_pytree({n: linear.kick(0.0, at, dw)[n] for n in others})[0]
        )(dw)

    jacobian, influence = jax.jacfwd(changes)(flat)
    matters = jnp.any(reach(jacobian) & (influence != 0)[:, None], axis=0)
    one = jnp.ones((), flat.dtype)
    variance, multiplicative = (
        jnp.where(matters, safe_divide(jnp.square(x).sum(1), flat**2), 0)
        for x in jax.jvp(kicks, (one,), (one,))
    )
    noisy, matters = jnp.any(variance != 0) | periodic, matters & (jnp.diag(jacobian) < 0)
    own = jnp.where(matters, -jnp.diag(jacobian), jnp.inf).min()
    coupled = jnp.where(matters[:, None] & matters[None, :], jnp.abs(jacobian), 0)
    diagonal = jnp.where(matters, jnp.diag(jacobian), -own)
    matrix, shift = shifted_to_non_negative(jnp.fill_diagonal(coupled, diagonal, inplace=False))
    slowest = shift - perron_root(matrix)
    # Where the uninfected conserve a total, that total has nothing to forget.
    slowest = jnp.where(slowest > _tolerance(flat) * shift, slowest, own)
    memory = jnp.where(noisy & matters.any(), 1 / slowest, 0)
    bounded = ravel_pytree({name: free.held[name] for name in others})[0]
    wild = jnp.where(bounded, 0, multiplicative).max() * memory >= 2
    return memory, jnp.sqrt(variance.max() * memory / 2), wild


def _tolerance(x: Array) -> float:
    """What rounding may leave of a sum that is 0, relative to its terms."""
    return float(jnp.finfo(x.dtype).eps) ** 0.7


@eqx.filter_jit
def _silent(free: DiseaseFree) -> dict[str, Bool[Array, " groups"]]:
    """Where the rates depend on a total that has one entry, holding the total silences its noise."""
    alone = unravel_mask(jnp.diag(free.projector) > 1 - 1e-4, free.state)
    return {name: alone[name] & free.closed for name in alone}


def _moves_totals(linear: Dynamics, y: State, totals: Totals, phases: Array) -> Bool[Array, ""]:
    dw = jnp.sqrt(2 + jnp.arange(linear.structure.width, dtype=phases.dtype))
    kick = totals.flat(linear.kick(phases[len(phases) // 3], y, dw))
    net, gross = times(totals.projector, kick), times(jnp.abs(totals.projector), jnp.abs(kick))
    return jnp.any(totals.held & (jnp.abs(net) > 1e-4 * gross))


def _exposure(linear: Dynamics, y: State) -> Scalar:
    """How far the rates of the infected move when all the uninfected grow by a factor e."""
    infected = {name: y[name] for name in linear.structure.infected}
    flat, unravel = ravel_pytree(infected)

    def changes(factor: Scalar, x: Array, dw: Array) -> tuple[Array, Array]:
        at = {name: factor * others for name, others in y.items()} | unravel(x)
        both = linear.drift(0.0, at), linear.kick(0.0, at, dw)
        drift, kick = (ravel_pytree({name: part[name] for name in infected})[0] for part in both)
        return drift, kick

    def rates(factor: Scalar) -> tuple[Array, Array]:
        dw = jnp.zeros(linear.structure.width, flat.dtype)
        matrix = jax.jacfwd(lambda x: changes(factor, x, dw)[0])(flat)
        kicks = jax.jacfwd(lambda dw: changes(factor, flat, dw)[1])(dw)
        return matrix, jnp.square(kicks / flat[:, None]).sum(1) / 2

    one = jnp.ones((), flat.dtype)
    matrix, drag = jax.jvp(rates, (one,), (one,))[1]
    return jnp.abs(matrix).sum(0).max() + jnp.abs(drag).max()


@eqx.filter_jit
def _survey(linear: Dynamics, free: DiseaseFree, phases: Array, period: float | None) -> Invasion:
    matrix, shift = shifted_to_non_negative(free.births - free.exits)
    projector, infected = lax.stop_gradient(perron(matrix)[1]), linear.structure.infected
    unravel = ravel_pytree({name: free.state[name] for name in infected})[1]
    # The leading eigenvectors shorten the burn-in and lower the variance. Mixing in a little of
    # everything keeps sight of groups that lead only under noise.
    right, left = (v / v.sum() + 0.02 / len(v) for v in (projector.sum(1), projector.sum(0)))
    start, of_mean, dilution = (
        free.state | unravel(right),
        perron_root(matrix) - shift,
        free.dilution,
    )
    totals = Totals.of(free, infected) if len(infected) < len(start) else None

    fixed, y, free = lax.stop_gradient((linear, start, free))
    exits, size = jnp.diag(free.exits).max(), jnp.abs(lax.stop_gradient(of_mean))
    fastest = jnp.maximum(lax.map(lambda t: pace(fixed, t, y), phases).max(), exits + size)
    fastest = jnp.where(fastest == 0, 1, fastest)
    scale = jnp.maximum(jnp.diag(free.exits).min() + size, fastest / 8)
    memory, spread, wild = _memory(fixed, y, bool(period), free)
    wanders = jnp.array(False) if totals is None else _moves_totals(fixed, y, totals, phases)
    rescales = wanders | (free.dilution != 0)
    if totals is not None:
        totals = dataclasses.replace(totals, held=totals.held & rescales)
    found = findings(fixed, y, phases[len(phases) // 3], noisy=spread > 0)
    # A traced model cannot be refused, so its runs give NaN.
    start = jax.tree.map(lambda x: jnp.where(found.imported, jnp.nan, x), start)
    solver = Signed(found.positive) if found.flow_noise else Positive()
    return Invasion(
        walker=LyapunovWalker(Stepper(linear, solver), start, unravel(left), totals),
        of_mean=jnp.where(found.imported, jnp.nan, of_mean),
        closed=free.closed,
        scale=scale,
        pace=fastest,
        memory=memory.astype(size.dtype),
        sway=((spread + (memory > 0) * bool(period)) * _exposure(fixed, y)).astype(size.dtype),
        depth=1 - jnp.log((left * right).min() / (left @ right)),
        period=period,
        dilution=dilution,
        rescales=rescales,
        one_total=jnp.array(True) if totals is None else ~wanders | (~free.closed & totals.single),
        cautions=found.cautions
        | {WILD: wild, HELD: wanders & free.closed, IMPORTED: found.imported},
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
    invasion = _survey(linear, free, phases(run), run.period)
    if known(invasion.cautions[IMPORTED]):
        raise NoGrowthRate(IMPORTED)
    return _trimmed(invasion, set())


@tuned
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
    if np.isnan(invasion.of_mean):
        return survey(model, initial)  # which can say what is wrong
    return _trimmed(invasion, {name for name, flag in noisy.items() if not np.asarray(flag)})
