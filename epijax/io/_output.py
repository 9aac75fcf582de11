"""JSON and CSV, for any result."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from epijax.io._files import atomic, check_suffix

if TYPE_CHECKING:
    import pandas as pd

RESULT_FORMAT = 1


def jsonable(value: Any, not_finite: Callable[[float], Any] = lambda _: None) -> Any:
    """`value` in JSON's own types. What is not finite becomes null, or as `not_finite` has it."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item, not_finite) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item, not_finite) for item in value]
    return not_finite(value) if isinstance(value, float) and not math.isfinite(value) else value


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    return "'" + cell if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def append_csv(table: "pd.DataFrame", file: TextIO, own: bool = True) -> None:
    """A format that is not our `own` gets no column for its version."""
    table = table.rename(columns=_inert)
    table = table.assign(epijax_format=RESULT_FORMAT) if own else table
    for name in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[name] = table[name].map(_inert)
    table.to_csv(file, index=False, header=file.tell() == 0, lineterminator="\n")


@contextlib.contextmanager
def csv_file(path: Path, own: bool = True) -> Iterator[Callable[["pd.DataFrame"], None]]:
    """Yields a function that saves a table to `path`, which is checked first."""
    check_suffix(path, (".csv",))
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        yield lambda table: append_csv(table, file, own)
