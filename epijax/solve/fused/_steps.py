"""A block of steps on the fused kernel, as a JAX function."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from epijax.core._types import Scalar
from epijax.runtime._xla import without_workarounds
from epijax.solve.engine._kernel import AbstractPathKernel, first_state, one_step
from epijax.solve.fused._dual import Dual
from epijax.solve.fused._foreign import call
from epijax.solve.fused._graph import Unsupported
from epijax.solve.fused._normals_loop import fused_box_muller
from epijax.solve.fused._reverse_loop import ReverseLoop
from epijax.solve.fused._step_loop import Drawing, StepLoop
from epijax.solve.fused._translate import Stage, Translation
from epijax.solve.random._normals import FEW_LANES, NoiseBlock

_FEWEST_BATCHED = 8  # paths: with fewer, it is a `vmap` over models that fills the vector lanes


def _abstract(x: Any) -> Any:
    weak = getattr(x, "weak_type", False)
    return jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=weak) if eqx.is_array(x) else x


@functools.partial(jax.jit, static_argnums=(0, 1))
def _translate(static: tuple, rows: int, arrays: list, h: Scalar) -> Any:
    """Jitted only to be cached, and to be forgotten when JAX's caches are cleared."""
    tree, leaves = static

    def whole(arrays: list) -> AbstractPathKernel:
        given = iter(arrays)
        return tree.unflatten(next(given) if x is _ARRAY else x for x in leaves)

    def start(arrays: list, h: Scalar, z: Array) -> PyTree:
        return first_state(whole(arrays), h, h, whole(arrays).initial, z)

    def step(arrays: list, h: Scalar, t: Scalar, z: Array, state: PyTree) -> PyTree:
        return one_step(whole(arrays), t, h, state, z)

    arrays, h = jax.tree.map(_abstract, (arrays, h))
    z = jax.ShapeDtypeStruct((rows,), np.float32)
    state = jax.eval_shape(start, arrays, h, z)
    with without_workarounds():
        traced = jax.make_jaxpr(step)(arrays, h, h, z, state)
    before, after = (
        [(x.shape, x.dtype) for x in xs] for xs in (jax.tree.leaves(state), traced.out_avals)
    )
    stages = [Stage.FIXED] * (len(arrays) + 1) + [Stage.TIME] + [Stage.PATH] * (len(before) + 1)
    try:
        if before != after:
            raise Unsupported("a step changes the type of the state")
        return _Found(Translation(traced, stages))
    except Unsupported as reason:
        return _Found(str(reason))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Found:
    value: Translation | str


_ARRAY = object()


def translated(kernel: AbstractPathKernel, dtype: np.dtype, rows: int) -> Translation | str:
    """The kernel's step with `rows` normals, or why it cannot be translated."""
    leaves, tree = jax.tree.flatten(kernel)
    static = tree, tuple(_ARRAY if eqx.is_array(x) else x for x in leaves)
    arrays = [_abstract(x) for x in leaves if eqx.is_array(x)]
    return _translate.eval_shape(static, rows, arrays, jax.ShapeDtypeStruct((), dtype)).value


@dataclasses.dataclass(frozen=True)
class _Native:
    """Functions of (the kernel's arrays, h, times, the number of steps, normals, the state's arrays)."""

    step: Translation
    shared: int  # how many come before the number of steps
    draws: Drawing | None  # if the normals are given as a NoiseBlock's three arrays

    @property
    def _first(self) -> int:
        """The place of the state."""
        return self.shared + (4 if self.draws else 2)

    def _prepare(self, *given: Array) -> tuple[list[Array], list[Array]]:
        *fixed, times = given
        timed = jax.vmap(lambda t: self.step.prepare("timed", [*fixed, t]))(times)
        return self.step.prepare("fixed", [*fixed, None]), timed

    def _call(
        self, code: tuple[list, int], given: Sequence[Array], prepared: tuple, results: list
    ) -> list[Array]:
        noise, rest = given[self.shared : self._first], given[self._first :]
        inputs = [np.uint32(rest[0].shape[-1]), *noise, *prepared[0], *prepared[1], *rest]
        return call(code[0], inputs, [*results, jax.ShapeDtypeStruct((code[1],), np.uint8)])[:-1]

    def __call__(self, *given: Array) -> list[Array]:
        state = list(given[self._first :])
        code = StepLoop(self.step, state[0].shape[-1], self.draws).forward()
        return self._call(code, given, self._prepare(*given[: self.shared]), state)

    def pull_back(self, varied: list[int]) -> Callable[..., list[Array]] | None:
        own, first = [k for k in varied if k < self.shared], self._first
        if not self.step.differentiable:
            return None
        active = self.step.depending_on(own)
        fixed, timed = (
            [
                k
                for k, x in enumerate(self.step.prepared[kind])
                if x in active and x.aval.dtype.kind == "f"
            ]
            for kind in ("fixed", "timed")
        )

        def reverse(*given: Array) -> list[Array]:
            def wanted(*values: Array) -> tuple[list[Array], tuple]:
                both = self._prepare(
                    *(
                        dict(enumerate(given[: self.shared])) | dict(zip(own, values, strict=True))
                    ).values()
                )
                return [both[0][k] for k in fixed] + [both[1][k] for k in timed], both

            arrays, back, prepared = jax.vjp(wanted, *(given[k] for k in own), has_aux=True)
            block, size = len(given[self.shared - 1]), given[first].shape[-1]
            loop = ReverseLoop(self.step, size, self.draws, fixed, timed)
            floats = [first + k for k in loop.floats]
            found = self._call(
                loop.reverse(block), given, prepared, [*(given[k] for k in floats), *arrays]
            )
            cotangents = dict(
                zip([*own, *floats], [*back(found[len(floats) :]), *found], strict=False)
            )
            return [cotangents[k] for k in varied]

        return reverse


def fused_steps(
    xla: Callable[..., PyTree],
    kernel: AbstractPathKernel,
    state: PyTree,
    times: Float[Array, " steps"],
    h: Scalar,
    noise: NoiseBlock,
    count: Int32[Array, ""],
) -> PyTree:
    """`xla` of the other arguments, which takes the first `count` of the steps."""
    step = translated(kernel, h.dtype, noise.rows)
    # With few paths XLA draws the normals, since it can put steps in the lanes.
    whole = not (noise.paired and noise.paths % 2) and noise.paths >= FEW_LANES * (1 + noise.paired)
    draws = Drawing(noise.generator, noise.paired) if whole and noise.rows else None
    normals = noise if draws else noise.normals(fused_box_muller)
    if isinstance(step, str):
        return xla(kernel, state, times, h, normals, count)
    arrays, static = eqx.partition(kernel, eqx.is_array)
    given, tree = jax.tree.flatten((arrays, h, times, count, normals, state))
    results = len(jax.tree.leaves(state))

    def reference(*given: Array) -> list[Array]:
        arrays, h, times, count, normals, state = tree.unflatten(given)
        return jax.tree.leaves(xla(eqx.combine(arrays, static), state, times, h, normals, count))

    native = _Native(step, len(jax.tree.leaves(arrays)) + 2, draws)
    narrow = noise.paths < _FEWEST_BATCHED
    dual = Dual(reference, native, lambda *avals: avals[-results:], native.pull_back, narrow=narrow)
    found = dual(*given)
    return jax.tree.structure(state).unflatten(found)
