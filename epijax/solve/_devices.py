"""What the machine offers: cores, devices, memory, and how to compile for them."""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import Mesh, PartitionSpec

from epijax._errors import InputError
from epijax._tracing import is_eager
from epijax.solve._meshes import callers_mesh, vary_with

T = TypeVar("T")
R = TypeVar("R")

_BUDGET = "EPIJAX_MEMORY"


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def workers() -> int:
    """How many tiles can run at once."""
    return cores() if on_cpu() else jax.local_device_count()


def _budget() -> list[int]:
    """The bytes that the user allows, if any."""
    text = os.environ.get(_BUDGET)
    if not text:
        return []
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return [int(float(text) * 1e9)]
    raise InputError(f"--memory and {_BUDGET} take a number of GB above 0, not {text!r:.60}.")


@contextlib.contextmanager
def budget(gigabytes: float | None) -> Iterator[None]:
    before = os.environ.get(_BUDGET, "")
    os.environ[_BUDGET] = before if gigabytes is None else str(gigabytes)
    try:
        yield
    finally:
        os.environ[_BUDGET] = before


def host_memory() -> int:
    """Bytes of memory, allowing for a container's limit and the user's budget."""
    limits = _budget()
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 2**30)


def tile_memory() -> int:
    """Bytes that the arrays of one tile may take."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    most = 32 * 2**20 if on_cpu() else statistics.get("bytes_limit", 8 * 2**30) // 8
    # A tile is copied a few times on its way out, and each worker has two under way.
    return min([most, *(allowed // (8 * workers()) for allowed in _budget())])


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """XLA keeps to 256-bit vectors unless told; with AVX-512 the engine is half as fast again."""
    options = {"xla_cpu_prefer_vector_width": 512}
    if not on_cpu():
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def tuned(function: Callable[..., R], donate: int | None = None) -> Callable[..., R]:
    """`eqx.filter_jit`, with the compiler's options where JAX takes them: at the outermost call."""

    def call(static: tuple, *arrays: list) -> R:
        def whole(part: tuple, own: list) -> Any:
            shape, rest = part
            return shape.unflatten(b if a is None else a for a, b in zip(own, rest, strict=True))

        return function(*map(whole, static, arrays))

    @functools.cache
    def jitted(outermost: bool) -> Callable[..., R]:
        if not outermost:
            return jax.jit(call, static_argnums=0)
        donated = () if donate is None else donate + 1
        options = _compiler_options()
        return jax.jit(call, static_argnums=0, donate_argnums=donated, compiler_options=options)

    def run(*args: Any, shapes_only: bool = False) -> R:
        # Modules are slow to flatten, so that is done once, and JAX is given plain lists.
        arrays, static = [], []
        for leaves, shape in map(jax.tree.flatten, args):
            arrays.append([x if eqx.is_array(x) else None for x in leaves])
            static.append((shape, tuple(None if eqx.is_array(x) else x for x in leaves)))
        compiled: Any = jitted(is_eager(arrays))
        return (compiled.eval_shape if shapes_only else compiled)(tuple(static), *arrays)

    return run


def sharded(function: Callable[[Any, Any], R], devices: Sequence[Any]) -> Callable[[Any, Any], R]:
    """`function(shared, items)`, with the first axis of `items` and of the result split over devices.

    Work that the caller has laid out on a mesh stays where it is.
    """

    def run(shared: Any, items: Any) -> R:
        if len(devices) == 1 or callers_mesh((shared, items)) is not None:
            return function(*vary_with((), (shared, items)))
        arrays, static = eqx.partition(shared, eqx.is_array)
        return jax.shard_map(
            lambda arrays, items: function(eqx.combine(arrays, static), items),
            mesh=Mesh(devices, ("items",)),
            in_specs=(PartitionSpec(), PartitionSpec("items")),
            out_specs=PartitionSpec("items"),
            check_vma=False,
        )(arrays, items)

    return run


def in_parallel(task: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`map(task, items)` in order, a thread to each core or device, holding few results at once.

    XLA runs one small loop on one core, and lets go of Python's lock while it does.
    """
    devices, wide = jax.local_devices(), jax.config.read("jax_enable_x64")
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def run(number: int, item: T) -> R:
        # JAX's context managers are local to a thread.
        device = chosen or (None if on_cpu() else devices[number % len(devices)])
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(task(item))

    pool, waiting = ThreadPoolExecutor(workers()), collections.deque()
    try:
        for number, item in enumerate(items):
            waiting.append(pool.submit(run, number, item))
            if len(waiting) > workers():
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
