"""Writing tables as CSV, JSON, workbooks and Parquet. Each is safe to open in a spreadsheet."""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from rulnet.errors import RulnetError
from rulnet.storage.outputs import Output
from rulnet.storage.writing import PathLike, writing

FORMATS = ".csv, .json, .xlsx or .parquet"
_MANY_VALUES = 2_000_000
_SHEET_ROWS = 2**20
_NARROWEST, _WIDEST = 12, 40  # characters of a sheet's column
# Text that already starts with the guard is guarded again, so that removing one guard always restores it.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*(?![+-]\d+(?:\.\d+)?\Z)[=+\-@])")


def guard(text: str) -> str:
    """`text`, behind an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    """The inverse of `guard`, by which `rulnet.read` gives names back as they were typed."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def write_table(table: pd.DataFrame, path: PathLike, kind: Output) -> None:
    """Write `table` without its index, whole or not at all: in the format that the name ends in, else as CSV."""
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx" and len(table) >= _SHEET_ROWS:
        raise RulnetError(f"Cannot write {path}: {len(table):,} rows do not fit a sheet. Use .csv or .parquet.")
    with writing(path, kind) as scratch:
        match suffix:
            case ".parquet":
                table.to_parquet(scratch, index=False)
            case ".xlsx":
                scratch.write_bytes(_workbook(table))
            case ".json":
                scratch.write_text(as_json(table, indent=1), encoding="utf-8")
            case _:
                with (gzip.open if suffix == ".gz" else open)(scratch, "wt", encoding="utf-8", newline="") as stream:
                    _write_csv(_guarded(table), stream)


def as_text_shows(table: pd.DataFrame) -> pd.DataFrame:
    """Dates without a time, and whole cycles without a fraction."""
    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind == "M":
            table[name] = table[name].dt.strftime("%Y-%m-%d")
        elif name in ("eol_cycle", "replace_by", "knee_cycle"):
            table[name] = pd.Series([int(x) if x.is_integer() else x for x in table[name]], table.index, object)
    return table


def as_json(table: pd.DataFrame, indent: int | None = None) -> str:
    """A list of the rows. JSON has no NaN and no infinity, so both are null."""
    return table.to_json(orient="records", double_precision=15, force_ascii=False, indent=indent)


def _write_csv(table: pd.DataFrame, stream: Any) -> None:
    if table.size < _MANY_VALUES or any(kind.kind not in "fi" for kind in table.dtypes.iloc[1:]):
        table.to_csv(stream, index=False, lineterminator="\n")
        return
    # Arrow writes names beside numbers, as in a band or in curves, many times as fast. It quotes each name.
    table[:0].to_csv(stream, index=False, lineterminator="\n")
    stream.flush()
    columns = pa.Table.from_pandas(table, preserve_index=False)
    pyarrow.csv.write_csv(columns, stream.buffer, pyarrow.csv.WriteOptions(include_header=False))


def _workbook(table: pd.DataFrame) -> bytes:
    """`table` as one sheet. Text stays text, even `007`, `1-1` and `=A1`. Infinity is the text `inf`."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("rulnet")
    sheet.freeze_panes = "B2"
    for position, (label, values) in enumerate(table.items(), 1):
        longest = max(map(len, map(str, [label, *(values.unique() if values.dtype.kind == "O" else ())])))
        sheet.column_dimensions[get_column_letter(position)].width = min(max(longest + 2, _NARROWEST), _WIDEST)

    def entry(value: Any) -> Any:
        if pd.isna(value) or value == "":
            return None
        if isinstance(value, pd.Timestamp):
            return value.date() if value == value.normalize() else value.to_pydatetime()
        if not isinstance(value, str) and math.isfinite(value):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(lambda found: repr(found[0])[1:-1], str(value)))
        text.data_type, text.number_format = "s", "@"
        return text

    sheet.append([entry(str(label)) for label in table.columns])
    for row in table.itertuples(index=False):
        sheet.append(list(map(entry, row)))
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _guarded(table: pd.DataFrame) -> pd.DataFrame:
    safe = table.set_axis([guard(str(name)) for name in table.columns], axis=1)
    for position, (_, values) in enumerate(table.items()):
        if values.dtype.kind == "O":
            changed = {text: _one_line(text) for text in np.asarray(values.unique()) if isinstance(text, str)}
            changed = {text: new for text, new in changed.items() if new != text}
            if changed:
                plain = values.astype(object)
                safe.isetitem(position, plain.where(~plain.isin(changed), plain.map(changed)))
    return safe


def _one_line(text: str) -> str:
    # The csv module leaves a bare carriage return unquoted, and what follows it would start a new row.
    return guard(text).replace("\r\n", "\n").replace("\r", "\n")
