"""Contact matrices."""

import csv
from pathlib import Path

import numpy as np

from epijax._errors import InputError
from epijax.io._files import read_bytes, unicode_encoding


def _is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def read_matrix(path: Path) -> tuple[np.ndarray, list[str] | None]:
    """A square table of numbers, and its labels if it has a row and a column of them."""
    data = read_bytes(path, 200 * 10**6)
    text = data.decode(unicode_encoding(data) or "latin-1", errors="replace")
    rows = [row for row in csv.reader(text.splitlines()) if row]
    labels = None
    if rows and not all(map(_is_number, rows[0])):
        labels, rows = rows[0][1:], [row[1:] for row in rows[1:]]
    if not rows or any(len(row) != len(rows) or not all(map(_is_number, row)) for row in rows):
        raise InputError(f"{path} must hold a square table of numbers, separated by commas.")
    return np.array(rows, float), labels
