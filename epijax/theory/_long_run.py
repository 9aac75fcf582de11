"""What a model whose parameters change in time comes to in the long run."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from epijax._errors import InputError, warn
from epijax._tracing import float_type
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow, State, Time
from epijax.models._model import AbstractModel
from epijax.models._schedules import (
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

_PHASES = 96
_AT = "To see how things stand at one time, use model.at(time) or --at."


class LongRun(NamedTuple):
    dynamics: Dynamics
    period: float | None  # None if nothing changes in time any more


def long_run(model: AbstractModel) -> LongRun:
    """Steps and splines hold their last values, and cycles go on."""
    dynamics = Dynamics.of(model)
    running = [layer for layer in schedules(model) if layer.pinned is None]
    if any(isinstance(layer, Covariate) for layer in running):
        raise InputError(f"A covariate ends with its table, so this model has no long run. {_AT}")
    check_covered(model, None, None)
    if any(isinstance(layer, Steps | Spline) for layer in running):
        warn(f"Some parameters change in time, and are taken here at their last values. {_AT}")
        never = jnp.asarray(jnp.finfo(jnp.float32).max ** 0.5, float_type(model))
        model = pin(model, never, lambda layer: isinstance(layer, Steps | Spline))

    periods = [layer.period for layer in running if isinstance(layer, Seasonal)]
    if dynamics.structure.reads_time or any(isinstance(layer, Clock) for layer in running):
        stated = getattr(model, "period", None)
        if not (isinstance(stated, int | float) and stated > 0):
            raise InputError(
                "The rates depend on t, so there may be no long run. If they repeat, give the model "
                f"a fixed `period`. {'' if dynamics.structure.reads_time else _AT}"
            )
        periods.append(float(stated))
    longest = max(periods, default=None)
    if longest and any(abs(longest / p - round(longest / p)) > 1e-9 for p in periods):
        raise InputError(f"The periods {periods} must each divide the longest, to make one cycle.")
    return LongRun(Dynamics(model, dynamics.structure), longest)


class _Averaged(AbstractModel):
    full: Dynamics  # with an axis in front for the phases
    phases: jax.Array

    @property
    def compartments(self) -> dict[str, int]:
        return self.full.structure.sizes

    @property
    def infected(self) -> tuple[str, ...]:
        return self.full.structure.infected

    def flows(self, t: Time, x: State) -> list[Flow]:
        flows = eqx.filter_vmap(lambda full, t: full.flows(t, x))(self.full, self.phases)
        return jax.tree.map(lambda values: values.mean(0), flows)

    def compartment_noise(self, t: Time) -> dict[str, jax.Array]:
        return {}


def phases(run: LongRun) -> jax.Array:
    """Times spread evenly over a cycle."""
    shares = (jnp.arange(_PHASES, dtype=float_type(run.dynamics)) + 0.5) / _PHASES
    return shares * run.period if run.period else 0 * shares[:1]


def averaged(run: LongRun) -> Dynamics:
    """Constant dynamics, with each rate averaged over the cycle."""
    if run.period is None:
        return run.dynamics
    times = phases(run)
    full = eqx.filter_vmap(lambda t: resolve(run.dynamics, t))(times)
    return Dynamics(_Averaged(full=full, phases=times), run.dynamics.structure.deterministic())


def constant(model: AbstractModel) -> Dynamics:
    """The dynamics that R0 and the equilibria belong to."""
    run = long_run(model)
    if run.period:
        warn(
            "The rates are periodic, so R0 and the equilibria are those of their averages over a "
            "cycle. Only the growth rate decides whether the disease invades."
        )
    return averaged(run)
