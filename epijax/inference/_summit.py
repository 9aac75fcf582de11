"""Newton's method on a noisy surface, which ends with the maximum and the information matrix.

Each round samples a sphere whose axes, the `frame`, are the standard errors as far as they are
known, and regresses a quadratic on all samples so far that lie that near. The climb has ended when
the curvature bears the frame out, and the gradient promises no more.
"""

from typing import NamedTuple

import numpy as np

from epijax.inference._approach import Trace
from epijax.inference._quadratic import Quadratic, Square, regress
from epijax.inference._space import Point
from epijax.inference._surface import Points, Terrain, Values

WIDEST = 2.0  # the largest standard error: a direction in which the surface is flat stops there
NOISY = "the filter is too noisy to place the maximum: take more particles"
_MOST_ROUNDS = 60
_STRIDES = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 5])
_CENTRES = 6
_FARTHEST = 2.2  # standard errors
_VALUES_TO_A_GRADIENT = 5  # in cost
_MOST_BLUR = 0.35  # so that standard errors are known to about a sixth


class Summit(NamedTuple):
    point: Point
    frame: Square  # times its transpose, the covariance
    shortfall: float  # how far below the maximum the point is expected to be
    trouble: str  # empty if there is none

    @property
    def covariance(self) -> Square:
        return self.frame @ self.frame.T


class _Samples(NamedTuple):
    points: Points
    values: Values
    gradients: Points  # NaN where none was taken

    @property
    def cost(self) -> float:
        return np.where(np.isnan(self.gradients[:, 0]), 1 / _VALUES_TO_A_GRADIENT, 1).sum()

    def where(self, chosen: np.ndarray) -> "_Samples":
        return _Samples(*(x[chosen] for x in self))


class _Plan(NamedTuple):
    """What a quadratic implies."""

    frame: Square
    cautious: Square  # the frame changed only so far as the change stands out from the noise
    askew: bool  # whether the old frame is clearly wrong
    step: Point
    gain: float
    gain_noise: float
    blur: float  # the relative error of the information matrix


def _plan(fitted: Quadratic, frame: Square, slack: float) -> _Plan:
    curvatures, axes = np.linalg.eigh(fitted.curvature)

    def reframed(curvatures: np.ndarray) -> Square:
        turned, lengths, _ = np.linalg.svd(frame @ axes / np.sqrt(curvatures.clip(1 / 9, 1e4)))
        return turned * np.minimum(lengths, WIDEST)

    # Noise spreads the eigenvalues by up to twice this, so only what lies beyond is surely real.
    noise = np.sqrt(fitted.curvature_variance.sum(1).mean())
    sure, cautious = (
        reframed(np.clip(1, curvatures - x, curvatures + x)) for x in (2 * noise, noise)
    )
    stretch = np.abs(np.log(np.linalg.svd(np.linalg.solve(frame, sure), compute_uv=False))).max()
    # Too small a curvature would throw the step far out, so a doubtful one is raised.
    new = reframed(np.maximum(curvatures, np.minimum(curvatures + noise, min(2 * noise, 1))))
    change = np.linalg.solve(frame, new)
    whitened = change.T @ fitted.gradient
    return _Plan(
        frame=new,
        cautious=cautious,
        askew=bool(stretch > slack),
        step=new @ whitened,
        gain=float(whitened @ whitened) / 2,
        gain_noise=fitted.gradient_variance @ np.sum(change**2, 1) / 2,
        blur=np.sqrt((change.T**2 @ fitted.curvature_variance @ change**2).sum(1).mean()),
    )


def _design(size: int, count: int, centres: int, rng: np.random.Generator) -> Points:
    """The centre, and about `count` points of the unit sphere in opposite, orthogonal sets."""
    sets = [
        np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(-(-count // size // 2))
    ]
    return np.vstack([np.zeros((centres, size)), *sets, *(-axes for axes in sets)])


def _sample(terrain: Terrain, points: Points, sloped: bool) -> _Samples | None:
    """None if many are not finite."""
    values, gradients = (
        terrain.slopes(points) if sloped else (terrain.values(points), points * np.nan)
    )
    usable = np.isfinite(values) & (np.isfinite(gradients).all(1) | (not sloped))
    return _Samples(points, values, gradients).where(usable) if usable.mean() > 0.9 else None


def _stride(terrain: Terrain, centre: Point, step: Point) -> Point:
    """The best of some multiples of Newton's step."""
    step = step / max(np.abs(step).max() / WIDEST, 1)
    runs = 4 if terrain.random else 1
    values = terrain.values(np.repeat(centre + np.outer(_STRIDES, step), runs, 0)).reshape(-1, runs)
    means, whole = values.mean(1), list(_STRIDES).index(1)
    with np.errstate(invalid="ignore"):
        noise = np.nan_to_num(values[means.argmax()].std())
    # Unless the values clearly say otherwise, the gradient knows best.
    best = whole if means[whole] >= means.max() - 1.5 * noise else means.argmax()
    return centre + _STRIDES[best] * step


def summit(
    terrain: Terrain,
    centre: Point,
    rng: np.random.Generator,
    trace: Trace,
    frame: Square | None = None,
) -> Summit:
    """With a `frame` to start from, only the maximum is wanted, and more roughly."""
    size, random, rough = len(centre), terrain.random, frame is not None
    tolerance = (0.1 if rough else 0.05) + 0.01 * size if random else 1e-3
    sharpness = np.inf if rough else min(0.06 * np.sqrt(size + 1), 0.25)
    budget, least = (100 + 20 * size) * (1 if rough else 3), max(4 * size, 16 * random)  # gradients
    frame = np.eye(size) * 0.1 if frame is None else frame
    radius, effort, sloped, failures, spent = 1.5 if random else 0.02, least, True, 0, 0.0
    pool, slope_noise = _Samples(np.empty((0, size)), np.empty(0), np.empty((0, size))), 0.0

    for _ in range(_MOST_ROUNDS):
        count = int(effort * (1 if sloped else _VALUES_TO_A_GRADIENT))
        design = _design(size, count, max(count // (size + 2), _CENTRES) if random else 1, rng)
        new = _sample(terrain, centre + radius * design @ frame.T, sloped)
        if new is None:
            frame, failures = frame / 4, failures + 1
            if failures > 4:
                return Summit(
                    centre, frame, np.inf, "the likelihood or its gradient is not finite nearby"
                )
            continue
        pool = _Samples(*map(np.concatenate, zip(pool, new, strict=True))) if random else new
        z = np.linalg.solve(frame, (pool.points - centre).T).T
        close = np.linalg.norm(z, axis=1) < 1.3 * radius
        near, spent = pool.where(close), spent + new.cost
        if np.sum(~np.isnan(near.gradients[:, 0])) < least / 2:
            sloped = True
            continue
        fitted = regress(z[close], near.values, near.gradients @ frame)
        plan = _plan(fitted, frame, 0.7 if rough else 0.3)
        trace.append((fitted.value, centre))
        far = plan.gain > 3 * tolerance + 5 * plan.gain_noise
        sharp = not random or (plan.gain_noise < tolerance / 5 and plan.blur < sharpness)
        if not (far or plan.askew) and (sharp or near.cost > budget or spent > 2 * budget):
            precise = plan.gain_noise < 2 * tolerance and (rough or plan.blur < _MOST_BLUR)
            shortfall = plan.gain_noise + plan.gain * plan.blur**2
            return Summit(
                centre + plan.step, plan.frame, shortfall, "" if precise or sharp else NOISY
            )
        if spent > 4 * budget:
            break

        frame, middle = plan.cautious, new.where(np.all(new.points == centre, axis=1))
        effort = least if far or plan.askew else max(min(near.cost / 2, budget - near.cost), least)
        if random and len(middle.values) > 2:
            value_noise = middle.values.std()
            slope_noise = (
                np.sqrt((middle.gradients @ frame).var(0).mean()) if sloped else slope_noise
            )
            # As near as the noise allows, since only there is the surface quadratic.
            wanted = np.clip(min(3 * slope_noise, 4 * np.sqrt(value_noise)), 0.1, _FARTHEST)
            radius = max(wanted, 0.8 * radius)
            # Gradients are taken only while they tell more about the curvature than values do.
            worth = 2 * (size + 2) * value_noise**2 / (slope_noise * radius + 1e-12) ** 2
            sloped = far or plan.askew or worth > _VALUES_TO_A_GRADIENT
        if far:
            centre = _stride(terrain, centre, plan.step)
    remedy = "take more particles, free fewer knobs" if random else "free fewer knobs"
    return Summit(
        centre, frame, np.inf, f"Newton's method was still moving: {remedy}, or give priors"
    )
