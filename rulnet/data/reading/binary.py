"""Workbooks and Parquet files."""

import csv
import datetime
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rulnet.data.reading import limits
from rulnet.data.reading.account import Account
from rulnet.data.reading.sheet import Sheet, frame_sheet
from rulnet.data.reading.sources import File, damaged
from rulnet.errors import RulnetError

_DAY_ZERO = datetime.datetime(1899, 12, 31)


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


def parquet_sheet(file: File, account: Account) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet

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


def workbook_texts(file: File) -> dict[str, str]:
    """Each sheet as tab-separated text, so that title rows, units and typed numbers are met in one place."""
    import openpyxl

    texts = {}
    with decoding(file):
        book = openpyxl.load_workbook(file.content(), read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # writers often state them wrongly
            rows, values = [], 0
            for count, row in enumerate(sheet.iter_rows(), 1):
                limits.check(count, limits.SHEET_ROWS, "rows in a sheet", str(file.path))
                values += len(row)
                limits.check_unpacked(values, file.size, str(file.path))
                fields = [_text(cell) for cell in row]
                while fields and not fields[-1]:
                    fields.pop()
                rows.append(fields)
            width = max(map(len, rows), default=0)
            limits.check_unpacked(width * len(rows), file.size, str(file.path))
            text = io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            writer.writerows(row + [""] * (width - len(row)) if row else row for row in rows)
            texts[sheet.title] = text.getvalue()
    return texts


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return " ".join(value.splitlines())
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # a duration of more than a day
        value -= _DAY_ZERO
    if isinstance(value, datetime.timedelta):
        return f"0:0:{value.total_seconds():f}"
    if type(value) is int and cell.has_style and re.fullmatch("00+", cell.number_format):  # shown as 007
        return str(value).zfill(len(cell.number_format))
    return str(value)
