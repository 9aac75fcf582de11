from pathlib import Path

import pandas as pd
import pytest

ITALY, WORLD = "dpc-covid19-ita-andamento-nazionale.csv", "time_series_covid19_confirmed_global.csv"


@pytest.mark.parametrize(
    ("file", "options", "expected", "falls"),
    [
        ("ILINet.csv", "--column ILITOTAL", (1095, "1997-10-04", "2018-09-22", 9_468_903), {}),
        (
            "IfSG_Influenzafaelle.tsv",
            "--column Fallzahl --where Altersgruppe=00+",
            (338, "2020-W01", "2026-W25", 1_368_191),
            {},
        ),
        (
            ITALY,
            "--column totale_casi --cumulative",
            (1781, "2020-02-24", "2025-01-08", 26_964_654),
            {"2020-06-19": 148},
        ),
        (
            WORLD,
            "--where Country/Region=Spain --cumulative",
            (150, "2020-01-22", "2020-06-19", 245_575),
            {"2020-04-24": 10_034, "2020-05-25": 372},
        ),
        (
            "covid_dados_2022-03-25.xlsx",
            "--column day_cum_abs_num",
            (751, "2020-03-04", "2022-03-24", 3_542_979),
            {},
        ),
    ],
)
def test_agencies(cli, shared, file, options, expected, falls):
    result = cli("data", shared / "data/agencies" / file, *options.split(), "--json").json
    assert tuple(result[key] for key in ("rows", "first", "last", "sum")) == expected
    assert {fall["time"]: fall["fall"] for fall in result["corrections"]} == falls


def test_the_rki_age_file_is_six_groups(cli, shared):
    arguments = (
        "data",
        shared / "data/rki_covid_age_2020-03_2021-06.csv",
        "--column",
        "Faelle_neu",
    )
    assert "--where 'Altersgruppe=" in cli(*arguments, code=2).err
    result = cli(
        *arguments, "--group", "Altersgruppe", "--exclude", "Altersgruppe=00+", "--json"
    ).json
    table = pd.read_csv(arguments[1]).query("Altersgruppe != '00+'")
    assert (len(result["groups"]), result["rows"], result["sum"]) == (
        6,
        487,
        table["Faelle_neu"].sum(),
    )


def test_the_summary_the_table_and_the_figure(cli):
    Path("in.csv").write_text(
        "Datum;Ort;$x\n01.03.2021;=A1;1,5\n02.03.2021;=A1;<5\n04.03.2021;=A1;2\n"
    )
    out = cli("data", "in.csv", "--group", "Ort", "--out", "out.csv", "--plot", "out.svg").out
    for words in (
        "utf-8",
        "semicolon",
        "decimal comma",
        "day-first",
        "4, from 2021-03-01 to 2021-03-04",
        "2021-03-03",
        "3.5",
    ):
        assert words in out
    assert set(pd.read_csv("out.csv")["group"]) == {"'=A1"} and Path("out.svg").exists()
    assert "No such file" in cli("data", "none.csv", code=2).err
