import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epijax as ej
from epijax.inference._scores import LEVELS, baseline, scored, summary
from epijax.io._scenario import example_data
from tests.cases import KEY


@given(st.floats(-50, 50), st.floats(0.1, 20))
def test_the_score_is_the_weighted_sum_of_interval_scores(outcome, sd):
    """Bracher et al. (2021), equation 1."""
    quantiles = stats.norm(3, sd).ppf(LEVELS)
    alphas, low, high = 2 * LEVELS[:11], quantiles[:11], quantiles[:11:-1]
    intervals = (
        high - low + 2 / alphas * (np.maximum(low - outcome, 0) + np.maximum(outcome - high, 0))
    )
    exact = (abs(outcome - 3) / 2 + np.sum(alphas / 2 * intervals)) / 11.5
    found = scored(quantiles, outcome)
    assert found["wis"] == pytest.approx(exact) and found["coverage_90"] == (
        low[2] <= outcome <= high[2]
    )


def test_the_baseline_walks_from_the_last_value():
    rng = np.random.default_rng(0)
    found = baseline(np.array([8.0, 18, 8, 18, np.nan]), 2, rng)
    # Two steps of ±10 from 18, since the last row is missing, and then three.
    assert found[[0, 11, 22], 0].tolist() == [0, 18, 38] and found[22, 1] == 48
    assert np.isnan(baseline(np.array([3.0]), 1, rng)).all()


def test_the_error_of_a_ratio_is_the_delta_methods_for_independent_origins():
    ours, theirs = np.random.default_rng(0).gamma(4, size=(2, 2000))
    found = summary(pd.DataFrame({"origin": range(2000), "wis": ours, "baseline_wis": theirs}), 3)
    assert found["relative_stderr"] == pytest.approx(np.sqrt(2 / 4 / 2000), rel=0.1)


@pytest.mark.slow
def test_no_forecast_sees_its_future(cli):
    options = "--first", "2023-10-01", "--origins", 3, "--stride", 2, "--paths", 512
    files = "--out", "all.csv", "--hubverse", "hub.csv", "--plot", "all.png", "--location", "XY"
    found = cli("backtest", "surveillance", *options, *files, "--json").json
    table, hub, data = (
        pd.read_csv("all.csv"),
        pd.read_csv("hub.csv"),
        pd.read_csv(example_data("surveillance")[0]),
    )
    assert table["origin_date"].unique().tolist() == ["2023-10-01", "2023-10-15", "2023-10-29"]
    assert np.array_equal(table["observed"], data.set_index("date")["cases"][table["date"]])
    own = table[table["horizon"] == 2]
    error = own["observed"] - own["value"]
    score = found["scores"][1]
    assert score["wis"] == pytest.approx(
        2 * np.maximum(own["quantile"] * error, (own["quantile"] - 1) * error).mean()
    )
    assert score["relative"] == score["wis"] / score["baseline_wis"] and score["forecasts"] == 3
    columns = (
        "reference_date target horizon target_end_date location output_type output_type_id value"
    )
    assert (
        list(hub) == columns.split()
        and len(hub) == 3 * 4 * 23
        and hub["value"].equals(table["value"])
    )

    data.loc[data["date"] > "2023-10-15", "cases"] *= 3
    other = ej.backtest(
        ej.load_scenario("surveillance"),
        data,
        key=KEY,
        first="2023-10-01",
        origins=2,
        stride=2,
        paths=512,
    )
    early = table[table["origin_date"] <= "2023-10-15"]
    np.testing.assert_allclose(
        other.to_pandas()[["value", "baseline"]], early[["value", "baseline"]]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--origins", 60], "Ask for fewer origins"),
        (["--first", "2025-01-01"], "another first one"),
        (["--first", "soon"], "not a number"),
    ],
)
def test_mistakes(cli, arguments, message):
    assert message in cli("backtest", "surveillance", *arguments, code=2).err
