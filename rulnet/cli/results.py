"""Writing a command's table as CSV, JSON, a workbook or Parquet."""

import json
import math
from typing import Any

import pandas as pd

from rulnet.errors import RulnetError
from rulnet.storage.tables import write_csv, write_table, write_workbook
from rulnet.storage.writing import replacing

FORMATS = ".csv, .json, .xlsx or .parquet"
_RECORDS_AT_ONCE = 1000


def check_result_names(*paths: str | None) -> None:
    """Refuse, before any work is done, a name that promises another format."""
    for path in paths:
        if path and path.lower().endswith((".xls", ".ods", ".html", ".ckpt", ".json.gz", ".xlsx.gz", ".parquet.gz")):
            raise RulnetError(f"Cannot write {path}: tables are written as {FORMATS}.")


def write_result(table: pd.DataFrame, path: str) -> None:
    """Write `table` with every digit: in the format that the name ends in, else as CSV."""
    if path.lower().endswith(".parquet"):
        write_table(table, path)
    elif path.lower().endswith(".xlsx"):
        write_workbook(table, path)
    elif path.lower().endswith(".json"):
        _write_json(_as_text_shows(table), path)
    else:
        write_csv(_as_text_shows(table), path)


def _as_text_shows(table: pd.DataFrame) -> pd.DataFrame:
    """Dates without a time, and whole cycles without a fraction."""
    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind == "M":
            table[name] = table[name].dt.strftime("%Y-%m-%d")
        elif name in ("eol_cycle", "replace_by", "knee_cycle"):
            table[name] = pd.Series([int(x) if x.is_integer() else x for x in table[name]], table.index, object)
    return table


def _write_json(table: pd.DataFrame, path: str) -> None:
    """A list of objects, in which what is blank or infinite is null."""

    def plain(value: Any) -> Any:
        is_known = math.isfinite(value) if isinstance(value, float) else not pd.isna(value)
        return value if is_known else None

    # One record at a time, since a band of many quantiles has millions of values.
    labels = list(table.columns)
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8") as stream:
        stream.write("[")
        for start in range(0, len(table), _RECORDS_AT_ONCE):
            for position, row in enumerate(table[start : start + _RECORDS_AT_ONCE].to_dict("split")["data"], start):
                record = dict(zip(labels, map(plain, row), strict=True))
                fields = json.dumps(record, ensure_ascii=False, separators=(",\n  ", ": "))[1:-1]
                stream.write(f"{',' if position else ''}\n {{\n  {fields}\n }}")
        stream.write("\n]\n" if len(table) else "]\n")
