"""Every kind of table settles its decimal and thousands marks from the whole file."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rulnet
from rulnet.data.options import DataOptions
from rulnet.data.previous import read_previous
from rulnet.data.reading.tables.curves import read_curves
from rulnet.data.reading.tables.small import read_small_table
from rulnet.errors import RulnetError
from tests.reading.cycler import read, workbook


def saved(tmp_path, content):
    (tmp_path / "table.csv").write_text(content, encoding="utf-8")
    return tmp_path / "table.csv"


def side_table(source, **options):
    return read_small_table(source, DataOptions(cache=False, **options), "table")


def test_thousands_marks_in_a_cell_table(tmp_path):
    history = pd.DataFrame({"cell": "a", "cycle": [1, 2], "capacity_ah": [2.0, 1.99]})
    cells = rulnet.read(history, cell_table=saved(tmp_path, "cell;rated_ah;expected_life\na;2,05;1.200\n"))
    assert cells.cell_table.loc["a"].tolist() == [2.05, 1200]


def test_histories_curves_and_previous_tables(tmp_path):
    table = read(saved(tmp_path, "cycle;capacity_mah;temp\n1.200;1.856;24,5\n")).table
    assert table.iloc[0].tolist()[1:] == [1200, 1.856, 24.5]
    curves = read_curves(saved(tmp_path, "cycle;voltage_v;capacity_ah\n1.200;4,1;0\n1.200;3,1;1,856\n"))
    assert curves.cycle.tolist() == [1200]
    previous = read_previous(saved(tmp_path, "cell;cycle;status;rul_q50;threshold\na;1.100;ok;1.200;1,6\n"))
    assert previous.loc["a"].tolist() == ["ok", 1100, 1200, 1.6]


@pytest.mark.parametrize("separator", ";\t,")
@pytest.mark.parametrize(("life", "last"), [("1.200", '"2,05"'), ('"1,200"', '"2.05"')])
def test_the_only_number_that_shows_the_mark_is_the_last(tmp_path, separator, life, last):
    rows = [["cell", "life", "rated_ah"], *([f"1.{row}", life, "2"] for row in range(2000)), ["z", life, last]]
    table = side_table(saved(tmp_path, "".join(separator.join(row) + "\n" for row in rows)))
    assert set(table["life"]) == {1200}
    assert table["rated_ah"].iloc[-1] == 2.05


@settings(max_examples=30)
@given(
    lives=st.lists(st.integers(1, 3_000_000), min_size=1, max_size=4),
    thousandths=st.lists(st.integers(1, 3_000_000), min_size=4, max_size=4),
    separator=st.sampled_from(";\t,|"),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_any_locale_reads_back_the_same(tmp_path, lives, thousandths, separator, marks):
    table = pd.DataFrame({"life": lives, "force": [value / 1000 for value in thousandths[: len(lives)]], "rate": 0.5})
    typed = pd.DataFrame(
        {name: table[name].map(form.format) for name, form in zip(table, ("{:,}", "{:,.3f}", "{}"), strict=True)}
    )
    typed = typed.map(lambda text: text.translate(str.maketrans(",.", marks)))
    typed = typed.assign(cell="a")
    for source in (typed, saved(tmp_path, typed.to_csv(index=False, sep=separator))):
        assert side_table(source).drop(columns="cell").to_numpy().tolist() == table.to_numpy().tolist()


@pytest.mark.parametrize("content", ["cell;life\na;1.200\n", "cell;life;x;y\na;1.200;0.5;0,5\n"])
def test_a_life_that_nothing_settles_is_not_guessed(tmp_path, content):
    with pytest.raises(RulnetError, match='decimal="comma"'):
        side_table(saved(tmp_path, content))
    assert side_table(saved(tmp_path, content), decimal="comma")["life"].tolist() == [1200]
    assert side_table(saved(tmp_path, content), decimal="point")["life"].tolist() == [1.2]


@pytest.mark.parametrize("content", ["cell;life\na;1.200\nb;980\n", 'cell,life\na,"1,200"\nb,980\n'])
def test_thousands_beside_hundreds(tmp_path, content):
    assert side_table(saved(tmp_path, content))["life"].tolist() == [1200, 980]


def test_fractions_beside_whole_hundreds(tmp_path):
    assert side_table(saved(tmp_path, "cell;capacity_ah\na;280,125\nb;279\n"))["capacity_ah"].tolist() == [280.125, 279]


def test_a_workbook_s_own_numbers_are_never_taken_for_thousands(tmp_path):
    path = tmp_path / "table.xlsx"
    path.write_bytes(workbook({"Cells": pd.DataFrame({"cell": ["a"], "rated_ah": ["2,05"], "life": ["1.200"]})}))
    assert side_table(path)["life"].tolist() == [1200]
    path.write_bytes(workbook({"Cells": pd.DataFrame({"cell": ["a"], "rated_ah": ["2,05"], "life": [1.125]})}))
    with pytest.raises(RulnetError, match='decimal="point"'):
        side_table(path)
