"""A root along one knob, by Newton's method safeguarded by bisection (Press et al. 2007, section 9.4).

    x ← x − q(x)/q'(x)

q is the mean over fixed noise, so it is smooth, and its root errs by the standard error of q over
|q'|. A step that would leave the bracket, or that fails to halve the one before, is a bisection.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from epijax.core._search import AbstractSearch, Status
from epijax.thresholds.search._objective import ROUGH, Evaluation, Settings, ThresholdObjective
from epijax.thresholds.search._scan import Probe

_NEGLIGIBLE = 0.2  # standard errors: in quadrature, 2% more
_SLOPE_DOUBT = 0.1  # relative, up to which a rough slope will do
_SLACK = 1.5  # on a step, before the next must halve it, so that Newton's can follow a bisection
_ROUGHEST = 3 * ROUGH  # times the usual standard error, for a first root


class Root(NamedTuple):
    point: Settings
    slope: float
    slope_error: float  # from sampling
    evaluation: Evaluation  # on the noise that gave the root, where its value is 0 unless it jumps


class _State(NamedTuple):
    root: Root  # as far as it is known
    below: Settings  # the bracket's end at which the quantity is negative
    above: Settings
    newton: Settings  # Newton's step
    move: Settings  # that step, or a bisection's


@dataclasses.dataclass(frozen=True)
class _BracketedNewton(AbstractSearch[_State]):
    objective: ThresholdObjective
    width: Settings  # of the first bracket

    most_steps: ClassVar = 80  # more than the bisections that float64 allows

    def init(self, x: Settings, at: Evaluation, ends: tuple, last: Settings) -> _State:
        below, above = (x, ends[1]) if at.value < 0 else (ends[0], x)
        slopes = self.objective.slopes(at, x)[0]
        slope, error = float(slopes.mean()), float(slopes.std() / np.sqrt(len(slopes)))
        step = np.array([-at.value / slope if slope else np.inf])
        safe = min(below, above) <= x + step <= max(below, above) and abs(step) <= last / 2
        move = step if safe else (below + above) / 2 - x
        return _State(Root(x, slope, error, at), below, above, step, move)

    def step(self, state: _State) -> _State:
        x = state.root.point + state.move
        at = self.objective.moved(state.root.evaluation, x)
        return self.init(x, at, state[1:3], abs(state.move) * _SLACK)

    def terminate(self, state: _State) -> Status:
        at = state.root.evaluation
        # What Newton's step would leave, were the slope to change by its own size across the bracket.
        left = abs(at.value * state.newton / self.width) / 2
        left += abs(state.newton) * state.root.slope_error * self.objective.moves_events[0]
        if (at.is_zero or left < _NEGLIGIBLE * at.stderr) and np.isfinite(state.newton):
            return Status.CONVERGED
        rounding = 4 * np.finfo(at.by_path.dtype).eps * (abs(state.root.point) + self.width)
        return Status.STRAYED if abs(state.move) <= rounding else Status.RUNNING


def newton(objective: ThresholdObjective, at: Evaluation, x: Settings, a: Probe, b: Probe) -> Root:
    """The root between `a` and `b`, from `x`, which has been evaluated."""
    search = _BracketedNewton(objective, abs(b.point - a.point))
    ends = (a.point, b.point) if a.value < 0 else (b.point, a.point)
    state, status = search.run(search.init(x, at, ends, search.width))
    if status != Status.CONVERGED:
        return state.root
    on_curve = state.root.evaluation._replace(value=0.0)
    return state.root._replace(point=state.root.point + state.newton, evaluation=on_curve)


def refine_root(
    objective: ThresholdObjective,
    start: Settings,
    a: Probe,
    b: Probe,
    precision: float | None,
    fine_slope: bool,
) -> Root:
    """The root from `start`: roughly at first, and then with the standard error `precision`."""
    rough = newton(objective, objective.at(start, _ROUGHEST), start, a, b)
    if not rough.evaluation.stderr:
        return rough
    x = np.clip(rough.point, a.point, b.point)
    evaluation = objective.at(
        x, precision=precision and precision * abs(rough.slope), near=rough.evaluation
    )
    if rough.slope and not fine_slope:
        # The rough slope saves a long run, if it is sharp and was taken close to the root.
        root = x - evaluation.value / rough.slope
        drift = max(abs(x - start), abs(root - start))[0] / (b.point - a.point)[0]
        doubt = np.hypot(rough.slope_error / rough.slope, drift)
        if doubt < _SLOPE_DOUBT and doubt * abs(evaluation.value) < _NEGLIGIBLE * evaluation.stderr:
            return rough._replace(point=root, evaluation=evaluation._replace(value=0.0))
    return newton(objective, evaluation, x, a, b)
