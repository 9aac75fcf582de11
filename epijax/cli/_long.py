"""The options of the commands that can run for long: checkpoints, memory, and several processes."""

import contextlib
import functools
import inspect
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from epijax.cli._cluster import LOST, Cluster, join
from epijax.core._errors import EpijaxWarning, InputError

_OUTPUTS = ("out", "plot", "hubverse")

_option = functools.partial(typer.Option, rich_help_panel="Long runs")
Checkpoint = Annotated[Path | None, _option(help="Keep progress in this file, and resume from it.")]
Memory = Annotated[float | None, _option(metavar="GB", help="Keep arrays within this budget.")]
Coordinator = Annotated[str | None, _option(metavar="HOST:PORT", help="Where process 0 listens.")]
Processes = Annotated[int | None, _option(min=1, help="How many share the work; under srun, all.")]
ProcessId = Annotated[int | None, _option(min=0, help="Which this is, from 0.")]


@contextlib.contextmanager
def _leaving_at_once() -> Iterator[None]:
    """A process that fails must not wait for the others to end, as JAX would have it do."""
    from epijax.runtime._processes import LostProcess

    try:
        yield
    except (LostProcess, InputError, KeyboardInterrupt, SystemExit) as error:
        code = {LostProcess: 3, InputError: 2, KeyboardInterrupt: 130}.get(type(error), 143)
        if code in (2, 3):
            print(f"Error: {LOST if code == 3 else error}", file=sys.stderr, flush=True)
        os._exit(code)
    except Exception as error:
        sys.excepthook(type(error), error, error.__traceback__)
        os._exit(1)


@contextlib.contextmanager
def _setting(
    float32: bool,
    *,
    checkpoint: Checkpoint = None,
    memory: Memory = None,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> Iterator[None]:
    from epijax.cli._setup import configure

    cluster = Cluster(coordinator, processes, process_id)
    cluster.check()
    cluster.warn_if_alone()
    configure(float32)
    from epijax.runtime import _distribute
    from epijax.runtime._memory import budget

    with contextlib.ExitStack() as stack:
        stack.enter_context(budget(memory))
        rank = 0
        if cluster.size > 1:
            stack.enter_context(_leaving_at_once())
            stack.enter_context(_distribute.as_group(group := join(cluster)))
            rank = group.rank
        if checkpoint:
            own = f"{checkpoint}.{rank}" if rank else checkpoint
            stack.enter_context(_distribute.checkpoint(own))
        if rank:
            warnings.simplefilter("ignore", EpijaxWarning)
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.suppress(_distribute.WorkDone))
        yield


def writes() -> bool:
    """Whether this process is the one that writes the results."""
    import jax

    return jax.process_index() == 0


def running(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `_setting`, and run it within that."""
    added = list(inspect.signature(_setting).parameters.values())[1:]

    @functools.wraps(command)
    def run(**options: Any) -> None:
        own = {option.name: options.pop(option.name) for option in added}
        named = [options[name].resolve() for name in _OUTPUTS if options.get(name)]
        if own["checkpoint"] and own["checkpoint"].resolve() in named:
            raise InputError("The checkpoint is deleted at the end. Give it a name of its own.")
        with _setting(options["float32"], **own):
            command(**options)

    signature = inspect.signature(command)
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # pyright: ignore[reportAttributeAccessIssue]
    run.__annotations__ = command.__annotations__ | {x.name: x.annotation for x in added}
    return run
