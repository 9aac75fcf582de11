"""Cells, on small synthetic tables: workbooks, thousands, and tables without numbers."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import epijax as ej
from epijax.io.tables._options import SeriesOptions
from epijax.io.tables._row_times import row_times
from epijax.io.tables._sheets import read_sheets
from epijax.io.tables._table import make_table
from tests.io.workbooks import workbook

DAYS = [datetime.date(2021, 3, day) for day in (1, 2, 3)]


def dated(*columns, header=("date", "cases")):
    return [header, *zip(DAYS, *columns, strict=True)]


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def merged(path, rows, *ranges):
    return edited(
        workbook(path, data=rows), lambda book: list(map(book["data"].merge_cells, ranges))
    )


def values(*arguments, **options):
    return ej.read_series(*arguments, **options).values.ravel().tolist()


def table_of(path, wanted=(), narrow=False):
    return make_table(next(read_sheets(path, SeriesOptions())), wanted, narrow)


@pytest.mark.parametrize("regions", [["North", "South"], [7, 9]])
def test_merged_labels_and_headings_as_pandas_writes_them(tmp_path, regions):
    rows = pd.MultiIndex.from_product([regions, DAYS], names=["region", "date"])
    columns = pd.MultiIndex.from_product([["cases", "deaths"], ["male", "female"]])
    frame = pd.DataFrame(np.arange(24).reshape(6, 4), rows, columns)
    path, where = tmp_path / "a.xlsx", {"region": regions[1]}
    frame["cases"].to_excel(path)
    assert values(path, "male", where=where) == [12, 16, 20]
    frame.to_excel(path)
    assert values(path, "deaths female", where=where) == [15, 19, 23]
    with pytest.raises(ej.InputError, match="cases male"):
        ej.read_series(path, "cases", where=where)


def test_a_merged_title_and_a_header_of_two_levels(tmp_path):
    rows = [["Cases"], ["date", "cases"], *dated([1, 2, 3], [4, 5, 6], header=(None, "m", "f"))]
    path = merged(tmp_path / "a.xlsx", rows, "A1:C1", "A2:A3", "B2:C2")
    assert values(path, "f") == values(path, "cases f") == [4, 5, 6]


def test_a_merged_value_is_counted_once(tmp_path):
    path = merged(tmp_path / "a.xlsx", dated([5, None, 5]), "B2:B3")
    with pytest.warns(ej.EpijaxWarning, match="counted once.*line 3"):
        np.testing.assert_array_equal(values(path, "cases"), [5, np.nan, 5])


def with_saved_values(path, saved):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    name = "xl/worksheets/sheet1.xml"
    parts[name] = parts[name].replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
    for value in saved:
        parts[name] = parts[name].replace(b"<v />", b"<v>%d</v>" % value, 1)
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return path


def test_formulas_give_their_values_or_a_message(tmp_path):
    def saved(*numbers):
        path = workbook(tmp_path / "a.xlsx", data=dated(["=1-1", "=1+1", "=1+2"]))
        return with_saved_values(path, numbers)

    assert values(saved(0, 2, 3), "cases") == [0, 2, 3]
    for numbers in [(), (0, 0, 0)]:
        with (
            pytest.warns(ej.EpijaxWarning, match="column B"),
            pytest.raises(ej.InputError, match=r"'cases' holds formulas.*recalculate"),
        ):
            ej.read_series(saved(*numbers), "cases")


def test_hidden_sheets_and_rows(tmp_path):
    def hide(book):
        book["old"].sheet_state = "veryHidden"
        book["new"].row_dimensions[3].hidden = True
        book.active = 1

    old = dated([1, 2, 3], [7, 8, 9], header=("date", "cases", "deaths"))
    path = edited(workbook(tmp_path / "a.xlsx", old=old, new=dated([4, 5, 6])), hide)
    assert values(path, "cases") == [4, 5, 6]
    assert ej.read_series(path, "cases").reading["hidden rows"] == "1 read: line 3"
    assert values(path, "cases", sheet="old") == [1, 2, 3]
    with pytest.warns(ej.EpijaxWarning, match="'old' is hidden"):
        assert values(path, "deaths") == [7, 8, 9]


def test_day_numbers_from_1904(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["date", "cases"], [42794, 1], [42795, 2]])
    table = table_of(edited(path, lambda book: setattr(book, "epoch", CALENDAR_MAC_1904)))
    with pytest.warns(ej.EpijaxWarning, match="42794 is 2021-03-01"):
        assert row_times(table, table, [0], SeriesOptions()).values[1] == np.datetime64(DAYS[1])


@pytest.mark.parametrize(
    ("mark", "cells", "total"),
    [
        (",", "21 141 501 1,101 14,447", 16_211),
        (";", "21 141 501 1.101 14.447", 16_211),
        ("\t", "21 141 501 1,101 14,447", 16_211),
        (",", "21 141 501 1.101 14.447", 16_211),
        (",", "1,101 14,447", None),
        (",", "0 1 2 1,125 2,375", None),
        (",", "100 50 8,333 33,333", None),
        (",", "100 50 8.333 33.333", None),
        (",", "501 1200 1,101", None),
    ],
)
def test_thousands(tmp_path, mark, cells, total):
    path = tmp_path / "a.csv"
    path.write_text(
        f"day{mark}n\n" + "".join(f'{k}{mark}"{c}"\n' for k, c in enumerate(cells.split()))
    )
    if total is None:
        with pytest.raises(ej.InputError, match="--decimal"):
            ej.read_series(path, "n")
    else:
        series = ej.read_series(path, "n")
        assert series.values.sum() == total and "is read as 1101" in series.reading["thousands"]


@pytest.mark.parametrize("wanted", [[], ["onset"]])
@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("onset\n2021-03-01\n2021-03-01\n", 2),
        ("Cases, synthetic\nonset\nNA\n2021-03-01\n2021-03-02\n", 3),
        ("onset\nMarch 1, 2021\nMarch 2, 2021\n", 2),
        ("onset\n2021-03-01 12:00\n2021-03-01 13:00\n", 2),
        ("Cases\nname;onset\nAnn;March 1, 2021\nBo;March 2, 2021\n", 2),
        ("id,onset\n#1,2021-03-01\n#2,2021-03-02\n", 2),
    ],
)
def test_tables_without_numbers(tmp_path, text, rows, wanted):
    (tmp_path / "a.csv").write_text(text)
    table = table_of(tmp_path / "a.csv", wanted, narrow=True)
    assert table.names[-1] == "onset" and len(table.cells) == rows and not table.misfit.any()


def test_dropped_rows_are_counted(tmp_path):
    (tmp_path / "a.csv").write_text("day,n\n1,2\n# a\nday,n\n2,3\n# b\n")
    facts = table_of(tmp_path / "a.csv").facts
    assert facts["comment lines"] == "2 left out: lines 3, 6"
    assert facts["repeated headers"] == "1 left out: line 4"


def test_a_wide_table_with_its_labels_in_the_second_column(tmp_path):
    (tmp_path / "a.csv").write_text("part,land,3/12/21,3/13/21,3/14/21\n,A,1,2,3\n,B,4,5,6\n")
    assert values(tmp_path / "a.csv", "B") == [4, 5, 6]
