import tomllib

import numpy as np
import pytest

import epijax as ej
from epijax.io._parameter_tables import resolve_parameters
from epijax.io._schema import Document
from epijax.io._sections import validate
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


PAIRS = ["kid,kid,6.0", "kid,adult,4.0", "adult,kid,1.5", "adult,adult,8.0"]
CONTACTS = [[6, 4], [1.5, 8]]


def long(header="person,contact,mean", rows=PAIRS):
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    "text",
    [
        long(),
        long("age,contact_age,mean", [PAIRS[k] for k in (0, 2, 1, 3)]),
        long("to,from,n", ["kid,kid,6", "kid,adult,1.5", "adult,kid,4", "adult,adult,8"]),
        long("part,cnt,n", ["10+,5-9,1.5", "5-9,5-9,6", "10+,10+,8", "5-9,10+,4"]),
        long(",i,j,n", ["0,1,1,6", "1,1,2,4", "2,2,1,1.5", "3,2,2,8"]),
        "Contacts\n\n" + long().replace(",", ";").replace(".", ",") + "Source: synthetic\n",
    ],
)
def test_long_forms(tmp_path, text):
    assert read(tmp_path, text)[0].tolist() == CONTACTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (long("a,b,n"), "one person of the group in column 'a'"),
        ("\n".join(PAIRS), "one person of the group in column 'first'"),
        (long(rows=[PAIRS[k] for k in (1, 3, 0, 2)]), "order kid, adult"),
    ],
)
def test_a_long_form_states_what_it_assumes(tmp_path, text, message):
    with pytest.warns(ej.EpijaxWarning, match=message):
        assert read(tmp_path, text)[0].tolist() == CONTACTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (long(rows=PAIRS[:2] + PAIRS[3:]), "No row gives person 'adult' with contact 'kid'"),
        (long(rows=["1,1,6", "1,2,4", "2,2,8"]), "No row gives person '2' with contact '1'"),
        (
            long(rows=[*PAIRS, PAIRS[1]]),
            "Lines 3 and 6 both give person 'kid' with contact 'adult'",
        ),
        (long(rows=[*PAIRS, "Total,,19.5"]), "Line 6 lacks a group"),
        (long().replace("4.0", "NA"), "Line 3.*no exact number"),
        (long("from,to,mean,sd", [f"{row},1" for row in PAIRS]), "`column`: mean, sd"),
    ],
)
def test_mistakes_in_long_form(tmp_path, text, message):
    with pytest.raises(ej.InputError, match=message):
        read(tmp_path, text)


def test_a_square_with_like_columns_stays_a_square(tmp_path):
    text = "0 to 4,5+,10+\n1,1,0\n1,0,1\n0,1,1\n"
    assert read(tmp_path, text)[0].tolist() == [[1, 1, 0], [1, 0, 1], [0, 1, 1]]


def test_a_scenario_sets_the_roles_and_the_order(tmp_path):
    (tmp_path / "m.csv").write_text(long("a,b,mean,sd", [f"{row},1" for row in PAIRS]))
    (tmp_path / "s.toml").write_text(
        """format = 1
model = "multigroup-sir"
groups = ["adult", "kid"]
initial = { S = [800, 300], I = 1 }
[parameters]
recovery = 0.2
[parameters.transmission]
contacts = "m.csv"
person = "b"
column = "mean"
per_contact = 0.5
population = [800, 300]
"""
    )
    document = validate(Document, tomllib.loads((tmp_path / "s.toml").read_text()), "")
    values, labels = resolve_parameters(document, tmp_path)
    assert labels == ["adult", "kid"]
    expected = 0.5 * np.array([[8, 4], [1.5, 6]]) / [800, 300]
    np.testing.assert_allclose(values["transmission"], expected)
