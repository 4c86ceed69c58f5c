"""Files that another library reads: Neware's and Arbin's own, .xls and .ods. Also the limits of workbooks."""

import gzip
import struct
import tempfile

import numpy as np
import openpyxl
import pytest

from rulnet.data.reading.files import limits
from rulnet.errors import RulnetError
from tests.reading.cycler import CAPACITIES, arbin, log, read, read_noting
from tests.reading.test_cases import CASES
from tests.reading.test_damage import zipped

OF_THE_CASES = [2.0, 1.96, 1.92, 1.88, 1.84]


def ndax():
    """Version 5: pages of 4,096 bytes with 45 records each. The range 1,000 counts currents in tenths of a mA."""
    records = []
    for row in log().itertuples():
        charge = [round(row.step_ah * 3.6e7) * (row.state == state) for state in "CD"]
        numbers = (row.Index + 1, row.cycle - 1, row.step, {"C": 1, "D": 2, "R": 4}[row.state])
        measured = (round(1000 * row.step_time), round(1e4 * row.voltage), round(1e4 * row.current))
        fields = (0x55, *numbers, *measured, *charge, 0, 0, *row.clock.timetuple()[:6], 1000)
        records.append(struct.pack("<7xBIIBB5xQii4xqqqqHBBBBBix", *fields))
    pages = [bytes(125) + b"".join(records[start : start + 45]) for start in range(0, len(records), 45)]
    return zipped(**{"data.ndc": b"".join(page.ljust(4096, b"\0") for page in [b"\1\0\5", *pages])})


def ods(tail=""):
    def cell(value):
        kind = 'string"' if isinstance(value, str) else f'float" office:value="{value}"'
        return f'<table:table-cell office:value-type="{kind}><text:p>{value}</text:p></table:table-cell>'

    rows = [("cycle", "capacity_ah"), *enumerate(CAPACITIES.tolist(), 1)]
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows) + tail
    content = (
        f'<office:document-content><table:table table:name="Sheet1">{body}</table:table></office:document-content>'
    )
    members = {"content.xml": content, "META-INF/manifest.xml": "<manifest:manifest/>"}
    return zipped(mimetype="application/vnd.oasis.opendocument.spreadsheet", **members)


FILES = {
    "a.nda": (lambda: (CASES / "neware.nda").read_bytes(), OF_THE_CASES),
    "a.xls": (lambda: (CASES / "neware7.xls").read_bytes(), OF_THE_CASES),
    "a.ndax": (ndax, CAPACITIES),
    "a.ods": (ods, CAPACITIES),
}


@pytest.mark.parametrize("name", FILES)
def test_inside_an_archive_and_leaving_nothing_behind(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    content, expected = FILES[name]
    (tmp_path / "all.zip").write_bytes(zipped(**{f"tests/{name}.gz": gzip.compress(content())}))
    cells = read(tmp_path / "all.zip")
    assert cells.names == ["a"]
    np.testing.assert_allclose(cells.table["capacity_ah"], expected, rtol=1e-5)
    assert [path.name for path in tmp_path.iterdir()] == ["all.zip"]


@pytest.mark.parametrize("name", FILES)
def test_a_cut_file_is_named(tmp_path, name):
    content = FILES[name][0]()
    (tmp_path / name).write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(RulnetError, match=f"{name} is damaged.*again"):
        read(tmp_path / name)


def test_damaged_records_are_named(tmp_path):
    content = FILES["a.nda"][0]()
    (tmp_path / "a.nda").write_bytes(content[:-8600] + bytes(860) + content[-7740:])
    read(tmp_path / "a.nda", warns="Records are missing or damaged")


def test_a_file_at_which_the_library_loops_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DECODING_SECONDS", 2)
    (tmp_path / "a.nda").write_bytes(b"NEWARE20240314\x1d" + bytes(100) + b"\x55" + bytes(1000))
    with pytest.raises(RulnetError, match="limit of 2 s"):
        read(tmp_path / "a.nda")


def test_a_spreadsheet_that_repeats_a_value_a_billion_times(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DECODING_BYTES", 300 * 10**6)
    value = '<table:table-cell table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>'
    (tmp_path / "a.ods").write_bytes(
        ods(f'<table:table-row table:number-rows-repeated="1000000">{value}</table:table-row>')
    )
    with pytest.raises(RulnetError, match=r"limit|too many|exceed"):
        read(tmp_path / "a.ods")


def test_a_tester_s_file_beside_its_export_is_one_cell(tmp_path):
    (tmp_path / "a.ndax").write_bytes(ndax())
    table = arbin(log())
    table.assign(Date_Time=table["Date_Time"] + np.timedelta64(2, "h")).to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path).table["source_file"].tolist() == ["a.csv"] * 5


def test_a_stray_value_and_a_long_comment_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [("cycle", "capacity_ah", "comment"), *((cycle, 2, "x" * 30_000) for cycle in range(1, 6))]:
        book.active.append(row)
    book.active["XFD50000"] = "x"
    book.save(tmp_path / "a.xlsx")
    table = read(tmp_path / "a.xlsx").table
    assert table["comment"].str.len().tolist() == [limits.NAME_CHARACTERS + 1] * 5


def test_a_name_that_is_too_long(tmp_path):
    (tmp_path / "a.csv").write_text(f"cell,cycle,capacity_ah\n{'A' * 2000},1,2\n")
    with pytest.raises(RulnetError, match="more than 1,000 characters"):
        read_noting(tmp_path / "a.csv")
