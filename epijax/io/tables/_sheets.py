"""From a file's bytes to rows of cells."""

import codecs
import collections
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from epijax._errors import InputError, unknown
from epijax.io._files import read_bytes, unicode_encoding
from epijax.io.tables._options import FileOptions, option

MAX_BYTES = 250 * 10**6
MAX_UNPACKED = 500 * 10**6
MAX_CELLS = 25 * 10**6

# In order of trust: a comma may be a decimal mark, and a space anything.
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_SAMPLE_BYTES = 200_000
_UNCOMPUTED = re.compile(rb"</f>\s*(?:<v\s*/>|<v></v>)?\s*</c>")


class Sheet(NamedTuple):
    """Cells are text, or in a workbook also numbers and dates. `lines` number the rows from 1."""

    rows: list[Sequence[Any]]
    lines: Sequence[int]
    facts: dict[str, str]


def fold(name: Any) -> str:
    """What is left of a name when case, spaces and underscores are set aside."""
    return re.sub(r"[\s_\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def _legacy_encoding(data: bytes, names: Sequence[str]) -> str:
    """A code page in which the names asked for occur, or else the likeliest."""
    from charset_normalizer import from_bytes

    sample = b"\n".join(
        re.findall(rb"(?m)^.{0,2000}?[\x80-\xff].{0,2000}", data[: 5 * 10**6])[:300]
    )
    guesses = list(from_bytes(sample or data[-_SAMPLE_BYTES:]))
    # Short western text fits a dozen code pages, and is nearly always in this one.
    western = not guesses or not re.search(rb"[\x80-\xff]{3}", sample)
    ranked = ["cp1252"] * western + [guess.encoding for guess in guesses]
    ranked += [
        "cp1252",
        "cp1250",
        "cp1251",
        "mac_roman",
        "cp850",
        "cp932",
        "gbk",
        "cp949",
        "latin-1",
    ]
    wanted = [fold(name) for name in names if not name.isascii()]
    found = {}
    for encoding in dict.fromkeys(ranked):
        try:
            data.decode(encoding)
        except UnicodeError:
            continue
        text = fold(sample.decode(encoding, "ignore"))
        found[encoding] = sum(name in text for name in wanted)
        if found[encoding] == len(wanted):
            break
    return max(found, key=lambda encoding: found[encoding])


def _decode(data: bytes, encoding: str | None, names: Sequence[str]) -> tuple[str, str]:
    sure = encoding or unicode_encoding(data)
    encoding = sure or _legacy_encoding(data, names)
    try:
        text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise InputError(f"There is no text encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"It is not {encoding} text: {error}. Give {option('encoding')}."
        ) from None
    if "\0" in text:
        raise InputError(
            "It is not a text table or an xlsx workbook. Unpack it, or save it as CSV."
        )
    return text, codecs.lookup(encoding).name + ("" if sure else " (guessed)")


def _likely_separators(text: str) -> list[str]:
    """Those that split most lines with a digit in them into the same number of cells."""
    sample = re.sub(r'"[^"]*"', "0", text[:_SAMPLE_BYTES]).splitlines()[:3000]
    lines = [line for line in sample if re.search(r"\d", line) and not line.startswith("#")]
    support = {}
    for name, mark in SEPARATORS.items():
        counts = (len(line.split()) - 1 if mark == " " else line.count(mark) for line in lines)
        support[name] = max(collections.Counter(filter(None, counts)).values(), default=0)
    return [name for name, votes in support.items() if votes > max(support.values()) / 4] or [
        "comma"
    ]


def _split(text: str, mark: str) -> tuple[list[Sequence[Any]], list[int]]:
    def source() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            if mark == " ":
                line = " ".join(re.split(r"[ \t]+", line.strip())) + "\n"
            yield line.replace('"', "") if line.startswith("#") else line
        yield "\0"  # a row of its own, unless a quotation mark was left open

    reader = csv.reader(source(), delimiter=mark, skipinitialspace=True)
    rows, lines, cells = [], [1], 0
    try:
        for row in reader:
            rows.append(tuple(row))
            lines.append(reader.line_num + 1)
            cells = _counted(cells, row)
    except csv.Error:
        rows.append(())
        lines.append(0)
    if rows.pop() != ("\0",):
        raise InputError(
            f"Line {lines[-2]:,} opens a quotation mark that is never closed, or has a huge cell."
        )
    return rows, lines[:-2]


def _counted(cells: int, row: Sequence[Any]) -> int:
    cells += max(len(row), 1)
    if cells > MAX_CELLS:
        raise InputError(
            f"It is past the limit of {MAX_CELLS:,} cells. Keep only the rows and columns needed."
        )
    return cells


def _text_sheets(data: bytes, options: FileOptions, names: Sequence[str]) -> Iterator[Sheet]:
    if options.sheet is not None:
        raise InputError(f"It is a text file, and has no sheets. Leave out {option('sheet')}.")
    text, encoding = _decode(data, options.encoding, names)
    declared = re.match(r'"?sep=(.)"?\r?\n', text)  # Excel's own way of saying
    given = options.separator or (declared and declared[1])
    by_mark = {mark: name for name, mark in SEPARATORS.items()} | {"\\t": "tab"}
    for name in [by_mark.get(given, given)] if given else _likely_separators(text):
        if name not in SEPARATORS and (len(name) != 1 or name in '"\r\n'):
            raise unknown("separator", name, SEPARATORS)
        yield Sheet(
            *_split(text, SEPARATORS.get(name, name)), {"encoding": encoding, "separator": name}
        )


def _workbook_sheets(data: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(item.file_size for item in archive.infolist())
    if unpacked > MAX_UNPACKED:
        raise InputError(
            f"It unpacks to {unpacked // 10**6:,} MB; the limit is {MAX_UNPACKED // 10**6} MB. "
            "Save the sheet as CSV."
        )
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    pages: list[Any] = [
        p for p in book.worksheets if wanted is None or fold(p.title) == fold(wanted)
    ]
    if not pages:
        raise unknown("sheet", wanted, book.sheetnames)
    sheets, cells = [], 0
    for page in pages:
        page.reset_dimensions()  # some programs state them wrongly
        rows = []
        for row in page.iter_rows(values_only=True):
            cells = _counted(cells, row)
            rows.append(tuple("" if cell is None else cell for cell in row))
        sheets.append(Sheet(rows, range(1, len(rows) + 1), {"sheet": page.title}))
    parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
    if any(_UNCOMPUTED.search(archive.read(name)) for name in parts):
        for sheet in sheets:
            sheet.facts["formulas"] = "some were never computed"
    return sheets


def read_sheets(path: Path, options: FileOptions, names: Sequence[str] = ()) -> Iterator[Sheet]:
    """A workbook's sheets, or a text file split in each plausible way, the likeliest first."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "It is an old .xls or an encrypted workbook. Save it as plain .xlsx or CSV."
        )
    if not data.startswith(b"PK\x03\x04"):
        return _text_sheets(data, options, names)
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl's remarks on styles
            return iter(_workbook_sheets(data, options.sheet))
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail anywhere in zipfile, XML or openpyxl
        raise InputError(
            f"It is not a sound xlsx workbook ({error!s:.80}). Save it again, or as CSV."
        ) from None
