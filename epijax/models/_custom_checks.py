"""What a custom model's expressions must satisfy, checked by evaluating them where values are known."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax._errors import InputError, warn
from epijax._tracing import detach, has_tracer
from epijax.models._blueprint import Blueprint, Term
from epijax.models._expression import TIME
from epijax.models._flows import State
from epijax.models._schedules import Covariate, Seasonal, resolve, schedules

_PHASES = np.arange(64) / 64
_MOST_TIMES = 5000
# Allows a frequency that was written to four digits, such as cos(0.01721 * t) for 365 days.
_PERIOD_TOLERANCE = 0.002
# Rounding can leave 1 + cos(t) this many ulps of its peak below 0.
_ROUNDING = 8
# As a share of the population: so little infection that every smooth rate is linear in it.
_TRACE = 1e-12


@eqx.filter_jit
def _sample(
    blueprint: Blueprint, terms: tuple[Term, ...], values: dict, times: Array, clocks: Array
) -> list[Float[Array, "times groups"]]:
    """Each term with schedules read at `times`, and with `t` standing for `clocks`."""

    def at(time: Array, clock: Array) -> list[Array]:
        now = resolve(values, time) | {TIME: clock}
        return [jnp.ravel(blueprint.value(term, now)) for term in terms]

    return jax.vmap(at)(times, clocks)


def _evaluate(
    blueprint: Blueprint, terms: Iterable[Term], values: dict, times: np.ndarray, clocks: np.ndarray
) -> dict[Term, np.ndarray]:
    """The terms whose names all have `values`."""
    terms = tuple(term for term in terms if term.expression.names <= {*values, TIME})
    if not terms:
        return {}
    with jax.ensure_compile_time_eval():  # known values give known results, even inside a `jit`
        found = _sample(blueprint, terms, values, jnp.asarray(times), jnp.asarray(clocks))
    return dict(zip(terms, map(np.asarray, found), strict=True))


def _times(parameters: dict, period: float | None) -> np.ndarray:
    """Time 0, a whole turn of each cycle, and the times at which schedules change."""
    layers = schedules(parameters)
    periods = [period or 0.0, *(layer.period for layer in layers if isinstance(layer, Seasonal))]
    changes = [np.asarray(getattr(layer, "times", [])) for layer in layers]
    times = np.concatenate([np.outer(periods, _PHASES).ravel(), *changes]).clip(0)
    for layer in layers:
        if isinstance(layer, Covariate):
            times = times.clip(*np.asarray(layer.times)[[0, -1]])
    times = np.unique(times)
    return times[:: len(times) // _MOST_TIMES + 1]


def _check_signs(found: dict[Term, np.ndarray], times: np.ndarray, where: str) -> None:
    for term, values in found.items():
        slack = _ROUNDING * np.finfo(values.dtype).eps * np.abs(values).max(axis=0)
        for bad, rule in [
            (~np.isfinite(values), "must be finite. Look for a division by 0, a log or a root"),
            (
                (values < -slack) & (term.part != "noise"),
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


def _check_period(blueprint: Blueprint, parameters: dict, period: float, start: float) -> None:
    """A wrong period would give a wrong growth rate, and nothing else would show it."""
    # Any state will do, if it is uneven enough that nothing cancels.
    state = {
        name: np.sqrt(np.arange(size) + place + 2) / 100
        for place, (name, size) in enumerate(blueprint.sizes)
    }
    clocks = period * (np.r_[_PHASES, 1 + _PHASES] + 0.004)
    terms = [term for term in blueprint.terms() if TIME in term.expression.names]
    found = _evaluate(blueprint, terms, parameters | state, np.full_like(clocks, start), clocks)
    for term, values in found.items():
        first, second = np.split(values, 2)
        with np.errstate(invalid="ignore"):
            differs = np.abs(second - first) > _PERIOD_TOLERANCE * np.abs(first).max(axis=0)
        if differs.any():
            raise InputError(
                f"{term.place}: it does not repeat with structure.period = {period:g}. Correct the "
                "period, or leave it out."
            )


def check_parameters(blueprint: Blueprint, parameters: dict, period: float | None) -> None:
    """Refuse what is wrong in any state. Expressions with a traced parameter are passed over."""
    parameters = {name: x for name, x in detach(parameters).items() if not has_tracer(x)}
    times = _times(parameters, period)
    _check_signs(_evaluate(blueprint, blueprint.terms(), parameters, times, times), times, "")
    if period is not None:
        _check_period(blueprint, parameters, period, times[0])


def _population(state: State) -> float:
    return sum(float(np.sum(x)) for x in state.values()) or 1.0


def _filled(state: State, level: float) -> dict:
    return {name: np.where(np.asarray(x) == 0, level, x) for name, x in state.items()}


def check_start(blueprint: Blueprint, parameters: dict, period: float | None, state: State) -> None:
    """Refuse what is wrong at the initial state, and warn of what goes wrong next to it."""
    parameters = detach(parameters)
    if has_tracer(parameters):
        return
    times = _times(parameters, period)
    found = _evaluate(blueprint, blueprint.terms(), parameters | state, times, times)
    _check_signs(found, times, " with the initial state")
    # An empty compartment hides the sign of whatever multiplies it.
    filled = _filled(state, _TRACE * _population(state))
    found = _evaluate(blueprint, blueprint.terms(), parameters | filled, times, times)
    try:
        _check_signs(found, times, " once the empty compartments begin to fill")
    except InputError as error:
        warn(str(error))


@eqx.filter_jit
def _slopes(blueprint: Blueprint, values: dict, time: Array, trace: State) -> dict[str, Array]:
    """Whether each flow at a `trace` of infection departs from its linearisation about none."""

    def amounts(infected: State) -> dict[str, Array]:
        now = resolve(values, time) | {TIME: time} | infected
        return {
            term.place: jnp.ravel(blueprint.value(term, now))
            * (now[flow.source] if any(other.part == "rate" for other in flow.terms) else 1.0)
            for flow in blueprint.flows
            if flow.source in infected or flow.target in infected
            for term in flow.terms
        }

    def departs(none: Array, linear: Array, true: Array, hundredth: Array) -> Array:
        # What is of higher order departs from a slope of 0 too, but falls faster than the infection.
        lasting = 100 * jnp.abs(hundredth) > 0.99 * jnp.abs(true)
        return jnp.any((none == 0) & lasting & (jnp.abs(true - linear) > 0.02 * jnp.abs(linear)))

    none, linear = jax.jvp(amounts, (jax.tree.map(jnp.zeros_like, trace),), (trace,))
    hundredth = amounts(jax.tree.map(lambda x: x / 100, trace))
    return jax.tree.map(departs, none, linear, amounts(trace), hundredth)


def check_slopes(blueprint: Blueprint, parameters: dict, state: State) -> None:
    """Warn where a root's infinite slope, or a tie in min or max, would falsify R0."""
    parameters = detach(parameters)
    if has_tracer(parameters):
        return
    little = _TRACE * _population(state)
    state = _filled(state, _population(state))
    trace = {name: jnp.full_like(state[name], little) for name in blueprint.infected}
    time = jnp.asarray(_times(parameters, None)[0])
    for place, departs in _slopes(blueprint, parameters | state, time, trace).items():
        if departs:
            warn(
                f"{place}: it has no single finite slope where nobody is infected, so R0, the growth "
                "rate and thresholds are not valid for this model. Simulation is. Look for a root, a "
                "power below 1, min or max of the infected."
            )
