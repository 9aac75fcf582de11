"""How fine and how long a run the growth rate needs. The rules are our own.

A run with the step h and the length T has three errors: sampling, ∝ T^−½; the term in h² that
extrapolation removes; and a trend between its halves, if it has not forgotten its start. From one
run, the next is sized to bring each within the precision. The standard error that is reported is

    √(sampling² + (h² term/4)² + (2 trend)² + rounding²).
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from epijax.core._tracing import has_tracer, on_host
from epijax.core._types import Flag, Scalar
from epijax.solve._default_step import round_step
from epijax.solve.engine._driver import FIXED_BLOCK
from epijax.thresholds.lyapunov._linearised_system import LinearisedSystem
from epijax.thresholds.lyapunov._lyapunov_exponent import Measurement, RunLength

LONGEST_HALF = 1_000_000  # in each half of a run: a few minutes
_FIRST_STEP, _BOLD_STEP = 0.4, 0.8  # of the fastest time scale, for pilots and for rough runs
_FEWEST_STEPS = 256  # which cost less than starting a run does
_LONGEST_PILOT = 16  # times those steps, and in relaxation times
_LONGEST_QUICK = 1024  # steps in each half, past which a proper run is as cheap
_RELAXATIONS = 3  # in the burn-in: the variance of the uninfected is then within e^−6 of its limit
_BURN_IN = 1 / 4  # of the duration; a pilot takes half of that
# Of a rate, that these biases may take and leave its sign.
_TRANSIENT_SHARE, _START_SHARE = 0.25, 0.4
_BIAS_AIM, _SAMPLING_AIM = 0.6, 0.85  # of the precision, so that the next run is likely to pass
_MOST_SHORTENING = 32  # of the step in one round, past which the h² term is no guide
_NO_NOISE = 1e-6  # of the precision: paths that differ by less have no noise
_LENGTHENING = 4  # of a run that has not forgotten its start
_LENGTHS_TO_A_DOUBLING = 4  # a rounded length, and so the noise, stays when a parameter is nudged
_ROUNDING = 8  # ulps of the fastest rate


class AccuracyTarget(NamedTuple):
    """What the caller asked for. Whatever is None is ours to choose."""

    precision: Any = None
    dt: Any = None
    duration: Any = None


class Shortcoming(enum.Enum):
    """Each way in which a run can fall short: its cause, and the remedy."""

    NOT_FINITE = "it is not finite", "check that no rate is negative without infection"
    COARSE = "its step is too coarse", "give a smaller dt"
    UNRESOLVED = "its step cannot see how the rates change in a cycle", "leave dt out"
    SHORT = "the run had not forgotten its start", "give a longer duration"
    NOISY = (
        "its standard error is above the precision",
        "ask for less, or in Python give more paths",
    )


def _run_length(
    system: LinearisedSystem, dt: Any, burn_in: Any, duration: Any, least_burn: int = _FEWEST_STEPS
) -> RunLength:
    numpy, (dt, burn_in, duration) = on_host((dt, burn_in, duration))
    unit, (_, cycle) = FIXED_BLOCK, on_host(system.kernel.cycle)
    if (period := system.period or cycle) is not None:  # whole cycles, of whole blocks
        numpy = jnp if has_tracer(period) else numpy
        unit = FIXED_BLOCK * numpy.clip(
            numpy.ceil(period / dt / FIXED_BLOCK - 1e-6), 1 + bool(system.period), 2**26
        )
        dt = period / unit

    def steps(time: Any, fewest: int) -> Any:
        wanted = numpy.clip(numpy.nan_to_num(numpy.asarray(time) / dt), fewest, LONGEST_HALF)
        return numpy.asarray(
            numpy.nan_to_num(unit * numpy.ceil(wanted / unit - 1e-6), nan=FIXED_BLOCK), np.int32
        )

    return RunLength(
        numpy.asarray(dt, system.fastest_rate.dtype),
        steps(burn_in, least_burn),
        steps(duration / 2, FIXED_BLOCK),
        None if cycle is None else numpy.asarray(unit, system.fastest_rate.dtype),
    )


def pilot_length(system: LinearisedSystem, target: AccuracyTarget) -> RunLength:
    """A short pilot, or the run itself if the caller has fixed it."""
    if target.dt is not None and target.duration is not None:
        return _run_length(system, target.dt, _BURN_IN * target.duration, target.duration)
    numpy, (rate, tau, dt) = on_host((system.fastest_rate, system.relaxation_time, target.dt))
    dt = round_step(_FIRST_STEP / rate) if dt is None else dt
    least = _FEWEST_STEPS * dt
    duration = numpy.clip(_LONGEST_PILOT * tau, 2 * least, _LONGEST_PILOT * least)
    return _run_length(system, dt, _BURN_IN / 2 * duration, duration)


def shortest_length(system: LinearisedSystem) -> RunLength:
    """The least run that can pass every check."""
    dt = round_step(_BOLD_STEP / system.fastest_rate)
    burn_in = np.maximum(_FEWEST_STEPS * dt / 2, _RELAXATIONS * system.relaxation_time)
    return _run_length(system, dt, burn_in, np.maximum(_FEWEST_STEPS * dt, burn_in), FIXED_BLOCK)


def quick_sign_length(system: LinearisedSystem, size: float) -> RunLength | None:
    """A run just long enough to show the sign of a rate of this size, if a short one will do."""
    dt, transient = _BOLD_STEP / system.fastest_rate, system.transient_bias_bound
    if not (size > 0 and np.isfinite(dt + transient)):
        return None
    burn_in = system.relaxation_time * np.log(max(transient / (_TRANSIENT_SHARE * size), 1))
    duration = system.start_bias_bound / (_START_SHARE * size)
    length = _run_length(system, dt, burn_in, duration, FIXED_BLOCK)
    return length if length.half + length.burn / 2 <= _LONGEST_QUICK else None


def quick_sign_bias(system: LinearisedSystem, length: RunLength, found: Measurement) -> float:
    """A generous bound on what its start and its step, at three times the h² term, can have done."""
    dt, tau = float(length.dt), float(system.relaxation_time)
    unsettled = system.transient_bias_bound * np.exp(-length.burn * dt / tau) if tau else 0
    start = system.start_bias_bound / (2 * length.half * dt) + unsettled
    return float(start + 3 * found.step_bias + found.trend)


def next_length(
    system: LinearisedSystem, target: AccuracyTarget, length: RunLength, found: Measurement
) -> RunLength:
    given = length, found[1:4], system.relaxation_time, target
    numpy, (length, (sampling, bias, trend), tau, (precision, dt, duration)) = on_host(given)
    if dt is None:
        shrink = numpy.sqrt(_BIAS_AIM * precision / numpy.maximum(bias, _BIAS_AIM * precision))
        dt = round_step(length.dt * numpy.fmax(shrink, 1 / _MOST_SHORTENING))
    if duration is None:
        # Without noise a trend is no accident, and falls in proportion to the length.
        forgetting = _LENGTHENING * numpy.where(
            sampling > _NO_NOISE * precision, 1, numpy.maximum(1, 2 * trend / precision)
        )
        averaging = (sampling / (_SAMPLING_AIM * precision)) ** 2
        longer = numpy.maximum(averaging, numpy.where(trend > precision, forgetting, 1))
        steps = numpy.maximum(2 * length.half * length.dt * longer, tau) / dt
        notches = numpy.ceil(_LENGTHS_TO_A_DOUBLING * numpy.log2(steps) - 1e-3)
        duration = dt * 2 ** (notches / _LENGTHS_TO_A_DOUBLING)
    return _run_length(system, dt, numpy.maximum(_BURN_IN * duration, _RELAXATIONS * tau), duration)


def stderr(system: LinearisedSystem, found: Measurement) -> Scalar:
    numpy, (rate, (sampling, bias, trend)) = on_host((system.fastest_rate, found[1:4]))
    rounding = _ROUNDING * np.finfo(rate.dtype).eps * rate
    return numpy.sqrt(sampling**2 + (bias / 4) ** 2 + (2 * trend) ** 2 + rounding**2)


def convergence_flags(
    system: LinearisedSystem, target: AccuracyTarget, length: RunLength, found: Measurement
) -> dict[Shortcoming, Flag]:
    """Limits are given 1% for the rounding of lengths."""
    given = system.relaxation_time, system.resolution, target.precision, length, found
    numpy, (tau, resolution, precision, length, found) = on_host(given)
    allowed, unsettled = numpy.maximum(precision, found.sampling), 0.99 * _RELAXATIONS * tau
    return {
        Shortcoming.NOT_FINITE: ~numpy.isfinite(found.value),
        Shortcoming.COARSE: found.step_bias > allowed,
        Shortcoming.UNRESOLVED: length.dt > 1.01 * resolution,
        Shortcoming.SHORT: (found.trend > allowed) | (length.burn * length.dt < unsettled),
        Shortcoming.NOISY: (found.sampling > precision) & (target.duration is None),
    }
