"""Compiling quickly what runs quickly."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from epijax._tracing import is_eager

P = ParamSpec("P")
R = TypeVar("R")

# Together they cut the time that a CPU takes to compile to about a third.
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def is_cpu_option(name: str, value: Any) -> bool:
    """Whether this JAX computes on a CPU, and its compiler takes the option."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def jit_unoptimised(function: Callable[P, R]) -> Callable[P, R]:
    """`eqx.filter_jit` for code that is small, or spends its time in linear algebra."""

    @functools.cache
    def jitted(outermost: bool) -> Callable[P, R]:
        if not outermost:  # JAX takes options only there
            return eqx.filter_jit(function)
        options = {name: x for name, x in _UNOPTIMISED.items() if is_cpu_option(name, x)}
        return eqx.filter_jit(function, compiler_options=options)  # pyright: ignore[reportCallIssue]

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        return jitted(is_eager((args, kwargs)))(*args, **kwargs)

    return run
