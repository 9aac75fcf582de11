import numpy as np
import pytest

import epijax as ej
from epijax.io.tables._matrix import read_matrix
from epijax.io.tables._options import FileOptions
from tests.io.workbooks import workbook

MATRIX = [[1.5, 2, 0.25], [4, 5.125, 6], [7, 8, 9]]
LABELLED = "age,0-4,5-9,10+\n0-4,1.5,2,0.25\n5-9,4,5.125,6\n10+,7,8,9\n"
BARE = "1.5,2,0.25\n4,5.125,6\n7,8,9\n"
FORMS = {
    "labelled": LABELLED,
    "bare": BARE,
    "header only": "V1,V2,V3\n" + BARE,
    "numbered header": "0,1,2\n" + BARE,
    "row labels only": LABELLED.split("\n", 1)[1],
    "numbered both ways": ",0,5,10\n0,1.5,2,0.25\n5,4,5.125,6\n10,7,8,9\n",
    "from R": '"a" "b" "c"\n"a" 1.5 2 0.25\n"b" 4 5.125 6\n"c" 7 8 9\n',
    "from R, numbered": '"","V1","V2","V3"\n"1",1.5,2,0.25\n"2",4,5.125,6\n"3",7,8,9\n',
    "columns in another order": "age,10+,0-4,5-9\n0-4,0.25,1.5,2\n5-9,6,4,5.125\n10+,9,7,8\n",
    "decimal commas": LABELLED.replace(",", ";").replace(".", ","),
    "spaces and decimal commas": BARE.replace(",", " ").replace(".", ","),
    "title, margin and footnote": "Contacts, 2021\n\n"
    + "".join(f",{line},\n" for line in LABELLED.split())
    + "Source: synthetic\n",
}


def read(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    return read_matrix(tmp_path / "m.csv", FileOptions())


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, FORMS[form])[0], MATRIX)


def test_a_workbook(tmp_path):
    rows = [
        [None, "a", "b", "c"],
        *([label, *row] for label, row in zip("abc", MATRIX, strict=True)),
    ]
    matrix, labels = read_matrix(
        workbook(tmp_path / "m.xlsx", notes=[["About"]], all=rows), FileOptions()
    )
    assert matrix.tolist() == MATRIX and labels == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LABELLED + "Total,12.5,15.125,15.25\n", "4 rows of 3"),
        (BARE + "1,2,3\n", "4 rows of 3"),
        (BARE.rsplit("7", 1)[0], "2 rows of 3"),
        (LABELLED.replace("5.125", "NA"), "Line 3.*no exact number"),
        (LABELLED.replace("5.125", "5.1x"), "Line 3.*not a number"),
        ("1.234;2.000\n3.000;4.000\n", "--decimal"),
        ("words only\n", "No square table"),
    ],
)
def test_mistakes(tmp_path, text, message):
    with pytest.raises(ej.InputError, match=f"m.csv: .*{message}"):
        read(tmp_path, text)
