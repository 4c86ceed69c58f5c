"""The signals and curves that a time series gives, and the columns that a user names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rulnet.data.reading.series.derived import SIGNALS
from rulnet.errors import RulnetError
from tests.reading.cycler import CAPACITIES, arbin, bdf, log, read, read_noting

LOG = log(rows=200)


@pytest.mark.parametrize("layout", [arbin, bdf])
def test_derived_signals_are_those_of_the_simulated_cell(layout):
    lossy = LOG.assign(current=LOG.current.where(LOG.current < 0, 1.25 * LOG.current), into=1.25 * LOG.into)
    cells = read(layout(lossy))
    assert cells.derived == SIGNALS
    expected = {
        "resistance_ohm": 4.1 - 3.996,
        "coulombic_efficiency": 0.8,
        "energy_efficiency": 0.8 * 3.475 / 3.75,
        "mean_discharge_voltage_v": 3.475,
        "charge_time_h": 2 * CAPACITIES,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(cells.table[name], np.broadcast_to(value, 5), rtol=6e-3, err_msg=name)


def test_the_testers_resistance_takes_over_once_it_is_logged():
    table = arbin(LOG).assign(**{"Internal_Resistance(Ohm)": LOG.cycle.map({1: 0, 2: 0.05, 3: 0, 4: 0.06, 5: 0.07})})
    np.testing.assert_allclose(read(table).table["resistance_ohm"], [0.104, 0.05, np.nan, 0.06, 0.07])


def test_a_curve_runs_through_both_steps_to_the_capacity():
    for cycle, curve in read(arbin(LOG)).voltage_curves.to_frame().groupby("cycle"):
        share = np.interp(curve["voltage_v"].clip(2.7, 3.996), [2.7, 3.6, 4.0], [1, 0.5, 0])
        np.testing.assert_allclose(curve["capacity_ah"], CAPACITIES[cycle - 1] * share, atol=1e-3)


def test_nothing_after_a_discharge_changes_its_signals_or_its_curve():
    """Here a cycle number covers a discharge and the charge after it."""
    table = arbin(LOG.assign(cycle=LOG.cycle + (LOG.step > 2), into=LOG.into * (1 + LOG.cycle / 100)))
    end = LOG.index[(LOG.cycle == 3) & (LOG.state == "D")][-1]
    whole, early = read(table), read(table[: end + 1])
    pd.testing.assert_frame_equal(whole.table[:3][list(SIGNALS)], early.table[list(SIGNALS)])
    np.testing.assert_allclose(early.table["coulombic_efficiency"], 1 / np.array([1.01, 1.02, 1.03]), rtol=1e-4)
    pd.testing.assert_frame_equal(whole.voltage_curves.until({"cell": 4}).to_frame(), early.voltage_curves.to_frame())


def test_a_discharge_that_is_left_out_has_no_curve_and_an_unseen_charge_no_efficiency():
    cells, _ = read_noting(arbin(LOG)[190:-50])
    assert cells.voltage_curves.cycle.tolist() == cells.table["cycle"].tolist() == [1, 2, 3, 4]
    assert cells.table["coulombic_efficiency"].isna().tolist() == [True, False, False, False]


def test_named_columns_of_a_time_series(tmp_path):
    named = {"Force (N)": np.where(LOG.state == "D", LOG.cycle + 0.5, 99), "Supplier": "A", "Oven": "hot", "rate": 0.5}
    arbin(LOG).assign(**named).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    options = {"signals": ["force", "Voltage(V)"], "covariates": ["supplier", "rate"], "condition_column": "oven"}
    table = read(tmp_path / "a.csv", **options).table
    np.testing.assert_allclose(table["force"], table["cycle"] + 0.5)
    np.testing.assert_allclose(table["Voltage(V)"], 3.475, rtol=2e-3)
    assert table[["supplier", "rate", "condition"]].to_numpy().tolist() == [["A", 0.5, "hot"]] * 5


def test_named_columns_of_a_table_keep_their_names_beside_their_roles(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("cycle;Capacity (mAh);Temp (°C);DCIR (mOhm);Lot\n1;1900,5;25,5;41,5;7\n2;1800;25,5;open;7\n")
    options = {"signals": ["resistance_ohm"], "covariates": ["Temp (°C)", "lot"], "condition_column": "lot"}
    table = read(path, **options).table
    assert table["resistance_ohm"].tolist() == [0.0415, "open"]
    assert table[["temperature_c", "Temp (°C)", "lot", "condition"]].iloc[0].tolist() == [25.5, 25.5, 7, "7"]


def test_a_signal_whose_decimal_mark_is_unclear_is_not_guessed(tmp_path):
    (tmp_path / "a.csv").write_text("cycle\tcapacity_ah\tforce\n1\t2\t1,250\n")
    with pytest.raises(RulnetError, match='decimal="comma"'):
        read(tmp_path / "a.csv", signals=["force"])


def test_inspect_lists_the_inputs_and_writes_the_curves(command):
    cells = [arbin(log()).assign(cell=name) for name in "AB"]
    pd.concat(cells).to_csv("series.csv", index=False)
    shown = " ".join(command("inspect", "series.csv", "--out", "clean.csv", "--curves", "curves.parquet").split())
    assert f"Signals used by default: {', '.join(SIGNALS)}" in shown
    assert "Voltage curves, used by default: 10 of 2 cells" in shown

    Path("cells.csv").write_text("cell,supplier\nA,x\nB,y\n")
    arguments = ["--voltage-curves", "curves.parquet", "--cell-table", "cells.csv", "--signals", "charge_time_h,oops"]
    shown = " ".join(command("inspect", "clean.csv", *arguments).split())
    for line in ("10 of 2 cells", "--covariates can name: supplier", "not found: oops", "can name: charge_ah"):
        assert line in shown
    assert "no discharge curves" in command("inspect", "clean.csv", "--curves", "none.csv", fails=True)
    assert "is an input" in command("inspect", "series.csv", "--curves", "series.csv", fails=True)
