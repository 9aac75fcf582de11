"""Newton's method on a noisy surface, which ends with the maximum and the information matrix.

Each round samples a sphere whose axes, the `frame`, are the standard errors as far as they are
known. The climb has ended when the curvature found there bears the frame out, and the gradient
promises no more.
"""

from typing import NamedTuple

import numpy as np

from epijax.inference._approach import Trace
from epijax.inference._quadratic import Quadratic, Square, regress
from epijax.inference._space import Point
from epijax.inference._surface import Points, Terrain

WIDEST = 2.0  # the largest standard error: a direction in which the surface is flat stops there
_MOST_ROUNDS = 40
_STRIDES = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 5])
_CENTRES = 6
_FARTHEST = 2.2  # standard errors
_VALUES_TO_A_GRADIENT = 5  # in cost
_MOST_BLUR = 0.35  # so that standard errors are known to about a sixth
NOISY = "the filter is too noisy to place the maximum: take more particles"


class Summit(NamedTuple):
    point: Point
    frame: Square  # times its transpose, the covariance
    shortfall: float  # how far below the maximum the point is expected to be
    trouble: str | None

    @property
    def covariance(self) -> Square:
        return self.frame @ self.frame.T


class _Plan(NamedTuple):
    """What a quadratic implies, so far as it stands out from its own noise."""

    frame: Square
    step: Point
    gain: float
    gain_noise: float
    askew: bool  # whether the frame is clearly wrong
    blur: float  # the relative error of the information matrix


def _reframed(frame: Square, curvature: Square) -> tuple[Square, Square]:
    """The frame that `curvature` implies, and the same in the old one's terms."""
    curvatures, axes = np.linalg.eigh(curvature)
    axes, lengths, _ = np.linalg.svd(frame @ axes / np.sqrt(curvatures.clip(1 / 9, 1e4)))
    new = axes * np.minimum(lengths, WIDEST)
    return new, np.linalg.solve(frame, new)


def _plan(fitted: Quadratic, frame: Square, slack: float) -> _Plan:
    # Noise spreads the eigenvalues by up to twice this, so only what lies beyond is surely real.
    noise = np.sqrt(fitted.curvature_variance.sum(1).mean())
    curvatures, axes = np.linalg.eigh(fitted.curvature)
    sure = np.clip(1, curvatures - 2 * noise, curvatures + 2 * noise)
    change = _reframed(frame, axes * sure @ axes.T)[1]
    askew = np.abs(np.log(np.linalg.svd(change, compute_uv=False))).max() > slack
    # Too small a curvature would throw the frame far out, so a doubtful one is raised.
    likely = np.maximum(curvatures, np.minimum(curvatures + noise, min(4 * noise, 1)))
    new, change = _reframed(frame, axes * likely @ axes.T)
    whitened = change.T @ fitted.gradient
    return _Plan(
        frame=new,
        step=new @ whitened,
        gain=float(whitened @ whitened) / 2,
        gain_noise=fitted.gradient_variance @ np.sum(change**2, 1) / 2,
        askew=bool(askew),
        blur=np.sqrt((change.T**2 @ fitted.curvature_variance @ change**2).sum(1).mean()),
    )


def _design(size: int, count: int, rng: np.random.Generator) -> Points:
    """About `count` opposite pairs on the unit sphere, in whole orthogonal sets."""
    sets = [np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(-(-count // size))]
    return np.vstack([*sets, *(-axes for axes in sets)])


class _Survey(NamedTuple):
    plan: _Plan
    value: float
    radius: float  # for the next
    finished: bool
    precise: bool


def _survey(
    terrain: Terrain,
    centre: Point,
    frame: Square,
    radius: float,
    rng: np.random.Generator,
    rough: bool,
) -> _Survey | None:
    """Sample until it is clear that the climb goes on, or precise enough to end. None if not finite."""
    size, random = len(centre), terrain.random
    tolerance = (0.1 if rough else 0.05) + 0.01 * size if random else 1e-3
    sharpness = np.inf if rough else min(0.06 * np.sqrt(size + 1), 0.25)
    budget = (100 + 20 * size) * (1 if rough else 3)  # in gradients
    z, values, gradients = np.empty((0, size)), np.empty(0), np.empty((0, size))
    count, with_gradients = max(4 * size, 16 * random), True
    while True:
        centres = np.zeros((max(count // (size + 2), _CENTRES) if random else 1, size))
        new = np.vstack([centres, radius * _design(size, count // 2, rng)])
        points = centre + new @ frame.T
        found, slopes = terrain.slopes(points) if with_gradients else (terrain.values(points), new)
        usable = np.isfinite(found) & np.isfinite(slopes).all(1)
        if usable.mean() < 0.9 or not usable[: len(centres)].any():
            return None
        z, values = np.vstack([z, new[usable]]), np.r_[values, found[usable]]
        gradients = np.vstack([gradients, slopes[usable]]) if with_gradients else gradients
        fitted = regress(z, values, gradients @ frame)
        plan = _plan(fitted, frame, 0.7 if rough else 0.3)
        moving = plan.askew or plan.gain > 3 * tolerance + 5 * plan.gain_noise
        if not random:
            return _Survey(plan, fitted.value, radius, not moving, True)

        middle = np.linalg.norm(z, axis=1) == 0
        value_noise = values[middle].std()
        slope_noise = np.sqrt((gradients[middle[: len(gradients)]] @ plan.frame).var(0).mean())
        # As near as the noise allows, since only there is the surface quadratic.
        radius = np.clip(min(3 * slope_noise, 4 * np.sqrt(value_noise)), 0.1, _FARTHEST)
        spent = len(gradients) + (len(z) - len(gradients)) / _VALUES_TO_A_GRADIENT
        if moving or spent >= budget or (plan.gain_noise < tolerance / 5 and plan.blur < sharpness):
            precise = plan.gain_noise < 2 * tolerance and (rough or plan.blur < _MOST_BLUR)
            return _Survey(plan, fitted.value, radius, not moving, precise)
        # Gradients go on only while they tell more about the curvature than values at equal cost.
        with_gradients &= 8 * value_noise**2 > _VALUES_TO_A_GRADIENT * (slope_noise * radius) ** 2
        count = int(
            min(spent, budget - spent + 4) * (1 if with_gradients else _VALUES_TO_A_GRADIENT)
        )


def _stride(terrain: Terrain, centre: Point, plan: _Plan) -> Point:
    """The best of some multiples of Newton's step."""
    step = plan.step / max(np.abs(plan.step).max() / WIDEST, 1)
    runs = 4 if terrain.random else 1
    values = terrain.values(np.repeat(centre + np.outer(_STRIDES, step), runs, 0)).reshape(-1, runs)
    means, whole = values.mean(1), list(_STRIDES).index(1)
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(values[means.argmax()].std())
    # Unless the values clearly say otherwise, the gradient knows best.
    return (
        centre
        + _STRIDES[whole if means[whole] >= means.max() - 1.5 * noise else means.argmax()] * step
    )


def summit(
    terrain: Terrain,
    centre: Point,
    rng: np.random.Generator,
    trace: Trace,
    frame: Square | None = None,
) -> Summit:
    """With a `frame` to start from, only the maximum is wanted, and more roughly."""
    rough, radius, failures = frame is not None, 1.5 if terrain.random else 0.02, 0
    frame = np.eye(len(centre)) * 0.1 if frame is None else frame
    for _ in range(_MOST_ROUNDS):
        survey = _survey(terrain, centre, frame, radius, rng, rough)
        if survey is None:
            frame, failures = frame / 4, failures + 1
            if failures > 4:
                return Summit(
                    centre, frame, np.inf, "the likelihood or its gradient is not finite nearby"
                )
            continue
        plan, frame = survey.plan, survey.plan.frame
        trace.append((survey.value, centre))
        if survey.finished:
            trouble = None if survey.precise else NOISY
            return Summit(
                centre + plan.step, frame, plan.gain_noise + plan.gain * plan.blur**2, trouble
            )
        centre, radius = _stride(terrain, centre, plan), survey.radius
    return Summit(
        centre, frame, np.inf, f"it was still moving after {_MOST_ROUNDS} rounds of Newton's method"
    )
