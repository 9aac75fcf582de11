"""Whether a grid of steps sees all that a model's rates do in time. The method is our own.

A step of length h takes each rate r, and each squared noise intensity, to be constant. Over the step
it errs by d = h·r − ∫r dt, where the integral comes from a mesh that resolves r. An error fades as
the flow renews its source, so after each step

    e ← e·exp(−∫r dt) + d / max(1, ∫r dt).

The *misfit* is the largest |e|, over min(1, ∫r dt) for the whole run: about the relative error that
the compartments are left with.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from epijax.core._tracing import detach, is_eager, remembered, safe_divide
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._schedules import Seasonal, Spline, Steps, resolve, schedules
from epijax.models._state import State, Time
from epijax.models._structure import Structure
from epijax.models._time_mesh import Mesh, gauss, time_mesh
from epijax.models.events._jumps import jump_rate
from epijax.solve.engine._grid import MAX_STEPS, Grid
from epijax.solve.schemes._stepper import Stepper

Signals = Float[Array, " signals"]

_TOLERANCE = 0.005  # of the misfit
_CYCLE_TOLERANCE = 0.002  # of a rate's integral over a cycle
_NEGLIGIBLE = 1e-5  # in one cell of a run's mesh, so that hundreds stay within the tolerance
_RUN_ROOMS = (2**12, 2**18)
_TRACED_ROOM = 2**14
_MOST_CHECKED = 2**22  # steps, which take a second or so
_FEWER = 100_003  # steps: a prime
_CHUNK = 256
_STEPS_TO_A_SEASON = 16  # which keep a cosine's misfit within the tolerance
# Between knots, and the change in a spline's logarithm: these keep even its square within the tolerance.
_STEPS_TO_A_KNOT, _MOST_IN_A_STEP = 16, 0.05
_OFFSETS = (0.09, 0.38, 0.62, 0.85)  # of a step: uneven, so that no symmetry hides an error


class RateProbe(NamedTuple):
    """A model, and the states at which its rates are read. The last has no empty compartment."""

    dynamics: Dynamics
    states: tuple[State, ...]


def _parts(probe: RateProbe, t: Time) -> list[tuple[str, bool, Array]]:
    """Each rate and variance per head, with its name and whether it is a rate of infection."""
    dynamics, full = probe.dynamics, probe.states[-1]
    parts = []
    for at in (dynamics.at(t, y) for y in probe.states):
        for flow, edge in zip(at.flows, dynamics.structure.edges, strict=True):
            rate = (
                jnp.asarray(flow.inflow) / full[next(iter(edge.ends))]
                if flow.rate is None
                else flow.rate
            )
            parts.append((f"the rate of the flow {edge.label}", edge.infection, rate))
        for effect in dynamics.structure.effects:
            if effect.smooth:
                parts.append(
                    (f"the noise on {effect.place}", False, effect.intensity(at, full) ** 2)
                )
    for k, jump in enumerate(dynamics.jumps(t)):
        parts.append((f"the rate of jumps[{k}]", False, jump_rate(jump, jnp.result_type(t))[None]))
    return parts


def rates(probe: RateProbe, t: Time) -> Signals:
    time = jnp.asarray(t)
    return jnp.concatenate([*(x for *_, x in _parts(probe, t)), time[None] * 0]).astype(time.dtype)


def _legend(probe: RateProbe) -> tuple[list[str], list[bool]]:
    """For each entry of `rates`, its name and whether it is a rate of infection."""
    entries = []

    def note(probe: RateProbe, t: Array) -> None:
        entries.extend((name, flag) for name, flag, x in _parts(probe, t) for _ in range(x.size))

    eqx.filter_eval_shape(note, probe, jax.tree.leaves(probe.states)[0][0])
    return [*(name for name, _ in entries), "time"], [*(flag for _, flag in entries), False]


def name_of(probe: RateProbe, measure: Array | np.ndarray) -> str:
    """The name of the rate for which `measure` is largest."""
    return _legend(probe)[0][int(np.argmax(measure))]


def _pools(structure: Structure) -> dict[str, set[str]]:
    """For each compartment, all that flows link it with."""
    pools = {name: {name} for name in structure.sizes}
    for edge in structure.edges:
        if edge.source and edge.target:
            joined = pools[edge.source] | pools[edge.target]
            pools |= dict.fromkeys(joined, joined)
    return pools


@eqx.filter_jit
def _probe(dynamics: Dynamics, y: State) -> RateProbe:
    """The rates at `y`, and with each compartment near the most that it could hold."""
    y, full = {name: y[name] for name in dynamics.structure.sizes}, {}
    for place, (name, pool) in enumerate(_pools(dynamics.structure).items()):
        size = sum(abs(y[other]).sum() for other in sorted(pool)) / len(y[name])
        uneven = 1 - 0.3 / jnp.sqrt(place + 1 + jnp.arange(len(y[name]), dtype=y[name].dtype))
        full[name] = jnp.where(size > 0, size, 1) * uneven
    return RateProbe(dynamics, (y, full))


def _errors(
    probe: RateProbe, mesh: Mesh, running: Array, t: Scalar, h: Scalar
) -> tuple[Signals, Signals]:
    """∫r dt over a step, and what the step takes it to be."""

    def finite(t: Scalar, h: Scalar | None = None) -> Signals:
        values = rates(resolve(probe, t, h), t if h is None else t + h / 2)
        return jnp.where(jnp.isfinite(values), values, 0)

    # Whole cells are summed already. The step's two ends lie within one cell each.
    end = t + h
    first, last = jnp.searchsorted(mesh.edges, jnp.stack([t, end]), side="right")
    first, last = jnp.minimum(first, mesh.used), jnp.clip(last - 1, 0, mesh.used)
    inner = jnp.clip(mesh.edges[first], t, end)
    nodes, weights = gauss(
        jnp.stack([t, jnp.clip(mesh.edges[last], inner, end)]), jnp.stack([inner, end])
    )
    ends = (weights.reshape(-1, 1) * jax.vmap(finite)(nodes.ravel())).sum(0)
    true = ends + jnp.where(last > first, running[last] - running[first], 0)
    # Late in a run, end − t has lost digits that h still has.
    seen = h * finite(t, h)
    return jnp.where(end > t, true * safe_divide(h, end - t), seen), seen


@eqx.filter_jit
def _misfit(probe: RateProbe, mesh: Mesh, grid: Grid, cycle: bool) -> Signals:
    """Each rate's misfit over its tolerance, up to where one passes 1.

    Over a `cycle` the population is unknown, so errors do not fade, and count against ∫r dt.
    """
    running = jnp.pad(jnp.cumsum(mesh.integrals, 0), ((1, 0), (0, 0)))
    total, ends = abs(mesh.integrals).sum(0), jnp.cumsum(grid.counts, dtype=jnp.int32)
    allowed = _CYCLE_TOLERANCE * total if cycle else _TOLERANCE * jnp.minimum(total, 1)
    allowed += 8 * jnp.finfo(total.dtype).eps * total + jnp.finfo(total.dtype).tiny ** 0.4
    infection = jnp.asarray(_legend(probe)[1])

    def place(step: Array) -> tuple[Signals, Signals, Scalar]:
        k = jnp.minimum(jnp.searchsorted(ends, step, side="right"), len(ends) - 1)
        t = grid.times[k] + (step - ends[k] + grid.counts[k]).astype(total.dtype) * grid.lengths[k]
        return *_errors(probe, mesh, running, t, grid.lengths[k]), grid.lengths[k]

    def add(carry: tuple, step: tuple) -> tuple[tuple, None]:
        (error, worst, before), (true, seen, h, live) = carry, step
        if cycle:
            error += seen - true
        else:
            error = error * jnp.exp(-abs(true)) + (seen - true) / jnp.maximum(abs(true), 1)
        # Infection feeds on itself, so even with the right mean a burst costs the z³ term of e^z.
        burst = jnp.where(infection & (not cycle), jnp.fmax(true - before * h, 0) ** 3 / 6, 0)
        worst = jnp.where(live, jnp.maximum(worst, safe_divide(abs(error) + burst, allowed)), worst)
        return (error, worst, true / h), None

    def chunk(state: tuple) -> tuple:
        steps = state[0] + jnp.arange(_CHUNK, dtype=jnp.int32)
        found = jax.vmap(place)(jnp.minimum(steps, ends[-1] - 1))
        return state[0] + _CHUNK, lax.scan(add, state[1], (*found, steps < ends[-1]))[0]

    return lax.while_loop(
        lambda state: (state[0] < ends[-1]) & (state[1][1].max() <= 1),
        chunk,
        (jnp.int32(0), (0 * total, 0 * total, jnp.full_like(total, jnp.inf))),
    )[1][1]


def _grid(times: Array, dt: Scalar) -> Grid:
    """As `make_grid` would cut `times`, to rounding."""
    spans = jnp.diff(times)
    slack = 4 * jnp.finfo(times.dtype).eps * abs(times).max() + 1e-9 * spans
    counts = jnp.ceil((spans - jnp.minimum(slack, 0.01 * spans)) / dt)
    counts = jnp.clip(counts, 1, MAX_STEPS // len(spans))
    return Grid(times, spans / counts, counts.astype(jnp.int32), dt)


def _shorter(dt: Scalar) -> Scalar:
    """After a round step, the next of 5, 2, 1 times a power of ten."""
    power = 10 ** jnp.floor(jnp.log10(dt * 0.9))
    leading = dt * 0.9 / power
    return power * jnp.where(leading > 5, 5, jnp.where(leading > 2, 2, 1))


@eqx.filter_jit
def _search(probe: RateProbe, mesh: Mesh, times: Array, dt: Scalar, most: Array) -> Scalar:
    """`dt` if it fits. Else the second of two round steps in a row that do, since one may by luck.

    It is NaN if none of at most `most` steps fits.
    """
    span = times[-1] - times[0]

    def attempt(state: tuple) -> tuple:
        step, found, _ = state
        fits = _misfit(probe, mesh, _grid(times, step), False).max() <= 1
        done = fits & ((step == dt) | ~jnp.isnan(found))
        return _shorter(step), jnp.where(fits, step, jnp.nan), done

    start = (dt, jnp.full_like(dt, jnp.nan), jnp.array(False))
    return lax.while_loop(lambda state: ~state[2] & (span / state[0] <= most), attempt, start)[1]


def _plainly_seen(dynamics: Dynamics, times: Any, dt: Scalar) -> bool:
    """Whether there is nothing but slow seasons and splines, and changes that fall between steps."""
    running = [layer for layer in schedules(dynamics) if layer.pinned is None]
    if dynamics.structure.reads_time or not all(
        isinstance(x, Seasonal | Spline | Steps) for x in running
    ):
        return False
    if not running or not is_eager((running, times, dt)):
        return not running
    edges = np.asarray(times, float)
    lengths = np.diff(edges) / np.ceil(np.diff(edges) / float(dt) * (1 - 1e-6))
    for layer in running:
        if isinstance(layer, Seasonal) and lengths.max() * _STEPS_TO_A_SEASON > layer.period:
            return False
        if isinstance(layer, Spline):
            gap, h = np.diff(np.asarray(layer.times)).min(), lengths.max()
            if not (h * _STEPS_TO_A_KNOT <= gap and h * layer._steepest() <= _MOST_IN_A_STEP):
                return False
            continue
        changes = np.asarray(getattr(layer, "times", []), float).clip(edges[0], edges[-1])
        k = np.searchsorted(edges[1:-1], changes)
        steps = (changes - edges[k]) / lengths[k]
        if np.any(abs(steps - steps.round()) > 1e-4):
            return False
    return True


def _survey(dynamics: Dynamics, y: State, times: Array) -> tuple[RateProbe, Mesh]:
    probe = _probe(dynamics, y)
    rooms = _RUN_ROOMS if is_eager((probe, times)) else (_TRACED_ROOM,)
    return probe, time_mesh(rates, probe, times[0], times[-1], rooms, _NEGLIGIBLE)


def seeing_step(dynamics: Dynamics, y: State, times: Any, dt: Scalar, most: int) -> Scalar | None:
    """A shorter step than `dt` if one is needed and takes at most `most` steps, and else NaN.

    None if the model plainly needs none.
    """
    if _plainly_seen(dynamics, times, dt):
        return None
    times, dt = (jnp.asarray(x, jax.tree.leaves(y)[0].dtype) for x in (times, dt))
    found = _search(*_survey(dynamics, y, times), times, dt, jnp.asarray(most))
    return jnp.where(found < dt, found, jnp.nan)


def _grid_misfit(probe: RateProbe, mesh: Mesh, grid: Grid) -> np.ndarray:
    """Very many steps need no check if far fewer, which are aligned with nothing, would do."""
    if int(np.sum(grid.counts)) > 8 * _FEWER:
        ends = grid.times[np.array([0, -1])]
        misfit = np.asarray(_misfit(probe, mesh, _grid(ends, (ends[1] - ends[0]) / _FEWER), False))
        if misfit.max() <= 1:
            return misfit
    return np.asarray(_misfit(probe, mesh, grid, False))


def unseen_features(stepper: Stepper, y: State, grid: Grid) -> list[str]:
    """A warning if the steps of `grid` miss something that the rates do in time."""
    dynamics, y, grid = detach((stepper.dynamics, y, grid))
    if not is_eager((dynamics, y, grid)) or _plainly_seen(dynamics, grid.times, grid.dt):
        return []
    return list(_unseen_features(dynamics, y, grid))


@remembered  # a model that reads a long table takes a second, and is often run again on another key
def _unseen_features(dynamics: Dynamics, y: State, grid: Grid) -> list[str]:
    probe, mesh = _survey(dynamics, y, grid.times)
    misfit = _grid_misfit(probe, mesh, grid)
    if misfit.max() <= 1:
        if not np.any(mesh.rough):
            return []
        return [
            f"It cannot be checked that a step of {float(grid.dt):g} sees "
            f"{name_of(probe, mesh.rough)}, which changes too often or too sharply in time. Compare "
            "with a much smaller dt in float64, or shorten the run."
        ]
    dt = jnp.asarray(grid.dt, grid.times.dtype)
    found = float(_search(probe, mesh, grid.times, _shorter(dt), jnp.asarray(_MOST_CHECKED)))
    remedy = f"Give dt = {found:.3g} or less."
    if np.isnan(found):
        limit = min(float(grid.times[-1] - grid.times[0]) / _MOST_CHECKED, float(dt))
        remedy = (
            f"That needs a dt below {limit:.1g}. Shorten the run, widen the feature, or write it as "
            "a schedule of steps, whose mean over each step is exact."
        )
    return [
        f"A step of {float(grid.dt):g} cannot see how {name_of(probe, misfit)} changes in time, so "
        f"the results may be off, perhaps far. {remedy}"
    ]


@eqx.filter_jit
def cycle_resolution(probe: RateProbe, mesh: Mesh) -> Scalar:
    """The longest step, a power of 2 to the cycle, that fits at every offset, as does its half."""
    period = mesh.edges[-1]

    def fits(count: Array, offset: Scalar) -> Bool[Array, ""]:
        h = period / count
        times = jnp.stack([0 * h, offset * h, period - (1 - offset) * h, period])
        counts = jnp.stack([1, count - 1, 1]).astype(jnp.int32)
        grid = Grid(times, jnp.stack([offset * h, h, (1 - offset) * h]), counts, h)
        return _misfit(probe, mesh, grid, True).max() <= 1

    def attempt(state: tuple) -> tuple:
        count, passes = state
        good = lax.map(lambda x: fits(count, x), jnp.asarray(_OFFSETS, period.dtype)).all()
        return 2 * count, jnp.where(good, passes + 1, 0)

    count, passes = lax.while_loop(
        lambda state: (state[1] < 2) & (state[0] <= _MOST_CHECKED // 16),
        attempt,
        (jnp.int32(4), jnp.int32(0)),
    )
    # Past what can be tried, a cell of the mesh is known to be short enough.
    widths = jnp.diff(mesh.edges)
    shortest = jnp.minimum(jnp.where(widths > 0, widths, period).min(), period / count)
    return jnp.where(passes > 0, period / count * 2**passes, shortest)
