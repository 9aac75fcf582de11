"""From rows of cells to a table with named columns."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from epijax._errors import InputError, listing, unknown, warn
from epijax.io.tables._options import option
from epijax.io.tables._sheets import MAX_CELLS, Sheet, fold

T = TypeVar("T")

_HEADER_WITHIN = 1000
_NUMERAL = re.compile(r"[-+<]?[\d.,]+")


class NotHere(InputError):
    """This sheet, or this way of splitting the lines, does not hold what is sought."""


def text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_comment(row: Sequence[Any]) -> bool:
    """Not so a spreadsheet's #DIV/0! or a label such as #3, in a row that has numbers."""
    first = str(row[0])
    return first[:1] == "#" and (
        first[1:2] in ("", " ") or not any(_NUMERAL.fullmatch(text(c)) for c in row[1:])
    )


def extent(row: Sequence[Any]) -> int:
    """The row's length without its empty tail."""
    length = len(row)
    while length and is_blank(row[length - 1]):
        length -= 1
    return length


@dataclasses.dataclass(frozen=True)
class Table:
    names: list[str]
    cells: np.ndarray  # of objects: (rows, columns)
    lines: np.ndarray
    misfit: np.ndarray  # rows whose cells cannot be matched to the names
    facts: dict[str, str]

    def take(self, rows: Any) -> "Table":
        return Table(self.names, self.cells[rows], self.lines[rows], self.misfit[rows], self.facts)

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.names)

    def index(self, name: str) -> int:
        exact = [k for k, own in enumerate(self.names) if own == name.strip()]
        found = exact or [k for k, own in enumerate(self.names) if fold(own) == fold(name)]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called {name!r}. Rename all but one.")
        if not found:
            raise NotHere(
                f"{unknown('column', name, filter(None, self.names))}{self.encoding_hint}"
            )
        return found[0]

    @property
    def encoding_hint(self) -> str:
        guessed = "guessed" in self.facts.get("encoding", "")
        return f" If these look garbled, give {option('encoding')}." if guessed else ""

    def distinct(self, column: int) -> tuple[np.ndarray, list[Any]]:
        """A column's different cells, and which of them each row holds."""
        codes, cells = pd.factorize(self.cells[:, column])
        return codes, [cell.strip() if isinstance(cell, str) else cell for cell in cells]

    def place(self, row: int, column: int) -> str:
        return f"Line {self.lines[row]:,}, column {self.names[column]!r}"


def _header_row(rows: list[Sequence[Any]], wanted: Sequence[str], spaced: bool) -> int:
    """The row that has the names asked for, is as wide as the data, and is followed by numbers."""
    digits = [sum(bool(re.match(r"[-+<]?\d", text(cell))) for cell in row) for row in rows]
    widths = collections.Counter(len(row) for row, count in zip(rows, digits, strict=True) if count)
    width, names = max(widths, key=lambda n: (n > 1, widths[n]), default=0), set(map(fold, wanted))

    def merit(k: int) -> tuple:
        row = _uncommented(rows[k], spaced)
        filled = sum(not is_blank(cell) for cell in row[1:]) + 1
        worded = sum(not _NUMERAL.fullmatch(text(cell)) for cell in row[1:] if not is_blank(cell))
        matched = len(names & set(map(fold, row))) if worded else 0
        fits = len(row) == width or (spaced and len(row) == width - 1)
        return matched, fits, filled, min(digits[k + 1 : k + 3], default=0) if matched else 0, -k

    firsts = {tuple(row): k for k, row in reversed(list(enumerate(rows[:_HEADER_WITHIN])))}
    top = max(firsts.values(), key=merit)
    for k in range(top):
        if len(rows[k]) == width > 1 and digits[k] >= max([*digits[top + 1 : top + 2], 2]):
            raise NotHere(
                "There are rows of numbers above its header. Keep one table to a file or sheet."
            )
    return top


def _uncommented(row: Sequence[Any], spaced: bool) -> list[Any]:
    if not (isinstance(row[0], str) and row[0].startswith("#")):
        return list(row)
    first = row[0].lstrip("# ")
    return ([first] if first or not spaced else []) + list(row[1:])


def make_table(sheet: Sheet, wanted: Sequence[str], narrow: bool = False) -> Table:
    kept = [k for k, row in enumerate(sheet.rows) if extent(row)]
    if not kept:
        raise NotHere("It is empty.")
    spaced = sheet.facts.get("separator") == "space"
    top = _header_row([sheet.rows[k] for k in kept[: _HEADER_WITHIN + 100]], wanted, spaced)
    header = sheet.rows[kept[top]]
    # A header may come again on each page, and a comment anywhere.
    body = [
        k for k in kept[top + 1 :]
        if sheet.rows[k] != header and not is_comment(sheet.rows[k])
    ]  # fmt: skip
    names = [text(cell) for cell in _uncommented(header, spaced)]
    rows = [sheet.rows[k] for k in body]
    numbered = (len(r) == len(names) + 1 and r[0] == str(k + 1) for k, r in enumerate(rows[:50]))
    if spaced and all(numbered):
        names.insert(0, "")  # R's row numbers
    width = len(names)
    if not rows or width < (1 if narrow else 2):
        raise NotHere(
            "No table was found: a header of two columns or more, with rows below. Check "
            f"{option('separator')}."
        )
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"It is past the limit of {MAX_CELLS:,} cells.")
    # Between spaces an empty cell leaves no trace, so a short row cannot be lined up either.
    usual = collections.Counter(map(len, rows)).most_common(1)[0][0]  # all may end in a separator
    spilled = [len(row) > width and (len(row) > usual or extent(row) > width) for row in rows]
    misfit = np.array(spilled) & ("sheet" not in sheet.facts)
    if spaced and width > 2:
        misfit |= np.array(list(map(len, rows))) < width
    padded = (row if len(row) == width else (*row, *[""] * width)[:width] for row in rows)
    cells = np.fromiter(itertools.chain.from_iterable(padded), object, width * len(rows))
    facts = sheet.facts | {"header": f"line {sheet.lines[kept[top]]}"}
    return Table(
        names, cells.reshape(-1, width), np.asarray(sheet.lines)[body], np.array(misfit), facts
    )


def from_memory(source: Any) -> Table:
    """A DataFrame, a pandas Series, a dict of columns, or the pair (times, values)."""
    try:
        if isinstance(source, tuple | list) and len(source) == 2:
            values = np.asarray(source[1])
            columns: dict = {"value": values} if values.ndim == 1 else dict(enumerate(values.T))
            source = {"time": np.asarray(source[0]), **columns}
        if isinstance(source, Mapping):
            source = {name: np.asarray(column) for name, column in source.items()}
        frame = source.to_frame(source.name or "value") if isinstance(source, pd.Series) else source
        frame = pd.DataFrame(frame)
        if frame.index.name or frame.index.dtype.kind != "i" or isinstance(source, pd.Series):
            frame = frame.reset_index(names=None if any(frame.index.names) else "time")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Give a file, a DataFrame, a dict of columns or (times, values): {error}"
        ) from None
    if frame.empty:
        raise InputError("The table is empty.")
    cells = frame.astype(object).where(frame.notna(), "").to_numpy()
    rows = np.arange(1, len(frame) + 1)
    return Table([text(name) for name in frame.columns], cells, rows, rows < 0, {})


def first_that_reads(sheets: Iterable[Sheet], read: Callable[[Sheet], T]) -> T:
    """What `read` makes of the first split of a text file, or the only sheet, that it can."""
    found, errors = {}, {}
    for sheet in sheets:
        name = sheet.facts.get("sheet")
        try:
            found[name] = (read(sheet), sheet)
        except NotHere as error:
            errors.setdefault(name, error)
        if None in found:
            break
    if len(found) > 1:
        raise InputError(
            f"The sheets {listing(found)} could each be meant. Choose with {option('sheet', 'NAME')}."
        )
    if not found:
        raise InputError(
            " ".join(f"Sheet {name!r}: {e}" if name else str(e) for name, e in errors.items())
        )
    result, sheet = found.popitem()[1]
    if "formulas" in sheet.facts:
        warn(
            "The workbook has formulas that were never computed, which read as missing. Open it "
            "and save it."
        )
    return result
