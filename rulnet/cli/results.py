"""Writing a command's table as CSV or JSON."""

import json
import math
from typing import Any

import pandas as pd

from rulnet.data.export import write_csv
from rulnet.errors import RulnetError
from rulnet.files import replacing

_RECORDS_AT_ONCE = 1000


def check_result_names(*paths: str | None) -> None:
    """Refuse, before any work is done, a name that promises another format."""
    for path in paths:
        if path and path.lower().endswith((".xlsx", ".xls", ".parquet", ".html", ".ckpt", ".json.gz")):
            raise RulnetError(f"Cannot write {path}: tables are written as .csv or .json.")


def write_result(table: pd.DataFrame, path: str) -> None:
    """Write `table` with every digit: as a list of objects if the name ends in .json, else as CSV."""
    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind == "M":
            table[name] = table[name].dt.strftime("%Y-%m-%d")
        elif name in ("eol_cycle", "replace_by"):
            table[name] = pd.Series([int(x) if x.is_integer() else x for x in table[name]], table.index, object)
    if not path.lower().endswith(".json"):
        write_csv(table, path)
        return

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
