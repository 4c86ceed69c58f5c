"""Writing a command's table as CSV or JSON."""

import json
import math
from typing import Any

import pandas as pd

from rulnet.data.export import write_csv
from rulnet.errors import RulnetError
from rulnet.files import replacing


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
        return None if pd.isna(value) or value in (math.inf, -math.inf) else value

    records = [{key: plain(value) for key, value in row.items()} for row in table.to_dict("records")]
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(records, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
