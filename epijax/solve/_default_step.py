"""Choosing a step from a model's rates and noise."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from epijax._errors import InputError
from epijax._tracing import detach, known, on_host, safe_divide
from epijax.models._dynamics import Dynamics
from epijax.models._flows import State
from epijax.models._schedules import Seasonal, schedules
from epijax.solve._positive import Positive
from epijax.solve._stepper import Stepper
from epijax.solve._time_features import seeing_step

Scalar = Float[Array, ""]

_SHARE = 0.15  # of the fastest time scale
_TOLERANCE = 6e-4  # error of the noise-free solution, relative to each compartment's peak
_FIRST_ORDER = 0.1  # how much shorter a step the other solvers get
_LOOKS = 32
_AFFORDABLE = 500_000  # steps, up to which a narrow feature in time shortens the step


def pace(dynamics: Dynamics, t: Scalar, y: State) -> Scalar:
    """The fastest rate of change near `y`, by drift or by noise, whatever the units of `y`."""
    flat, unravel = ravel_pytree(y)

    def drift(flat: Array) -> Array:
        return ravel_pytree(dynamics.drift(t, unravel(flat)))[0]

    # The spectral radius of |Jacobian|, as the mean growth of its powers.
    jacobian = jnp.abs(jax.jacfwd(drift)(flat))

    def power(x: Array, _: None) -> tuple[Array, Array]:
        x = jacobian @ x
        return safe_divide(x, x.max()), jnp.log(x.max())

    growth = lax.scan(power, jnp.ones_like(flat), length=24)[1]
    rates = [jnp.exp(growth[12:].mean()), jnp.diag(jacobian).max()]
    for channel in dynamics.structure.channels:
        if channel.kind == "compartment":
            rates.append(jnp.max(dynamics.noise(t, y)[channel.compartment].intensity ** 2))
        elif channel.kind == "flow":
            index, edge = (
                dynamics.structure.channels.index(channel),
                dynamics.structure.edges[channel.flow],
            )
            for end in filter(None, (edge.source, edge.target)):
                _, slope = jax.jvp(
                    lambda x, end=end, index=index: dynamics.amplitudes(t, y | {end: x})[index],
                    (y[end],),
                    (jnp.ones_like(y[end]),),
                )
                rates.append(jnp.max(slope**2))
    return jnp.max(jnp.stack(rates))


def _noise_free(dynamics: Dynamics, y: State, knots: Array, steps: Array | int) -> State:
    """The states at `knots[1:]`, with `steps` steps between neighbours."""
    stepper = Stepper(Dynamics(dynamics.model, dynamics.structure.deterministic()), Positive())

    def look(y: State, span: Array) -> tuple[State, State]:
        h = (span[1] - span[0]) / steps
        y = lax.fori_loop(
            0, steps, lambda i, y: stepper(span[0] + i * h, h, y, None, jnp.zeros(0))[0], y
        )
        return y, y

    return lax.scan(look, y, jnp.stack([knots[:-1], knots[1:]], -1))[1]


@eqx.filter_jit
def _choose(dynamics: Dynamics, y: State, start: Scalar, end: Scalar) -> Scalar:
    even, span = jnp.linspace(0, 1, _LOOKS + 1, dtype=start.dtype), end - start
    # A rough run, whose steps lengthen as it goes, finds the fastest time scale.
    knots = start + span * even**2
    states = jax.tree.map(
        lambda y, later: jnp.concatenate([y[None], later]), y, _noise_free(dynamics, y, knots, 8)
    )
    fastest = jnp.nanmax(lax.map(lambda at: pace(dynamics, *at), (knots, states)))
    cycles = [s.period for s in schedules(dynamics) if isinstance(s, Seasonal) and s.pinned is None]
    longest = jnp.minimum(
        _SHARE / fastest, jnp.minimum(span, min(cycles, default=jnp.inf)) / _LOOKS
    )

    # Errors compound while an outbreak grows, so measure them by halving that step.
    steps = jnp.minimum(jnp.ceil(span / longest / _LOOKS), 64)
    knots = start + jnp.minimum(span, longest * steps * _LOOKS) * even
    counts = steps.astype(jnp.int32) * jnp.array([1, 2], jnp.int32)
    runs = lax.map(lambda steps: _noise_free(dynamics, y, knots, steps), counts)
    gaps = [safe_divide(abs(x[0] - x[1]).max(0), abs(x[1]).max(0)).max() for x in runs.values()]
    error = 4 / 3 * jnp.stack(gaps).max()
    accurate = (knots[1] - knots[0]) / steps * jnp.sqrt(_TOLERANCE / error)
    return jnp.where(accurate < longest, jnp.maximum(accurate, longest / 16), longest)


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
    solver: diffrax.AbstractSolver,
    times: ArrayLike | None = None,
) -> Scalar:
    """`times`, if given, are all that the steps must land on, from `start` to `end`."""
    dynamics, y, start, end, times = detach((dynamics, y, start, end, times))
    dtype = jax.tree.leaves(y)[0].dtype
    step = _choose(dynamics, y, jnp.asarray(start, dtype), jnp.asarray(end, dtype))
    value = known(step)
    if value is not None and not value > 0:
        raise InputError(
            "No step can be chosen, because the model's rates or their slopes are not finite from "
            "the initial state. Look for a division by an empty compartment, or give dt."
        )
    step = round_step(step if isinstance(solver, Positive) else step * _FIRST_ORDER)
    shorter = seeing_step(dynamics, y, (start, end) if times is None else times, step, _AFFORDABLE)
    if shorter is None:
        return step
    numpy, (step, shorter) = on_host((step, shorter))
    # A little more, so that a round step in float32 is not rounded down again.
    return round_step(numpy.fmin(step, shorter * 1.01))
