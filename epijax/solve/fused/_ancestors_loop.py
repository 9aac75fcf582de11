"""Systematic resampling in machine code, for float64. XLA takes several times as long over its sums.

See `solve/statistics/_resampling.py`. Where particle i's children end, those of i + 1 begin, so
i + 1 is written there; a running maximum then fills in the rest.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float

from epijax.core._types import Scalar
from epijax.solve.fused._dual import Dual
from epijax.solve.fused._foreign import call
from epijax.solve.fused._llvm import Function, Index


@functools.cache
def _code() -> Function:
    code = Function("work", "ppppp", 1)
    size, weights, offset, ancestors, beginnings = code.parameters
    count, running, latest = code.integer(size), code.emit("alloca double"), code.emit("alloca i32")

    def add(i: Index) -> str:
        weight, before = (code.emit(f"load double, ptr {at}") for at in (weights + i * 8, running))
        code.do(
            f"store double {(after := code.emit(f'fadd double {before}, {weight}'))}, ptr {running}"
        )
        return after

    code.do(f"store double 0.0, ptr {running}\nstore i32 0, ptr {latest}")
    with code.loop(count) as i:
        add(i)
        code.do(f"store i32 0, ptr {beginnings + i * 4}")
    total, shift = (code.emit(f"load double, ptr {at}") for at in (running, offset))
    scale = code.emit(f"fdiv double {code.emit(f'sitofp i64 {count} to double')}, {total}")
    code.do(f"store double 0.0, ptr {running}")
    with code.loop(count - 1) as i:
        end = code.emit(f"fadd double {code.emit(f'fmul double {add(i)}, {scale}')}, {shift}")
        whole = Index(code, code.call("llvm.fptosi.sat.i64.f64", "i64", f"double {end}"))
        at = beginnings + whole.at_least(0).at_most(count) * 4
        code.do(f"store i32 {code.emit(f'trunc i64 {i + 1} to i32')}, ptr {at}")
    with code.loop(count) as i:
        both = (f"i32 {code.emit(f'load i32, ptr {at}')}" for at in (beginnings + i * 4, latest))
        found = code.call("llvm.smax.i32", "i32", *both)
        code.do(f"store i32 {found}, ptr {latest}\nstore i32 {found}, ptr {ancestors + i * 4}")
    return code


def fused_ancestors(xla: Callable, weights: Float[Array, " paths"], offset: Scalar) -> Array:
    """`xla(weights, offset)`, which nothing differentiates."""
    if weights.dtype != np.float64:
        return xla(weights, offset)
    shapes = [jax.ShapeDtypeStruct((len(weights) + spare,), np.int32) for spare in (0, 1)]

    def native(*given: Array) -> list[Array]:
        return call([_code()], [np.uint32(len(weights)), *given], shapes)[:1]

    dual = Dual(
        lambda *given: [xla(*given).astype(np.int32)],
        native,
        lambda x, _: [x.update(dtype=np.dtype("i4"))],
    )
    return dual(weights, offset)[0]
