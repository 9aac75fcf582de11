"""`epijax report`."""

import contextlib
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from epijax.cli import _common as common
from epijax.core._errors import InputError

_FORM = "KNOB=LO,HI"


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Yields a list that gathers the warnings, which are still shown as they come."""
    noted, show = [], warnings.showwarning

    def note(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in noted:  # several sections may raise the same one
            noted.append(str(message))
            show(message, *details, **more)

    warnings.showwarning = note
    try:
        yield noted
    finally:
        warnings.showwarning = show


def _axes(vary: list[str]) -> dict[str, list[float]]:
    axes = common.ranges(vary, _FORM, (2,))
    if len(axes) not in (0, 2):
        raise InputError("Give --vary twice, for across and then up, or leave it out.")
    for knob, (low, high) in axes.items():
        if not float("-inf") < low < high < float("inf"):
            raise InputError(f"--vary {knob:.80}: give two finite numbers, the lower first.")
    return axes


def report(
    source: common.Source,
    data: common.Data = None,
    out: Annotated[
        Path | None, typer.Option(help="The page to write; NAME-report.html by default.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar=_FORM, help="The phase diagram's axes. Give two: across, then up."),
    ] = None,
    at: common.At = None,
    settings: common.Settings = None,
    seed: common.Seed = 0,
    float32: common.Float32 = False,
    json: common.Json = False,
) -> None:
    """Write one self-contained HTML page on a scenario or a saved fit."""
    axes = _axes(vary or [])
    words = ["epijax", "report", *(Path(file).name for file in [source, *(data or ())])]
    for flag, values in [("--set", settings), ("--vary", vary), ("--at", at and [at])]:
        words += [word for value in values or () for word in (flag, value)]
    words += ["--seed", str(seed), *["--float32"] * float32]

    with _noting_warnings() as noted:
        scenario = common.load(source, settings, float32, at)
        common.as_a_diffusion(scenario, "The equations, verdict and phase diagram are of")
        import epijax as ej
        from epijax.io._files import atomic, check_suffix
        from epijax.io._scenario import example_data, stored_fit
        from epijax.report._page import REPORT_FORMAT, page
        from epijax.report._sections import sections

        out = out or Path(f"{scenario.name}-report.html")
        check_suffix(out, (".html", ".htm"))
        for file in data or ():
            if not file.is_file():
                raise InputError(f"There is no file {file}. Check the name of the data.")
        fit = ej.load_fit(source) if stored_fit(scenario) else None
        with atomic(out) as scratch:
            found = sections(scenario, fit, data or example_data(source), axes, seed)
            raised = list(dict.fromkeys([*(fit.notes if fit else ()), *noted]))
            text = page(scenario, found, raised, shlex.join(words), seed)
            scratch.write_text(text, encoding="utf-8", errors="replace")

    verdict = {name: found["verdict"][name] for name in ("verdict", "bistable", "explanation")}
    if json:
        left_out = {name: part["why"] for name, part in found.items() if "why" in part}
        facts = {"out": str(out), "format": REPORT_FORMAT, "warnings": raised, "left_out": left_out}
        common.print_json(verdict | facts)
        return
    print(f"{scenario.name}: {common.headline(verdict)}\nWrote {out}")
