"""Time labels, on small synthetic tables: weeks, months, zones and row names."""

import datetime

import numpy as np
import pytest

import epijax as ej
from epijax.io.tables._options import SeriesOptions
from epijax.io.tables._row_times import row_times, time_columns
from epijax.io.tables._sheets import read_sheets
from epijax.io.tables._table import make_table

MONTHS = ["2023-02-01", "2023-03-01", "2023-04-01"]
DAYS = ["2021-03-01", "2021-03-02", "2021-03-03"]


@pytest.fixture
def read(tmp_path):
    def read(header, cells, **given):
        path, options = tmp_path / "t.csv", SeriesOptions(**given)
        path.write_text(f"{header};n\n" + "".join(f"{c};1\n" for c in cells), encoding="utf-8")
        table = make_table(next(read_sheets(path, options)), ["n"])
        columns = time_columns(table, options.time, [table.index("n")])
        return row_times(table, table, columns, options)

    return read


def days(values):
    return values.astype("datetime64[D]").astype(str).tolist()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("epi_week", ["2015-W50", "2015-W51", "2015-W52", "2016-W01"]),
        ("week", ["2015-W52", "2016-W01"]),
        ("week", ["2026-W02", "2026-W03"]),
        ("EpiWeek", ["2019-W10", "2019-W11"]),
        ("week", ["2019-EW10", "2019-EW11"]),
        ("isolation_week", ["2015-W10", "2015-W11"]),
        ("week", ["201901", "201902", "202001"]),
    ],
)
def test_weeks_in_doubt_are_asked_about(read, header, cells):
    with pytest.raises(ej.InputError, match=r"ISO weeks.*MMWR.*--weeks"):
        read(header, cells)
    assert read(header, cells, weeks="mmwr").weeks == "mmwr"


@pytest.mark.parametrize(
    ("header", "cells", "system", "first"),
    [
        ("mmwr_week", ["2015-W01", "2015-W02"], "mmwr", "2015-01-10"),
        ("Week (CDC)", ["201501", "201502"], "mmwr", "2015-01-10"),
        ("mmwr_year;week", ["2015;1", "2015;2"], "mmwr", "2015-01-10"),
        ("week", ["2014-W53", "2015-W01"], "mmwr", "2015-01-03"),
        ("isoWeek", ["2015-W01", "2015-W02"], "iso", (2015, 1)),
        ("Meldewoche", ["2015-W01", "2015-W02"], "iso", (2015, 1)),
        ("Jahr;KW", ["2015;1", "2015;2"], "iso", (2015, 1)),
        ("Woche", ["KW 01/2015", "KW 02/2015"], "iso", (2015, 1)),
        ("epi_week", ["2015-W53", "2016-W01"], "iso", (2015, 53)),
        ("week", ["2014-W52", "2015-W01"], "iso", (2014, 52)),
        ("episode_week", ["2019-W10", "2019-W11"], "iso", (2019, 10)),
    ],
)
def test_weeks_that_the_file_settles(read, header, cells, system, first):
    times = read(header, cells)
    first = str(datetime.date.fromisocalendar(first[0], first[1], 7)) if system == "iso" else first
    assert (times.unit, times.weeks, days(times.values)[0]) == ("week", system, first)


@pytest.mark.parametrize(
    ("header", "cells", "options"),
    [
        ("month", "Feb 2023|Mar 2023|Apr 2023", {}),
        ("when", "February 2023|March 2023|April 2023", {}),
        ("when", "2023 FEB|2023 MAR|2023 APR", {}),
        ("when", "Feb\u00a02023|Mar  2023|Apr 2023", {}),
        ("when", "2023M02|2023M03|2023M04", {}),
        ("when", "Feb-23|Mar-23|Apr-23", {}),
        ("when", "févr.-23|mars-23|avr.-23", {}),
        ("when", "Februar 2023|März 2023|April 2023", {}),
        ("when", "febrero de 2023|marzo de 2023|abril de 2023", {}),
        ("month", "2023-02|2023-03|2023-04", {}),
        ("Monat", "02/2023|03/2023|04/2023", {}),
        ("yearmonth", "202302|202303|202304", {}),
        ("year;month", "2023;2|2023;3|2023;4", {}),
        ("mês;ano", "fev;2023|março;2023|abr;2023", {}),
        ("a;b", "2023;Feb|2023;Mar|2023;Apr", {"time": "a,b"}),
        ("month;year", "2;2023|3;2023|4;2023", {"time": "month,year"}),
        ("date", "2023.02|2023.03|2023.04", {"dates": "%Y.%m"}),
        ("date", "23-Feb|23-Mrz|23-Apr", {"dates": "%y-%b"}),
    ],
)
def test_months(read, header, cells, options):
    times = read(header, cells.split("|"), **options)
    assert (times.unit, days(times.values)) == ("month", MONTHS)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("date", "Feb-27|Feb-28|Mar-01", "day without its year.*%b-%y"),
        ("date", "Feb-01|Mar-01|Apr-01", "day without its year"),
        ("month", "Feb 2023|Mxr 2023|Apr 2023", "Line 3.*not written as"),
        ("year;month", "2023;12|2023;13", "Line 3.*not a month"),
        ("year;month;day", "2023;2;28|2023;2;29", "Line 3.*no such day"),
    ],
)
def test_what_is_no_month(read, header, cells, message):
    with pytest.raises(ej.InputError, match=message):
        read(header, cells.split("|"))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("date", "{}. März 2021"),
        ("date", "{} de marzo de 2021"),
        ("date", "{} mrt 2021"),
        ("date", "Mar-0{}-2021"),
        ("date", "2021-Mar-0{}"),
        ("year;month;day", "2021;3;{}"),
    ],
)
def test_days(read, header, form):
    times = read(header, map(form.format, [1, 2, 3]))
    assert (times.unit, days(times.values)) == (None, DAYS)


def test_days_are_preferred_to_their_months_and_years_are_periods(read):
    cells = ["2021-02-28;Feb 2021", "2021-03-01;Mar 2021", "2021-03-02;Mar 2021"]
    assert read("date;period", cells).unit is None
    assert read("date", [2020, 2021], dates="%Y").unit == "year"


@pytest.mark.parametrize("options", [{}, {"dates": "%Y-%m-%dT%H:%M:%S%z"}])
def test_zones_keep_the_local_day(read, options):
    zones = ["+01:00", "+01:00", "+02:00"]
    daily = [f"{day}T00:00:00{zone}" for day, zone in zip(DAYS, zones, strict=True)]
    assert days(read("date", daily, **options).values) == DAYS
    fine = read("date", [f"2021-03-01T0{h}:30:00+01:00" for h in (0, 1, 0, 2)], **options)
    assert days(fine.days) == [DAYS[0]] * 4 and str(fine.values[2]) == "2021-02-28T23:30:00"


@pytest.mark.parametrize("wanted", [["ill"], []])
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('# made-up ward counts\n"ill" "day"', '"{}" {} {}'),
        ('"ill","day"', '"{}",{},{}'),
        ('"","ill","day"', '"{}",{},{}'),
        ("ill\tday", "{}\t{}\t{}"),
        ("ill day", "{} {} {}"),
    ],
)
def test_row_names_can_be_the_time(tmp_path, header, row, wanted):
    path, options = tmp_path / "t.txt", SeriesOptions()
    path.write_text("\n".join([header, *map(row.format, DAYS, [2, 7, 15], [1, 2, 3])]))
    table = make_table(next(read_sheets(path, options)), wanted)
    times = row_times(table, table, time_columns(table, None, [1]), options)
    assert days(times.values) == DAYS
    np.testing.assert_array_equal(table.cells[:, table.index("ill")], ["2", "7", "15"])
