"""Writing a command's table as CSV, JSON, a workbook or Parquet."""

import pandas as pd

from rulnet.errors import RulnetError
from rulnet.storage.outputs import Output
from rulnet.storage.tables import FORMATS, as_text_shows, write_table


def check_result_names(*paths: str | None) -> None:
    """Refuse, before any work is done, a name that promises another format."""
    for path in paths:
        if path and path.lower().endswith((".xls", ".ods", ".html", ".ckpt", ".json.gz", ".xlsx.gz", ".parquet.gz")):
            raise RulnetError(f"Cannot write {path}: tables are written as {FORMATS}.")


def write_result(table: pd.DataFrame, path: str, kind: Output) -> None:
    """Write `table` unrounded, in the format that the name ends in."""
    has_types = path.lower().endswith((".parquet", ".xlsx"))
    write_table(table if has_types else as_text_shows(table), path, kind)
