"""Tables of discharge curves: the grid, the thinning, and the ways of writing them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.options import DataOptions
from rulnet.data.reading.tables.curves import read_curves
from rulnet.data.reading.tables.small import read_small_table
from rulnet.errors import RulnetError


def drawn(volts, cycle):
    return (2 - cycle / 1000) * ((4.2 - volts) / 1.5) ** 2


def points(cycles=(1, 2, 3), cells=("A", "B"), count=120):
    volts = np.linspace(4.2, 2.7, count)
    table = pd.MultiIndex.from_product([cells, cycles, volts], names=["cell", "cycle", "voltage_v"]).to_frame(
        index=False
    )
    return table.assign(capacity_ah=drawn(table["voltage_v"], table["cycle"]))


def assert_same(first, second, atol=0.0):
    frames = [table.to_frame().astype({"cell": str}) for table in (first, second)]
    frames = [frame.sort_values(["cell", "cycle"], kind="stable", ignore_index=True) for frame in frames]
    pd.testing.assert_frame_equal(*frames, rtol=0, atol=atol)


def test_the_grid_follows_the_curve_and_keeps_both_ends():
    curves = read_curves(points()).tensors(["B", "unknown", "A"])
    assert curves.count.tolist() == [3, 0, 3]
    assert curves.capacity[1].isnan().all()
    volts = curves.voltage.numpy()
    assert volts[0] <= 2.7 < volts[1] and volts[-2] < 4.2 <= volts[-1]
    np.testing.assert_allclose(curves.capacity[0, 2], drawn(volts.clip(2.7, 4.2), 3), atol=1e-4)


def test_cells_may_have_different_windows():
    table = points()
    curves = read_curves(table[(table["cell"] == "A") | (table["voltage_v"] > 3.5)]).tensors(["A", "B"])
    assert curves.capacity[0].isfinite().all()
    assert curves.capacity[1, :, curves.voltage < 3.48].isnan().all()
    assert curves.capacity[1, :, curves.voltage > 3.51].isfinite().all()


def test_a_voltage_that_recovers_counts_when_it_is_first_passed():
    charge = np.linspace(0, 1.1, 1101)
    volts = np.maximum(4 - charge, 3.0) + 0.2 * ((charge > 0.5) & (charge < 0.6))  # a rest, and a hold at the end
    volts[300] = 65535
    table = pd.DataFrame({"cycle": 1, "voltage_v": volts, "capacity_ah": charge})
    found = read_curves(table.sample(frac=1, random_state=0)).to_frame()
    before_the_rest = found[found["voltage_v"].between(3.5, 4)]
    np.testing.assert_allclose(before_the_rest["capacity_ah"], 4 - before_the_rest["voltage_v"], atol=1e-5)
    assert found["capacity_ah"].is_monotonic_increasing
    assert found["capacity_ah"].iloc[-1] == pytest.approx(1.1)
    assert found["voltage_v"].max() < 4.03


def test_a_corrupt_curve_is_kept_as_it_is():
    table = points(cycles=[1], cells=["A"])
    table.loc[50:55, "capacity_ah"] = 33.0
    assert read_curves(table).capacity.max() == 33


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sets(st.integers(0, 900), min_size=1, max_size=120), st.integers(0, 900))
def test_thinning_looks_only_back_and_holds_when_read_again(cycles, cut):
    table = points(sorted(cycles), ["A"], count=9)
    whole = read_curves(table)
    assert_same(read_curves(table[table["cycle"] <= cut]), whole.until({"A": cut}))
    assert_same(read_curves(whole.to_frame()), whole)
    assert whole.cycle[:20].tolist() == sorted(cycles)[:20]


def test_one_curve_at_a_time_gives_the_same():
    table, tracked = points(range(1, 70), ["A"], count=9), CurveTable.empty()
    for _, curve in table.groupby("cycle"):
        tracked = CurveTable.concat([tracked, read_curves(curve)])
    assert_same(pickle.loads(pickle.dumps(tracked)), read_curves(table))
    assert 20 < len(tracked) < 50


def test_ten_thousand_long_lives_fit_in_half_a_gigabyte():
    assert 10_000 * read_curves(points(range(1, 1001), ["A"], count=5)).capacity.nbytes < 0.5e9


def test_other_spellings_units_and_files(tmp_path):
    table = points(range(1, 60))
    typed = table.assign(voltage_v=1000 * table["voltage_v"], capacity_ah=-1000 * table["capacity_ah"])
    typed.columns = ["Battery ID", "Cycle Index", "Voltage (mV)", "Q discharge/mA.h"]
    late = typed["Cycle Index"] > 25
    typed[late].sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    typed[~late].to_parquet(tmp_path / "b.parquet")
    assert_same(read_curves(tmp_path), read_curves(table), atol=1e-6)


def test_curves_without_a_cell_column_belong_to_the_file_or_the_only_cell(tmp_path):
    points(cells=["A"]).drop(columns="cell").to_csv(tmp_path / "A7.csv", index=False)
    assert read_curves(tmp_path / "A7.csv").names == ("A7",)
    assert read_curves(tmp_path / "A7.csv", names=["mine"]).names == ("mine",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="voltage_v"), "no voltage column"),
        (lambda table: table.drop_duplicates(["cell", "cycle"]), "no cycle with two different"),
        (lambda table: table.assign(capacity_ah=2 - table["capacity_ah"]), "rises with the voltage"),
    ],
)
def test_what_is_no_table_of_discharges_is_refused(change, message):
    with pytest.raises(RulnetError, match=message):
        read_curves(change(points()))


def test_a_side_table_is_read_as_histories_are(tmp_path):
    path = tmp_path / "cells.csv"
    path.write_text("Cells of May\nSerial;Rated capacity (mAh);rate;supplier\n007;1100;0,5;A\n;;;\n 8 ;1200;;\n")
    table = read_small_table(path, DataOptions(), "cell table")
    assert table["cell"].tolist() == ["007", "8"]
    assert table["rated_ah"].tolist() == [1.1, 1.2]
    np.testing.assert_array_equal(table["rate"], [0.5, np.nan])
    assert table["supplier"].isna().tolist() == [False, True]
