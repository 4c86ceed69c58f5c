"""Spreadsheets and logs that people made themselves: their ages, their cells, and what is no table."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rulnet
from rulnet.data.reading.assemble.clocks import age_unit
from rulnet.errors import RulnetError, RulnetWarning
from tests.reading.cycler import read, read_noting

COUNT = np.arange(12)
FADE = np.round(2 - COUNT / 50, 2)
HISTORY = pd.DataFrame({"cell": "007", "cycle": COUNT + 1, "capacity_ah": FADE})


@pytest.fixture
def saved(tmp_path):
    def save(content, name="cell.csv"):
        text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def capacities(cells):
    return {name: rows.tolist() for name, rows in cells.table.groupby("cell", observed=True)["capacity_ah"]}


@pytest.mark.parametrize(
    ("label", "values", "unit", "ages"),
    [
        ("EFC", 33.5 * COUNT, "equivalent full cycles", 33.5 * COUNT),
        ("Day", 7 * COUNT, "days", 7 * COUNT),
        ("Week", COUNT, "weeks", COUNT),
        ("Storage time / h", 168 * COUNT, "hours", 168 * COUNT),
        ("time_in_s", 86400 * COUNT, "days", COUNT),
        ("Mileage (km)", 5000 * COUNT, "km", 5000 * COUNT),
        ("Date", pd.date_range("2024-01-01", periods=12, freq="7D").strftime("%d/%m/%Y"), "days", 7 * COUNT),
    ],
)
def test_any_measure_of_age_stands_in_for_the_cycle_and_outlasts_writing(saved, label, values, unit, ages):
    cells = read(saved({label: values, "Capacity": FADE}))
    for found in (cells, read(saved(cells.table, "clean.csv"))):
        assert (age_unit(found), found.table["cycle"].tolist()) == (unit, pytest.approx(list(ages)))
        assert found.table["capacity_ah"].tolist() == FADE.tolist()


@pytest.mark.parametrize(
    "content",
    [
        {"Discharge capacity": FADE},
        "capacity\n" + "\n".join(f"{ah:.2f}".replace(".", ",") for ah in FADE) + "\n",
        pd.DataFrame({"capacity": FADE}).to_csv(),
        {"RPT": COUNT, "Capacity": FADE},
        {"Charge time (h)": 2 - COUNT / 10, "Capacity": FADE},
        {"Capacity": FADE, "Resistance growth": 2.0 * COUNT},
    ],
)
def test_without_an_age_the_rows_are_the_cycles(saved, content):
    cells = read(saved(content), warns="rows were taken for the cycles")
    assert capacities(cells) == {"cell": FADE.tolist()}
    assert (cells.table["cycle"].diff()[1:] == 1).all()


@pytest.mark.parametrize(
    "content",
    [
        {"Mode": ["Charge", "Discharge"] * 12, "Capacity": np.ravel([FADE + 0.01, FADE], "F")},
        {"Capacity": np.ravel([FADE + 0.01, -FADE], "F")},
        {"Current (A)": [1, -1] * 12, "Capacity": np.ravel([FADE + 0.01, FADE], "F")},
        {"Charge capacity": np.ravel([FADE, 0 * FADE], "F"), "Discharge capacity": np.ravel([0 * FADE, FADE], "F")},
    ],
)
def test_rows_that_take_turns_are_half_cycles(saved, content):
    table = read(saved(content)).table
    assert (table["cycle"].tolist(), table["capacity_ah"].tolist()) == (list(COUNT + 1), FADE.tolist())


@given(st.lists(st.integers(4, 12), min_size=2, max_size=5), st.integers(0, 1), st.booleans(), st.booleans())
def test_stacked_cells_are_parted_by_their_count_or_by_any_column(lengths, first, is_named, is_interleaved):
    cells = [
        pd.DataFrame({"lot": f"L{number}", "cycle": COUNT + first, "capacity": FADE + number / 8})[:length]
        for number, length in enumerate(lengths)
    ]
    table = pd.concat(cells)
    table = table.sort_values("cycle", kind="stable") if is_named and is_interleaved else table
    found = capacities(read(table if is_named else table.drop(columns="lot"), warns="taken for"))
    assert list(found.values()) == [cell["capacity"].tolist() for cell in cells]
    assert not is_named or list(found) == [cell["lot"][0] for cell in cells]


def test_a_count_that_starts_again_while_the_fade_goes_on_is_one_cell():
    cells = read(pd.DataFrame({"cycle": COUNT % 6 + 1, "capacity": FADE}), warns="numbered on")
    assert cells.table["cycle"].tolist() == list(COUNT + 1)


def test_means_are_cells_only_where_there_are_no_others(saved):
    table = {"cycle": COUNT, "25C mean": FADE, "25C SD": 0.01, "45C mean": FADE - 0.1, "45C SD": 0.02}
    assert read(saved(table)).names == ["25C mean", "45C mean"]
    assert read(saved({"cycle": COUNT, "B1": FADE, "B2": FADE - 0.1, "Average": FADE - 0.05})).names == ["B1", "B2"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"cycle": COUNT, "f1": 3000 - 9 * COUNT, "f2": 2000 + 90 * COUNT, "f3": COUNT / 10}, "health_column="),
        ({"cell": [f"c{number}" for number in COUNT], "capacity": FADE}, "no cycle column"),
        ({"Probe": [f"c{number}" for number in COUNT], "capacity": FADE}, "no cycle column"),
        ({"lap": 25 * COUNT, "capacity": FADE}, "If 'lap' is the age.*cycle_column="),
        ({"cycle": np.repeat([1, 2], 12), "capacity": np.tile(COUNT / 6, 2)}, "many rows for each cycle.*time_column="),
        ("\n".join(map(str, FADE)), "no header"),
        (HISTORY.iloc[:, 1:].to_csv(index=False, header=False), "no header"),
        (HISTORY.pivot(index="cell", columns="cycle", values="capacity_ah").to_csv(), "Transpose it"),
        ("".join(f"cycle: {cycle}, capacity: {ah}\n" for cycle, ah in enumerate(FADE)), "not a table"),
        ("".join(f"cycle = {cycle}\ncapacity = {ah}\n" for cycle, ah in enumerate(FADE)), "not a table"),
        ('{"runs": [1, 2], "seeds": [1, 2, 3]}', "JSON, but no table"),
        ('[{"cycle": 1, "capacity_ah": 2}, {"cycle"', "cut short"),
    ],
)
def test_what_is_no_history_is_refused_with_its_cure(saved, content, cause):
    with pytest.raises(RulnetError, match=cause):
        read(saved(content))


@pytest.mark.parametrize(
    "text",
    [
        *(HISTORY.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table")),
        HISTORY.to_json(orient="records", lines=True),
        json.dumps({"cell": "007", "readings": HISTORY.iloc[:, 1:].to_dict("records")}),
        json.dumps({name: HISTORY.iloc[:, 1:].to_dict("records") for name in ("007", "008")}),
    ],
)
def test_json_is_a_table(saved, text):
    assert capacities(read(saved(text, "cells.json")))["007"] == FADE.tolist()


def test_a_log_of_json_lines_may_be_half_written(saved):
    text = HISTORY.to_json(orient="records", lines=True)[:-20]
    assert capacities(read(saved(text, "log.jsonl"), warns="last line")) == {"007": FADE[:-1].tolist()}


@pytest.mark.parametrize("threshold", ["6Wh", "6000 mWh", "0.006kWh"])
def test_a_threshold_in_wh_makes_energy_the_health(saved, threshold):
    cells = read(saved(HISTORY.assign(**{"Discharge Energy (mWh)": 3700 * FADE})), threshold=threshold)
    assert (cells.health, cells.options.threshold) == ("energy_wh", 6)
    assert cells.table["energy_wh"].tolist() == pytest.approx(3.7 * FADE)
    with pytest.raises(RulnetError, match="no energy column"):
        read(HISTORY, threshold=threshold)


def test_a_no_break_space_in_a_name_is_a_space():
    assert read(HISTORY.assign(cell=["Cell 1", "Cell\N{NO-BREAK SPACE}1"] * 6)).names == ["Cell 1"]


def test_a_table_of_hundreds_of_columns_gives_no_warning_of_pandas():
    features = pd.DataFrame(np.random.default_rng(0).random((12, 300))).add_prefix("x")
    cells, said = read_noting(pd.concat([HISTORY, features], axis=1).assign(start_time="2024-01-01")[::-1])
    assert (len(cells.table.columns), said) == (304, [])


@pytest.mark.parametrize("name", ["rul.csv", "rul.json", "rul.xlsx", "rul.parquet"])
def test_a_daily_run_passes_over_its_own_outputs(command, name):
    Path("tests").mkdir()
    HISTORY.to_csv("tests/cells.csv", index=False)
    words = ["predict", "tests", "--threshold", 1.6, "--strict", "--out", f"tests/{name}", "--curve", "tests/band.csv"]
    words += ["--report", "tests/report.html"]
    first = command(*words), command.err
    assert (command(*words), command.err) == first


def test_a_mistyped_cycle_is_found_among_other_cells_rows():
    table = pd.DataFrame({"cell": ["a", "b"] * 20, "cycle": np.arange(40) // 2 + 1, "capacity_ah": 2.0})
    table.loc[20, "cycle"] = 110
    with pytest.warns(RulnetWarning, match="110 of a as mistyped"):
        assert rulnet.read(table).dropped.to_numpy().tolist() == [["a", 110, "mistyped cycle"]]
