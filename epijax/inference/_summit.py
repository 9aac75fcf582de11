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


class Summit(NamedTuple):
    point: Point
    frame: Square  # times its transpose, the covariance
    shortfall: float  # how far below the maximum the point is expected to be
    trouble: str | None

    @property
    def covariance(self) -> Square:
        return self.frame @ self.frame.T


class _Plan(NamedTuple):
    """What a quadratic implies. `stretch` is the frame's largest relative change, as a logarithm."""

    frame: Square
    step: Point
    gain: float
    stretch: float
    gain_noise: float
    stretch_noise: float
    blur: float  # the relative error of the information, in the new frame


def _plan(fitted: Quadratic, frame: Square) -> _Plan:
    curvatures, axes = np.linalg.eigh(fitted.curvature)
    axes, lengths, _ = np.linalg.svd(frame @ axes / np.sqrt(curvatures.clip(1 / 9, 1e4)))
    new = axes * np.minimum(lengths, WIDEST)
    change = np.linalg.solve(frame, new)
    whitened = change.T @ fitted.gradient
    return _Plan(
        frame=new,
        step=new @ whitened,
        gain=whitened @ whitened / 2,
        stretch=np.abs(np.log(np.linalg.svd(change, compute_uv=False))).max(),
        gain_noise=fitted.gradient_variance @ np.sum(change**2, 1) / 2,
        stretch_noise=np.sqrt(fitted.curvature_variance.sum(1).mean()),
        blur=np.sqrt((change.T**2 @ fitted.curvature_variance @ change**2).sum(1).mean()),
    )


def _design(size: int, count: int, rng: np.random.Generator) -> Points:
    """About `count` opposite pairs on the unit sphere, in whole orthogonal sets."""
    sets = [np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(-(-count // size))]
    return np.vstack([*sets, *(-axes for axes in sets)])


class _Survey(NamedTuple):
    plan: _Plan
    value: float
    scatter: Points  # of the gradient at the centre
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
    size, centres = len(centre), _CENTRES if terrain.random else 1
    tolerance = (0.1 if rough else 0.05) + 0.01 * size if terrain.random else 1e-3
    sharpness = np.inf if rough else min(0.06 * np.sqrt(size + 1), 0.25)
    most, pairs = (100 + 20 * size) * (1 if rough else 4), max(2 * size, 8 if terrain.random else 0)
    z, values, gradients = np.empty((0, size)), np.empty(0), np.empty((0, size))
    while True:
        new = np.vstack([np.zeros((centres, size)), radius * _design(size, pairs, rng)])
        found = terrain.slopes(centre + new @ frame.T)
        usable = np.isfinite(found[0]) & np.isfinite(found[1]).all(1)
        if usable.mean() < 0.9:
            return None
        z, values, gradients = (
            np.concatenate([old, more[usable]])
            for old, more in zip((z, values, gradients), (new, *found), strict=True)
        )
        fitted = regress(z, values, gradients @ frame)
        plan = _plan(fitted, frame)
        far = plan.gain > 3 * tolerance + 4 * plan.gain_noise
        # Noise alone changes the frame, most of all where it hides the curvature.
        askew = plan.stretch > (0.8 if rough else 0.35) + min(2 * plan.stretch_noise, 0.6)
        precise = plan.gain_noise < tolerance / 3 and plan.blur < sharpness
        if far or askew or precise or len(z) >= most or not terrain.random:
            middle = gradients[~z.any(1)]
            scatter = (
                (middle - middle.mean(0)) / np.sqrt(max(len(middle) - 1, 1))
                if len(middle)
                else middle
            )
            return _Survey(
                plan, fitted.value, scatter, not (far or askew), precise or not terrain.random
            )
        pairs = min(len(z), most - len(z)) // 2 + 1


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
    rough, radius, failures = frame is not None, 1.0 if terrain.random else 0.02, 0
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
            trouble = (
                None
                if survey.precise
                else "the filter is too noisy to place the maximum: take more particles"
            )
            return Summit(centre + plan.step, frame, plan.gain_noise, trouble)
        centre = _stride(terrain, centre, plan)
        if terrain.random:  # as near as the noise allows, since only there is the surface quadratic
            radius = np.clip(
                2 * np.linalg.norm(survey.scatter @ frame) / np.sqrt(len(centre)), 0.1, 1.2
            )
    return Summit(
        centre, frame, np.inf, f"it was still moving after {_MOST_ROUNDS} rounds of Newton's method"
    )
