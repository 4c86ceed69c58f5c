"""What a cycle is and what a cell is; headers and values; field data; and the last check on whatever was read."""

import datetime
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rulnet.errors import RulnetError
from tests.reading.cycler import CAPACITIES, arbin, bdf, log, read, read_noting, workbook
from tests.reading.test_series import assert_capacities, save
from tests.reading.test_tables import from_text

LOG = log()
FADE = pd.DataFrame({"cell": "A", "cycle": np.arange(1.0, 101), "capacity_ah": np.linspace(2, 1.8, 100)})


def test_a_partial_discharge_before_the_charge_does_not_add_up():
    opening = log(np.r_[0.3, CAPACITIES])
    opening = opening[(opening.cycle > 1) | (opening.step > 1)]
    opening = opening.assign(cycle=(opening.cycle - 1).clip(lower=1))
    cells = read(bdf(opening), warns="Cycle 1 also holds a partial discharge")
    assert_capacities(cells)
    assert cells.table["cycle"].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("charged_first", [False, True])
def test_noise_in_storage_is_no_cycle(charged_first):
    random = np.random.default_rng(0)
    current, volts = random.normal(0, 2e-4, 5000), np.linspace(3.9, 3.88, 5000)
    if charged_first:
        current[:20], volts[:20] = 1.0, np.linspace(3.3, 3.95, 20)
    table = pd.DataFrame({"Test Time (s)": 300.0 * np.arange(5000), "Current (A)": current, "Voltage (V)": volts})
    assert read(table, warns="no discharge").table.empty


def test_one_mistyped_cycle_number_in_a_time_series():
    cells = read(arbin(LOG.assign(cycle=LOG.cycle.mask(LOG.index == 75, 200))), warns="200 stands in one row")
    assert_capacities(cells)
    assert cells.table["cycle"].tolist() == [1, 2, 3, 4, 5]


def trips(depths, capacities, rows=30):
    """Trips with pulses of regeneration and a stop, each followed by a charge."""
    parts, time = [], 0.0
    for depth, ah in zip(depths, capacities, strict=True):
        drive = np.repeat([-30.0, 6.0, 0.0, -20.0], [rows, 4, 3, rows])
        for current in (drive, np.zeros(3), np.full(rows, 10.0), np.zeros(3)):
            seconds = 3600 * depth * ah / abs(current.sum()) if current.any() else 600
            times = time + seconds * np.arange(1, len(current) + 1)
            parts.append(pd.DataFrame({"time_s": times, "current_a": current, "fall": -current * seconds / 3600 / ah}))
            time = times[-1]
    table = pd.concat(parts, ignore_index=True)
    table["soc"] = (95 - 100 * table.pop("fall").cumsum()).round(1)
    return table.assign(voltage_v=3.3 + table["soc"] / 120 + table["current_a"] / 500)


def test_field_data_through_the_state_of_charge():
    depths, capacities = np.array([0.5, 0.3, 0.05, 0.7, 0.25, 0.6, 0.1, 0.4]), np.linspace(50, 48, 8)
    deep, table = depths > 0.2, trips(depths, capacities)
    for source in (table, table.assign(soc=table["soc"] / 100)):
        cells = read(source)
        assert_capacities(cells, capacities[deep], rtol=0.005)
        assert (cells.dropped["reason"] == "too shallow").sum() == 2
    aged = read(table, cycle_column="equivalent_full_cycles").table
    np.testing.assert_allclose(aged["cycle"], depths.cumsum()[deep], atol=0.015)

    assert read(table.drop(columns="soc"), warns="cycles are partial").table.empty
    with pytest.raises(RulnetError, match="no state of charge"):
        read_noting(bdf(LOG), cycle_column="equivalent_full_cycles")


def test_partial_cycles_of_one_depth():
    capacities = np.linspace(50, 49, 6)
    table = trips(np.full(6, 0.5), capacities)
    assert_capacities(read(table), capacities, rtol=0.005)
    read(table.drop(columns="soc"), warns="may be partial", rated_ah=50)


def test_a_tester_s_state_of_charge_leaves_full_discharges_alone():
    assert_capacities(read(arbin(LOG).assign(SOC=100 * (LOG.into - LOG.out).cumsum() / 1.1)))


def test_a_table_of_trips():
    fall = np.tile([50, 25, 70, 10, 40], 4)
    table = FADE[:20].assign(capacity_ah=FADE["capacity_ah"][:20] * fall / 100)
    read(table, warns="soc_start and soc_end")
    assert_capacities(read(table.assign(soc_start=90, soc_end=90 - fall)), FADE["capacity_ah"][:20][fall > 20])
    assert_capacities(read(FADE.assign(soc_start=90, soc_end=30)), FADE["capacity_ah"])


def test_slots_tell_cells_apart_only_within_a_file(tmp_path):
    def pec(frame, slot):
        labels = {"time": "Total Time (Seconds)", "current": "Current (A)", "voltage": "Voltage (V)"}
        return frame[["step", "cycle", *labels]].rename(columns=labels).assign(Test=7, Cell=slot)

    half = log(CAPACITIES / 2)
    cells = read(save(tmp_path, one=pec(LOG, 1), two=pd.concat([pec(half, 1), pec(LOG, 2)])))
    assert cells.names == ["one", "two 1", "two 2"]
    assert_capacities(cells, np.r_[CAPACITIES, CAPACITIES / 2, CAPACITIES])


def test_tables_that_share_a_channel_s_number(tmp_path):
    table = FADE.drop(columns="cell").assign(Channel=3)
    assert read(save(tmp_path, a=table[:50], b=table[50:])).names == ["3"]
    save(tmp_path, b=table.assign(capacity_ah=1.5))
    assert read(tmp_path, warns="each is its own cell").names == ["a", "b"]


def test_a_summary_beside_its_time_series_is_the_same_cell(tmp_path):
    summary = pd.DataFrame({"cycle": [1, 2, 3, 4], "capacity_ah": [1.1, 2.13, 1.01, 0.96]})
    series = arbin(LOG.assign(cycle=LOG.cycle.replace({3: 2, 4: 3, 5: 4})))
    assert_capacities(read(save(tmp_path, X_cycle_data=summary, X_timeseries=series), warns="more than one full"))


@pytest.mark.parametrize(
    "header",
    [
        "K1,,K2,\nCycle,Capacity (mAh),Cycle,Capacity (mAh)",
        "K1 cycle,K1 capacity (mAh),K2 cycle,K2 capacity (mAh)",
        "cycle_K1,capacity_mah_K1,cycle_K2,capacity_mah_K2",
        "Cycle,K1 (mAh),Cycle.1,K2 (mAh)",
        "K1,,K2,\nCycle,Capacity,Cycle,Capacity\n,mAh,,mAh",
    ],
)
def test_a_pair_of_columns_for_each_cell(tmp_path, header):
    table = from_text(tmp_path, f"{header}\n1,2000,5,1900\n2,1990,,\n").table
    assert table.to_numpy().tolist() == [["K1", 1, 2], ["K1", 2, 1.99], ["K2", 5, 1.9]]


@pytest.mark.parametrize("other", ["Efficiency", "Retention (%)", "CE"])
def test_pairs_of_other_measurements_are_no_cells(tmp_path, other):
    cells = from_text(tmp_path, f"Cycle,Capacity (Ah),Cycle,{other}\n1,2,1,99\n", warns="Two columns are called")
    assert cells.table[["cell", "capacity_ah"]].to_numpy().tolist() == [["cell", 2]]


def test_sheets_that_add_no_cells(tmp_path):
    wide = pd.DataFrame({"Cycle": [1, 2, 3, 4, 5], "K1": CAPACITIES, "K2": CAPACITIES - 0.1})
    sheets = {
        "Cycles": wide,
        "Days": wide.rename(columns={"Cycle": "Day"}),
        "By time": wide.assign(Cycle=wide["Cycle"] * 1.5),
        "Sheet4": pd.DataFrame({"Cycle": [1, 2], "shape": [1.2, 1.3], "scale": [400, 410]}),
        "Later": wide.assign(Cycle=wide["Cycle"] + 5, K1=0.9, K2=0.8),
    }
    (tmp_path / "a.xlsx").write_bytes(workbook(sheets))
    cells = read(tmp_path / "a.xlsx", warns="not read: Days, By time, Sheet4")
    assert cells.names == ["K1", "K2"]
    assert cells.table["cycle"].tolist() == [*range(1, 11)] * 2


def test_records_whose_time_starts_with_each_step_run_on_over_sheets(tmp_path):
    labels = {
        "step_time": "Relative Time (s)",
        "current": "Cur(A)",
        "step_ah": "CapaCity(Ah)",
        "clock": "Absolute Time",
    }
    table = LOG[["cycle", "step", "voltage", *labels]].rename(columns=labels)
    other = table.assign(**{name: table[name] / 2 for name in ("Cur(A)", "CapaCity(Ah)")})
    sheets = {"Detail_1_1_3": table[:125], "Detail_1_1_3_1": table[125:], "Detail_1_1_4": other}
    (tmp_path / "a.xlsx").write_bytes(workbook(sheets))
    cells = read(tmp_path / "a.xlsx")
    assert cells.names == ["Detail_1_1_3", "Detail_1_1_4"]
    assert_capacities(cells, np.r_[CAPACITIES, CAPACITIES / 2], rtol=1e-3)


@pytest.mark.parametrize("first_day", [58.7, 59.7, 60.2, 60.7, 365.7])
def test_durations_formatted_as_dates(tmp_path, first_day):
    book = openpyxl.Workbook()
    book.active.append(["Test Time", "Current (A)", "Voltage (V)"])
    for row in LOG.itertuples():
        book.active.append([first_day + row.time / 86400 * 2, row.current / 2, row.voltage])
        book.active.cell(book.active.max_row, 1).number_format = "d hh:mm:ss"
    book.save(tmp_path / "a.xlsx")
    cells = read(tmp_path / "a.xlsx")
    assert_capacities(cells, rtol=1e-4)
    assert cells.table["start_time"].diff().max() < datetime.timedelta(hours=8)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("~Time[h]\tLine\tCommand\tU[V]\tI[A]\tAh[Ah]\tCyc-Count", "Basytec"),
        ("Program Duration#h\tStep\tStatus\tVoltage#V\tCurrent#A\tAhAccu#Ah\tCycle", "Digatron"),
        ("Total Time, h\tStep\tMode\tVoltage, V\tCurrent, A\tAmp-Hours, AH\tCycle", "Bitrode"),
    ],
)
def test_other_makers_headers(tmp_path, header, form):
    net = (LOG.into - LOG.out).cumsum()
    table = pd.concat([LOG.time / 3600, LOG.step, LOG.state, LOG.voltage, LOG.current, net, LOG.cycle], axis=1)
    cells = from_text(tmp_path, header + "\n" + table.to_csv(sep="\t", header=False, index=False))
    assert_capacities(cells)
    assert all(word in " ".join(cells.notes) for word in (form, "tester's counter"))


@pytest.mark.parametrize("label", ["% Capacity", "%SOH", "(%) capacity retention", "Percent Capacity", "mAh Discharge"])
def test_a_unit_before_the_name(tmp_path, label):
    assert from_text(tmp_path, f"cycle,{label}\n1,95\n", rated_ah=0.1).table["capacity_ah"].tolist() == [0.095]


def test_quoted_lines_with_trailing_minus_signs_and_decimal_commas(tmp_path):
    lines = ["cell;cycle;capacity_ah;temp", '""a;b"";1;1,9;5,5-', '""a;b"";2;1,8;5-', '""a;b"";3;1,7;9999-']
    table = from_text(tmp_path, "".join(f'"{line}",\n' for line in lines)).table
    assert table.fillna({"temperature_c": 0}).to_numpy().T.tolist() == [
        ["a;b"] * 3,
        [1, 2, 3],
        [1.9, 1.8, 1.7],
        [-5.5, -5, 0],
    ]


def test_numbered_parts_outrank_dates_that_were_guessed(tmp_path):
    for part, (day, capacities) in enumerate((("12.01", CAPACITIES[:3]), ("02.02", CAPACITIES[3:])), 1):
        table = bdf(log(capacities)).set_axis(["time/s", "Ewe/V", "I/A", "cycle number"], axis=1)
        title = f"EC-Lab ASCII FILE\nAcquisition started on : {day}.2024 11:02:29\n"
        (tmp_path / f"A_part{part}.mpt").write_text(title + table.to_csv(sep="\t", index=False))
    assert_capacities(read(tmp_path, warns="order of their names"))


def test_one_name_in_two_encodings_and_in_two_cases():
    names = [unicodedata.normalize(form, "Zelle é") for form in ("NFC", "NFD")]
    assert read(FADE.assign(cell=np.repeat(names, 50))).names == names[:1]
    for typed in (np.repeat(["A1", "a1"], 50), np.tile(["A1", "a1"], 50)):
        joined = read(pd.concat([FADE.assign(cell=typed), FADE.assign(cell="B")]), warns="one cell: A1 and a1")
        assert joined.table.equals(read(pd.concat([FADE.assign(cell="A1"), FADE.assign(cell="B")])).table)
    assert len(read(pd.concat([FADE, FADE.assign(cell="a")]), warns="separate cells")) == 2


def test_a_time_series_under_two_spellings_keeps_its_curves():
    joined = read(bdf(LOG).assign(cell=np.where(LOG["cycle"] < 3, "A1", "a1")), warns="one cell")
    assert_capacities(joined)
    assert (joined.voltage_curves.names, len(joined.voltage_curves)) == (("A1",), len(CAPACITIES))


@pytest.mark.parametrize("options", [{}, {"threshold": 1.6}, {"rated_ah": 2}])
def test_cells_in_mah_among_cells_in_ah(options):
    cells = [FADE, *(FADE.assign(cell=name, capacity_ah=1000 * FADE["capacity_ah"]) for name in "BC")]
    found = read(pd.concat(cells), warns="were read as mAh", **options)
    np.testing.assert_allclose(found.table["capacity_ah"], np.tile(FADE["capacity_ah"], 3))


def test_a_cell_that_is_truly_large_keeps_its_capacity():
    small, large = (
        FADE.assign(cell=str(ah), capacity_ah=FADE["capacity_ah"] * ah / 2, rated_ah=ah) for ah in (0.3, 300)
    )
    for table, options in ((pd.concat([small, large]), {}), (large, {"threshold": 0.24, "capacity_unit": "Ah"})):
        for own in (table, table.drop(columns="rated_ah")):
            assert read_noting(own, **options)[0].table["capacity_ah"].max() == 300


def test_what_partial_cycles_drew_is_no_capacity():
    is_full = FADE["cycle"] % 25 == 1
    depth = np.where(is_full, 1, np.random.default_rng(0).uniform(0.3, 0.9, 100))
    trips = FADE.assign(capacity_ah=FADE["capacity_ah"] * depth)
    found = read(trips, warns="partial cycles")
    assert (found.names, len(found.table), set(found.dropped["reason"])) == (["A"], 0, {"partial cycle"})
    assert read(trips.assign(checkup=is_full), warns="partial cycles").table["cycle"].tolist() == [1, 26, 51, 76]
    assert len(read(pd.concat([trips[:20], FADE[20:]])).table) == 100


@pytest.mark.parametrize(("row", "typed"), [(49, 500), (49, 80), (49, 5), (49, -50), (99, 1000), (99, 1e19), (0, 1111)])
def test_a_mistyped_cycle_is_left_out(row, typed):
    cells = read(FADE.assign(cycle=FADE["cycle"].mask(FADE.index == row, typed)), warns=f"cycle {typed:g} of A")
    assert cells.table.to_numpy().tolist() == FADE.drop(row).to_numpy().tolist()


def test_a_true_gap_and_rows_that_changed_places_stay():
    checked_later = pd.concat([FADE, pd.DataFrame({"cell": ["A"], "cycle": 600, "capacity_ah": 1.5})])
    swapped = FADE.take([*range(20), 60, *range(21, 60), 20, *range(61, 100)])
    assert [len(read(table).table) for table in (checked_later, swapped)] == [101, 100]


def test_capacities_that_no_cell_has():
    other = FADE.assign(cell="B")
    noise = np.random.default_rng(0).normal(0, 0.005, 100)
    read(FADE.assign(capacity_ah=np.linspace(1.6, 2, 100) + noise), warns="reverse order")
    small = pd.concat([FADE, other.assign(capacity_ah=other["capacity_ah"] / 1000)])
    read(small, warns="of B are about a thousandth of the threshold", threshold=1.6)
    read(pd.concat([FADE, other.assign(capacity_ah=300 + other["capacity_ah"].cumsum())]), warns="of B keeps rising")
