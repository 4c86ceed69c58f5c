import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rulnet.data.options import DataOptions
from rulnet.data.reading.files import text
from rulnet.errors import RulnetError
from rulnet.storage.table_kinds import BAND
from rulnet.storage.tables import write_table
from tests.reading.cycler import read, read_noting, workbook

NAMES = ["007", "NA", "1-1", "1.10", "Zelle ä", "a,b", "a;b", 'say "x"', "nan", "=1+1", "1e3", "A"]


def clean_table(names, seed=0, cycles=6):
    noise = np.random.default_rng(seed)
    rows = [
        (
            name,
            cycle,
            round(2 - cycle / 50 + noise.normal(0, 0.01), 5),
            pd.Timestamp("2021-03-12 22:30") + cycle * pd.Timedelta("7h"),
        )
        for name in names
        for cycle in range(1, cycles + 1)
    ]
    return pd.DataFrame(rows, columns=["cell", "cycle", "capacity_ah", "start_time"])


def assert_same(cells, table):
    assert cells.names == list(table["cell"].unique())
    assert cells.table[list(table)].to_numpy().tolist() == table.to_numpy().tolist()


def from_text(tmp_path, content, warns=None, **options):
    (tmp_path / "cell.csv").write_text(content, encoding="utf-8")
    return read(tmp_path / "cell.csv", warns, **options)


@settings(max_examples=150)
@given(
    names=st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True),
    separator=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Ageing test"], []], [["Cell", "7"], ["Date", "2021-03-01"], ["Cycles", "6"]]]),
    labels=st.sampled_from(
        [("cell", "cycle", "start_time"), ("Battery ID", "Cycle_Index", "Date Time"), ("CELL", "Cyc#", "Timestamp")]
    ),
    capacity=st.sampled_from(
        [("capacity_ah", "", 1), ("Discharge Capacity (mAh)", "", 1000), ("Capacity", "mAh", 1000), ("SOH [%]", "", 50)]
    ),
    dates=st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%S",
            "%d.%m.%Y %H:%M",
            "%m/%d/%y %I:%M %p",
            "%d/%m/%Y %H:%M:%S",
            "%b %d, %Y %H:%M",
            "%Y/%m/%d %H:%M:%S.%f",
        ]
    ),
    order=st.permutations(range(4)),
    spare=st.booleans(),
    packed=st.booleans(),
)
def test_any_dialect_reads_back_the_same(
    tmp_path, names, separator, comma, encoding, ending, quoting, title, labels, capacity, dates, order, spare, packed
):
    table, (label, unit, scale) = clean_table(names), capacity
    rows = [[labels[0], labels[1], label, labels[2]], *([["", "-", unit, ""]] if unit else [])]
    for cell, cycle, ah, time in table.itertuples(index=False):
        number = f"{ah * scale:.5f}"
        rows.append([cell, cycle, number.replace(".", ",") if comma else number, time.strftime(dates)])
    rows = [[row[position] for position in order] + [""] * spare for row in rows]
    if spare:
        rows[-2:-2] = [[], [""] * 5]
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(title + rows)
    content = stream.getvalue().encode(encoding)
    (tmp_path / "any").write_bytes(gzip.compress(content) if packed else content)
    assert_same(read(tmp_path / "any", rated_ah=2), table)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "cp1251"])
def test_other_encodings_are_read_when_named(tmp_path, encoding):
    table = clean_table(["Ячейка"])
    (tmp_path / "a.csv").write_bytes(table.to_csv(index=False).encode(encoding))
    assert_same(read(tmp_path / "a.csv", encoding=encoding), table)
    with pytest.raises(RulnetError, match="encoding="):
        read(tmp_path / "a.csv", encoding="utf-8")


def test_a_garbled_header_names_the_encoding(tmp_path):
    with pytest.raises(RulnetError, match=r"garbled.*encoding="):
        from_text(tmp_path, "cycle,capacity (µAh)\n1,2000\n", encoding="cp1251")


def test_an_accent_beyond_the_sample_is_not_misread(tmp_path, monkeypatch):
    table = clean_table(["a", "Zelle ä"], cycles=50)
    (tmp_path / "a.csv").write_bytes(table.to_csv(index=False).encode("cp1252"))
    assert read(tmp_path / "a.csv").names == ["a", "Zelle ä"]
    monkeypatch.setattr(text, "_SAMPLE_BYTES", 500)
    with pytest.raises(RulnetError, match="encoding="):
        read(tmp_path / "a.csv")


def test_other_containers_and_layouts(tmp_path):
    table = clean_table(["001", "7-1", "8.10"])
    each = {name: rows.drop(columns="cell") for name, rows in table.groupby("cell")}
    (tmp_path / "cells").mkdir()
    for name, rows in each.items():
        rows.to_csv(tmp_path / "cells" / f"{name}.csv", index=False)
    (tmp_path / "one.xlsx").write_bytes(workbook({"Notes": pd.DataFrame({"By": ["the lab"]}), "Data": table}))
    (tmp_path / "sheets.xlsx").write_bytes(workbook(each))
    table.to_parquet(tmp_path / "table.parquet")
    for name in ("cells", "cells/*.csv", "one.xlsx", "sheets.xlsx", "table.parquet"):
        assert_same(read(tmp_path / name), table)
    assert_same(read(table.set_index(["cell", "cycle"])), table)
    ragged = table[:-2].drop(columns="start_time")
    wide = 1000 * ragged.pivot(index="cycle", columns="cell", values="capacity_ah").add_suffix(" (mAh)")
    cells = from_text(tmp_path, wide.to_csv())
    assert_same(cells, ragged)
    assert cells.dropped.empty
    cells = from_text(tmp_path, "cycle,Cell 1,Cell A\n,mAh,mAh\n1,200,190\n")
    assert cells.table.to_numpy().tolist() == [["Cell 1", 1, 0.2], ["Cell A", 1, 0.19]]


def test_the_result_is_the_user_s_own_to_change(tmp_path):
    table = clean_table(["a"]).assign(extra=0.5)
    for cells in (read(table), from_text(tmp_path, table.to_csv(index=False))):
        cells.table.iloc[0, 1:] = cells.table.iloc[1, 1:]
        cells.table.loc[0, "extra"] = 9
    assert table.equals(clean_table(["a"]).assign(extra=0.5))


def test_blocks_of_a_long_file_join_up(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_FIRST_BLOCK", 300)
    monkeypatch.setattr(text, "_BLOCK", 200)
    table = clean_table(["a", "two\nlines", "é"], cycles=30)
    lines = table.to_csv(index=False).split("\n")
    lines[20:20] = [lines[0], "  "]
    (tmp_path / "long.csv").write_bytes("\n".join(lines).encode("cp1252"))
    assert_same(read(tmp_path / "long.csv"), table)


def test_same_file_name_in_two_folders_is_two_cells(tmp_path):
    for folder in ("cold", "hot"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "1.csv").write_text("cycle,capacity_ah\n1,2\n")
    (tmp_path / "readme.txt").write_text("Two cells.\n")
    assert read(tmp_path, warns="readme.txt").names == ["cold/1", "hot/1"]
    assert read(tmp_path / "*/*.csv", cell_per="folder").names == ["cold", "hot"]


def test_each_dropped_row_has_its_reason(tmp_path):
    rows = "b,3,1.7\nb,1,0\nb,1,1.9\nb,2,\nb,3,1.7\nb,3,1.6\na,1,inf\na,2,-1\na,3,oops\nc,1,0.1\n,1,2\nc,,2\n"
    cells = from_text(tmp_path, "cell,cycle,capacity_ah\n" + rows, warns="already read with another value")
    assert cells.names == ["b", "a", "c"]
    assert cells.table.to_numpy().tolist() == [["b", 1, 1.9], ["b", 3, 1.7], ["c", 1, 0.1]]
    reasons = (
        "zero, blank, repeated row, repeated cycle, not finite, negative capacity, not a number, no cell name, no cycle"
    )
    assert ", ".join(cells.dropped["reason"]) == reasons


@given(
    st.lists(
        st.tuples(st.sampled_from("ab"), st.integers(1, 6), st.sampled_from([0, np.nan, -1, 1, 1.5, 9])), min_size=2
    ),
    st.integers(1, 6),
)
def test_what_is_kept_does_not_depend_on_later_cycles(rows, until):
    table = pd.DataFrame([("a", 0, 2.0), ("b", 0, 2.0), *rows], columns=["cell", "cycle", "capacity_ah"])
    whole, early = (read_noting(part)[0] for part in (table, table[table.cycle <= until]))
    assert whole.table[whole.table.cycle <= until].to_numpy().tolist() == early.table.to_numpy().tolist()
    assert len(whole.table) + len(whole.dropped) == len(table)


@given(
    st.lists(st.text("=+-@'\t ,\"a1\n", min_size=1, max_size=5).map(str.strip).filter(bool), min_size=1, unique=True)
)
@example(names=["1\n\n1"])
@example(names=['"\n\n1'])
def test_a_written_name_is_no_formula_and_reads_back(tmp_path, names):
    (tmp_path / "out.csv").unlink(missing_ok=True)  # of the example before
    write_table(pd.DataFrame({"cell": names, "cycle": 1, "capacity_ah": 2.0}), tmp_path / "out.csv", BAND)
    with (tmp_path / "out.csv").open(newline="") as stream:
        written = [row[0] for row in csv.reader(stream)]
    assert all(name[0] not in "=+-@" or name[1:].isdigit() for name in written)
    assert read(tmp_path / "out.csv").names == names


@pytest.mark.parametrize("name", ["out.csv", "out.csv.gz"])
def test_a_large_table_is_written_as_exactly_as_a_small_one(tmp_path, monkeypatch, name):
    monkeypatch.setattr("rulnet.storage.tables._MANY_VALUES", 1)
    table = clean_table(NAMES).drop(columns="start_time").assign(cell=lambda rows: rows["cell"].astype("category"))
    table["capacity_ah"] /= 3
    write_table(table, tmp_path / name, BAND)
    assert_same(read(tmp_path / name), table)


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("cycle,capacity,discharge_capacity\n1,2.0,1.9\n", "health_column=", {"health_column": "Capacity"}, 2.0),
        (
            "cell,cycle,cap_slow_mah,cap_fast_mah\na,1,2000,1900\n",
            "health_column=",
            {"health_column": "cap_fast_mah"},
            1.9,
        ),
        ("cycle\tcapacity_mah\n1\t1,856\n", 'decimal="comma"', {"decimal": "point"}, 1.856),
        ("cycle\tcapacity_ah\n1\t1,856\n", 'decimal="comma"', {"decimal": "comma"}, 1.856),
        ("cycle;capacity_ah;temp\n1;1.856;24,5\n", 'decimal="comma"', {"decimal": "point"}, 1.856),
        ("cell,lap,capacity_ah\na,1,2\n", "no cycle column.*lap.*cycle_column=", {"cycle_column": "Lap"}, 2),
        ("cycle,voltage,ohms\n1,4,2\n", "no capacity column.*health_column=", {"health_column": "ohms"}, 2),
    ],
)
def test_what_is_unclear_names_the_option_that_settles_it(tmp_path, content, message, option, expected):
    with pytest.raises(RulnetError, match=message):
        from_text(tmp_path, content)
    cells = from_text(tmp_path, content, **option)
    assert cells.table[cells.health].tolist() == [expected]


@pytest.mark.parametrize(
    ("content", "cycles", "capacities"),
    [
        ('cycle,capacity_mah\n999,"1,856.5"\n"1,000",998.5\n', [999, 1000], [1.8565, 0.9985]),
        ("cycle;capacity_mah\n999;1.856,5\n1.000;998,5\n", [999, 1000], [1.8565, 0.9985]),
        ("cycle;capacity_mah\n1;1 856,5\n2;1\u00a0800\n", [1, 2], [1.8565, 1.8]),
        ("cycle;capacity_ah\n1;1,856\n2;1,8\n", [1, 2], [1.856, 1.8]),
        ("cycle;capacity_ah\n1;1.856\n2;1.801\n", [1, 2], [1.856, 1.801]),
        ("cycle,capacity\n1,1856 mAh\n2,1800 mAh\n", [1, 2], [1.856, 1.8]),
        ("cycle  capacity_ah\n  1   1.9\n 2.5  1.8\n", [1, 2.5], [1.9, 1.8]),
        ("cycle,type,capacity_ah\n1,charge,2.1\n1,discharge,2\n", [1], [2]),
    ],
)
def test_numbers_as_people_type_them(tmp_path, content, cycles, capacities):
    table = from_text(tmp_path, content).table
    assert (table["cycle"].tolist(), table["capacity_ah"].tolist()) == (cycles, capacities)


def test_units_and_thresholds(tmp_path):
    for threshold in (1.4, 1400, "1400 mAh"):
        assert from_text(tmp_path, "cycle,capacity_mah\n1,1900\n", threshold=threshold).options.threshold == 1.4
    assert from_text(tmp_path, "cycle,capacity\n1,1900\n", warns="read as mAh").table["capacity_ah"][0] == 1.9
    assert from_text(tmp_path, "cycle,capacity\n1,45\n", capacity_unit="mah").table["capacity_ah"][0] == 0.045
    cells = from_text(tmp_path, "cycle,soh\n1,0.95\n", threshold="80%")
    assert (cells.health, cells.table["soh_percent"][0], cells.options.threshold) == ("soh_percent", 95, 80)
    table = from_text(tmp_path, "cycle,capacity_ah,Temp (°F),Rest (min),Rated (mAh)\n1,2,77,90,2100\n").table
    assert table.iloc[0, 3:].to_dict() == {"temperature_c": 25, "rated_ah": 2.1, "rest_hours": 1.5}


def test_stored_options_serve_new_files_but_a_slip_is_refused(tmp_path):
    stored = {
        "cell_column": "Battery ID",
        "health_column": "Capacity (mAh)",
        "capacity_unit": "mAh",
        "date_order": "mdy",
    }
    table = clean_table(["a"])
    assert_same(from_text(tmp_path, table.to_csv(index=False, date_format="%d/%m/%Y %H:%M"), **stored), table)
    with pytest.raises(RulnetError, match="Did you mean 'capacity_ah'"):
        read(table, health_column="capcity_ah")


def test_chosen_columns_may_be_negative_and_survive_writing(tmp_path):
    options = {"cell_column": "lot", "cycle_column": "week", "health_column": "swelling", "rest_column": "idle"}
    cells = from_text(tmp_path, "lot,week,swelling,cycle,idle\n01,0.5,-0.1,40,3\n01,2,0.4,90,0\n", **options)
    assert cells.table[["cell", "cycle", "swelling", "rest_hours"]].to_numpy().tolist() == [
        ["01", 0.5, -0.1, 3],
        ["01", 2, 0.4, 0],
    ]
    write_table(cells.table, tmp_path / "clean.csv", BAND)
    assert_same(read(tmp_path / "clean.csv", **options), cells.table.iloc[:, :4])


@pytest.mark.parametrize(
    ("first", "second", "hours"),
    [
        ("2021-03-28T01:30:00+01:00", "2021-03-28T03:30:00+02:00", 1),
        ("2021-10-31 02:30 CEST", "2021-10-31 02:30 CET", 1),
        ("2021-01-01T00:00:00Z", "2021-01-01 00:00:00 -0330", 3.5),
        ("12/31/21 11:30 PM", "1/1/22 12:30 AM", 1),
        ("44197.25", "44197.5", 6),
        ("1609459200", "1609466400", 2),
        ("1609459200000", "1609466400000", 2),
        ("20210131", "20210201", 24),
        ("31/01/2021", "01/02/2021", 24),
        ("12/01/2021", "01/02/2021", 480),  # month first, time would run backwards
    ],
)
def test_times(tmp_path, first, second, hours):
    table = from_text(tmp_path, f"cycle,capacity_ah,start_time\n1,2,{first}\n2,2,{second}\n").table
    assert table["start_time"].diff()[1] == pd.Timedelta(hours=hours)


def test_other_forms_of_time(tmp_path):
    zoned = pd.DataFrame(
        {
            "cycle": [1, 2],
            "capacity_ah": 2,
            "start_time": pd.date_range("2021-03-28 01:30", periods=2, freq="h", tz="Europe/Oslo"),
        }
    )
    for cells in (
        read(zoned),
        from_text(tmp_path, "cycle,capacity_ah,Date,Time\n1,2,2021-01-01,23:30\n2,2,2021-01-02,00:30\n"),
        from_text(tmp_path, "cycle,capacity_ah,age_min\n1,2,0\n2,2,60\n", time_column="age_min"),
    ):
        assert cells.table["start_time"].diff()[1] == pd.Timedelta(hours=1)


def test_a_blank_among_zoned_times_is_no_time_without_a_zone(tmp_path):
    rows = "1,2,2025-01-01T02:00:00+02:00\n2,2,2025-01-01T05:00:00Z\n3,2,\n"
    times = from_text(tmp_path, "cycle,capacity_ah,start_time\n" + rows).table["start_time"]
    assert times.tolist() == [pd.Timestamp("2025-01-01 00:00"), pd.Timestamp("2025-01-01 05:00"), pd.NaT]


@pytest.mark.parametrize(
    ("second", "warning"),
    [
        ("2021-01-01 09:00", "goes back"),
        ("2021-01-02T10:00+02:00", "time zone"),
        ("soon", "'soon'"),
        ("2021-02-30", "cannot be read"),
    ],
)
def test_doubtful_times_are_named(tmp_path, second, warning):
    cells = from_text(tmp_path, f"cycle,capacity_ah,start_time\n1,2,2021-01-01 10:00\n2,2,{second}\n", warns=warning)
    assert len(cells.table) == 2


def test_ambiguous_dates_stop_a_table_only_if_they_are_its_ages(tmp_path):
    content = "cycle,capacity_ah,date\n1,2,01/02/2021\n2,2,02/02/2021\n"
    for warning, options in (('date_order="dmy"', {}), (None, {"date_order": "dmy"})):
        assert from_text(tmp_path, content, warning, **options).table["start_time"].dt.day.tolist() == [1, 2]
    with pytest.raises(RulnetError, match='date_order="dmy"'):
        from_text(tmp_path, content, cycle_column="date")


def test_one_file_shows_how_another_writes_dates(tmp_path):
    for name, day in (("a", "02"), ("b", "25")):
        (tmp_path / f"{name}.csv").write_text(f"cycle,capacity_ah,date\n1,2,{day}/03/2021\n")
    cells = read(tmp_path)
    assert cells.names == ["a", "b"]
    assert cells.table["start_time"].dt.day.tolist() == [2, 25]


@pytest.mark.parametrize(
    ("rows", "warning", "cycles"),
    [
        ("a,1,2\na,2,1,9\na,3,1.8\n", "more values", [1, 3]),
        ("a,1,2\na,2,1.9\nTotal,3,3.9\n", "summary", [1, 2]),
        ("a,1,2\n,2,1.9\n,3,1.8\n", "one row only", [1, 2, 3]),
        ("a,1,2.01\na,2,1.99\na,3", "middle of its last line", [1, 2]),
        ("a,1,2.01\na,2,1.99\na,3,1", "may be cut short", [1, 2, 3]),
        ('a,1,2\n"a,2,1.9\na,3,1.8\na,4,1.7\n', None, [1, 2, 3, 4]),
    ],
)
def test_irregular_lines(tmp_path, rows, warning, cycles):
    cells = from_text(tmp_path, "cell,cycle,capacity_ah\n" + rows, warns=warning)
    assert (cells.names, cells.table["cycle"].tolist()) == (["a"], cycles)


def test_checkups_from_a_column_or_from_the_currents():
    slow = [cycle in (1, 2, 10, 11, 20) for cycle in range(1, 22)]
    table = pd.DataFrame({"cycle": range(1, 22), "capacity_ah": 2.0})
    assert read(table.assign(RPT=np.where(slow, "yes", ""))).table["checkup"].tolist() == slow
    currents = table.assign(current_a=np.where(slow, -0.5, -2.0))
    assert "checkup" not in read(currents).table
    for count in (21, 10):
        cells = read(currents[:count], warns="taken for check-ups", eol_on="checkup")
        assert cells.table["checkup"].tolist() == slow[:count]
    with pytest.raises(RulnetError, match="checkup_column="):
        read(table, eol_on="checkup")
    with pytest.raises(RulnetError, match="'maybe'"):
        read(table.assign(checkup="maybe"))


@pytest.mark.parametrize(
    "option",
    [
        {"date_order": "ymd"},
        {"encoding": "zip"},
        {"capacity_unit": "Wh"},
        {"threshold": "Ah"},
        {"eol_window": 99999999},
    ],
)
def test_bad_options_are_refused(option):
    with pytest.raises(RulnetError, match=str(next(iter(option.values())))):
        DataOptions(**option)


@pytest.mark.parametrize("name", ["é", "Foë Dämö-Foçmîmâ", "Ω"])
@pytest.mark.parametrize("rows", [4, 3000])
def test_valid_utf_8_is_never_taken_for_another_encoding(tmp_path, name, rows):
    lines = ["cell,cycle,Capacity (µAh)", *(f"{name},{cycle},{2000 - cycle / 10}" for cycle in range(1, rows))]
    (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    cells = read(tmp_path / "a.csv")
    assert (cells.names, cells.table.capacity_ah[0]) == ([name], pytest.approx(1999.9e-6))
