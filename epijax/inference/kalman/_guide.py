"""A particle filter's guide: the twisting of Guarniero, Johansen & Lee (2017), with ψ from `_smoother.py`.

Each step's normals z′ are drawn from their law given the later data, z′ = a − B d + L z, for which a
particle's weight takes the ratio of the two densities,

    exp((|z|² − |z′|²)/2) det L.

At each time of the series the weight also takes ψ, and gives up the ψ of the time before. The last ψ is 1.
So the likelihood stays unbiased, however poor the approximation is; only its variance depends on that.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from epijax.core._types import Flat, Mask, Scalar
from epijax.inference.kalman._filter import Kalman
from epijax.inference.kalman._layout import Layout, floor
from epijax.inference.kalman._smoother import Future, Steering, backward, smoothed
from epijax.models._knobs import ModelInstance
from epijax.models._state import LATENT, State, mix, total
from epijax.runtime._xla import map_linear_algebra
from epijax.solve._path_kernel import PathKernel, PathState
from epijax.solve.engine._kernel import AbstractPathKernel, Report
from epijax.solve.schemes._stepper import Stepper

WEIGHT = LATENT + "log weight"
_FARTHEST = 4.0  # in a logarithm: no linearisation says anything of a particle beyond


def _deviation(x: Flat, centre: Flat, plain: Mask) -> Flat:
    known = ~plain & (centre > floor(centre))
    ratio = jnp.clip(x / jnp.where(known, centre, 1), jnp.exp(-_FARTHEST), jnp.exp(_FARTHEST))
    return jnp.where(plain, x - centre, jnp.where(known, jnp.log(ratio), 0))


class Guide(eqx.Module):
    layout: Layout = eqx.field(static=True)
    plain: Mask
    # By step.
    starts: Float[Array, " steps"]
    centres: Float[Array, "steps entries"]
    earlier: Float[Array, "steps entries"]  # what the totals held at the last time of the series
    steering: Steering
    # By row.
    filtered: Float[Array, "times entries"]
    futures: Future
    levels: Float[Array, " times"]

    @staticmethod
    def of(kalman: Kalman, case: ModelInstance) -> "Guide":
        found = kalman(jax.lax.stop_gradient(case))
        (futures, steering), laws = backward(kalman, found), kalman.by_row(found.ends.filtered)
        levels = map_linear_algebra(lambda a, b: smoothed(a, b, found.plain)[1], laws, futures)
        starts, layout = kalman.starts.ravel(), kalman.layout
        centres = found.steps.centre.reshape(len(starts), -1)
        firsts = kalman.blocks * kalman.starts.shape[1]
        since = firsts[jnp.searchsorted(firsts, jnp.arange(len(starts)), "right") - 1]
        earlier = centres[since] * (jnp.arange(layout.size) >= layout.own)[None]
        parts = centres, earlier, steering, laws.centre, futures, levels
        # Where the approximation breaks down, the filter is the bootstrap one.
        sound = jnp.all(jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(parts)]))
        centres, earlier, steering, *rest = jax.tree.map(lambda x: jnp.where(sound, x, 0), parts)
        eye = jnp.eye(steering.root.shape[-1], dtype=starts.dtype)[None]
        steering = steering._replace(root=jnp.where(sound, steering.root, eye))
        return Guide(layout, found.plain, starts, centres, earlier, steering, *rest)

    def log_future(self, row: Array, views: list[State]) -> Scalar:
        """log ψ, less that of its mean under the Kalman filter."""
        d = _deviation(self.layout.vector(views[0], views), self.filtered[row], self.plain)
        slope, curvature = (x[row] for x in self.futures)
        return jnp.sum(d * (slope - mix(curvature, d) / 2)) - self.levels[row]


class GuidedKernel(AbstractPathKernel):
    path: PathKernel
    guide: Guide

    @property
    def stepper(self) -> Stepper:
        return self.path.stepper

    @property
    def initial(self) -> State:
        return self.path.initial

    def start(self, t: Scalar, h: Scalar, y: State) -> PathState:
        return self.path.start(t, h, y | {WEIGHT: jnp.zeros(1, t.dtype)})

    def step(self, t: Scalar, h: Scalar, state: PathState, dw: Float[Array, " width"]) -> PathState:
        guide, z = self.guide, dw / jnp.sqrt(h)
        k = jnp.searchsorted(guide.starts, t + h / 2) - 1
        offset, feedback, root = (x[k] for x in guide.steering)
        d = _deviation(
            guide.layout.vector(state.y) + guide.earlier[k], guide.centres[k], guide.plain
        )
        steered = offset - mix(feedback, d) + mix(root, z)
        gain = total((z - steered) * (z + steered)) / 2 + jnp.log(jnp.diag(root)).sum()
        weighted = state._replace(y=state.y | {WEIGHT: state.y[WEIGHT] + gain})
        return self.path.step(t, h, weighted, steered * jnp.sqrt(h))

    def report(self, t: Scalar, state: PathState) -> Report:
        return self.path.report(t, state)

    def failed(self, state: PathState) -> Bool[Array, ""]:
        return self.path.failed(state)
