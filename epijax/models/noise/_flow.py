"""Noise on a flow: g dW leaves its source and reaches its target. Its step is in `_log_milstein.py`."""

from typing import ClassVar, Self

import jax.numpy as jnp

from epijax.core._types import Vector
from epijax.models._flows import absolute, by_motion
from epijax.models._state import State
from epijax.models.noise._base import Coefficients, Outline
from epijax.models.noise._log_milstein import AbstractLogMilstein
from epijax.runtime.checkpoint._schema import stored_as


@stored_as("flow noise", "edge flow")
class FlowNoise(AbstractLogMilstein):
    when_whole: ClassVar = "gamma"

    @classmethod
    def find(cls, outline: Outline) -> list[Self]:
        return [
            cls(outline.edges[k], k, driven_by=motion)
            for k, flow in enumerate(outline.flows)
            for motion in by_motion(flow.noise)
        ]

    def amplitude(self, at: Coefficients) -> Vector:
        flow = at.flows[self.flow]
        return absolute(flow, by_motion(flow.noise)[self.driven_by], at.y)

    def intensity(self, at: Coefficients, full: State) -> Vector:
        flow = at.flows[self.flow]
        return jnp.asarray(by_motion(flow.noise)[self.driven_by]) / (
            full[next(iter(self.edge.ends))] if flow.rate is None else 1
        )
