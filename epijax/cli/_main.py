"""The entry point: registers the commands, and turns errors and warnings into plain messages."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from epijax import __version__
from epijax.cli._analyze import analyze
from epijax.cli._backtest import backtest
from epijax.cli._bifurcation import bifurcation
from epijax.cli._boundary import boundary
from epijax.cli._cache import compilation_cache
from epijax.cli._check import check
from epijax.cli._control import control
from epijax.cli._data import data
from epijax.cli._equations import equations
from epijax.cli._examples import examples
from epijax.cli._extinction import extinction
from epijax.cli._fit import fit
from epijax.cli._forecast import forecast
from epijax.cli._likelihood import likelihood
from epijax.cli._posterior import posterior
from epijax.cli._report import report
from epijax.cli._signals import stopping_promptly
from epijax.cli._simulate import simulate
from epijax.cli._states import states
from epijax.cli._stationary import stationary
from epijax.cli._sweep import sweep
from epijax.cli._threshold import threshold
from epijax.core._errors import EpijaxWarning, InputError

# Importing and tracing make millions of small objects that live on. At Python's own pace, searching
# them for cycles takes a fifth of a short command.
_ALLOCATIONS_TO_A_COLLECTION = 200_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    examples, equations, simulate, analyze, threshold, boundary, control, stationary, bifurcation,
    sweep, extinction, data, likelihood, fit, posterior, states, forecast, backtest, report, check,
):  # fmt: skip
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"epijax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Stochastic epidemic models: simulate them, find where the disease dies out, and fit them."""


def _printing_each_once() -> Callable[..., None]:
    shown = set()

    def show(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    return show


def main(arguments: Sequence[str] | None = None) -> None:
    os.environ.setdefault("MPLBACKEND", "Agg")
    if "jax" not in sys.modules:  # else the process is someone else's
        gc.set_threshold(_ALLOCATIONS_TO_A_COLLECTION)
        atexit.register(
            gc.freeze
        )  # the last collections would free only what the system is about to
        os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # which only profilers read
    with stopping_promptly(), warnings.catch_warnings():
        warnings.simplefilter("default", EpijaxWarning)
        warnings.showwarning = _printing_each_once()
        try:
            with compilation_cache():
                app(arguments, prog_name="epijax")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
