"""Whether a step is short enough for a model's random parameters, jumps and pulses."""

import jax
from jaxtyping import Array

from epijax.core._errors import InputError
from epijax.core._tracing import detach, is_eager
from epijax.core._types import Scalar
from epijax.models._dynamics import Dynamics
from epijax.models._probes import environment_paces
from epijax.models.events._jumps import MOST_EXPECTED
from epijax.models.events._pulses import shortest_gap
from epijax.runtime._xla import jit_unoptimised
from epijax.solve.engine._grid import Grid

# A step times a pace. There the variance of a parameter's integral is 2% too large.
_COARSE = 0.5
_MOST_SWITCHES = 100  # in a step, within which the chain's transition matrix can be found
_SLACK = 0.999  # for rounding, where pulses are just one step apart


@jit_unoptimised
def _time_scales(
    dynamics: Dynamics, start: Scalar, end: Scalar
) -> tuple[dict[str, Array], Scalar | None]:
    gap = shortest_gap(dynamics.timings(), start, end) if dynamics.structure.pulses else None
    return environment_paces(dynamics), gap


def event_doubts(dynamics: Dynamics, grid: Grid) -> list[str]:
    """Empty under `jit` or `vmap`. A step with more events than can be drawn is refused."""
    if dynamics.structure.is_diffusion or not is_eager(fixed := detach((dynamics, grid))):
        return []
    dynamics, grid = fixed
    (paces, gap), dt = (
        jax.device_get(_time_scales(dynamics, grid.times[0], grid.times[-1])),
        float(grid.dt),
    )
    doubts = []
    for name, pace in paces.items():
        most = {"jumps": 2 * MOST_EXPECTED, "regimes.rates": _MOST_SWITCHES}.get(
            name.partition("[")[0]
        )
        advice = f"Give dt = {_COARSE / 2 / max(pace, 1e-30):.1g} or less, or leave dt out."
        if most and pace * dt > most:
            raise InputError(
                f"A step of {dt:g} would hold {pace * dt:.3g} events of {name}, which is too many to "
                f"draw. {advice}"
            )
        if pace * dt > _COARSE:
            doubts.append(
                f"A step of {dt:g} is long beside the time {1 / pace:.3g} in which {name} acts, so "
                f"spreads may be off. {advice}"
            )
    if gap is not None and gap < _SLACK * dt:
        doubts.append(
            f"Pulses come as little as {gap:.3g} apart, and those that share a step of {dt:g} all fall "
            f"at the time of the first. For exact times, give dt = {gap:.3g} or less."
        )
    return doubts
