"""What a model whose parameters change in time comes to in the long run."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from epijax.core._errors import InputError, warn
from epijax.core._tracing import detach, float_type, is_eager
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow
from epijax.models._model import AbstractModel
from epijax.models._schedules import (
    AbstractPeriodic,
    Clock,
    Covariate,
    Seasonal,
    Spline,
    Steps,
    check_covered,
    pin,
    resolve,
    schedules,
)
from epijax.models._state import State, Time, uneven_state
from epijax.models._statement import AbstractStatement
from epijax.models._structure import Structure
from epijax.models._time_mesh import FIRST_CELLS, Mesh, gauss, time_mesh
from epijax.models.events._pulses import shortest_gap
from epijax.models.latent._processes import REGIME
from epijax.solve.checks._time_features import RateProbe, cycle_resolution, name_of, rates
from epijax.theory._pulse_cycle import (
    PulseCycle,
    common_period,
    in_the_long_run,
    pulse_cycle,
    pulse_periods,
)

# Cells for one cycle. Traced, the first must do: a narrow pulse takes some 30, and a jump 28.
_ROOMS = (512, 2**14)
_SEASONAL_ROOMS = (64, *_ROOMS)
# The population is unknown, so rates are read with compartments of about these sizes.
_SIZES = (0.01, 1000.0)
_FINEST = 4096  # steps to a cycle: pulses that are closer than that count as falling together
_AT = "To see how things stand at one time, use model.at(time) or --at."


class LongRun(NamedTuple):
    dynamics: Dynamics
    period: float | None  # None if nothing changes in time any more
    # The longest uniform step that sees every feature of the cycle at any phase, or else infinity.
    resolution: Float[Array, ""] | float
    # Of the cells of a cycle in which every rate is smooth. NaN if traced and there are too many.
    edges: Float[Array, " cells+1"] | None
    pulses: PulseCycle | None = None


def lasting(model: AbstractModel) -> tuple[Dynamics, float | None]:
    """The dynamics once steps and splines hold their last values, and their period if any."""
    dynamics = Dynamics.of(model)
    running = [layer for layer in schedules(model) if layer.pinned is None]
    if any(isinstance(layer, Covariate) for layer in running):
        raise InputError(f"A covariate ends with its table, so this model has no long run. {_AT}")
    check_covered(model, None, None)
    if any(isinstance(layer, Steps | Spline) for layer in running):
        warn(f"Some parameters change in time, and are taken here at their last values. {_AT}")
        never = jnp.asarray(jnp.finfo(jnp.float32).max ** 0.5, float_type(model))
        model = pin(model, never, lambda layer: isinstance(layer, Steps | Spline))

    periods = [layer.period for layer in running if isinstance(layer, AbstractPeriodic)]
    if dynamics.structure.reads_time or any(isinstance(layer, Clock) for layer in running):
        stated = getattr(model, "period", None)
        if not (isinstance(stated, int | float) and stated > 0):
            raise InputError(
                "The rates depend on t, so there may be no long run. If they repeat, give the model "
                f"a fixed `period`. {'' if dynamics.structure.reads_time else _AT}"
            )
        periods.append(float(stated))
    return Dynamics(model, dynamics.structure), _with_pulses(dynamics, periods)


def _with_pulses(dynamics: Dynamics, periods: list[float]) -> float | None:
    """The period of the rates, lengthened to that of the pulses if there are both."""
    pulses = dynamics.structure.pulses
    if not all(pulse.repeats for pulse in pulses):
        warn(
            "Pulses at listed times are over in the long run, and are left out here. If they change "
            "for good who is susceptible, give the state after them as the initial one."
        )
    if not (periods and pulses):
        return common_period(periods)
    own = pulse_periods(dynamics)
    if own is None:
        raise InputError(
            "While their period is traced, as under jit, it cannot be told how the pulses fit into the "
            "cycle of the rates. Call this directly."
        )
    return common_period(periods + own, 8 * np.finfo(float_type(dynamics)).eps)


def _cycle(dynamics: Dynamics, period: float) -> tuple[RateProbe, Mesh]:
    dtype, sizes = float_type(dynamics), dynamics.structure.sizes
    states = tuple(jax.device_put(jax.tree.map(dtype.type, uneven_state(sizes, x))) for x in _SIZES)
    probe = RateProbe(detach(dynamics), states)
    one_season = not dynamics.structure.reads_time and all(
        isinstance(layer, Seasonal) and layer.period == period
        for layer in schedules(dynamics)
        if layer.pinned is None
    )
    span = jnp.asarray(0, dtype), jnp.asarray(period, dtype)
    mesh = time_mesh(rates, probe, *span, _SEASONAL_ROOMS if one_season else _ROOMS)
    if is_eager(mesh) and np.any(mesh.rough):
        raise InputError(
            f"Within a cycle, {name_of(probe, mesh.rough)} changes too often or too sharply to be "
            "resolved. State the shortest period, widen the narrowest features, or use float64."
        )
    return probe, mesh


def _edges(mesh: Mesh) -> Float[Array, " cells+1"]:
    if not is_eager(mesh):
        return jnp.where(mesh.rough.any(), jnp.nan, mesh.edges)
    # Powers of 2, so that few shapes are compiled.
    cells = max(FIRST_CELLS, 1 << (int(mesh.used) - 1).bit_length())
    return jnp.asarray(np.asarray(mesh.edges)[: cells + 1])


def long_run(model: AbstractModel, resolved: bool = True) -> LongRun:
    """Steps and splines hold their last values, and cycles go on.

    Unless it is to be `resolved` by steps, its `resolution` is not sought.
    """
    dynamics, period = lasting(model)
    pulses, resolution, edges = pulse_cycle(dynamics, period), np.inf, None
    if period is not None:
        probe, mesh = _cycle(dynamics, period)
        edges = _edges(mesh)
        if resolved:
            resolution = jnp.where(mesh.rough.any(), jnp.nan, cycle_resolution(probe, mesh))
    if pulses is not None and resolved:
        timings, length = detach(([in_the_long_run(x) for x in dynamics.timings()], pulses.length))
        gap = jnp.maximum(shortest_gap(timings, 0 * length, 4 * length), length / _FINEST)
        resolution = jnp.minimum(resolution, gap)
    return LongRun(dynamics, period, resolution, edges, pulses)


def _as_rate(pulse: Flow) -> Flow:
    """A share p leaves a source that is, on average, 1 − p/2 of what it was just before."""
    if pulse.rate is None:
        return pulse
    mean = 1 - jnp.asarray(pulse.rate) / 2
    between = None if pulse.between is None else pulse.between / mean[None]
    return dataclasses.replace(pulse, rate=pulse.rate / mean, between=between)


class _Averaged(AbstractStatement):
    full: Dynamics  # with an axis in front for the phases
    phases: jax.Array
    weights: jax.Array
    pulse: int | None = eqx.field(static=True, default=None)  # whose moves stand for the flows

    # Births that balance deaths over a cycle do so here only as well as they are integrated.
    _balance_tolerance: ClassVar = 1e-5

    @property
    def compartments(self) -> dict[str, int]:
        return self.full.structure.sizes

    @property
    def infected(self) -> tuple[str, ...]:
        return self.full.structure.infected

    def flows(self, t: Time, x: State) -> list[Flow]:
        def at(full: Dynamics, t: Time) -> list[Flow]:
            return (
                full.flows(t, x)
                if self.pulse is None
                else [_as_rate(full.pulses(t, x)[self.pulse])]
            )

        def mean(values: Array) -> Array:
            return (jnp.expand_dims(self.weights, range(1, values.ndim)) * values).sum(0)

        return jax.tree.map(mean, eqx.filter_vmap(at)(self.full, self.phases))

    def compartment_noise(self, t: Time) -> dict[str, jax.Array]:
        return {}


class _Together(AbstractStatement):
    """The flows of all `parts`."""

    parts: tuple[Dynamics, ...]

    _balance_tolerance: ClassVar = _Averaged._balance_tolerance

    @property
    def compartments(self) -> dict[str, int]:
        return self.parts[0].structure.sizes

    @property
    def infected(self) -> tuple[str, ...]:
        return self.parts[0].structure.infected

    def flows(self, t: Time, x: State) -> list[Flow]:
        return [flow for part in self.parts for flow in part.flows(t, x)]

    def compartment_noise(self, t: Time) -> dict[str, jax.Array]:
        return {}


def phases(run: LongRun) -> jax.Array:
    """Times throughout a cycle, closer together where the rates change quickly."""
    if run.edges is None:
        return jax.device_put(np.zeros(1, float_type(run.dynamics)))
    return gauss(run.edges[:-1], run.edges[1:])[0].ravel()


@eqx.filter_jit
def average_over(dynamics: Dynamics, edges: Float[Array, " cells+1"]) -> Dynamics:
    times, weights = (x.ravel() for x in gauss(edges[:-1], edges[1:]))
    full = eqx.filter_vmap(lambda t: resolve(dynamics, t))(times)
    model = _Averaged(full=full, phases=times, weights=weights / weights.sum())
    return Dynamics(model, dynamics.structure.deterministic())


@eqx.filter_jit
def _with_pulses_as_flows(smooth: Dynamics, dynamics: Dynamics, cycle: PulseCycle) -> Dynamics:
    parts, plain = [smooth], dataclasses.replace(dynamics.structure.deterministic(), pulses=())
    for k, times in enumerate(cycle.times):
        if len(times):
            full = eqx.filter_vmap(lambda t: resolve(dynamics, t))(times)
            model = _Averaged(
                full=full, phases=times, weights=jnp.ones_like(times) / cycle.length, pulse=k
            )
            parts.append(
                Dynamics(
                    model, dataclasses.replace(plain, edges=(dynamics.structure.pulses[k].edge,))
                )
            )
    edges = tuple(edge for part in parts for edge in part.structure.edges)
    return Dynamics(_Together(parts=tuple(parts)), dataclasses.replace(plain, edges=edges))


def without_randomness(run: LongRun) -> Dynamics:
    """Only the flows and pulses of the result are to be read."""
    return run.dynamics.without_noise() if run.dynamics.structure.latents else run.dynamics


def what_is_left_out(structure: Structure) -> str:
    """What R0 and the equilibria make of random parameters and jumps, if there are any."""
    latents = [name for name, _ in structure.latents]
    parts = [
        *["flows that switch are averaged over the regimes"] * (REGIME in latents),
        *["each process X of a parameter is at rest"] * bool(set(latents) - {REGIME}),
        *["jumps are left out"] * bool(structure.jumps),
    ]
    return f"In R0, {'; '.join(parts)}. So only the growth rate decides." * bool(parts)


def averaged(run: LongRun) -> Dynamics:
    """Constant dynamics, with each rate averaged over the cycle, and pulses spread over it as flows."""
    dynamics = without_randomness(run)
    smooth = dynamics if run.edges is None else average_over(dynamics, run.edges)
    return smooth if run.pulses is None else _with_pulses_as_flows(smooth, dynamics, run.pulses)


def constant(model: AbstractModel) -> Dynamics:
    """The dynamics that the equilibria belong to."""
    run = long_run(model, resolved=False)
    if run.period or run.pulses:
        warn(
            f"The {'pulses' if run.pulses else 'rates'} are periodic, so the equilibria are those of "
            "their averages over a cycle. The model itself keeps cycling, maybe far from them or "
            "without the infection: simulate it to see how."
        )
    return averaged(run)
