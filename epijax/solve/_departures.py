"""Where a method departs from the equation as stated. The checks are our own.

The positive step limits whatever would take a compartment below 0: an absolute outflow, noise on
a flow, and demographic noise. For a model that has any of these, a few trial paths show whether
the limit is met.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from epijax._tracing import detach, has_tracer, is_eager
from epijax.models._dynamics import Dynamics, Vector, add_to, flux
from epijax.models._flows import State
from epijax.models._poles import Answer, near_zero, poles
from epijax.models._structure import Channel
from epijax.solve._brownian import normals, stream_keys
from epijax.solve._grid import Grid
from epijax.solve._noise_checks import crossings, typical
from epijax.solve._pilot import changes_in_time, on_the_cpu, pilot_steps
from epijax.solve._positive import Positive
from epijax.solve._precision import float32_doubts
from epijax.solve._shake import ends_of, relative_noise, smallest_end
from epijax.solve._stepper import Stepper

Scalar = Float[Array, ""]

_PATHS = 32
_ENTRIES = 1024  # in all the trial paths together, so that a large model has fewer
_ROUNDING = 1e-6  # of an outflow: what is left of it at an empty source counts as nothing
_FAR_FROM_LIMIT = 0.25  # squared relative noise in a step, of which 1 is the limit
_FAR_FROM_ZERO = 0.01  # squared relative noise over a whole run: 0 is ten deviations away
# Every compartment that starts at 0 limits demographic noise for a few steps. That matters once
# a flow loses this share of its variance, and the variance of this many individuals' moves.
_LOST_SHARE, _LOST_MOVES = 0.25, 2.0


class _Notes(NamedTuple):
    """What a path has met. Flows go by their number."""

    dry: dict[str, Bool[Array, " groups"]]  # the equation takes the compartment below 0
    loudest: dict[int, Vector]  # the largest squared noise, relative to the flow's ends
    variance: dict[int, Vector]  # of the demographic noise
    lost: dict[int, Vector]  # of that variance


def _outflows(dynamics: Dynamics, t: Scalar, y: State) -> State:
    """What leaves each compartment by flows that need not stop when it is empty."""
    kinds = poles(dynamics.model, dynamics.structure)
    flows = [
        flow
        for flow, pole in zip(dynamics.flows(t, y), kinds, strict=True)
        if flow.source and (pole or flow.rate is None)
    ]
    leaving = {flow.source: jnp.zeros_like(y[flow.source]) for flow in flows if flow.source}
    for flow in flows:
        add_to(leaving, flow.source, flux(flow, y))
    return leaving


def _emptied(dynamics: Dynamics, y: State, empty: dict[str, Array]) -> State:
    # A rate that may be infinite at 0 shows its flux only just above.
    pairs = zip(dynamics.structure.edges, poles(dynamics.model, dynamics.structure), strict=True)
    above = {edge.source for edge, pole in pairs if pole == Answer.MAYBE}
    return y | {n: jnp.where(x, near_zero(y[n]) * (n in above), y[n]) for n, x in empty.items()}


def _channels(dynamics: Dynamics, kind: str) -> list[Channel]:
    return [channel for channel in dynamics.structure.channels if channel.kind == kind]


def _loudness(dynamics: Dynamics, t: Scalar, y: State, channel: Channel) -> Vector:
    return jnp.square(jnp.stack(list(relative_noise(dynamics, t, y, channel).values()))).max(0)


@eqx.filter_jit
def _may_be_limited(
    dynamics: Dynamics, t: Scalar, span: Scalar, dt: Scalar, y: State
) -> list[Array]:
    """A look at a few states, which spares most models the trial."""
    usual, found = typical(y), []
    for name, leaving in _outflows(dynamics, t, usual).items():
        for parity in (0, 1)[: len(y[name])]:
            empty = jnp.arange(len(y[name])) % 2 == parity
            left = _outflows(dynamics, t, _emptied(dynamics, usual, {name: empty}))[name]
            found.append(jnp.any(empty & (left > _ROUNDING * leaving)) | changes_in_time(dynamics))
    for channel in _channels(dynamics, "flow"):
        size, growth = (sum(map(jnp.sum, x.values())) for x in (y, dynamics.drift(t, y)))
        full = {n: jnp.zeros_like(x) + size + span * jnp.fmax(growth, 0) for n, x in y.items()}
        ends = ends_of(dynamics.structure.edges[channel.flow])
        for state in (y, full, *(full | {end: 0 * y[end]} for end in ends)):
            loud = jnp.any(_loudness(dynamics, t, state, channel) * dt > _FAR_FROM_LIMIT)
            found.append(loud | changes_in_time(dynamics))
    return found


def _notes(dynamics: Dynamics, t: Scalar, h: Scalar, dt: Scalar, y: State) -> _Notes:
    """Of one trial step of length `h`, for a run whose steps are `dt`."""
    leaving = _outflows(dynamics, t, y)
    low = {name: y[name] < h * amount for name, amount in leaving.items()}
    drift = dynamics.drift(t, _emptied(dynamics, y, low))
    dry = {name: low[name] & (drift[name] < -_ROUNDING * leaving[name]) for name in low}
    loudest = {c.flow: _loudness(dynamics, t, y, c) for c in _channels(dynamics, "flow")}
    variance, lost, flows = {}, {}, dynamics.flows(t, y)
    for k in (channel.flow for channel in _channels(dynamics, "demographic")):
        rate = flux(flows[k], y)
        # The noise comes after half a step of the flows. E[min(Z², a²)] is what a limit of a leaves.
        limit = smallest_end(dynamics.structure.edges[k], y) + rate * dt / 2
        a = jnp.minimum(limit / jnp.sqrt(rate * dt), 8)
        share = (1 - a**2) * lax.erfc(a / 2**0.5) + a * jnp.exp(-(a**2) / 2) * (2 / np.pi) ** 0.5
        variance[k], lost[k] = rate * h, jnp.where(rate > 0, share * rate * h, 0)
    return _Notes(dry, loudest, variance, lost)


@eqx.filter_jit
def _trial(
    dynamics: Dynamics, y: State, start: Scalar, h: Scalar, dt: Scalar, steps: Int[Array, ""]
) -> _Notes:
    """Each trial path's notes, along the last axis."""
    structure, stepper = dynamics.structure, Stepper(dynamics, Positive())
    paths = min(max(_ENTRIES // sum(structure.sizes.values()), 2), _PATHS) if structure.width else 1
    keys, numbers = (
        stream_keys(jax.random.key(0), structure.pairs),
        jnp.arange(paths, dtype="uint32"),
    )

    def one_path(t: Scalar, y: State, notes: _Notes, z: Array) -> tuple[State, _Notes]:
        new = _notes(dynamics.during(t, h), t + h / 2, h, dt, y)
        notes = _Notes(
            jax.tree.map(jnp.logical_or, notes.dry, new.dry),
            jax.tree.map(jnp.fmax, notes.loudest, new.loudest),
            jax.tree.map(jnp.add, notes.variance, new.variance),
            jax.tree.map(jnp.add, notes.lost, new.lost),
        )
        return stepper(t, h, y, None, z[: structure.width].astype(h.dtype) * h**0.5)[0], notes

    def step(k: Array, state: tuple) -> tuple:
        (y, notes), t = state, start + k.astype(h.dtype) * h
        z = normals(keys, numbers, k.astype(jnp.uint32)[None])[0]
        return jax.vmap(one_path, (None, -1, -1, -1), -1)(t, y, notes, z)

    first = y, jax.tree.map(jnp.zeros_like, _notes(dynamics, start, h, dt, y))
    state = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, paths)), first)
    return lax.fori_loop(0, steps, step, state)[1]


def _limits_met(dynamics: Dynamics, notes: _Notes, dt: float, crossing: list[str]) -> list[str]:
    edges = dynamics.structure.edges
    doubts = [
        f"{name} runs dry while an absolute flow still leaves it, so the equation itself goes "
        'negative. The method "positive" cuts that flow to what there is, and so simulates another '
        f"process. To state that process, make the flow vanish with {name}, as min(c, k*{name}) does."
        for name, dry in notes.dry.items()
        if dry.any()
    ]
    for k, loudest in notes.loudest.items():
        told = any(text.startswith(f"flow {edges[k].label} does") for text in crossing)
        if not told and loudest.max() * dt > 1:
            doubts.append(
                f"At a step of {dt:g}, the noise on flow {edges[k].label} outweighs one of its ends, "
                'and the method "positive" weakens it. Take a dt well below '
                f"{1 / loudest.max():.1g}, or make the noise proportional to both ends."
            )
    for k, variance in notes.variance.items():
        lost, variance = notes.lost[k].mean(-1), variance.mean(-1)
        if np.any((lost > _LOST_SHARE * variance) & (lost > _LOST_MOVES)):
            doubts.append(
                f"At a step of {dt:g}, the demographic noise on flow {edges[k].label} often "
                'outweighs one of its ends, and the method "positive" weakens it, so spreads and '
                "chances of extinction may be off. Take a smaller dt; if that end holds only a few "
                "individuals for long, use a jump process."
            )
    return doubts


def _of_positive(dynamics: Dynamics, y: State, grid: Grid) -> list[str]:
    def scalar(x: Any, dtype: Any = grid.times.dtype) -> Scalar:
        return jax.device_put(np.asarray(x, dtype))

    first, length, steps = pilot_steps(grid)
    start, span, h, dt = map(scalar, (first, length * steps, length, grid.dt))
    crossing = []
    if _channels(dynamics, "flow"):
        # Noise may be switched on only later.
        times = first + length * steps * np.linspace(0, 1, 17 if changes_in_time(dynamics) else 1)
        looks = [crossings(dynamics, scalar(t), y) for t in times]
        crossing = [text for text in looks[0] if any(look[text] for look in looks)]
    if not (
        crossing
        or dynamics.structure.demographic
        or any(_may_be_limited(dynamics, start, span, dt, y))
    ):
        return []
    notes = jax.device_get(_trial(dynamics, y, start, h, dt, scalar(steps, np.int32)))
    near = [
        f"flow {dynamics.structure.edges[k].label} does"
        for k, loudest in notes.loudest.items()
        if not loudest.max() * length * steps < _FAR_FROM_ZERO
    ]
    doubts = [
        f"The noise on {text}, so the equation itself can go negative. The method "
        '"positive" weakens that noise near 0, and so simulates another process. For the equation '
        "as stated, solve `model.terms` with diffrax.Euler in diffrax.diffeqsolve, which allows "
        "negative values. For one that stays positive, make the noise proportional to both ends."
        for text in crossing
        if text.startswith(tuple(near))
    ]
    return doubts + _limits_met(dynamics, notes, float(grid.dt), crossing)


def departures(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    """For a run from `y` over `grid`. Empty under `jit` or `vmap`, which hide values."""
    given = stepper.dynamics, {name: y[name] for name in stepper.dynamics.structure.sizes}, grid
    fixed = detach(given)
    if not is_eager(fixed):
        return []
    dynamics, y, grid = jax.device_get(fixed)
    with on_the_cpu():
        limited = _of_positive(dynamics, y, grid) if isinstance(stepper.solver, Positive) else []
        return limited + float32_doubts(dynamics, y, grid, has_tracer(given))
