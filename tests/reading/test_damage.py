import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from rulnet.data.reading.files import limits
from rulnet.errors import RulnetError
from tests.reading.cycler import CAPACITIES, FORMATS, log, read, read_noting, workbook

TABLE = pd.DataFrame({"cell": "a", "cycle": range(1, 6), "capacity_ah": CAPACITIES, "start_time": "2021-01-20 10:00"})
CSV = TABLE.to_csv(index=False).encode()


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


WRITERS = {name: write for name, (_, write) in FORMATS.items()} | {
    "csv": lambda _: CSV,
    "utf16": lambda _: CSV.decode().encode("utf-16"),
    "gzip": lambda _: gzip.compress(CSV, mtime=0),
    "zip": lambda _: zipped(a=CSV),
    "xlsx": lambda _: workbook({"Sheet1": TABLE}),
    "parquet": lambda _: TABLE.to_parquet(),
}


def outcome(path, content):
    """The cells and the warnings, or None after an error that names the file."""
    path.write_bytes(content)
    try:
        return read_noting(path)
    except RulnetError as error:
        assert path.name in str(error)
        return None


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_gives_right_capacities_or_says_otherwise(tmp_path, name):
    content = WRITERS[name](log())
    for size in np.random.default_rng(0).integers(0, len(content), 12):
        if result := outcome(tmp_path / "cut", content[:size]):
            capacities = result[0].table["capacity_ah"]
            assert result[1] or np.allclose(capacities, CAPACITIES[: len(capacities)], rtol=0.005), size


@pytest.mark.parametrize("name", WRITERS)
def test_a_corrupted_file_gives_a_result_or_a_clear_error(tmp_path, name):
    content, random = WRITERS[name](log()), np.random.default_rng(1)
    for _ in range(12):
        start, junk = random.integers(len(content)), random.bytes(random.choice([1, 8, 200]))
        if result := outcome(tmp_path / "corrupt", content[:start] + junk + content[start + len(junk) :]):
            assert np.isfinite(result[0].table["capacity_ah"]).all()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "is empty"),
        ("a.csv", b"\n \n", "is empty"),
        ("a.csv", b"cell,cycle,capacity_ah\n", "no rows"),
        ("a.csv", b"cell,cycle,capacity_ah\na,1,1,9\na,2,1,8\n", "decimal commas"),
        ("a.csv", b"<!DOCTYPE html>\n<p>Sign in", "web page"),
        ("a.csv", b"NEWARE2020\0\0", r"Neware \.nda.*CSV"),
        ("a.ndax", zipped(data=b"\0"), r"Neware \.nda.*CSV"),
        ("a.mpr", b"BIO-LOGIC MODULAR FILE\x1a\0", r"BioLogic binary.*\.mpt"),
        ("a.res", b"\0\1\0\0Standard Jet DB\0", "Arbin.*CSV"),
        ("a.xls", b"\xd0\xcf\x11\xe0\0", r"Excel.*\.xlsx"),
        ("a.mat", b"MATLAB 7.3 MAT-file\0", "HDF5"),
        ("a.pkl", b"\x80\x04\x95\0", "pickle"),
        ("a.034", bytes(range(256)), "Maccor raw"),
        ("a.zip", zipped(notes="Nothing here"), "no capacity column"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(RulnetError, match=message):
        read(tmp_path / name)


def test_paths_that_lead_nowhere(tmp_path):
    for source, message in [
        (tmp_path / "a.csv", "no file"),
        (tmp_path / "*.csv", "No file matches"),
        (tmp_path, "is empty"),
        ([], "No file was given"),
        ({"cycle": [1]}, "Cannot read a dict"),
    ]:
        with pytest.raises(RulnetError, match=message):
            read(source)


def test_an_archive_writes_nothing(tmp_path, monkeypatch):
    (tmp_path / "inside").mkdir()
    monkeypatch.chdir(tmp_path / "inside")
    archive = tmp_path / "inside" / "a.zip"
    archive.write_bytes(zipped(**{"../a.csv": CSV, str(tmp_path / "b.csv"): CSV}))
    assert len(read(archive).table) == 5
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [archive]


@pytest.mark.parametrize(
    ("limit", "value", "content", "message"),
    [
        ("FILE_BYTES", 100, CSV, "more than 100 bytes"),
        ("UNPACKED_BYTES", 100, gzip.compress(CSV), "100 bytes when unpacked"),
        ("UNPACKED_BYTES", 100, zipped(a=CSV), "100 bytes when unpacked"),
        ("UNPACKED_BYTES", 100, TABLE.to_parquet(), "100 bytes when unpacked"),
        ("UNPACKED_BYTES", 100, FORMATS["nasa_mat"][1](None), "100 bytes when unpacked"),
        ("PACKING_FREE_BYTES", 1000, gzip.compress(CSV + b"\n" * 10**6), "250 times its size"),
        ("PACKING_FREE_BYTES", 1000, zipped(a=zipped(b=CSV + b"\n" * 10**6)), "250 times its size"),
        ("NESTED_ARCHIVES", 1, zipped(a=zipped(b=CSV)), "levels of archives"),
        ("LINE_CHARACTERS", 1000, b"x" * 300_000, "characters in one line"),
        ("FILES", 1, zipped(a=CSV, b=CSV), "more than 1 files"),
        ("CELLS", 1, CSV + b"b,1,2,\n", "more than 1 cells"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_limits(tmp_path, monkeypatch, limit, value, content, message):
    monkeypatch.setattr(limits, limit, value)
    (tmp_path / "large").write_bytes(content)
    with pytest.raises(RulnetError, match=message):
        read(tmp_path / "large")
