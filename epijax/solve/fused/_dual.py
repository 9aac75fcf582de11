"""A JAX function with two implementations: machine code for a CPU, and XLA's for all else.

XLA's is used on other devices, in exported programs, in forward mode, and for every derivative after
the first. So whatever JAX can do with the function still works.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Arrays = Callable[..., Sequence[Any]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dual:
    xla: Arrays
    native: Arrays | None
    avals: Arrays  # of the results, from those of the arguments
    # Of the numbers of the arguments that vary: a native function from all the arguments, and the
    # cotangents of the results that are floats, to the cotangents of those arguments. Or None.
    pull_back: Callable[[list[int]], Arrays | None] | None = None
    # If it is linear in its last arguments: how many others there are, and its transpose.
    transposed: "tuple[int, Callable[[], Dual]] | None" = None
    narrow: bool = False  # whether it leaves lanes empty, so that XLA does a batch better

    def __call__(self, *arguments: Any) -> list[Array]:
        return _primitive.bind(*arguments, function=self)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def _varying(
    function: Arrays, arguments: Sequence[Any], varied: list[int]
) -> Callable[..., tuple[list, list]]:
    """From the `varied` arguments to the results that are floats, and all the results."""

    def part(*values: Any) -> tuple:
        given = dict(enumerate(arguments)) | dict(zip(varied, values, strict=True))
        results = list(function(*given.values()))
        return [x for x in results if _is_float(x)], results

    return part


def _linearised(function: Dual, count: int, varied: list[int]) -> Dual:
    """From the `count` arguments and the tangents of those that are `varied`, to the results' tangents."""

    def forward(*given: Any) -> list:
        part = _varying(function.xla, given[:count], varied)
        return jax.jvp(part, [given[k] for k in varied], list(given[count:]), has_aux=True)[1]

    def reverse(*given: Any) -> tuple:
        part = _varying(function.xla, given[:count], varied)
        return jax.vjp(part, *(given[k] for k in varied), has_aux=True)[1](list(given[count:]))

    def transposed() -> Dual:
        native = function.pull_back and function.pull_back(varied)
        return Dual(
            reverse,
            native,
            lambda *avals: [avals[k] for k in varied],
            None,
            (count, lambda: linear),
            function.narrow,
        )

    linear = Dual(
        forward,
        None,
        lambda *avals: list(filter(_is_float, function.avals(*avals[:count]))),
        None,
        (count, transposed),
    )
    return linear


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, function: Dual) -> tuple:
    varied = [k for k, x in enumerate(tangents) if type(x) is not ad.Zero and _is_float(x)]
    given = [tangents[k] for k in varied]
    if function.pull_back is None:
        part = _varying(function.xla, primals, varied)
        _, found, results = jax.jvp(part, [primals[k] for k in varied], given, has_aux=True)
    else:
        results, found = (
            function(*primals),
            _linearised(function, len(primals), varied)(*primals, *given),
        )
    found = iter(found)
    return results, [
        next(found) if _is_float(x) else ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results
    ]


def _transpose(cotangents: Sequence[Any], *arguments: Any, function: Dual) -> list:
    assert function.transposed is not None
    count, transposed = function.transposed
    found = transposed()(*arguments[:count], *map(ad.instantiate_zeros, cotangents))
    pairs = zip(found, arguments[count:], strict=True)
    return [None] * count + [x if ad.is_undefined_primal(given) else None for x, given in pairs]


def _batch(arguments: Sequence[Any], axes: Sequence[int | None], *, function: Dual) -> tuple:
    """Where the lanes are taken by paths already, the members of a batch take turns."""
    if function.native is None or function.narrow:
        found = jax.vmap(function.xla, tuple(axes))(*arguments)
    else:
        batched = {
            k: jnp.moveaxis(arguments[k], axis, 0)
            for k, axis in enumerate(axes)
            if axis is not None
        }
        found = lax.map(lambda own: function(*(dict(enumerate(arguments)) | own).values()), batched)
    return list(found), [0] * len(found)


def _lower(context: Any, *arguments: Any, function: Dual, on_a_cpu: bool = False) -> Any:
    # Machine code lives in this process alone, so it cannot go into an exported program.
    exported = getattr(context.module_context.lowering_parameters, "for_export", False)
    chosen = function.native if on_a_cpu and function.native and not exported else function.xla
    # A caller's `jit` is lowered after the block that turned float64 on for this call has ended.
    wide = jax.config.read("jax_enable_x64") or any(x.dtype == "float64" for x in context.avals_in)
    with jax.enable_x64(wide):
        return mlir.lower_fun(chosen, multiple_results=True)(context, *arguments)


_primitive = Primitive("epijax_fused")
_primitive.multiple_results = True
_primitive.def_impl(lambda *arguments, function: list(function.xla(*arguments)))
_primitive.def_abstract_eval(
    lambda *avals, function: [x.update(weak_type=False) for x in function.avals(*avals)]
)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower)
mlir.register_lowering(_primitive, functools.partial(_lower, on_a_cpu=True), platform="cpu")
