"""What random parameters, correlations, jumps, pulses and flows between groups must satisfy.

Each rule is looked at in one small state, at the `probe_times`, in every regime, and with every
Ornstein–Uhlenbeck process far to either side. Traced values cannot be refused, and give NaN instead.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from epijax.core._errors import InputError, listing
from epijax.core._tracing import detach, is_eager
from epijax.core._types import Scalar
from epijax.models._flows import Flow
from epijax.models._probes import at_extremes, probe_times
from epijax.models._schedules import resolve
from epijax.models._state import State, uneven_state
from epijax.models.events._jumps import jump_rate, possible_sizes
from epijax.models.events._pulses import Timing
from epijax.models.latent._ornstein_uhlenbeck import DEVIATIONS, OU, REMEDY, WALK_SPAN
from epijax.models.latent._processes import diffusions, extremes
from epijax.models.noise._motions import cholesky, correlation_matrix, correlations
from epijax.runtime._xla import jit_unoptimised

_SMALL = 0.01  # a size of compartment at which rates in fractions and in counts both make sense
_ROUNDING = 8  # ulps, by which shares that add up to 1 may pass it
_RATE = "cannot be negative"


class _Rule(NamedTuple):
    """`what` is `value`, but if that is `bad` it `must` be otherwise."""

    what: str
    must: str
    value: Array
    bad: Array
    # Whether, if it is bad at every extreme, that may be only in this state, which may be out of reach.
    excusable: bool = False


def _numbers(flow: Flow) -> Array:
    return jnp.asarray(next(x for x in (flow.between, flow.rate, flow.inflow) if x is not None))


def _of_flows(dynamics: Any, t: Scalar, y: State) -> Iterator[_Rule]:
    for flow, edge in zip(dynamics.flows(t, y), dynamics.structure.edges, strict=True):
        yield _Rule(
            f"The rate of the flow {edge.label}",
            _RATE,
            _numbers(flow),
            _numbers(flow) < 0,
            not edge.between,
        )


def _of_jumps(dynamics: Any, t: Scalar) -> Iterator[_Rule]:
    for number, jump in enumerate(dynamics.jumps(t)):
        rate = jump_rate(jump, t.dtype)
        yield _Rule(f"The rate of jumps[{number}]", _RATE, rate, ~(rate >= 0))
        for name in jump.sizes:
            sizes = possible_sizes(jump, name, t.dtype)
            must = f"must be above −1{' for every mark' * bool(jump.mark)}, or {name} would not stay positive"
            must += ". A size such as expm1(h * mark) always is" * bool(jump.mark)
            yield _Rule(
                f"The size of jumps[{number}] on {name}",
                must,
                sizes,
                ~((sizes > -1) & jnp.isfinite(sizes)),
            )


def _of_pulses(dynamics: Any, t: Scalar, y: State, timings: list[Timing]) -> Iterator[_Rule]:
    if not dynamics.structure.pulses:
        return
    stated = resolve(dynamics.model, t).exact_pulses(t, y)
    for number, (flow, usual) in enumerate(zip(dynamics.pulses(t, y), timings, strict=True)):
        name, pulse, size = f"pulses[{number}]", stated[number], _numbers(flow)
        yield _Rule(
            f"The {'amount' if flow.rate is None else 'share'} of {name}", _RATE, size, size < 0
        )
        if flow.rate is not None:
            share = flow.rate.sum() if len(y[flow.source]) == 1 else flow.rate
            most = 1 + _ROUNDING * jnp.finfo(t.dtype).eps
            yield _Rule(f"The share of {name}", "is a fraction, at most 1", share, share > most)
        if pulse.every is not None:
            every = jnp.asarray(pulse.every, t.dtype)
            yield _Rule(f"`every` of {name}", "must be above 0", every, ~(every > 0))
        else:
            gaps = jnp.diff(usual.first, prepend=-jnp.inf)
            yield _Rule(f"A gap between the times of {name}", "must be above 0", gaps, ~(gaps > 0))
        now, usual = (jnp.hstack(jax.tree.leaves(x)) for x in (Timing.of(pulse, t.dtype), usual))
        must = "must be finite, and cannot depend on the time, the state or a random parameter"
        yield _Rule(f"A time of {name}", must, now, ~(jnp.abs(now - usual) <= 0))


def _of_correlations(dynamics: Any, t: Scalar) -> Iterator[_Rule]:
    if not dynamics.structure.correlated:
        return
    stated = correlations(resolve(dynamics.model, t), t)
    for (a, b), value in stated.items():
        value = jnp.asarray(value, t.dtype)
        must = "must lie from −1 to 1, or the matrix of correlations is not positive semi-definite"
        yield _Rule(f"The correlation of {a} and {b}", must, value, ~(jnp.abs(value) <= 1))
    names, matrix = correlation_matrix(stated, t.dtype)
    yield _Rule(
        f"The least eigenvalue of the matrix of correlations among {listing(names)}",
        "cannot be negative: no motions have correlations that are not positive semi-definite. "
        "Weaken some of them",
        jnp.linalg.eigvalsh(matrix)[0],
        jnp.isnan(cholesky(matrix)).any(),
    )


@jit_unoptimised
def _look(dynamics: Any) -> tuple[list, list, Array, list]:
    """Each rule's words; and by extreme and time, its first bad value and whether it has one."""
    times, words = probe_times(dynamics.model), []
    y = {
        n: jnp.asarray(x, times.dtype)
        for n, x in uneven_state(dynamics.structure.sizes, _SMALL).items()
    }

    def at(given: Any, t: Scalar) -> list[tuple[Array, Array]]:
        rules = [
            *_of_jumps(given, t),
            *_of_pulses(given, t, y, dynamics.timings()),
            *_of_correlations(given, t),
        ]
        rules += _of_flows(given, t, y)
        words[:] = [(rule.what, rule.must, rule.excusable) for rule in rules]
        return [(rule.value.ravel()[rule.bad.argmax()], rule.bad.any()) for rule in rules]

    def throughout(given: Any) -> list[tuple[Array, Array]]:
        return jax.vmap(lambda t: at(given, t))(times)

    found = at_extremes(throughout, dynamics, DEVIATIONS, WALK_SPAN)
    return words, found, times, extremes(dynamics.model, DEVIATIONS, WALK_SPAN)[1]


def _because_of(dynamics: Any, names: tuple[str, ...], rule: _Rule) -> str:
    layer = diffusions(dynamics.model)[names[0]]
    how = f": {layer._how_far}" if isinstance(layer, OU) else ""
    remedy = (
        f"{REMEDY}, or bound it with max(…, 0)"
        if rule.must == _RATE
        else "Bound it with min or max"
    )
    return f"{rule.what} {rule.must}, but {listing(names)} takes it past that{how}. {remedy}."


def check_randomness(dynamics: Any) -> None:
    structure = dynamics.structure
    plain = structure.is_diffusion and not any(edge.between for edge in structure.edges)
    if (plain and not structure.correlated) or getattr(dynamics.model, "_derived", False):
        return
    if not is_eager(dynamics := detach(dynamics)):
        return
    words, found, times, cases = jax.device_get(_look(dynamics))
    for (what, must, excusable), (value, bad) in zip(words, found, strict=True):
        rule = _Rule(what, must, value, bad)
        if not bad.any() or (excusable and bad.any(1).all()):
            continue
        case, moment = min(np.argwhere(bad).tolist(), key=lambda place: len(cases[place[0]][1]))
        regime, names = cases[case]
        if names:
            raise InputError(_because_of(dynamics, names, rule))
        when = f" at time {times[moment]:g}" * (not bad[case].all())
        when += f" in regime {regime}" * (not bad.any(1).all())
        raise InputError(
            f"{rule.what} is {rule.value[case, moment]:.6g}{when}, but it {rule.must}."
        )
