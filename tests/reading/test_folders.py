"""A folder that is read every day: files that cannot be read, and the cache."""

import os
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rulnet
from rulnet import RulnetError, RulnetWarning
from rulnet.data import reading
from rulnet.data.reading.files import binary, cache
from tests.reading.cycler import FORMATS, log, workbook

CASES = Path(__file__).with_name("cases")


def readings(first=1, **columns):
    cycle = np.arange(first, first + 5)
    return pd.DataFrame({**columns, "cycle": cycle, "capacity_ah": 2 - cycle / 100})


BOOK = workbook({"Sheet1": readings()})


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tests").mkdir()
    for name in ("A1", "B2"):
        (tmp_path / "tests" / f"{name}.xlsx").write_bytes(BOOK)
    return tmp_path / "tests"


@pytest.mark.parametrize("content", [BOOK[:2000], b"", bytes(5000)], ids=["half", "empty", "blank"])
def test_an_unfinished_file_is_a_warning_unless_strict_or_named(folder, content):
    (folder / "C3.xlsx").write_bytes(content)
    for source in (folder, folder / "*.xlsx"):
        with pytest.warns(RulnetWarning, match=r"C3 may lack readings.*C3\.xlsx"):
            cells = rulnet.read(source)
        assert (cells.names, cells.incomplete, len(cells.table)) == (["A1", "B2", "C3"], {"C3"}, 10)
    for source, options in ((folder, {"strict": True}), (sorted(folder.iterdir()), {})):
        with pytest.raises(RulnetError, match=r"C3\.xlsx"):
            rulnet.read(source, **options)
    with pytest.raises(RulnetError, match=r"C3\.xlsx"):
        rulnet.read(folder / "C*")


def test_notes_and_forecasts_beside_the_data_are_no_loss(folder):
    (folder / "notes.txt").write_text("Chamber 2 was serviced.\n")
    rulnet.untrained(threshold=1.6).predict(readings()).to_frame().to_csv(folder / "rul.csv", index=False)
    with pytest.warns(RulnetWarning, match="Skipped a file"):
        cells = rulnet.read(folder, strict=True)
    assert (cells.names, cells.incomplete, cells.options.strict) == (["A1", "B2"], set(), False)


@pytest.mark.parametrize(
    ("sound", "lost", "options", "incomplete"),
    [
        ({"A1_part1.csv": None, "A11_part1.csv": None}, "A1_part2.xlsx", {}, {"A1"}),
        ({"A1/jan.csv": None, "B2/jan.csv": None}, "B2/feb.xlsx", {"cell_per": "folder"}, {"B2"}),
        ({"one.csv": ["A1"], "two.csv": ["B2"]}, "B2 march.xlsx", {}, {"B2"}),
        ({"week_1.csv": ["3", "B2"], "week_2.csv": ["3", "B2"]}, "week_3.xlsx", {}, {"3", "B2"}),
        ({"lot1.csv": ["A1"], "lot2.csv": ["B2"]}, "lot3.xlsx", {}, {"lot3"}),
    ],
)
def test_the_cell_that_lost_a_file_is_told_by_names(tmp_path, sound, lost, options, incomplete):
    for number, (name, cells) in enumerate(sound.items()):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        table = pd.concat(readings(1 + 5 * number, cell=cell) for cell in cells or ["any"])
        (tmp_path / name).write_bytes(table.to_csv(index=False).encode() if cells else FORMATS["arbin"][1](log()))
    (tmp_path / lost).write_bytes(BOOK[:2000])
    with pytest.warns(RulnetWarning, match="may lack readings"):
        assert rulnet.read(tmp_path, **options).incomplete == incomplete


def test_a_damaged_member_costs_only_itself_unless_its_archive_was_named(folder):
    with zipfile.ZipFile(folder / "old.zip", "w") as archive:
        archive.writestr("C3.xlsx", workbook({"Sheet1": readings()}).replace(b"sheet1.xml", b"sheetX.xml", 1))
        archive.writestr("D4.xlsx", BOOK[:2000])
        archive.writestr("E5.xlsx", BOOK)
    with pytest.warns(RulnetWarning, match="may lack readings"):
        cells = rulnet.read(folder)
    assert (cells.incomplete, set(cells.table.cell)) == ({"C3", "D4"}, {"A1", "B2", "E5"})
    with pytest.raises(RulnetError, match="damaged"):
        rulnet.read(folder / "old.zip")


@pytest.fixture
def decoded(monkeypatch):
    """The names of the workbooks that were really opened."""
    names, original = [], binary._texts
    monkeypatch.setattr(binary, "_texts", lambda file: names.append(file.path.name) or original(file))
    return names


def read_with_warnings(source, **options):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        return rulnet.read(source, **options), [str(warning.message) for warning in given]


@pytest.mark.parametrize("name", ["neware_cycle_and_step_no_unit.xlsx", "paired_columns.xlsx", "duration_day60.xlsx"])
def test_the_second_reading_is_the_first_without_the_work(name, monkeypatch):
    first, warned = read_with_warnings(CASES / name, threshold=1400)
    monkeypatch.delattr(reading, "Gatherer")
    second, warned_again = read_with_warnings(CASES / name, threshold=1400)
    assert warned_again == warned
    for field, value in vars(first).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(second, field), value, check_exact=True)
        elif field == "voltage_curves" and value:
            pd.testing.assert_frame_equal(second.voltage_curves.to_frame(), value.to_frame(), check_exact=True)
        else:
            assert getattr(second, field) == value


def test_only_new_content_is_decoded_and_options_and_versions_count(folder, decoded, monkeypatch):
    rulnet.read(folder)
    assert decoded == ["A1.xlsx"]  # B2.xlsx has the same content
    stamp = (folder / "B2.xlsx").stat().st_mtime_ns
    (folder / "B2.xlsx").write_bytes(workbook({"Sheet1": readings(3)}))
    os.utime(folder / "B2.xlsx", ns=(stamp, stamp))
    assert rulnet.read(folder).table.cycle.max() == 7
    assert rulnet.read(folder, health_column="capacity_ah", cell_per="folder", eol_window=1).names == ["tests"]
    (folder / "A1.xlsx").rename(folder / "C3.xlsx")
    assert rulnet.read(folder).names == ["B2", "C3"]
    assert decoded == ["A1.xlsx", "B2.xlsx"]
    monkeypatch.setattr(cache, "_reader_version", lambda: "next")
    rulnet.read(folder)
    assert len(decoded) == 4


@pytest.mark.parametrize("damage", [lambda own: b"", lambda own: own[:-30], lambda own: own[:60] + b"xx" + own[62:]])
def test_a_damaged_cache_is_read_around_and_mended(folder, own_cache, decoded, damage):
    expected = rulnet.read(folder).table
    for entry in (own_cache / "read").iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        pd.testing.assert_frame_equal(rulnet.read(folder).table, expected)
    assert len(decoded) == 2


def test_a_cache_that_is_off_or_cannot_be_written_changes_nothing(folder, own_cache, command):
    assert "2 cells" in command("inspect", folder, "--no-cache")
    assert not own_cache.exists()
    own_cache.write_text("a file in the folder's place")
    assert rulnet.read(folder).names == ["A1", "B2"]


def test_the_cache_is_bounded_and_keeps_what_was_used_last(folder, own_cache, decoded, monkeypatch):
    rulnet.read(folder)
    bound = 2 * sum(entry.stat().st_size for entry in (own_cache / "read").iterdir())
    monkeypatch.setattr(cache, "MOST_BYTES", bound)
    for window in (1, 3, 5, 7):
        rulnet.read(folder, eol_window=window)
    assert sum(entry.stat().st_size for entry in (own_cache / "read").iterdir()) <= bound
    assert len(decoded) == 1


def test_readers_at_once_agree_though_each_removes_what_the_others_wrote(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2000)
    expected = rulnet.read(folder, cache=False).table
    with warnings.catch_warnings(), ThreadPoolExecutor(4) as pool:
        for cells in pool.map(rulnet.read, [folder] * 12):
            pd.testing.assert_frame_equal(cells.table, expected)
