"""Choosing a step from a model's rates and noise. The rule is our own.

Along a rough run without noise, let ρ be the fastest rate: of the drift, or of any (∂g/∂x)². The
step is 0.15/ρ at most. Step doubling then estimates the noise-free error e at a step h, and
h √(tolerance/e) is taken if that is shorter.

With random parameters ρ is the largest in any regime and two standard deviations to either side. The
rates of reversion, switching and jumps count too, and no step holds two pulses.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from epijax.core._errors import InputError
from epijax.core._tracing import concrete_or_none, detach, on_host, safe_divide
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._probes import at_extremes, environment_paces
from epijax.models._schedules import AbstractPeriodic, schedules
from epijax.models._state import State, Time
from epijax.models.events._pulses import shortest_gap
from epijax.runtime._xla import jit_quickly
from epijax.solve._noise_free import noise_free_run
from epijax.solve.checks._time_features import seeing_step
from epijax.solve.checks._whole_steps import SIMULATING, paces, shortest_piece
from epijax.solve.schemes._positive import Positive
from epijax.solve.schemes._stepper import Solver
from epijax.solve.whole._euler_multinomial import Counts
from epijax.solve.whole._gillespie import Gillespie

_SHARE = 0.15  # of the fastest time scale
_TOLERANCE = 6e-4  # error of the noise-free solution, relative to each compartment's peak
_FIRST_ORDER = 0.1  # how much shorter a step the other solvers get
_GROWTH = 3  # how much longer than by their exits whole individuals may step by the other rules
_SAMPLE_TIMES = 32  # at which the pilot runs are looked at
# Between those times, in the first pilot and at most in the others.
_ROUGH_STEPS, _MOST_STEPS = 8, 64
_MOST_SHORTENING = 16  # for accuracy: an error that asks for more is not of order h²
_POWERS = 12  # of the Jacobian, that are discarded and then averaged over
_DEVIATIONS = 2
_AFFORDABLE = 500_000  # steps, up to which a narrow feature in time shortens the step


def fastest_rate(dynamics: Dynamics, t: Scalar, y: State, span: Time = 0.0) -> Scalar:
    """The fastest rate of change near `y`, by drift or by noise, whatever the units of `y`.

    A parameter that is a random walk is taken to have walked for a time `span`.
    """
    if not dynamics.structure.has_environment:
        return _fastest_rate(dynamics, t, y)
    rates = at_extremes(lambda given: _fastest_rate(given, t, y), dynamics, _DEVIATIONS, span)
    return jnp.stack([rates.max(), *environment_paces(dynamics).values()]).max()


def _fastest_rate(dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
    flat, unravel = ravel_pytree(y)

    def drift(flat: Array) -> Array:
        return ravel_pytree(dynamics.drift(t, unravel(flat)))[0]

    # The spectral radius of |Jacobian|, as the mean growth of its powers.
    jacobian = jnp.abs(jax.jacfwd(drift)(flat))

    def power(x: Array, _: None) -> tuple[Array, Array]:
        x = jnp.matmul(jacobian, x, precision="highest")
        return safe_divide(x, x.max()), jnp.log(x.max())

    growth = lax.scan(power, jnp.ones_like(flat), length=2 * _POWERS)[1]
    rates = [jnp.exp(growth[_POWERS:].mean()), jnp.diag(jacobian).max()]
    rates += [e.squared_rate(dynamics.at(t, y)) for e in dynamics.structure.effects if e.smooth]
    return jnp.max(jnp.stack(rates))


@jit_quickly
def _estimate_step(dynamics: Dynamics, y: State, start: Scalar, end: Scalar) -> Scalar:
    even, span = jnp.linspace(0, 1, _SAMPLE_TIMES + 1, dtype=start.dtype), end - start
    # A rough run, whose steps lengthen as it goes, finds the fastest time scale.
    knots = start + span * even**2
    states = noise_free_run(dynamics, y, knots, _ROUGH_STEPS)
    fastest = jnp.nanmax(
        lax.map(lambda at: fastest_rate(dynamics, at[0], at[1], span), (knots, states))
    )
    cycles = [
        s.period
        for s in schedules(dynamics)
        if isinstance(s, AbstractPeriodic) and s.pinned is None
    ]
    longest = jnp.minimum(
        _SHARE / fastest, jnp.minimum(span, min(cycles, default=jnp.inf)) / _SAMPLE_TIMES
    )
    if dynamics.structure.pulses:
        timings = dynamics.timings()
        apart = jnp.maximum(shortest_gap(timings, start, end), longest / _MOST_SHORTENING)
        longest = jnp.stack(
            [longest, apart, *(x.every for x in timings if x.every is not None)]
        ).min()

    # Errors compound while an outbreak grows, so measure them by halving that step.
    steps = jnp.minimum(jnp.ceil(span / longest / _SAMPLE_TIMES), _MOST_STEPS)
    knots = start + jnp.minimum(span, longest * steps * _SAMPLE_TIMES) * even
    counts = steps.astype(jnp.int32) * jnp.array([1, 2], jnp.int32)
    runs = lax.map(lambda steps: noise_free_run(dynamics, y, knots, steps), counts)
    gaps = [safe_divide(abs(x[0] - x[1]).max(0), abs(x[1, 1:]).max(0)).max() for x in runs.values()]
    error = 4 / 3 * jnp.stack(gaps).max()
    accurate = (knots[1] - knots[0]) / steps * jnp.sqrt(_TOLERANCE / error)
    return jnp.where(accurate < longest, jnp.maximum(accurate, longest / _MOST_SHORTENING), longest)


def round_step(step: Scalar | float) -> Scalar:
    """The next lower of 1, 2, 2.5 and 5 times a power of ten."""
    numpy, step = on_host(step)
    power = numpy.floor(numpy.log10(numpy.asarray(step, float)))
    leading = numpy.asarray([0.5, 1, 2, 2.5, 5])
    # Dividing by an exact power of ten gives 0.02 and not 0.020000000000000004.
    choices = leading * 10 ** numpy.maximum(power, 0) / 10 ** numpy.maximum(-power, 0)
    return numpy.where(choices <= step * (1 + 1e-6), choices, 0).max()


def default_step(
    dynamics: Dynamics,
    y: State,
    start: float,
    end: float,
    solver: Solver,
    times: ArrayLike | None = None,
    exposure: float = SIMULATING,
) -> Scalar:
    """`times`, if given, are all that the steps must land on, from `start` to `end`.

    `exposure` is the most that an Euler-multinomial step times a rate of exit should be.
    """
    dynamics, y, start, end, times = detach((dynamics, y, start, end, times))
    dtype = jax.tree.leaves(y)[0].dtype
    step = _estimate_step(dynamics, y, jnp.asarray(start, dtype), jnp.asarray(end, dtype))
    value = concrete_or_none(step)
    if value is not None and not value > 0:
        raise InputError(
            "No step can be chosen, because the model's rates or their slopes are not finite from "
            "the initial state. Look for a division by an empty compartment, or give dt."
        )
    if isinstance(solver, Gillespie):
        step = jnp.minimum(step, shortest_piece(dynamics))
    elif isinstance(solver, Counts):
        exits = paces(dynamics, y, jnp.asarray(start, dtype), jnp.asarray(end, dtype)).exits
        step = jnp.fmin(step * exposure / _SHARE * _GROWTH, exposure / exits.max())
    elif not isinstance(solver, Positive):
        step = step * _FIRST_ORDER
    step = round_step(step)
    shorter = seeing_step(dynamics, y, (start, end) if times is None else times, step, _AFFORDABLE)
    if shorter is None:
        return step
    numpy, (step, shorter) = on_host((step, shorter))
    # A little more, so that a round step in float32 is not rounded down again.
    return round_step(numpy.fmin(step, shorter * 1.01))
