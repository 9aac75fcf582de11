"""The cheapest point at which a quantity q meets a target, by gradient projection (Rosen 1961).

In the variable z = (setting − start)/unit the cost is z·z, and a step is

    z ← Π(z − 2ηz),

where Π is the nearest point within the limits at which q, linearised, meets the target. That point
is clip(z − μ∇q) for the least such μ ≥ 0.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from epijax.core._errors import InputError
from epijax.core._search import AbstractSearch, Status
from epijax.thresholds.search._objective import ROUGH, Evaluation, Settings, ThresholdObjective

_STRIDE = 0.25  # the most that one step moves a knob, as a share of its range
# η, and the factor by which it shrinks in so many steps, to damp the swing where q is strongly curved.
_RATE, _DECAY, _DECAY_STEPS = 0.3, 0.3, 20
_STILL = 2e-3  # a relative move at which the cost is settled to well within 1%
_STILL_WITH_EVENTS = 0.02  # q is then rough even on common noise, and keeps the point trembling
_MOST_FORCE = 1e4  # μ, in ranges: enough to move knobs that matter 10,000 times less than the most
_LANDINGS, _LANDED = 8, 0.2  # the last steps at full precision, until within these standard errors


class Descent(NamedTuple):
    z: Settings
    evaluation: Evaluation
    tuned: Settings  # where the run behind `evaluation` was sized
    steps: int = 0
    moved: float = np.inf


@dataclasses.dataclass(frozen=True)
class ProjectedGradient(AbstractSearch[Descent]):
    objective: ThresholdObjective
    start: Settings
    unit: Settings
    target: float

    most_steps: ClassVar = 60  # by which η has fallen to 3%

    def point(self, z: Settings) -> Settings:
        return np.clip(self.start + self.unit * z, self.objective.low, self.objective.high)

    def _project(self, wish: Settings, z: Settings, at: Evaluation, gradient: Settings) -> Settings:
        """Π(wish), within a stride of `z`; failing the target, the point that comes closest."""
        low, high = (
            (end - self.start) / self.unit for end in (self.objective.low, self.objective.high)
        )
        stride, gradient = _STRIDE * (high - low), np.nan_to_num(gradient) * self.unit
        low, high = np.maximum(low, z - stride), np.minimum(high, z + stride)

        def pushed(force: Any) -> Settings:
            return np.clip(wish - force * gradient / (np.abs(gradient).max() or 1), low, high)

        def excess(force: float) -> float:
            return at.value + float(gradient @ (pushed(force) - z)) - self.target

        most = _MOST_FORCE * (high - low).max()
        if excess(0) <= 0 or not excess(most) < 0:
            return pushed(0 if excess(0) <= 0 else most)
        return pushed(scipy.optimize.brentq(excess, 0, most, xtol=1e-15, maxiter=200))

    def init(self, z: Settings) -> Descent:
        return Descent(z, self.objective.at(self.point(z), ROUGH), self.point(z))

    def step(self, state: Descent) -> Descent:
        objective, (old, at, tuned, steps, _) = self.objective, state
        rate = _RATE * _DECAY ** (steps / _DECAY_STEPS)
        z = self._project(old - 2 * rate * old, old, at, objective.gradient(at, self.point(old)))
        point = self.point(z)
        if np.max(np.abs(point - tuned) / objective.width) > _STRIDE / 2:
            tuned, at = point, objective.at(point, ROUGH)
        else:
            at = objective.moved(at, point)
        if np.isnan(at.value):
            raise InputError(f"{objective.why_undefined(point)} Narrow the limits.")
        return Descent(z, at, tuned, steps + 1, float(np.linalg.norm(z - old)))

    def terminate(self, state: Descent) -> Status:
        still = _STILL_WITH_EVENTS if self.objective.moves_events.any() else _STILL
        return (
            Status.CONVERGED if state.moved <= still * np.linalg.norm(state.z) else Status.RUNNING
        )

    def reached(self, at: Evaluation) -> bool:
        return at.value <= self.target + 2 * at.stderr + 1e-6 * (1 + abs(self.target))

    def land(self, state: Descent, precision: float | None) -> tuple[Settings, Evaluation]:
        """On the target, at full precision."""
        z, gradient = state.z, self.objective.gradient(state.evaluation, self.point(state.z))
        at = self.objective.at(self.point(z), 1.0, precision)
        for _ in range(_LANDINGS):
            if abs(at.value - self.target) <= _LANDED * at.stderr + 1e-9:
                break
            z, old = self._project(z / 2, z, at, gradient), z
            if np.array_equal(z, old):
                break
            at = self.objective.moved(at, self.point(z))
        return z, at
