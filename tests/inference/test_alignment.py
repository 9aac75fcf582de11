"""From a file to its likelihood, each count meets the flow over its own stretch of time.

The counts are synthetic: the rounded flows of an SIR model without noise, as SciPy solves it.
"""

import datetime
import json
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import epijax as ej
from tests.io.workbooks import workbook

START, DAYS = datetime.date(2023, 1, 1), 200
SCENARIO = """format = 1
model = "multigroup-sir"
time_unit = "day"
start = 2023-01-01
parameters = { transmission = 3e-6, recovery = 0.2 }
initial = { S = 100000, I = 20 }
fit = { free = ["transmission", "recovery"] }
observe = [{ column = "n", of = "infection", distribution = "poisson" }]
[data]
"""
_SOLVED = solve_ivp(
    lambda t, x: [-3e-6 * x[0] * x[1], (3e-6 * x[0] - 0.2) * x[1]],
    (0, DAYS), [1e5, 20], t_eval=range(DAYS + 1), rtol=1e-11, atol=1e-9,
)  # fmt: skip
TOTAL, INFECTED = 1e5 - _SOLVED.y[0], _SOLVED.y[1]
WEEKDAYS = [day for day in range(1, 41) if day % 7 not in (6, 0)]


def date(day):
    return START + datetime.timedelta(int(day))


def flows(edges):
    return np.diff(TOTAL[edges])


def exact(counts, edges):
    return stats.poisson.logpmf(counts, flows(edges)).sum()


def write(header, times, counts, options=""):
    Path("s.toml").write_text(SCENARIO + options)
    Path("d.csv").write_text(
        f"{header},n\n" + "".join(f"{t},{n:.0f}\n" for t, n in zip(times, counts, strict=True))
    )
    return "s.toml", "d.csv"


def likelihood(cli, *files):
    return cli("likelihood", *files, "--dt", 0.05, "--json").json["log_likelihood"]["value"]


LATE = np.arange(28, 99, 7)


def test_the_model_starts_at_its_start_however_late_the_data(cli):
    files = write("date", map(date, LATE[1:]), flows(LATE))
    assert likelihood(cli, *files) == pytest.approx(-51.01, abs=0.01)
    assert (
        "covers day 28 to 35 (after 2023-01-29, up to 2023-02-05), and the last covers day 91 to 98"
        in cli("likelihood", *files).out
    )


@pytest.mark.slow
def test_a_late_series_is_fitted_and_forecast(cli):
    files = write("date", map(date, LATE[1:]), flows(LATE))
    found = cli("fit", *files, "--out", "fit.json", "--plot", "fit.png", "--json").json
    estimates = [found["estimates"][name]["value"] for name in ("transmission", "recovery")]
    assert estimates == pytest.approx([3e-6, 0.2], rel=2e-3) and found["spans"][0]["first"] == [
        28,
        35,
    ]
    for origin in (files, ["fit.json"]):
        done = cli("forecast", *origin, "--horizon", 7, "--quantiles", 0.5, "--json")
        assert done.json["quantiles"][0]["value"] == pytest.approx(2045, abs=6) and not done.err

    stored = json.loads(Path("fit.json").read_text())
    del stored["data"][0][0]["starts"]  # as it was saved without intervals
    Path("old.json").write_text(json.dumps(stored))
    with pytest.warns(ej.EpijaxWarning, match="started at the first row's interval.*Refit"):
        assert ej.load_fit("old.json").converged
    assert cli("simulate", "old.json").err.count("Refit") == 1


@pytest.mark.parametrize(
    ("times", "values", "changes", "reason"),
    [
        ([1, 2, 3, 4], [1, "nan", "nan", 2], {"first_is_total": True}, "rises of a cumulative"),
        ([31, 60, 91], [1, 2, 3], {}, "month before"),
        ([7, 14, 21, 24, 35, 42, 49], [1] * 7, {}, "off the grid"),
        ([7, 14, 21], [1, 2, 3], {}, "Mondays"),
        (
            range(1, 12),
            [20, "nan", 45, 22, "nan", 50, 25, "nan", 50, 25, 25],
            {},
            "times its neighbours",
        ),
    ],
)
def test_a_fit_saved_without_intervals_says_how_it_may_be_misaligned(
    tmp_path, times, values, changes, reason
):
    stored = json.loads((Path(__file__).parents[1] / "formats/1/fit.json").read_text())
    cells = [[value] for value in values]
    stored["data"][0][0] |= {"times": list(times), "lower": cells, "upper": cells} | changes
    (tmp_path / "old.json").write_text(json.dumps(stored))
    with pytest.warns(ej.EpijaxWarning, match=f"{reason}.*Refit"):
        ej.load_fit(tmp_path / "old.json")


def test_weekends_belong_to_monday(cli):
    edges = [0, *WEEKDAYS]
    counts = flows(edges).round()
    files = write("date", map(date, WEEKDAYS), counts.cumsum(), "cumulative = true")
    assert likelihood(cli, *files) == pytest.approx(exact(counts, edges), abs=0.01)
    assert cli("data", "d.csv", "--cumulative", "--json").json["sum"] == 3037
    files = write("date", map(date, WEEKDAYS), counts)
    assert "--omitted carried" in cli("likelihood", *files).err
    assert likelihood(cli, *files, "--omitted", "carried") == pytest.approx(-86.69, abs=0.01)


def test_a_month_is_the_month_that_it_names(cli):
    edges = [30, 58, 89, 119, 150]
    files = write(
        "month", ["2023-02", "2023-03", "2023-04", "2023-05"], flows(edges), 'dates = "%Y-%m"'
    )
    assert likelihood(cli, *files) == pytest.approx(-21.62, abs=0.01)
    ahead = ej.forecast(ej.load_scenario("s.toml"), key=jax.random.key(0), data="d.csv", paths=32)
    assert [str(date(t)) for t in ahead.times] == [
        "2023-06-30",
        "2023-07-31",
        "2023-08-31",
        "2023-09-30",
    ]


def test_a_date_off_the_grid_is_named(cli):
    edges = np.arange(0, 71, 7)
    files = write("date", map(date, np.where(edges == 49, 45, edges)[1:]), flows(edges))
    assert "2023-02-15 (line 8) is off the grid" in cli("likelihood", *files, code=2).err
    done = cli("data", "d.csv", "--json")
    assert "line 8" in done.err and done.json["rows"] == 10
    assert likelihood(cli, *write("date", map(date, edges[1:]), flows(edges))) == pytest.approx(
        -44.05, abs=0.01
    )


def test_a_name_tells_that_dates_mark_starts(cli):
    edges = np.arange(7, 71, 7)
    files = write("week_start", map(date, edges[:-1] + 1), flows(edges))
    assert likelihood(cli, *files) == pytest.approx(-41.07, abs=0.01)


def test_mondays_taken_as_ends_are_doubted_until_it_is_settled(cli):
    edges = np.arange(7, 71, 7)
    files = write("date", map(date, edges[:-1] + 1), flows(edges))
    assert "seldom end on a Monday" in cli("likelihood", *files).err
    assert not cli("likelihood", *files, "--dated", "end").err
    assert likelihood(cli, *files, "--dated", "start") == pytest.approx(-41.07, abs=0.01)


def test_spans_are_those_of_rows_that_have_values(cli):
    totals = np.r_[np.nan, TOTAL[[14, 21, 28]], np.nan]
    files = write("date", map(date, range(7, 36, 7)), totals, "cumulative = true")
    (span,) = cli("likelihood", *files, "--json").json["spans"]
    assert (span["first"], span["last"]) == ([0, 14], [21, 28])


def test_each_group_has_its_own_gaps():
    model = ej.MultigroupSIR(transmission=np.eye(2) * 3e-6, recovery=0.2)
    reports = {"a": [10, 20, 40, 50], "b": [10, 30, 50]}
    table = pd.DataFrame(
        [(day, name, round(TOTAL[day])) for name, days in reports.items() for day in days],
        columns=["day", "group", "n"],
    )
    series = ej.read_series(table, "n", group="group", cumulative=True)
    found = ej.log_likelihood(
        model,
        series,
        initial={"S": 1e5, "I": 20},
        observe=ej.Observe("n", "infection", "poisson"),
        dt=0.05,
    )
    expected = sum(
        exact(np.diff(TOTAL[[0, *days]].round()), [0, *days]) for days in reports.values()
    )
    assert found.value == pytest.approx(expected, abs=0.01)


def test_a_level_on_the_first_of_a_month_is_taken_there():
    days = [31, 59, 90]
    table = pd.DataFrame({"date": [str(date(day)) for day in days], "n": INFECTED[days].round()})
    model, level = (
        ej.MultigroupSIR(transmission=3e-6, recovery=0.2),
        ej.Observe("n", "I", "poisson"),
    )
    options = {"initial": {"S": 1e5, "I": 20}, "observe": level, "start": START, "time_unit": "day"}
    assert ej.log_likelihood(model, table, **options).times.tolist() == days
    with pytest.raises(ej.InputError, match="totals over time"):
        ej.log_likelihood(model, ej.read_series(table, interval="year"), **options)


@st.composite
def tables(draw):
    """Rows, the reader's options, and the log-likelihood for the true intervals."""
    period, side = (
        draw(st.sampled_from(["day", "week", "month"])),
        draw(st.sampled_from(["start", "end"])),
    )
    rule = draw(st.sampled_from(["cumulative", "missing", "carried"]))
    if period == "month":
        edges = np.array([30, 58, 89, 119, 150, 180])[draw(st.integers(0, 1)) :]
    else:
        edges = draw(st.integers(0, 40)) + np.arange(13) * (7 if period == "week" else 1)
    rows = np.arange(len(edges) - 1)
    gaps = draw(
        st.sets(st.sampled_from(rows[2:-1].tolist()), max_size=1 if period == "month" else 3)
    )
    rows = np.array([row for row in rows if row not in gaps])
    ends = edges[rows + 1]
    starts = {
        "cumulative": np.r_[0, ends[:-1]],
        "carried": np.r_[edges[0], ends[:-1]],
        "missing": edges[rows],
    }[rule]
    means = TOTAL[ends] - TOTAL[starts]
    counts = means.round()

    options = [f'omitted = "{rule}"' if rule != "cumulative" else "cumulative = true"]
    name, times = (
        f"{period}_{side}",
        [date(day) for day in (edges[rows] + 1 if side == "start" else ends)],
    )
    form = draw(st.sampled_from(["named", "option", "label"]))
    if form == "option":
        name, options = "date", [*options, f'dated = "{side}"']
    elif form == "label" and period == "month":
        name, times = (
            "month",
            [f"{day:%b %Y}" if side == "end" else f"{day:%Y-%m}" for day in times],
        )
        options += ['dates = "%Y-%m"'] * (side == "start")
    values = counts.cumsum() if rule == "cumulative" else counts
    body = [[time, int(value)] for time, value in zip(times, values, strict=True)]
    body = body[::-1] if draw(st.booleans()) else body
    return [[name, "n"], *body], options, stats.poisson.logpmf(counts, means).sum()


def check_loop(table, spreadsheet):
    rows, options, expected = table
    with tempfile.TemporaryDirectory() as folder:
        scenario, file = Path(folder, "s.toml"), Path(folder, "d.csv")
        scenario.write_text(SCENARIO + "\n".join(options))
        file.write_text("".join(f"{time},{value}\n" for time, value in rows))
        file = workbook(Path(folder, "d.xlsx"), data=rows) if spreadsheet else file
        found = ej.log_likelihood(ej.load_scenario(scenario), file, dt=0.05)
    assert found.value == pytest.approx(expected, abs=0.01)


@settings(max_examples=6)
@given(table=tables(), spreadsheet=st.booleans())
def test_any_ordinary_table_gives_the_likelihood_of_its_true_intervals(table, spreadsheet):
    check_loop(table, spreadsheet)


@pytest.mark.slow
@settings(max_examples=60)
@given(table=tables(), spreadsheet=st.booleans())
def test_many_more_tables_do(table, spreadsheet):
    check_loop(table, spreadsheet)
