"""Everything that is done for the sake of XLA's CPU compiler. None of it changes a result."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from epijax.core._tracing import is_eager
from epijax.runtime._devices import on_cpu
from epijax.runtime.interpreter._program import interpreted

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")

# XLA keeps to 256-bit vectors unless told; with AVX-512 the engine is half as fast again.
_FAST_CODE = (("xla_cpu_prefer_vector_width", 512),)
# For the little that XLA does around a fused kernel, its older code generator takes half as long.
_AROUND_A_KERNEL = (*_FAST_CODE, ("xla_cpu_use_fusion_emitters", False))
# Together they cut the time that a CPU takes to compile to about a third.
_FAST_COMPILING = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))


@functools.cache
def is_cpu_option(name: str, value: Any) -> bool:
    """Whether this JAX computes on a CPU, and its compiler takes the option."""
    if not on_cpu():
        return False
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit_with_options(
    function: Callable[..., R], donate: int | None = None, options: tuple = _FAST_CODE
) -> Callable[..., R]:
    """`eqx.filter_jit`, with the compiler's options where JAX takes them: at the outermost call."""

    def call(static: tuple, *arrays: list) -> tuple[Any, Any]:
        def whole(part: tuple, own: list) -> Any:
            shape, rest = part
            return shape.unflatten(b if a is None else a for a, b in zip(own, rest, strict=True))

        result, rest = eqx.partition(function(*map(whole, static, arrays)), eqx.is_array)
        return result, eqx.internal.Static(rest)

    call.__name__ = function.__name__

    @functools.cache
    def jitted(outermost: bool) -> Any:
        if not outermost:
            return jax.jit(call, static_argnums=0)
        donated = () if donate is None else donate + 1
        taken = {name: value for name, value in options if is_cpu_option(name, value)}
        return jax.jit(call, static_argnums=0, donate_argnums=donated, compiler_options=taken)

    def run(*args: Any, shapes_only: bool = False) -> R:
        # Modules are slow to flatten, so that is done once, and JAX is given plain lists.
        arrays, static = [], []
        for leaves, shape in map(jax.tree.flatten, args):
            arrays.append([x if eqx.is_array(x) else None for x in leaves])
            static.append((shape, tuple(None if eqx.is_array(x) else x for x in leaves)))
        eager, found = is_eager(arrays), None
        if eager and options is _FAST_COMPILING:
            found = interpreted(jitted(False), tuple(static), arrays)
        if shapes_only:
            found = jitted(False).eval_shape(tuple(static), *arrays)
        result, rest = found or jitted(eager)(tuple(static), *arrays)
        return eqx.combine(result, rest.value) if jax.tree.leaves(rest.value) else result

    return run


def jit_quickly(function: Callable[..., R]) -> Callable[..., R]:
    """For code that would take longer to compile in the usual way than it then runs."""
    return jit_with_options(function, options=_AROUND_A_KERNEL)


def jit_for_few_calls(function: Callable[..., R]) -> Callable[..., R]:
    """For code that is run a few times, at about half the speed, but is too long to be `interpreted`."""
    return jit_with_options(function, options=(*_FAST_COMPILING, *_FAST_CODE))


def jit_unoptimised(function: Callable[P, R]) -> Callable[P, R]:
    """For code that is small, or spends its time in linear algebra. It may be `interpreted`."""
    return jit_with_options(function, options=_FAST_COMPILING)


def without_optimising(function: Callable[P, R]) -> Callable[P, R]:
    """The same for a function of arrays alone that is called thousands of times, with less overhead."""
    taken = {name: value for name, value in _FAST_COMPILING if is_cpu_option(name, value)}
    return jax.jit(function, compiler_options=taken)  # pyright: ignore[reportReturnType]


def map_linear_algebra(function: Callable[..., R], *items: Any) -> R:
    """`jax.vmap(function)(*items)`, but on a CPU one item at a time.

    There a large batch of factorisations waits for XLA's own threads, and never ends if each of those is
    running such a batch already.
    """
    return lax.map(lambda own: function(*own), items) if on_cpu() else jax.vmap(function)(*items)


def fusion_barrier(stage: Callable[[Array], Array], x: Array, always: Array) -> Array:
    """`stage(x)` as a kernel of its own. `always` is true, but not so that XLA can tell.

    Left alone, XLA fuses `x` into each of its consumers, computing it many times over. Not every
    supported JAX honours `optimization_barrier` on a CPU; all stop at a loop.
    """
    if not on_cpu():
        return stage(x)
    once = (always, x)
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), stage(c[1])), once)[1]


_in_xla = contextvars.ContextVar("in_xla", default=True)


@contextlib.contextmanager
def without_workarounds() -> Iterator[None]:
    """For tracing code that another compiler will get."""
    token = _in_xla.set(False)
    try:
        yield
    finally:
        _in_xla.reset(token)


def for_xla_on_a_cpu() -> bool:
    return _in_xla.get() and on_cpu()


def block_recomputation(tree: T, nonzero: Any) -> T:
    """`tree`, which XLA would otherwise compute again inside every use, above all in reverse mode.

    It will not repeat a division, so this divides by 1. A GPU may divide inexactly, and is spared.
    """
    return (
        jax.tree.map(lambda x: x / lax.stop_gradient(nonzero / nonzero), tree)
        if for_xla_on_a_cpu()
        else tree
    )
