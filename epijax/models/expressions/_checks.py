"""What a custom model's expressions must satisfy, checked by evaluating them where values are known."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, warn
from epijax.core._tracing import detach, float_type, has_tracer
from epijax.models._schedules import AbstractPeriodic, Covariate, resolve, schedules
from epijax.models._state import State, Time, uneven_state
from epijax.models._time_mesh import time_mesh
from epijax.models.expressions._expression import TIME
from epijax.models.expressions._spec import ModelSpec, Term

_SMALL = 0.01  # a size of compartment at which rates in fractions and in counts both make sense
_PHASES = np.arange(64) / 64
_AT_ONCE = 4096  # times, which bounds the memory that a scheduled matrix takes
# Allows a frequency that was written to four digits, such as cos(0.01721 * t) for 365 days.
_PERIOD_TOLERANCE = 0.002
# As a share of the period: how far such a frequency may move a narrow feature in one cycle.
_SLIP = 1e-4
_ROOMS = (1024, 2**15)  # cells for two cycles
# Rounding can leave 1 + cos(t) this many ulps of its peak below 0.
_ROUNDING = 8
# As a share of the population: so little infection that every smooth rate is linear in it.
_TRACE = 1e-12


@eqx.filter_jit
def _sample(
    spec: ModelSpec, terms: tuple[Term, ...], values: dict, times: Array, clocks: Array
) -> list[Float[Array, "times groups"]]:
    """Each term with schedules read at `times`, and with `t` standing for `clocks`."""

    def at(time: Array, clock: Array) -> list[Array]:
        now = resolve(values, time) | {TIME: clock}
        return [jnp.ravel(spec.value(term, now)) for term in terms]

    if len(times) <= _AT_ONCE:
        return jax.vmap(at)(times, clocks)
    return jax.lax.map(lambda pair: at(*pair), (times, clocks), batch_size=_AT_ONCE)


def _evaluate(
    spec: ModelSpec, terms: Iterable[Term], values: dict, times: np.ndarray, clocks: np.ndarray
) -> dict[Term, np.ndarray]:
    """The terms whose names all have `values`."""
    terms = tuple(term for term in terms if term.expression.names <= {*values, TIME})
    if not terms:
        return {}
    with jax.ensure_compile_time_eval():  # known values give known results, even inside a `jit`
        found = _sample(spec, terms, values, jnp.asarray(times), jnp.asarray(clocks))
    return dict(zip(terms, map(np.asarray, found), strict=True))


def _schedule_times(parameters: dict, period: float | None) -> np.ndarray:
    """Time 0, a whole turn of each cycle, and the times at which schedules change."""
    layers = schedules(parameters)
    periods = [
        period or 0.0,
        *(layer.period for layer in layers if isinstance(layer, AbstractPeriodic)),
    ]
    changes = [np.asarray(getattr(layer, "times", [])) for layer in layers]
    times = _covered(parameters, np.concatenate([np.outer(periods, _PHASES).ravel(), *changes]))
    return np.unique(times)


def _covered(parameters: dict, times: np.ndarray) -> np.ndarray:
    times = times.clip(0)
    for layer in schedules(parameters):
        if isinstance(layer, Covariate):
            times = times.clip(*np.asarray(layer.times)[[0, -1]])
    return times


def _in_time(written: tuple[ModelSpec, tuple[Term, ...], dict], t: Time) -> Array:
    spec, terms, values = written
    found = [jnp.ravel(spec.value(term, values | {TIME: jnp.asarray(t)})) for term in terms]
    return jnp.concatenate(found).astype(jnp.result_type(t))


def _phases(spec: ModelSpec, parameters: dict, period: float | None) -> np.ndarray:
    """Times in a cycle that meet every feature of the expressions in t, in it or in the next."""
    values = parameters | uneven_state(dict(spec.sizes), _SMALL)
    names = {*values, TIME}
    terms = tuple(
        x for x in spec.terms() if TIME in x.expression.names and x.expression.names <= names
    )
    if period is None or not terms:
        return np.zeros(0)
    with jax.ensure_compile_time_eval():
        dtype = float_type(parameters)
        now = resolve(values, jnp.asarray(_schedule_times(parameters, None)[0], dtype))
        span = jnp.asarray(0, dtype), jnp.asarray(2 * period, dtype)
        mesh = time_mesh(_in_time, (spec, terms, now), *span, _ROOMS)
    edges = np.asarray(mesh.edges, float)[: int(mesh.used) + 1]
    # Off the middle, where a jump or a 0/0 is likely to be.
    phases = (edges[:-1, None] + np.outer(np.diff(edges), [0.21, 0.74])).ravel() % period
    return np.resize(phases, 1 << (len(phases) - 1).bit_length())  # so that few shapes are compiled


def _times(parameters: dict, period: float | None, phases: np.ndarray) -> np.ndarray:
    """The times at which to check the expressions."""
    return np.concatenate([_schedule_times(parameters, period), _covered(parameters, phases)])


def _check_signs(found: dict[Term, np.ndarray], times: np.ndarray, where: str) -> None:
    for term, values in found.items():
        slack = _ROUNDING * np.finfo(values.dtype).eps * np.abs(values).max(axis=0)
        for bad, rule in [
            (~np.isfinite(values), "must be finite. Look for a division by 0, a log or a root"),
            (
                (values < -slack) & (not term.signed),
                "cannot be negative. Check the signs, or write the reverse as a flow of its own",
            ),
        ]:
            if bad.any():
                row, group = np.argwhere(bad)[0]
                place = f" in group {group}" if values.shape[1] > 1 else ""
                place += f" at time {times[row]:g}" if times[row] else ""
                raise InputError(
                    f"{term.place}: it is {values[row, group]:g}{place}{where}, but it {rule}."
                )


def _check_period(
    spec: ModelSpec, parameters: dict, period: float, start: float, phases: np.ndarray
) -> None:
    """A wrong period would give a wrong growth rate, and nothing else would show it."""
    shifts = period * np.add.outer([0, 1], [0, -_SLIP, _SLIP]).ravel()
    clocks = np.add.outer(shifts, phases).ravel()
    terms = [term for term in spec.terms() if TIME in term.expression.names]
    values = parameters | uneven_state(dict(spec.sizes), _SMALL)
    found = _evaluate(spec, terms, values, np.full_like(clocks, start), clocks)
    for term, samples in found.items():
        cycles = samples.reshape(2, 3, len(phases), -1)
        with np.errstate(invalid="ignore"):
            # Each value must be one that the other cycle takes near the same phase.
            others = cycles[::-1]
            gaps = np.maximum(cycles[:, 0] - others.max(1), others.min(1) - cycles[:, 0])
            differs = gaps > _PERIOD_TOLERANCE * np.abs(cycles[0, 0]).max(axis=0)
        if differs.any():
            raise InputError(
                f"{term.place}: it does not repeat with structure.period = {period:g}. Correct the "
                "period, or leave it out."
            )


def check_parameters(spec: ModelSpec, parameters: dict, period: float | None) -> None:
    """Refuse what is wrong in any state. Expressions with a traced parameter are passed over."""
    parameters = {name: x for name, x in detach(parameters).items() if not has_tracer(x)}
    phases = _phases(spec, parameters, period)
    times = _times(parameters, period, phases)
    _check_signs(_evaluate(spec, spec.terms(), parameters, times, times), times, "")
    if period is not None:
        _check_period(spec, parameters, period, times[0], phases)


def _population(state: State) -> float:
    return sum(float(np.sum(x)) for x in state.values()) or 1.0


def _filled(state: State, level: float) -> dict:
    return {name: np.where(np.asarray(x) == 0, level, x) for name, x in state.items()}


def check_start(spec: ModelSpec, parameters: dict, period: float | None, state: State) -> None:
    """Refuse what is wrong at the initial state, and warn of what goes wrong next to it."""
    parameters = detach(parameters)
    if has_tracer(parameters):
        return
    times = _times(parameters, period, _phases(spec, parameters, period))
    found = _evaluate(spec, spec.terms(), parameters | state, times, times)
    _check_signs(found, times, " with the initial state")
    # An empty compartment hides the sign of whatever multiplies it.
    filled = _filled(state, _TRACE * _population(state))
    found = _evaluate(spec, spec.terms(), parameters | filled, times, times)
    try:
        _check_signs(found, times, " once the empty compartments begin to fill")
    except InputError as error:
        warn(str(error))


@eqx.filter_jit
def _slopes(spec: ModelSpec, values: dict, time: Array, trace: State) -> dict[str, Array]:
    """Whether each flow at a `trace` of infection departs from its linearisation about none."""

    def amounts(infected: State) -> dict[str, Array]:
        now = resolve(values, time) | {TIME: time} | infected
        return {
            term.place: jnp.ravel(spec.value(term, now))
            * (now[flow.source] if any(other.part == "rate" for other in flow.terms) else 1.0)
            for flow in spec.flows
            if flow.source in infected or flow.target in infected
            for term in flow.terms
            if term.part != "between"
        }

    def departs(none: Array, linear: Array, true: Array, hundredth: Array) -> Array:
        # What is of higher order departs from a slope of 0 too, but falls faster than the infection.
        lasting = 100 * jnp.abs(hundredth) > 0.99 * jnp.abs(true)
        return jnp.any((none == 0) & lasting & (jnp.abs(true - linear) > 0.02 * jnp.abs(linear)))

    none, linear = jax.jvp(amounts, (jax.tree.map(jnp.zeros_like, trace),), (trace,))
    hundredth = amounts(jax.tree.map(lambda x: x / 100, trace))
    return jax.tree.map(departs, none, linear, amounts(trace), hundredth)


def check_slopes(spec: ModelSpec, parameters: dict, state: State) -> None:
    """Warn where a root's infinite slope, or a tie in min or max, would falsify R0."""
    parameters = detach(parameters)
    if has_tracer(parameters):
        return
    little = _TRACE * _population(state)
    state = _filled(state, _population(state))
    trace = {name: jnp.full_like(state[name], little) for name in spec.infected}
    time = jnp.asarray(_schedule_times(parameters, None)[0])
    for place, departs in _slopes(spec, parameters | state, time, trace).items():
        if departs:
            warn(
                f"{place}: it has no single finite slope where nobody is infected, so R0, the growth "
                "rate and thresholds are not valid for this model. Simulation is. Look for a root, a "
                "power below 1, min or max of the infected."
            )
