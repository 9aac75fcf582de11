"""What the growth rate needs to know of a model before anything is simulated."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from epijax._errors import InputError
from epijax._tracing import safe_divide
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.models._model import AbstractModel
from epijax.models._structure import as_noise
from epijax.solve._default_step import pace
from epijax.solve._devices import tuned
from epijax.solve._positive import Positive
from epijax.solve._stepper import Stepper
from epijax.solve._walk import Scalar
from epijax.theory._disease_free import DiseaseFree, Initial, disease_free
from epijax.theory._long_run import averaged, long_run, phases
from epijax.theory._perron import perron, perron_root, reach, shifted_to_non_negative
from epijax.thresholds._linearised import Linearised
from epijax.thresholds._lyapunov import LyapunovWalker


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
    wild: Bool[Array, ""]  # whether the uninfected have no finite variance, as when σ² ≥ 2d
    period: float | None

    @property
    def is_random(self) -> bool:
        """Whether the rate must be measured by a run, and is no mere eigenvalue."""
        return bool(self.walker.structure.channels or self.period)


def _memory(linear: Dynamics, y: State, periodic: bool) -> tuple[Scalar, Scalar]:
    """How long the uninfected remember their start, and their spread relative to it."""
    others = {name: x for name, x in y.items() if name not in linear.structure.infected}
    if not others:
        return jnp.zeros(()), jnp.zeros(())
    flat, unravel = ravel_pytree(others)
    # Uneven weights, so that no sum below is 0 by coincidence.
    dw = jnp.sqrt(2 + jnp.arange(linear.structure.width, dtype=flat.dtype))

    def changes(flat: Array) -> tuple[Array, Array]:
        at = y | unravel(flat)
        drift, kick = linear.drift(0.0, at), linear.kick(0.0, at, dw)
        growth = sum(jnp.sum(drift[name] + kick[name]) for name in linear.structure.infected)
        return ravel_pytree({name: drift[name] for name in others})[0], jnp.asarray(growth)

    jacobian, influence = jax.jacfwd(changes)(flat)
    matters = jnp.any(reach(jacobian) & (influence != 0)[:, None], axis=0)
    kicks = jax.jacfwd(lambda dw: ravel_pytree({n: linear.kick(0.0, y, dw)[n] for n in others})[0])
    variance = jnp.where(matters, jnp.square(kicks(dw)).sum(1), 0)
    noisy = jnp.any(variance != 0)
    noisy, matters = noisy | periodic, matters & (jnp.diag(jacobian) < 0)
    own = jnp.where(matters, -jnp.diag(jacobian), jnp.inf).min()
    coupled = jnp.where(matters[:, None] & matters[None, :], jnp.abs(jacobian), 0)
    diagonal = jnp.where(matters, jnp.diag(jacobian), -own)
    matrix, shift = shifted_to_non_negative(jnp.fill_diagonal(coupled, diagonal, inplace=False))
    slowest = shift - perron_root(matrix)
    # Where the uninfected conserve a total, that total has nothing to forget.
    memory = jnp.where(noisy & matters.any(), 1 / jnp.where(slowest > 1e-6 * own, slowest, own), 0)
    spread = jnp.sqrt(safe_divide(variance, flat**2).max() * memory / 2)
    return memory, jnp.where(memory > 0, spread, 0)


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
    projector = lax.stop_gradient(perron(matrix)[1])
    unravel = ravel_pytree({name: free.state[name] for name in linear.structure.infected})[1]
    # The leading eigenvectors shorten the burn-in and lower the variance. Mixing in a little of
    # everything keeps sight of groups that lead only under noise.
    right, left = (v / v.sum() + 0.02 / len(v) for v in (projector.sum(1), projector.sum(0)))
    y = free.state | unravel(right)
    walker = LyapunovWalker(Stepper(linear, Positive()), y, unravel(left))
    of_mean = perron_root(matrix) - shift

    linear, y, free = lax.stop_gradient((linear, y, free))
    exits, size = jnp.diag(free.exits).max(), jnp.abs(lax.stop_gradient(of_mean))
    fastest = jnp.maximum(lax.map(lambda t: pace(linear, t, y), phases).max(), exits + size)
    fastest = jnp.where(fastest == 0, 1, fastest)
    scale = jnp.maximum(jnp.diag(free.exits).min() + size, fastest / 8)
    memory, spread = _memory(linear, y, bool(period))
    return Invasion(
        walker,
        of_mean,
        free.closed,
        scale,
        fastest,
        memory.astype(size.dtype),
        ((spread + (memory > 0) * bool(period)) * _exposure(linear, y)).astype(size.dtype),
        1 - jnp.log((left * right).min() / (left @ right)),
        spread >= 1,
        period,
    )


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
    linear = Linearised(full=dynamics, held=free.held)
    return _survey(Dynamics.of(linear, lean=True), free, phases(run), run.period)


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
    silent = {name for name, flag in noisy.items() if not np.asarray(flag)}
    if not silent:
        return invasion
    walker = invasion.walker
    linear = walker.stepper.dynamics
    stepper = Stepper(Dynamics(linear.model, linear.structure.without(silent)), Positive())
    return invasion._replace(walker=LyapunovWalker(stepper, walker.initial, walker.weights))
