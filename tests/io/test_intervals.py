"""What each count covers, and what becomes of every row. The tables are synthetic."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan

import epijax as ej


def read(name, times, values, **options):
    return ej.read_series({name: times, "n": values}, "n", **options)


def covers(series):
    return [
        f"{a} {b}"
        for a, b in zip(
            *(x.astype("M8[D]") for x in (series.starts[:, 0], series.ends)), strict=True
        )
    ]


WEEKS = ["2023-01-09", "2023-01-16"]


@pytest.mark.parametrize(
    ("name", "times", "options", "first", "last"),
    [
        (
            "date",
            ["2023-01-09", "2023-01-10"],
            {},
            "2023-01-09 2023-01-09",
            "2023-01-10 2023-01-10",
        ),
        ("date", WEEKS, {}, "2023-01-03 2023-01-09", "2023-01-10 2023-01-16"),
        ("date", WEEKS, {"dated": "start"}, "2023-01-09 2023-01-15", "2023-01-16 2023-01-22"),
        ("Week commencing", WEEKS, {}, "2023-01-09 2023-01-15", "2023-01-16 2023-01-22"),
        ("week_start", WEEKS, {"dated": "end"}, "2023-01-03 2023-01-09", "2023-01-10 2023-01-16"),
        ("iso_week", ["2023-W02"], {}, "2023-01-09 2023-01-15", "2023-01-09 2023-01-15"),
        ("month", ["2023-12", "2024-02"], {}, "2023-12-01 2023-12-31", "2024-02-01 2024-02-29"),
        (
            "date",
            ["2024-01-01", "2024-02-01"],
            {},
            "2024-01-01 2024-01-31",
            "2024-02-01 2024-02-29",
        ),
        (
            "date",
            ["2024-02-29", "2024-03-31"],
            {},
            "2024-02-01 2024-02-29",
            "2024-03-01 2024-03-31",
        ),
    ],
)
def test_the_days_that_a_row_covers(name, times, options, first, last):
    series = read(name, times, [1] * len(times), **options)
    assert (covers(series)[0], covers(series)[-1]) == (first, last) and series.reading["dated"]


def test_intervals_move_with_the_times():
    series = read("week_start", WEEKS, [1, 2])
    later = dataclasses.replace(series, times=series.times + np.timedelta64(1, "D"))
    assert covers(later)[0] == "2023-01-10 2023-01-16"


@pytest.mark.parametrize(
    ("options", "values", "start"),
    [
        ({}, [2, nan, 3, 6], 2),
        ({"omitted": "zero"}, [2, 0, 3, 6], 2),
        ({"omitted": "carried"}, [2, nan, 3, 6], 1),
        ({"cumulative": True}, [2, nan, 1, 3], 1),
        ({"cumulative": True, "omitted": "zero"}, [2, 0, 1, 3], 2),
    ],
)
def test_what_an_omitted_row_means(options, values, start):
    series = read("day", [1, 3, 4], [2, 3, 6], **options)
    np.testing.assert_array_equal(series.values[:, 0], values)
    assert series.starts[2, 0] == start and series.omitted.tolist() == [False, True, False, False]


def test_zeros_that_were_left_out_are_suspected_and_filled_however_many():
    days, counts = [1, 2, 3, 5, 6, 9, 10, 12], [1, 2, 1, 1, 3, 1, 1, 2]
    with pytest.warns(ej.EpijaxWarning, match="--omitted zero"):
        read("day", days, counts)
    assert read("day", days, counts, omitted="missing").missing.sum() == 4
    sparse = read("day", [1, 400, 402, 1000], [1] * 4, omitted="zero")
    assert sparse.values.shape == (1000, 1) and sparse.values.sum() == 4


@pytest.mark.parametrize(
    ("times", "off"),
    [
        ([7, 14, 17, 28, 35], "17 (line 3)"),
        ([7, 14, 21, 22, 35, 42], "22 (line 4)"),
        ([4, 14, 21, 28, 35], "4 (line 1)"),
        ([7, 14, 21, 28, 36], "36 (line 5)"),
        (["2023-01-01", "2023-02-01", "2023-03-03", "2023-04-01"], "2023-03-03 (line 3)"),
    ],
)
def test_a_time_off_the_grid_is_named_and_no_row_is_invented(times, off):
    series = read("time", times, [50] * len(times))
    assert series.reading["off the grid"] == off and len(series.times) == len(times)


def test_a_row_without_a_date_is_accounted_for(cli):
    Path("d.csv").write_text(
        "date,town,n\n2022-04-01,Ash,10\n2022-04-01,Elm,7\n2022-04-02,Ash,<5\n2022-04-03,Ash,19\nNA,Ash,4\nNA,Ash,<5\n"
    )
    done = cli(
        "data", "d.csv", "--column", "n", "--where", "town=Ash", "--to", "2022-04-02", "--json"
    )
    assert "line 6, 7" in done.err and done.json["reading"]["data rows"] == "6, of which 2 are used"
    left_out = [(x["rows"], x["cases"], x["censored"]) for x in done.json["left_out"]]
    assert left_out == [(1, 7, 0), (2, 4, 1), (1, 19, 0)]
    with pytest.warns(ej.EpijaxWarning, match="no time"):
        coded = ej.read_series("d.csv", "n", where={"town": "Ash"}, missing=[7])
    assert coded.left_out[0] == ("not selected", 1, 0, 0)
    assert done.json["intervals"][0] == {
        "time": "2022-04-01",
        "start": "2022-04-01",
        "end": "2022-04-01",
        "value": 10,
    }


def test_a_line_list(cli):
    Path("d.csv").write_text(
        "id,onset,village\n1,2022-06-01,Ash\n2,2022-06-02,Ash\n3,2022-06-02,Elm\n4,2022-06-04,Elm\n"
    )
    for options in ([], ["--column", "id"]):
        assert "--count" in cli("data", "d.csv", *options, code=2).err
    assert [
        row["value"] for row in cli("data", "d.csv", "--count", "--json").json["intervals"]
    ] == [1, 2, 0, 1]
    weekly = ej.read_series("d.csv", count=True, group="village", interval="week")
    assert weekly.values.tolist() == [[2, 2]]
    assert "complete up to 2022-06-05" in weekly.reading["last interval"]
    elm = ej.read_series(
        "d.csv", count=True, where={"village": "Elm"}, start="2022-06-01", end="2022-06-05"
    )
    assert elm.values[:, 0].tolist() == [0, 1, 0, 1, 0]
    Path("d.csv").write_text("onset\n2022-06-01\n2022-06-01\n2022-06-03\n")
    assert ej.read_series("d.csv", count=True).values[:, 0].tolist() == [2, 0, 1]


@given(
    days=st.lists(st.integers(0, 900), min_size=2, max_size=40, unique=True),
    by=st.sampled_from(
        [
            ("day", None, "D"),
            ("week", "iso", "W-SUN"),
            ("week", "mmwr", "W-SAT"),
            ("month", None, "MS"),
        ]
    ),
)
def test_counting_and_summing_agree_with_pandas(days, by):
    interval, weeks, rule = by
    dates = pd.Timestamp("2019-12-01") + pd.to_timedelta(days + days[::2], "D")
    expected = pd.Series(1, dates).resample(rule).sum()
    daily = pd.Series(1, dates).resample("D").sum().rename_axis("date")
    for series in (
        ej.read_series(pd.DataFrame({"date": dates}), count=True, interval=interval, weeks=weeks),
        ej.read_series(daily, interval=interval, weeks=weeks),
    ):
        np.testing.assert_array_equal(series.times, expected.index)
        np.testing.assert_array_equal(series.values[:, 0], expected)


def test_a_sum_covers_just_what_its_days_do():
    days = pd.date_range("2023-01-04", "2023-01-24")  # Wednesday to Tuesday
    counts = np.where(days == "2023-01-18", nan, 1)
    series = read("date", days, counts, interval="week")
    assert covers(series) == [
        "2023-01-04 2023-01-08",
        "2023-01-09 2023-01-15",
        "2023-01-16 2023-01-22",
        "2023-01-23 2023-01-24",
    ]
    assert np.c_[series.lower, series.upper].tolist() == [[5, 5], [7, 7], [6, np.inf], [2, 2]]
    weekdays = days[days.day_of_week < 5]
    series = read("date", weekdays, (weekdays - days[0]).days + 1, cumulative=True, interval="week")
    assert (
        series.values[:, 0].tolist() == [3, 7, 7, 4]
        and covers(series)[1] == "2023-01-07 2023-01-13"
    )
    with pytest.raises(ej.InputError, match="cannot be split"):
        read("date", WEEKS, [1, 2], interval="day")


def test_a_sum_waits_for_a_group_whose_count_runs_on():
    table = pd.DataFrame(
        {"day": [1, 2, 3, 4] * 2, "g": list("aaaabbbb"), "n": [1, 2, 3, 4, 10, nan, 30, 40]}
    )
    series = ej.read_series(table, "n", group="g", cumulative=True, interval=2)
    np.testing.assert_array_equal(series.values, [[2, nan], [2, 40]])
