"""Euler-multinomial steps, with gamma noise on the rates (Bretó, He, Ionides & King 2009).

Rates are frozen at the step's start. An exit of rate r per head and noise g has the exposure

    z ~ Gamma with the mean r h and the variance g² h,    or z = r h without noise.

Each individual leaves its compartment with the chance 1 − exp(−Σz), by the exit j with the chance z_j/Σz,
and arrivals from outside are Poisson with the mean z. Nobody moves twice in a step, so the order is 1.
A pulse falls at the start of the step that holds it.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epijax.core._types import Scalar, Vector
from epijax.models._dynamics import Dynamics
from epijax.models._flows import Flow
from epijax.models._state import State
from epijax.runtime.checkpoint._schema import stored_as
from epijax.solve.random._samplers import gamma, poisson
from epijax.solve.random._stream import Sources
from epijax.solve.schemes._pulse_step import STEP_MEAN
from epijax.solve.whole._base import AbstractWholeSolver, Watch, after_pulses, due_pulses
from epijax.solve.whole._moves import as_exits, deliver, multinomial, stated

_LEAST_VARIANCE = 1e-14  # of an exposure over its square, below which it is taken as 0


def _exposure(flow: Flow, h: Scalar, sources: Sources) -> Vector:
    mean = stated(flow) * h
    if flow.noise is None or isinstance(flow.noise, dict):
        return mean
    shape = (stated(flow) / jnp.asarray(flow.noise)) ** 2 * h
    plain = (mean == 0) | (shape > 1 / _LEAST_VARIANCE) | (shape == 0)
    return jnp.where(
        plain, mean, mean / shape * gamma(sources(len(mean)), jnp.where(plain, 0, shape))
    )


@stored_as("counts", "")
class Counts(AbstractWholeSolver):
    takes_flow_noise: ClassVar = True

    def _advance(
        self, dynamics: Dynamics, t: Scalar, h: Scalar, y: State, sources: Sources, watch: Watch
    ) -> tuple[State, PyTree]:
        if dynamics.structure.pulses:
            y = after_pulses(dynamics, sources, t, due_pulses(dynamics, t + h, y), y)
        flows, new = dynamics.during(t, h).flows(t + h / 2, y), dict(y)
        exposures = [as_exits(flow, _exposure(flow, h, sources), y) for flow in flows]
        for source in dict.fromkeys(flow.source for flow in flows):
            own = [k for k, flow in enumerate(flows) if flow.source == source]
            if source is None:
                moved = [poisson(sources(*exposures[k].shape), exposures[k]) for k in own]
            else:
                z = jnp.concatenate([exposures[k] for k in own])
                every = multinomial(sources, y[source], -jnp.expm1(-z.sum(0)), z)
                moved = jnp.split(every, np.cumsum([len(exposures[k]) for k in own])[:-1])
            for k, amounts in zip(own, moved, strict=True):
                deliver(flows[k], amounts, new)
        new |= {STEP_MEAN + n: (y[n] + new[n]) / 2 for n in y if STEP_MEAN + n in y}
        return new, watch.note(watch.notes, t + h, new)
