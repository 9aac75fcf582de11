"""Newton's method on a noisy objective, by response surfaces (Box & Wilson 1951). The rules are our own.

With L a factor of the covariance as far as it is known, each round samples u = centre + r L z for z on
the unit sphere, and regresses

    ℓ ≈ a + g·z − ½ z·H z

on all samples so far that lie that near (`_quadratic.py`). Newton's step is L H⁻¹ g, which should gain
½ g·H⁻¹ g, and L ← L H^−½. Eigenvalues of H that may be noise are raised first. The centre moves, by a
line search along the step, only when the gain stands out from the tolerance and from its own noise.

Once it does not, and H is near the identity, rounds are added until the gain and H are known sharply.
If the budget ends first, looser limits decide between converged and too noisy. L Lᵀ is then the inverse
of the information matrix, except that no standard error exceeds WIDEST; `_intervals.py` treats a
direction that reaches it as flat.

An objective that has values only takes larger rounds, on a wider sphere.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from epijax.core._search import AbstractSearch, Status
from epijax.inference.mle._objective import NoisyObjective, ObjectiveValues, Points
from epijax.inference.mle._quadratic import FreeMatrix, Quadratic, regress
from epijax.inference.mle._warm_start import Trace
from epijax.inference.parameters._space import Point

WIDEST = 2.0  # the largest standard error: a direction in which the objective is flat stops there
_FIRST_ERROR = 0.1  # the standard error that is assumed at first: 10% on a rate
_CURVATURES = 1 / 9, 1e4  # one round may widen a standard error 3 times, and narrow it 100 times
_STRIDES = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 5])  # multiples of Newton's step that are tried
_STRIDE_RUNS, _CLEARLY = 4, 1.5  # at each, and the noise by which another must beat the whole step
_CENTRES = 6  # the fewest runs at the centre, whose scatter is the noise
_NEAREST, _FARTHEST = 0.1, 2.2  # the radius r, in standard errors
_SHRINKING, _NEAR = 0.8, 1.3  # of r: in one round at most, and within which old samples still count
# The r at which curvature shows, over a slope's and √value's noise.
_SLOPE_NOISES, _VALUE_NOISES = 3, 4
_VALUES_TO_A_GRADIENT = 5  # in cost
_MOST_RELATIVE_ERROR = 0.35  # of the Hessian, so that standard errors are known to about a sixth
_FINITE = 0.9  # the share of samples that must be
_RETREAT, _MOST_RETREATS = 4, 4  # the factor on L where they are not, and how often
_FAR_TOLERANCES, _FAR_NOISES = 3, 5  # by which a gain must stand out for the centre to move


_TOLERANCE, _ROUGH_TOLERANCE = 0.05, 0.1  # on the gain, against the 1.92 that ends an interval
_TOLERANCE_EACH, _EXACT_TOLERANCE = 0.01, 1e-3  # added for each coordinate's noise; and without any
_HESSIAN_EACH, _HESSIAN_MOST = 0.06, 0.25  # its relative error, over √(n + 1) and at most
_SLACK, _ROUGH_SLACK = 0.3, 0.7  # in log L: a third, and a factor of 2
_BUDGET, _BUDGET_EACH, _THOROUGH = 100, 20, 3  # gradients, for each coordinate, and times that
_LEAST_EACH, _LEAST_RANDOM = 4, 16  # gradients in a round: several times what fixes the quadratic
_EXACT_EACH = 2  # the same without noise: a central difference along each axis
_VALUES_EACH, _FEWEST_VALUES = 3, 48  # without gradients, in a round: for each unknown, and in all
# Then r², for each coordinate and in all, times the noise.
_WIDTH_EACH, _LEAST_WIDTH, _MOST_NOISE = 1.5, 4, 2
_RADIUS, _EXACT_RADIUS = 1.5, 0.02  # r at first: above the noise, or as near as rounding allows


class NewtonSettings(NamedTuple):
    tolerance: float  # on the gain
    hessian_error: float  # the relative one to aim for
    slack: float  # the error in log L that is let pass
    budget: float  # in gradients; up to 4 times that is spent while the centre still moves
    least: int  # gradients in a round
    radius: float  # r at first
    gradients: bool = True  # whether there are any

    def without_gradients(self, size: int) -> "NewtonSettings":
        least = max(_VALUES_EACH * size * (size + 3) / 2, _FEWEST_VALUES) / _VALUES_TO_A_GRADIENT
        radius = np.sqrt(max(_WIDTH_EACH * size, _LEAST_WIDTH))
        return self._replace(least=int(np.ceil(least)), radius=radius, gradients=False)

    @staticmethod
    def of(size: int, random: bool, rough: bool) -> "NewtonSettings":
        """For `size` coordinates. If `rough`, only the maximum is wanted, as along a profile."""
        tolerance = (_ROUGH_TOLERANCE if rough else _TOLERANCE) + _TOLERANCE_EACH * size
        return NewtonSettings(
            tolerance=tolerance if random else _EXACT_TOLERANCE,
            hessian_error=np.inf
            if rough
            else min(_HESSIAN_EACH * np.sqrt(size + 1), _HESSIAN_MOST),
            slack=_ROUGH_SLACK if rough else _SLACK,
            budget=(_BUDGET + _BUDGET_EACH * size) * (1 if rough else _THOROUGH),
            least=max(_LEAST_EACH * size, _LEAST_RANDOM) if random else _EXACT_EACH * size,
            radius=_RADIUS if random else _EXACT_RADIUS,
        )


class NewtonResult(NamedTuple):
    point: Point
    covariance_factor: FreeMatrix  # times its transpose, the covariance
    expected_gap: float  # how far below the maximum the point is expected to be
    status: Status

    @property
    def covariance(self) -> FreeMatrix:
        return self.covariance_factor @ self.covariance_factor.T


class _Samples(NamedTuple):
    points: Points
    values: ObjectiveValues
    gradients: Points  # NaN where none was taken

    @property
    def cost(self) -> float:
        return np.where(np.isnan(self.gradients[:, 0]), 1 / _VALUES_TO_A_GRADIENT, 1).sum()

    def where(self, chosen: np.ndarray) -> "_Samples":
        return _Samples(*(x[chosen] for x in self))


class _Plan(NamedTuple):
    """What a quadratic implies."""

    factor: FreeMatrix
    cautious: FreeMatrix  # the frame changed only so far as the change stands out from the noise
    needs_rescaling: bool  # whether the old frame is clearly wrong
    step: Point
    gain: float
    gain_noise: float
    hessian_error: float  # the relative error of the information matrix


def _plan(fitted: Quadratic, factor: FreeMatrix, slack: float) -> _Plan:
    curvatures, axes = np.linalg.eigh(fitted.curvature)

    def reframed(curvatures: np.ndarray) -> FreeMatrix:
        turned, lengths, _ = np.linalg.svd(factor @ axes / np.sqrt(curvatures.clip(*_CURVATURES)))
        return turned * np.minimum(lengths, WIDEST)

    # Noise spreads the eigenvalues by up to twice this, so only what lies beyond is surely real.
    noise = np.sqrt(fitted.curvature_variance.sum(1).mean())
    sure, cautious = (
        reframed(np.clip(1, curvatures - x, curvatures + x)) for x in (2 * noise, noise)
    )
    stretch = np.abs(np.log(np.linalg.svd(np.linalg.solve(factor, sure), compute_uv=False))).max()
    # Too small a curvature would throw the step far out, so a doubtful one is raised.
    new = reframed(np.maximum(curvatures, np.minimum(curvatures + noise, min(2 * noise, 1))))
    change = np.linalg.solve(factor, new)
    whitened = change.T @ fitted.gradient
    return _Plan(
        factor=new,
        cautious=cautious,
        needs_rescaling=bool(stretch > slack),
        step=new @ whitened,
        gain=float(whitened @ whitened) / 2,
        gain_noise=fitted.gradient_variance @ np.sum(change**2, 1) / 2,
        hessian_error=np.sqrt((change.T**2 @ fitted.curvature_variance @ change**2).sum(1).mean()),
    )


def _design(size: int, count: int, centres: int, rng: np.random.Generator) -> Points:
    """The centre, and about `count` points of the unit sphere in opposite, orthogonal sets."""
    sets = [
        np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(-(-count // size // 2))
    ]
    return np.vstack([np.zeros((centres, size)), *sets, *(-axes for axes in sets)])


def _sample(objective: NoisyObjective, points: Points, with_gradients: bool) -> _Samples | None:
    """None if many are not finite."""
    values, gradients = (
        objective.value_and_grad(points)
        if with_gradients
        else (objective.values(points), points * np.nan)
    )
    usable = np.isfinite(values) & (np.isfinite(gradients).all(1) | (not with_gradients))
    return _Samples(points, values, gradients).where(usable) if usable.mean() > _FINITE else None


def _line_search(objective: NoisyObjective, centre: Point, step: Point) -> Point:
    """The best of some multiples of Newton's step."""
    step = step / max(np.abs(step).max() / WIDEST, 1)
    runs = _STRIDE_RUNS if objective.random else 1
    values = objective.values(np.repeat(centre + np.outer(_STRIDES, step), runs, 0)).reshape(
        -1, runs
    )
    means, whole = values.mean(1), list(_STRIDES).index(1)
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(values[means.argmax()].std())
    # Unless the values clearly say otherwise, the gradient knows best.
    best = whole if means[whole] >= means.max() - _CLEARLY * noise else means.argmax()
    return centre + _STRIDES[best] * step


class _State(NamedTuple):
    centre: Point
    factor: FreeMatrix  # L
    radius: float
    effort: float  # of the next round, in gradients
    pool: _Samples
    with_gradients: bool = True  # whether the next round takes gradients
    slope_noise: float = 0.0
    spent: float = 0.0
    retreats: int = 0
    # Of the last round, unless it gave no quadratic: its plan, its samples, and the cost of all it used.
    last: tuple[_Plan, _Samples, float] | None = None


@dataclasses.dataclass(frozen=True)
class ResponseSurfaceNewton(AbstractSearch[_State]):
    objective: NoisyObjective
    settings: NewtonSettings
    rng: np.random.Generator
    trace: Trace

    most_steps: ClassVar = 60  # the budget usually ends it sooner

    def init(self, centre: Point, factor: FreeMatrix) -> _State:
        none = np.empty((0, len(centre)))
        return _State(
            centre,
            factor,
            self.settings.radius,
            self.settings.least,
            _Samples(none, np.empty(0), none),
            self.settings.gradients,
        )

    def _is_far(self, plan: _Plan) -> bool:
        return plan.gain > _FAR_TOLERANCES * self.settings.tolerance + _FAR_NOISES * plan.gain_noise

    def _adapt(self, state: _State, plan: _Plan, new: _Samples, cost: float) -> _State:
        """The centre, radius and effort of the next round."""
        budget, least, far = self.settings.budget, self.settings.least, self._is_far(plan)
        moving, middle = (
            far or plan.needs_rescaling,
            new.where(np.all(new.points == state.centre, 1)),
        )
        effort = least if moving else max(min(cost / 2, budget - cost), least)
        state = state._replace(factor=plan.cautious, effort=effort, last=None)
        if not self.settings.gradients:
            noise = middle.values.std() if len(middle.values) > 2 else 1
            wanted = self.settings.radius * np.sqrt(np.clip(noise, 1, _MOST_NOISE))
            state = state._replace(radius=max(wanted, state.radius))
        elif self.objective.random and len(middle.values) > 2:
            noise, slope_noise = middle.values.std(), state.slope_noise
            if state.with_gradients:
                slope_noise = np.sqrt((middle.gradients @ state.factor).var(0).mean())
            # As near as the noise allows, since only there is the objective quadratic.
            wanted = min(_SLOPE_NOISES * slope_noise, _VALUE_NOISES * np.sqrt(noise))
            radius = max(np.clip(wanted, _NEAREST, _FARTHEST), _SHRINKING * state.radius)
            # Gradients are taken only while they tell more about the curvature than values do. The
            # variance of H is about 2 (n + 2) σ²/r⁴ from a value, and σ′²/r² from a gradient.
            worth = 2 * (len(state.centre) + 2) * noise**2 / (slope_noise * radius + 1e-12) ** 2
            with_gradients = moving or worth > _VALUES_TO_A_GRADIENT
            state = state._replace(
                radius=radius, with_gradients=with_gradients, slope_noise=slope_noise
            )
        return (
            state._replace(centre=_line_search(self.objective, state.centre, plan.step))
            if far
            else state
        )

    def step(self, state: _State) -> _State:
        state = self._adapt(state, *state.last) if state.last else state
        (centre, factor, radius, effort, pool, with_gradients), random = (
            state[:6],
            self.objective.random,
        )
        size, count = len(centre), int(effort * (1 if with_gradients else _VALUES_TO_A_GRADIENT))
        design = _design(size, count, max(count // (size + 2), _CENTRES) if random else 1, self.rng)
        new = _sample(self.objective, centre + radius * design @ factor.T, with_gradients)
        if new is None:
            return state._replace(factor=factor / _RETREAT, retreats=state.retreats + 1)
        pool = _Samples(*map(np.concatenate, zip(pool, new, strict=True))) if random else new
        z = np.linalg.solve(factor, (pool.points - centre).T).T
        close = np.linalg.norm(z, axis=1) < _NEAR * radius
        near, state = pool.where(close), state._replace(pool=pool, spent=state.spent + new.cost)
        if (
            self.settings.gradients
            and np.sum(~np.isnan(near.gradients[:, 0])) < self.settings.least / 2
        ):
            return state._replace(with_gradients=True)
        fitted = regress(z[close], near.values, near.gradients @ factor)
        self.trace.append((fitted.value, centre))
        return state._replace(last=(_plan(fitted, factor, self.settings.slack), new, near.cost))

    def terminate(self, state: _State) -> Status:
        if state.last is None:
            return Status.NOT_FINITE if state.retreats > _MOST_RETREATS else Status.RUNNING
        (plan, _, cost), (tolerance, aim, _, budget, *_) = state.last, self.settings
        if not (self._is_far(plan) or plan.needs_rescaling):
            sharp = plan.gain_noise < tolerance / _FAR_NOISES and plan.hessian_error < aim
            if sharp or not self.objective.random:
                return Status.CONVERGED
            if cost > budget or state.spent > 2 * budget:
                usable = plan.gain_noise < 2 * tolerance and plan.hessian_error < max(
                    aim, _MOST_RELATIVE_ERROR
                )
                return Status.CONVERGED if usable else Status.TOO_NOISY
        return Status.OUT_OF_STEPS if state.spent > 4 * budget else Status.RUNNING


def maximise(
    objective: NoisyObjective,
    centre: Point,
    rng: np.random.Generator,
    trace: Trace,
    factor: FreeMatrix | None = None,
    guess: FreeMatrix | None = None,
) -> NewtonResult:
    """With a covariance `factor` to start from, only the maximum is wanted, and more roughly.

    A `guess` at that factor only shortens the search.
    """
    settings = NewtonSettings.of(len(centre), objective.random, factor is not None)
    if getattr(objective, "values_only", False):
        settings = settings.without_gradients(len(centre))
    search = ResponseSurfaceNewton(objective, settings, rng, trace)
    frames = [x for x in (factor, guess, np.eye(len(centre)) * _FIRST_ERROR) if x is not None]
    start = search.init(centre, frames[0])
    state, status = search.run(start)
    if state.last is None or status == Status.OUT_OF_STEPS:
        return NewtonResult(state.centre, state.factor, np.inf, status)
    plan = state.last[0]
    gap = plan.gain_noise + plan.gain * plan.hessian_error**2
    return NewtonResult(state.centre + plan.step, plan.factor, gap, status)
