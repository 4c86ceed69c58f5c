"""From a file of any kind to its sheets: Parquet, workbooks, and testers' own files."""

import csv
import datetime
import io
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from rulnet.data.packing import Members, pack_table, unpack_table
from rulnet.data.reading.account import Account, UnfinishedError
from rulnet.data.reading.columns.vendors import BY_LIBRARY
from rulnet.data.reading.files import cache, limits
from rulnet.data.reading.files.sources import File, damaged, refuse_foreign
from rulnet.data.reading.files.text import delimited, text_sheet
from rulnet.data.reading.sheet import Sheet, frame_sheet
from rulnet.errors import RulnetError

WORKBOOKS = ("xlsx", "xls", "ods")
_WIDEST_GAP = 20  # empty columns; a wider gap is closed, so that a stray value far to the right costs nothing
# Excel counts a 29 February 1900 as day 60. Libraries give 28 February for that day as well as for day 59.
_DAY_ZERO, _DAY_61 = datetime.datetime(1899, 12, 31), datetime.datetime(1900, 3, 1)
_DAY = datetime.timedelta(days=1)
_LAST_DURATION = datetime.datetime(1910, 1, 1)


def sheets_of(file: File, account: Account) -> list[Sheet]:
    """The file's sheets, at least one. Only those of a workbook have titles."""
    refuse_foreign(file)
    if file.kind == "parquet":
        return [_parquet_sheet(file, account)]
    if file.kind in WORKBOOKS:
        return _workbook_sheets(file, account)
    if file.kind in BY_LIBRARY:
        return [_records_sheet(file, account)]
    return [text_sheet(file, account)]


@contextmanager
def decoding(file: File) -> Iterator[None]:
    """Around a library's parser, which may raise anything at a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield
    except RulnetError:
        raise
    except Exception as error:
        raise damaged(file, error) from error


def _decoded(file: File) -> dict[str, Any]:
    """What decoder.py makes of the file, within limits of time and memory that grow with its size."""
    seconds = int(limits.DECODING_SECONDS + limits.DECODING_SECONDS_PER_BYTE * file.size)
    memory = limits.DECODING_BYTES + limits.DECODING_BYTES_PER_BYTE * file.size
    with tempfile.TemporaryDirectory(prefix="rulnet-") as folder:
        copy, result = Path(folder, f"file.{file.kind}"), Path(folder, "result")
        with file.open() as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        program = [
            sys.executable,
            "-P",
            Path(__file__).with_name("decoder.py"),
            file.kind,
            copy,
            result,
            seconds,
            memory,
        ]
        settings = os.environ | {
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
            "RUST_BACKTRACE": "0",
            "TMPDIR": folder,
        }
        try:
            # The program limits its own CPU time where it can. A busy machine takes longer by the clock.
            ended = subprocess.run(
                list(map(str, program)),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env=settings,
                timeout=10 * seconds,
            )
        except subprocess.TimeoutExpired:
            ended = None
        if ended and ended.returncode == 0:
            with result.open("rb") as stream:
                return pickle.load(stream)
    said = ended.stderr.decode(errors="replace").strip().splitlines() if ended and ended.returncode == 1 else []
    cause = said[-1][:120] if said else "MemoryError"
    name, cure = BY_LIBRARY[file.kind]
    if cause.startswith("ModuleNotFoundError"):
        raise RulnetError(
            f"{file.path} needs a library that is missing ({cause}). Install rulnet's dependencies again."
        )
    if cause.startswith("MemoryError"):
        cause = f"reading it crashed, or passed the limit of {seconds} s or {memory / 1e9:.1f} GB"
    raise UnfinishedError(
        f"{file.path} is damaged, cut short or of an unknown version ({name}: {cause}). Copy it again. {cure}"
    )


def _cached(file: File, account: Account, decode: Callable[[File], Members]) -> Members:
    """What `decode` makes of the file. It depends on no option, and takes most of the time of reading."""
    if not account.options.cache:
        return decode(file)
    file = file.in_memory()  # so that what is decoded is what was hashed, though the tester writes on
    key = cache.key_of(file.kind, cache.digest(file))
    if (members := cache.fetch(key, dict)) is None:
        members = decode(file)
        cache.store(key, members.copy)
    return members


def _records(file: File) -> Members:
    return {"records": pack_table(pd.DataFrame(_decoded(file)))}


def _texts(file: File) -> Members:
    tabs = _xlsx_rows(file) if file.kind == "xlsx" else _decoded(file).items()
    texts = {title: _as_text(rows, file) for title, rows in tabs}
    return {"texts": json.dumps({title: text for title, text in texts.items() if text[0].strip()}).encode()}


def _records_sheet(file: File, account: Account) -> Sheet:
    """A tester's own file. The libraries pass over a damaged record, which then shows as a gap in their count."""
    with decoding(file):
        records = unpack_table(_cached(file, account, _records)["records"])
        skips = records["Data_Point"].astype(float).diff() > 1
    if skips.any():
        after = records["Data_Point"].iloc[skips.argmax() - 1]
        account.warn(f"Records are missing or damaged, first after number {after:,}. Capacities there may be wrong.")
    return frame_sheet(records.drop(columns="Data_Point"), account, BY_LIBRARY[file.kind][0])


def _parquet_sheet(file: File, account: Account) -> Sheet:
    with decoding(file):
        data = pa.BufferOutputStream()
        data.write(file.content().getbuffer())
        source = pyarrow.parquet.ParquetFile(data.getvalue(), page_checksum_verification=True)
        # Runs of equal values take no room in Parquet, so only the count of values tells the size.
        values = source.metadata.num_rows * source.metadata.num_columns
        limits.check(8 * values, limits.UNPACKED_BYTES, "bytes when unpacked", str(file.path))
        table = source.read(use_threads=False)
        table.validate(full=True)
        return frame_sheet(table.to_pandas(use_threads=False), account, "Parquet")


def _workbook_sheets(file: File, account: Account) -> list[Sheet]:
    """Each sheet goes by way of text, so that title rows, units and typed numbers are met in one place."""
    with decoding(file):
        texts = json.loads(_cached(file, account, _texts)["texts"])
    if not texts:
        raise UnfinishedError(f"{account.where} is empty.")
    form = "Excel workbook" if file.kind == "xlsx" else BY_LIBRARY[file.kind][0]
    return [
        delimited(partial(iter, [text]), account.about(f"{account.where} [{title}]"), form, title, "\t", fractions)
        for title, (text, fractions) in texts.items()
    ]


def _xlsx_rows(file: File) -> Iterator[tuple[str, Iterable[list[Any]]]]:
    import openpyxl

    def shown(cell: Any) -> Any:
        if type(cell.value) is int and cell.has_style and re.fullmatch("00+", cell.number_format):  # as 007
            return str(cell.value).zfill(len(cell.number_format))
        return cell.value

    for sheet in openpyxl.load_workbook(file.content(), read_only=True, data_only=True, keep_links=False).worksheets:
        sheet.reset_dimensions()  # writers often state them wrongly
        yield sheet.title, (list(map(shown, row)) for row in sheet.iter_rows())


def _as_text(rows: Iterable[list[Any]], file: File) -> tuple[str, bool]:
    """The rows with tabs between their values, and whether any of those was a number with a fraction."""
    filled: list[dict[int, Any]] = []
    size, has_fractions = 0, False
    for count, row in enumerate(rows, 1):
        limits.check(count, limits.SHEET_ROWS, "rows in a sheet", str(file.path))
        values = {column: _value(value) for column, value in enumerate(row) if value is not None and value != ""}
        has_fractions = has_fractions or any(isinstance(value, float) and not value.is_integer() for value in row)
        size += len(row) + sum(len(value) for value in values.values() if isinstance(value, str))
        limits.check_unpacked(size, file.size, str(file.path))
        if values or (filled and filled[-1]):
            filled.append(values)
    used = sorted({column for row in filled for column in row})
    columns = [
        column
        for left, right in pairwise([-1, *used])
        for column in range(max(left + 1, right - _WIDEST_GAP), right + 1)
    ]
    limits.check_unpacked(len(columns) * len(filled), file.size, str(file.path))
    for column in {column for row in filled for column, value in row.items() if not isinstance(value, str)}:
        _write_durations([row for row in filled if not isinstance(row.get(column, ""), str)], column)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([row.get(column, "") for column in columns] if row else [] for row in filled)
    return text.getvalue(), has_fractions


def _value(value: Any) -> str | datetime.datetime:
    """The value as text, unless it is a duration that is formatted as a date."""
    if isinstance(value, str):
        return " ".join(value[: limits.NAME_CHARACTERS + 1].splitlines())
    if isinstance(value, datetime.date) and value.year < _LAST_DURATION.year:
        return value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
    if isinstance(value, datetime.timedelta):
        return f"0:0:{value.total_seconds():f}"
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else str(value)


def _write_durations(rows: list[dict[int, Any]], column: int) -> None:
    """Turn one column's dates near 1900 into durations. Time goes on, which tells day 60 from day 59."""
    dates = [row[column] for row in rows]
    twofold = [position for position, date in enumerate(dates) if _DAY_61 - _DAY <= date < _DAY_61]
    day_60 = next((later for earlier, later in pairwise(twofold) if dates[later] < dates[earlier]), len(dates))
    if twofold and day_60 == len(dates) and max(dates) >= _DAY_61:
        day_60 = twofold[0]
    for position, (row, date) in enumerate(zip(rows, dates, strict=True)):
        is_late = date >= _DAY_61 or (date >= _DAY_61 - _DAY and position >= day_60)
        row[column] = _value(date - _DAY_ZERO + is_late * _DAY)
