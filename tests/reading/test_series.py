import zipfile

import numpy as np
import pandas as pd
import pytest

from rulnet.errors import RulnetError
from tests.reading.cycler import CAPACITIES, FORMATS, START, arbin, bdf, log, read, workbook

LOG = log()
COUNTERS = ["Charge_Capacity(Ah)", "Discharge_Capacity(Ah)"]


def assert_capacities(cells, expected=CAPACITIES, rtol=1e-6):
    np.testing.assert_allclose(cells.table["capacity_ah"], expected, rtol=rtol)


def save(folder, **tables):
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_is_recognised_by_content(tmp_path, name):
    vendor, write = FORMATS[name]
    (tmp_path / "cell.dat").write_bytes(write(LOG))
    cells = read(tmp_path / "cell.dat")
    assert_capacities(cells)
    assert any(vendor in note for note in cells.notes)
    if name.startswith(("arbin", "maccor", "neware", "biologic")):
        discharge_start = START + pd.Timedelta(seconds=CAPACITIES[0] * 7200 + 600)
        assert abs(cells.table["start_time"][0] - discharge_start) < pd.Timedelta("2s")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "without", [[], COUNTERS, ["Cycle_Index"], [*COUNTERS, "Cycle_Index", "Step_Index", "Test_Time(s)"]]
)
def test_either_sign_and_missing_columns(sign, without):
    cells = read(arbin(LOG.assign(current=sign * LOG.current)).drop(columns=without))
    assert_capacities(cells, rtol=1e-3)
    assert cells.table["cycle"].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    "resets", [LOG.cycle, LOG.step.diff().ne(0).cumsum(), LOG.index // 37], ids=["cycle", "step", "anywhere"]
)
def test_counters_that_reset(resets):
    assert_capacities(read(arbin(LOG).assign(**{COUNTERS[1]: LOG.out.groupby(resets).cumsum()})))


def test_counters_stand_in_for_a_missing_current():
    assert_capacities(read(arbin(LOG).drop(columns="Current(A)")))
    net = bdf(LOG).drop(columns="Current / A").assign(**{"(Q-Qo)/mA.h": 1000 * (LOG.into - LOG.out).cumsum()})
    assert_capacities(read(net))


def test_an_opening_pulse_is_not_a_reading():
    cells = read(arbin(log(np.r_[0.004, CAPACITIES])))
    assert_capacities(cells)
    assert cells.dropped["reason"].tolist() == ["only a pulse"]


def test_a_counter_that_stays_at_zero_is_not_believed():
    assert_capacities(read(arbin(LOG).assign(**{COUNTERS[1]: 0.0}), warns="was not used"))


def test_a_counter_that_disagrees_with_the_current_is_named():
    faulty = arbin(LOG.assign(out=LOG.out.where(LOG.cycle != 3, 1.5 * LOG.out)))
    read(faulty, warns="disagree in cycle 3")


def test_the_sign_can_be_given_where_nothing_shows_it():
    table = bdf(log(CAPACITIES).assign(current=-LOG.current)).drop(columns="Voltage / V")
    read(table, warns='discharge_sign="positive"')
    assert_capacities(read(table, discharge_sign="positive"))


@pytest.mark.parametrize("without", [COUNTERS, ["Date_Time"]])
def test_milliseconds_in_a_column_of_seconds(without):
    assert_capacities(read(arbin(LOG.assign(time=1000 * LOG.time)).drop(columns=without), warns="milliseconds"))


def test_milliseconds_with_no_witness_are_suspected():
    read(bdf(LOG.assign(time=1000 * LOG.time)), warns="milliseconds")


def test_stamps_that_fall_to_zero():
    glitch = LOG.groupby(LOG.step.diff().ne(0).cumsum()).head(1)[1:].assign(time=0.0)
    table = pd.concat([glitch, LOG]).sort_index(kind="stable")
    assert_capacities(read(bdf(table), warns="clock is faulty"), rtol=1e-3)


@pytest.mark.parametrize("order", [LOG.index[::-1], LOG.sample(frac=1, random_state=0).index, np.roll(LOG.index, 92)])
def test_rows_out_of_order(order):
    assert_capacities(read(arbin(LOG).loc[order], warns="were sorted"))


def test_a_repeated_block_of_rows():
    table = arbin(LOG)
    assert_capacities(read(pd.concat([table[:130], table[60:]]), warns="repeats"))


def test_the_end_of_summer_time_changes_no_capacity():
    shifted = LOG.assign(clock=LOG.clock - pd.to_timedelta((LOG.index > 120).astype(int), "h"))
    assert_capacities(read(arbin(shifted).drop(columns=COUNTERS), warns="summer"))


def test_no_current_is_counted_across_a_pause_in_the_log():
    middle = LOG.index[LOG.state == "D"][25]
    paused = LOG.assign(time=LOG.time + 86400 * (LOG.index >= middle))
    assert_capacities(read(bdf(paused), warns="gap"), CAPACITIES * [1, 0.95, 1, 1, 1])


def test_pulses_within_a_discharge_do_not_start_a_cycle():
    table = log(rows=200)
    table.loc[table.index[table.state == "D"][5::20], "current"] = 0.5
    cells = read(bdf(table).drop(columns="Cycle Count / 1"))
    assert_capacities(cells, 0.95 * CAPACITIES)


def test_a_cycle_number_that_never_moves():
    assert_capacities(read(arbin(LOG.assign(cycle=1)), warns="stays at 1"))


def test_full_cycles_under_one_number_are_parted_and_numbered_on():
    cells = read(arbin(LOG.assign(cycle=LOG.cycle.replace({3: 2, 4: 3, 5: 7}))), warns="Cycle 2 holds more")
    assert_capacities(cells)
    assert cells.table[["cycle", "file_cycle"]].to_numpy().T.tolist() == [[1, 2, 3, 4, 8], [1, 2, 2, 3, 7]]


@pytest.mark.parametrize("without", [[], ["Voltage(V)"]])
def test_wherever_a_file_stops_only_whole_discharges_are_kept(without):
    end = int(LOG.index[LOG.state == "D"][-1])
    for last in (end - 25, end - 12, end - 1, end, end + 1):
        table = arbin(LOG)[: last + 1].drop(columns=without)
        cut = end - 20 < last < end or (last == end and bool(without))
        cells = read(table, warns="cut off" if cut else None)
        assert_capacities(cells, CAPACITIES[: 4 if cut or last < end else 5])
        assert cells.dropped["reason"].tolist() == ["discharge cut off"] * cut + ["no discharge"] * (last < end - 20)


def test_an_only_discharge_is_kept_if_it_looks_whole():
    end = LOG.index[(LOG.state == "D") & (LOG.cycle == 1)][-1]
    assert_capacities(read(arbin(LOG)[: end + 1], warns="may be incomplete"), CAPACITIES[:1])
    assert read(arbin(LOG)[: end - 5], warns="cut off").table.empty


def test_a_discharge_cut_in_its_voltage_hold():
    holding = LOG.step == 4
    share = LOG.step_time / LOG.step_time.groupby([LOG.cycle, LOG.step]).transform("max")
    held = LOG.assign(voltage=LOG.voltage.mask(holding, 2.7), current=LOG.current.mask(holding, 0.9 * share - 1))
    end = int(LOG.index[holding][-1])
    assert len(read(bdf(held)[: end + 1]).table) == 5
    assert len(read(bdf(held)[: end - 2], warns="cut off").table) == 4


@pytest.mark.parametrize("written", ["1d 01:00:5.5", "25:00:05,500", "1.01:00:05.5", "25:00:05:500", "1d 01:00:55E-01"])
def test_ways_to_write_a_duration(written):
    table = {"Test Time": ["0:00:00", written, "99:00:00"], "Current (A)": [-1, -1, 0], "Voltage": [4, 3, 3.2]}
    assert_capacities(read(pd.DataFrame(table)), [25 + 5.5 / 3600])


def test_a_file_that_starts_within_a_discharge():
    cells = read(arbin(LOG)[30:], warns="starts within")
    assert_capacities(cells, CAPACITIES[1:])


def test_a_folder_of_one_cell_in_order_of_time_each_moment_once(tmp_path):
    first, later = log(CAPACITIES[:3], pd.Timestamp("2010-09-28")), log(CAPACITIES[3:], pd.Timestamp("2010-10-03"))
    folder = save(tmp_path / "CS2_9", CS2_9_9_30_10=arbin(first), CS2_9_10_4_10=arbin(later), copy=arbin(later))
    cells = read(folder, warns="repeats")
    assert cells.names == ["CS2_9"]
    assert_capacities(cells)
    assert cells.table["cycle"].tolist() == [1, 2, 3, 4, 5]
    pause = (later.clock.iloc[0] - first.clock.iloc[-1]).total_seconds() / 3600
    assert cells.table["longest_pause_h"][3] == pytest.approx(pause)
    assert cells.table[["end_voltage_v", "charge_end_current_a"]].round(6).to_numpy().tolist() == [[2.7, 0.5]] * 5


@pytest.mark.parametrize("layout", [arbin, bdf])
@pytest.mark.parametrize("overlap", [0, 3, 60, 125])
def test_files_that_carry_on_or_overlap_within_a_discharge(tmp_path, layout, overlap):
    table = layout(LOG)
    folder = save(tmp_path / "cell", b=table[:125], a=table[125 - overlap :])
    cells = read(folder, warns="repeat" if overlap else None, cell_per="folder")
    assert cells.names == ["cell"]
    assert_capacities(cells, rtol=1e-3)


def test_undated_files_follow_their_names(tmp_path):
    folder = save(tmp_path, x_part10=bdf(log(CAPACITIES[3:])), x_part9=bdf(log(CAPACITIES[:3])))
    assert_capacities(read(folder, warns="order of their names"))


def test_files_are_separate_cells_unless_said_otherwise(tmp_path):
    assert read(save(tmp_path, a=arbin(LOG), b=arbin(log(CAPACITIES / 2)))).names == ["a", "b"]
    with pytest.raises(RulnetError, match="same hours with different readings"):
        read(tmp_path, cell_per="folder")
    save(tmp_path, b=arbin(log(start=START + pd.Timedelta(days=9))))
    read(tmp_path, warns='cell_per="folder"')


def test_channels_of_a_workbook_and_cells_of_a_column(tmp_path):
    logs = {"Channel_1-001": arbin(LOG), "Channel_1-002": arbin(log(CAPACITIES / 2))}
    (tmp_path / "test.xlsx").write_bytes(workbook(logs))
    stacked = pd.concat(logs, names=["Cell ID"])
    for source in (tmp_path / "test.xlsx", stacked, stacked.sort_values("Test_Time(s)")):
        cells = read(source)
        assert sorted(cells.names) == list(logs)
        assert_capacities(cells.select("Channel_1-002"), CAPACITIES / 2)


def test_arbin_statistics_are_running_totals():
    assert_capacities(read(arbin(LOG).groupby("Cycle_Index").tail(1), warns="running total"))


def test_another_health_than_capacity():
    table = arbin(LOG).assign(**{"Internal_Resistance(mOhm)": 90 + LOG.cycle})
    cells = read(table, health_column="Internal_Resistance(mOhm)", direction="rising")
    np.testing.assert_allclose(cells.table[cells.health], [0.091, 0.092, 0.093, 0.094, 0.095])
    with pytest.raises(RulnetError, match="Did you mean 'resistance_ohm'"):
        read(table, health_column="resistence_ohm")


def test_nasa_impedance_inside_nested_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "inner.zip", "w") as inner:
        inner.writestr("B0005.mat", FORMATS["nasa_mat"][1](LOG))
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as outer:
        outer.write(tmp_path / "inner.zip", "set/inner.zip")
    cells = read(tmp_path / "outer.zip", health_column="re_ohm", direction="rising")
    assert cells.table["cycle"].tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(cells.table["re_ohm"], [0.040, 0.041, 0.042, 0.043, 0.044])
    # Beside a capacity stands only what was measured before it.
    np.testing.assert_allclose(read(tmp_path / "outer.zip").table["re_ohm"], [np.nan, 0.040, 0.041, 0.042, 0.043])


@pytest.mark.parametrize("flat_cycle", [None, 3, 23])
def test_a_discharge_at_one_voltage_takes_no_place_among_the_kept_curves(flat_cycle):
    samples = log(np.linspace(1.1, 1.0, 50))
    samples.loc[(samples.cycle == flat_cycle) & (samples.current < 0), "voltage"] = 3.5
    expected = []
    for cycle in (cycle for cycle in range(1, 51) if cycle != flat_cycle):
        if len(expected) < 20 or cycle - 1 >= 1.05 * (expected[-1] - 1):
            expected.append(cycle)
    assert read(arbin(samples)).voltage_curves.cycle.tolist() == expected
