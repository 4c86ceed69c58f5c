"""Real testers' files, against tables made from them by others and against the plain integral of the current."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet.data.datasets import named
from rulnet.data.options import DataOptions
from rulnet.data.reading.files import decoder
from rulnet.data.tensors import to_fleet
from tests.reading.cycler import read, read_noting


@pytest.fixture
def raw(real_data):
    if not (real_data.parent / "raw").is_dir():
        pytest.skip("there is no folder of raw files beside RULNET_DATA")
    return real_data.parent / "raw"


@pytest.mark.parametrize("folder", ["nasa_mat", "nasa_kaggle"])
def test_nasa(raw, real_data, folder):
    cells = read(raw / folder)
    expected = read(real_data / "nasa.csv").select(cells.names).table
    both = expected.merge(cells.table, on=["cell", "cycle", "start_time", "temperature_c"])
    assert len(both) == len(expected) == len(cells.table)
    np.testing.assert_allclose(both.capacity_ah_y, both.capacity_ah_x, rtol=1e-6)
    ohms = read(raw / folder, health_column="re_ohm").table
    both = ohms.merge(pd.read_csv(real_data / "nasa_impedance.csv"), on=["cell", "test_id", "discharges_before"])
    assert len(both) == len(ohms) > 0
    np.testing.assert_allclose(both[["re_ohm_x", "rct_ohm_x"]], both[["re_ohm_y", "rct_ohm_y"]])


def test_calce(raw, real_data):
    cells, _ = read_noting([raw / "calce_xlsx", raw / "arbin/CS2_33_10_05_10.csv"])
    table = cells.table.assign(source_file=cells.table.source_file.str.replace(".csv", ".xlsx"))
    expected = pd.read_csv(real_data / "calce_cs2.csv")
    expected = expected[expected.source_file.isin(table.source_file) & (expected.end_voltage_v < 2.71)]
    both = expected.merge(table, on=["cell", "source_file", "file_cycle"])
    assert len(both) == len(expected) == len(table)
    assert ((both.cycle_x - both.cycle_y).groupby(both.cell).nunique() == 1).all()
    later = both[both.cycle_y > 1]  # the pause before a cell's first file is not in it
    for column, error in (("capacity_ah", 1e-6), ("end_voltage_v", 1e-3), ("charge_end_current_a", 1e-3)):
        np.testing.assert_allclose(both[f"{column}_y"], both[f"{column}_x"], atol=error)
    np.testing.assert_allclose(later.longest_pause_h_y, later.longest_pause_h_x, atol=0.01)


def test_battery_archive(raw):
    (summary,), (series,) = (list(raw.glob(f"battery_archive/*{end}")) for end in (".csv", ".gz"))
    expected = pd.read_csv(summary).query("`Discharge_Capacity (Ah)` > 0")[["Cycle_Index", "Discharge_Capacity (Ah)"]]
    np.testing.assert_allclose(read(summary).table[["cycle", "capacity_ah"]], expected)
    cells = read(series, warns="Cycle 4, 261 holds more than one full cycle")
    assert cells.names == ["SNL_18650_NMC_15C_0-100_0.5-2C_b"]
    assert cells.table["capacity_ah"].max() < 3
    np.testing.assert_allclose(cells.table.groupby("file_cycle", as_index=False)["capacity_ah"].sum(), expected)


@pytest.mark.parametrize("source", ["calce_xlsx/CS2_34", "arbin/CS2_33_10_05_10.csv", "battery_archive/*.gz"])
def test_the_curves_that_inspect_writes_end_at_each_capacity(raw, command, source):
    command("inspect", str(raw / source), "--out", "clean.csv", "--curves", "curves.csv")
    points, table = pd.read_csv("curves.csv"), pd.read_csv("clean.csv").set_index("cycle")
    curves = points.groupby("cycle")
    assert curves.ngroups >= min(len(table), 20)
    table = table.loc[list(curves.groups)]
    np.testing.assert_allclose(curves["capacity_ah"].last(), table["capacity_ah"], rtol=0.005)
    np.testing.assert_allclose(curves["voltage_v"].last(), table["end_voltage_v"], rtol=0.0051)
    # The area under a curve is the energy, which the reader works out in another way.
    energy = [np.trapezoid(curve["voltage_v"], curve["capacity_ah"]) for _, curve in curves]
    energy += curves["voltage_v"].first() * curves["capacity_ah"].first()  # before the first row
    np.testing.assert_allclose(energy, table["capacity_ah"] * table["mean_discharge_voltage_v"], rtol=0.02)


def test_derived_signals_agree_with_sandia_s_own_summary(raw):
    (summary,), (series,) = (list(raw.glob(f"battery_archive/*{end}")) for end in (".csv", ".gz"))
    table = read_noting(series)[0].table.drop_duplicates("file_cycle", keep=False)
    both = table.merge(pd.read_csv(summary), left_on="file_cycle", right_on="Cycle_Index")
    energy = both["capacity_ah"] * both["mean_discharge_voltage_v"]
    np.testing.assert_allclose(energy, both["Discharge_Energy (Wh)"], rtol=0.01)
    for ours, theirs in (("coulombic_efficiency", "Capacity (Ah)"), ("energy_efficiency", "Energy (Wh)")):
        assert (both[ours] - both[f"Discharge_{theirs}"] / both[f"Charge_{theirs}"]).abs().quantile(0.95) < 0.01


@pytest.mark.parametrize(
    ("pattern", "skip", "columns", "ah_per_unit", "warning"),
    [
        ("arbin/arbin_example.csv", 0, ["Test_Time", "Current", "Cycle_Index"], -1 / 3600, None),
        ("maccor/*", 1, ["Test (Sec)", "Amps", "Cyc#"], -1 / 3600, None),
        ("neware/*", 0, ["Cumulative Time", "Current(A)", "Cycle Index"], -1 / 3600, "Cycle 3"),
        ("biologic/*", 2, ["time/s", "<I>/mA", "cycle number"], -1 / 3.6e6, None),
        ("bdf/batmo*", 0, ["Test Time / h", "Current / A", "Cycle Count / 1"], 1, "Cycle 1"),
        ("bdf/SINTEF*", 0, ["test_time_second", "current_ampere", "step_index"], -1 / 3600, "clock is faulty"),
    ],
)
def test_against_the_integral(raw, pattern, skip, columns, ah_per_unit, warning):
    (path,) = raw.glob(pattern)
    table = pd.read_csv(path, sep="\t" if skip else ",", skiprows=skip, encoding="latin1", index_col=False)
    time, current, cycle = (table[column] for column in columns)
    time = (time if time.dtype.kind == "f" else pd.to_timedelta(time).dt.total_seconds()).cummax()
    out = current * ah_per_unit
    flow = (time.diff() * (out + out.shift()) / 2).where((out > 0) & (out.shift() > 0), 0)
    expected = flow.groupby(cycle).sum()
    cells = read(path, warning)
    found = cells.table
    if "batmo" in pattern:  # it opens with a discharge from 73%, under the number of the first whole one
        assert cells.dropped["reason"].tolist() == ["not charged first"]
        expected[1] -= flow[table["Step Index / 1"].eq(1).cummin()].sum()
    # The tester's own numbers may hold two cycles each.
    found = found.groupby("file_cycle" if "Cycle" in (warning or "") else "cycle")["capacity_ah"].sum()
    np.testing.assert_allclose(found, expected[expected > 0], rtol=0.005)


@pytest.mark.filterwarnings("ignore::rulnet.errors.RulnetWarning")
@pytest.mark.parametrize("model", sorted(path.stem for path in Path(__file__).parents[2].glob("conf/model/*.yaml")))
def test_erratic_cells_go_through_every_model(real_data, model):
    forecaster = rulnet.fit(named.load("nasa"), model, validation_folds=0)
    # At 0.5 Ah most of the erratic cells are still alive, and need a forecast.
    # B0038 ends at 1.53 Ah and 44 °C, which at its usual temperature is under 1.4 Ah.
    for threshold, alive in ((1.4, 10), (0.5, 30)):
        table = forecaster.predict(real_data / "nasa.csv", threshold=threshold).to_frame()
        assert table["status"].value_counts().to_dict() == {"ok": alive, "failed": 34 - alive}
        low, middle, high = table.filter(like="rul_q").to_numpy().T
        assert ((low >= 0) & (low <= middle) & (middle <= high)).all()


def test_named_sets(real_data):
    sizes = {name: len(named.load(name)) for name in named.SETS}
    expected = {"nasa": 4, "calce": 6, "severson": 123, "hust": 77, "tju": 121, "snl_nmc": 22}
    expected |= {"isu_ilcc": 225, "rwth": 48, "sdu": 86, "stanford_dynamic": 92, "stroebl": 133, "tsinghua": 32}
    assert sizes == expected
    np.testing.assert_equal(
        to_fleet(named.load("nasa", DataOptions(eol_window=1))).life.numpy(), [125, 109, np.nan, 97]
    )


@pytest.mark.filterwarnings("ignore:There is no checkup column")
def test_a_sandia_cell_lives_longer_on_its_checkups(real_data):
    for counted, life in (("all", 412), ("checkup", 489)):
        cells = named.load("snl_nmc", DataOptions(eol_on=counted)).select("SNL_18650_NMC_25C_0-100_0.5-2C_a")
        assert to_fleet(cells).life.item() == life


def test_arbin_s_own_file(raw, tmp_path):
    (path,) = raw.glob("arbin_res/*.res")
    capacities = read(path).table["capacity_ah"]
    np.testing.assert_allclose(1000 * capacities, [0.47516, 0.47435, 0.47400, 0.47370], atol=1e-5)
    for size in (300_000, 100 * 4096):
        (tmp_path / "cut.res").write_bytes(path.read_bytes()[:size])
        with pytest.raises(rulnet.RulnetError, match=r"cut\.res is damaged"):
            read(tmp_path / "cut.res")


def test_neware_s_own_file(raw):
    table = read(raw / "neware_binary" / "*.ndax", warns="more than one full cycle").table
    assert (len(table), table["file_cycle"].max()) == (160, 150)
    assert 1000 * table["capacity_ah"][0] == pytest.approx(0.32362, abs=1e-5)


@pytest.mark.filterwarnings("ignore:::NewareNDA")
def test_neware_s_clock_of_bts_9_runs_through_the_steps(raw):
    (path,) = raw.glob("neware_binary/*.nda")
    # Its dates span 24.9 hours, in 4.8 of which the tester was paused.
    assert decoder.neware(path)["Test Time (s)"].iloc[-1] / 3600 == pytest.approx(20.1, abs=0.05)
    assert read(path, warns="not fully charged").table["charge_time_h"].tolist() == pytest.approx([4.95], abs=0.01)
