"""Gillespie's (1977) direct method: one event at a time, exactly.

With a_j the flux of each exit, the next event comes after a time that is exponential with the rate Σa, and
is j with the chance a_j/Σa. A wait that passes the step's end is dropped, since it has no memory.

Rates that change in time are thinned (Lewis & Shedler 1979). Times are proposed at a rate B ≥ Σa(t), and
one is the event j with the chance a_j(t)/B. B is `_MARGIN` times the largest Σa at the start, the middle
and the end of the step. A path that finds Σa(t) > B fails, and so is reported.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from epijax.core._types import Scalar, Vector
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow
from epijax.models._schedules import schedules
from epijax.models._state import State
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.random._stream import Sources
from epijax.solve.schemes._pulse_step import STEP_MEAN
from epijax.solve.whole._base import AbstractWholeSolver, Watch, after_pulses, due_pulses
from epijax.solve.whole._moves import Exits, as_exits, deliver, stated

_MARGIN = 1.5  # which covers a peak between straight pieces that are each a step long
MOST_EVENTS = 2**24  # in a step, past which a path fails: it would take seconds


def _fluxes(dynamics: Dynamics, t: Scalar, y: State) -> tuple[list[Flow], list[Exits], Vector]:
    """The flows, the fluxes of their exits, and those in one row."""
    flows = dynamics.flows(t, y)
    fluxes = [as_exits(f, stated(f), y) * (y[f.source][None] if f.source else 1) for f in flows]
    return flows, fluxes, jnp.concatenate([x.ravel() for x in fluxes] or [jnp.zeros(1)])


def _events(
    dynamics: Dynamics, step: tuple[Scalar, Scalar], span: tuple[Scalar, Scalar], y: State,
    sources: Sources, watch: Watch,
) -> tuple[State, PyTree]:  # fmt: skip
    """Over the `span`, which is measured from the start of the `step` (t, h)."""
    (t, h), source, sizes = step, sources(2), dynamics.structure.sizes
    timed = dynamics.structure.reads_time or any(s.pinned is None for s in schedules(dynamics))

    def event(state: tuple) -> tuple:
        number, clock, y, notes, _ = state
        wait, choice = source.uniform(number)
        if timed:
            totals = [_fluxes(dynamics, t + share * h, y)[2].sum() for share in (0, 0.5, 1)]
            bound = _MARGIN * jnp.stack(totals).max()
        else:
            bound = _fluxes(dynamics, t, y)[2].sum()
        later = jnp.where(bound > 0, clock - jnp.log(wait) / bound, jnp.inf)
        going, later = later < span[1], jnp.minimum(later, span[1])
        flows, fluxes, row = _fluxes(dynamics, t + later if timed else t, y)
        passed = going & (lax.cumsum(row) > choice * bound) & (row > 0)
        chosen = (passed & (lax.cumsum(passed.astype(row.dtype)) == 1)).astype(row.dtype)
        sound = (row >= 0).all() & (bound < jnp.inf) & (number < MOST_EVENTS)
        sound &= row.sum() <= bound if timed else True
        new = y | {
            STEP_MEAN + n: y[STEP_MEAN + n] + y[n] * ((later - clock) / h)
            for n in sizes
            if STEP_MEAN + n in y
        }
        parts = jnp.split(chosen, np.cumsum([x.size for x in fluxes])[:-1])
        for flow, flux, moved in zip(flows, fluxes, parts, strict=False):
            deliver(flow, moved.reshape(flux.shape), new)
        new |= {name: jnp.where(sound, new[name], jnp.nan) for name in sizes}
        return number + np.uint32(1), later, new, watch.note(notes, t + later, new), going & sound

    start = np.uint32(0), span[0], y, watch.notes, span[1] > span[0]
    return lax.while_loop(lambda state: state[4], event, start)[2:4]


@stored_as("gillespie", "")
class Gillespie(AbstractWholeSolver):
    takes_flow_noise: ClassVar = False

    def _advance(
        self, dynamics: Dynamics, t: Scalar, h: Scalar, y: State, sources: Sources, watch: Watch
    ) -> tuple[State, PyTree]:
        y, cut = y | {n: jnp.zeros_like(x) for n, x in y.items() if n.startswith(STEP_MEAN)}, 0 * h
        if dynamics.structure.pulses:
            waits = jnp.stack([timing.upcoming(t, 1)[0] - t for timing in dynamics.timings()])
            due, cut = due_pulses(dynamics, t + h, y), jnp.clip(waits.min(), 0, h)
            y, notes = _events(dynamics, (t, h), (0 * h, cut), y, sources, watch)
            y = after_pulses(dynamics, sources, t + cut, due, y)
            watch = watch._replace(notes=watch.note(notes, t + cut, y))
        return _events(dynamics, (t, h), (cut, h), y, sources, watch)
