"""The kinds of table that rulnet writes. An earlier one is known by its columns, even after a spreadsheet saved it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from rulnet.storage.outputs import Output, opening_bytes

#: A table's column names stand in one of so many of its first rows.
_OPENING_ROWS = 10


def table_with(name: str, *columns: str) -> Output:
    """The kind of the tables that have all of these `columns`, each a regular expression."""

    def recognises(path: Path) -> bool:
        if opening_bytes(path).split() in ([b"[]"], [b"[", b"]"]):  # JSON names no columns without a row
            return True
        spellings = [re.compile(column.replace("_", "[_ -]"), re.IGNORECASE) for column in columns]
        return any(all(any(map(each.fullmatch, row)) for each in spellings) for row in _opening_rows(path))

    return Output(name, recognises)


def table_like(table: pd.DataFrame) -> Output:
    """The kind of the tables that have all the columns of this one."""
    return table_with("table with these columns", *(re.escape(str(label)) for label in table.columns))


def readings_within(table: pd.DataFrame) -> Output:
    """The kind of a `table` of readings, which looks like a user's own: only part of the same one counts as earlier."""

    def recognises(path: Path) -> bool:
        is_parquet = path.suffix.lower() == ".parquet"
        earlier = pd.read_parquet(path) if is_parquet else pd.read_csv(path, dtype=str, keep_default_na=False)
        position = _keys(table).get_indexer(_keys(earlier))
        if not set(earlier.columns) <= set(table.columns) or (position < 0).any():
            return False
        measures = earlier.columns.intersection(table.select_dtypes(float).columns)
        before = earlier[measures].apply(pd.to_numeric, errors="coerce").to_numpy(float)
        return np.allclose(before, table[measures].to_numpy(float)[position], rtol=1e-9, atol=0, equal_nan=True)

    return Output("table of these same readings", recognises)


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    cell = table["cell"].astype(str).str.lstrip("'")  # in CSV, an apostrophe may guard a name
    return pd.MultiIndex.from_arrays([cell, table["cycle"].astype(float)])


def _opening_rows(path: Path) -> list[list[str]]:
    """The fields of each row that may be the header."""
    match path.suffix.lower():
        case ".parquet":
            return [pyarrow.parquet.read_schema(path).names]
        case ".xlsx":
            sheets = pd.read_excel(path, sheet_name=None, header=None, nrows=_OPENING_ROWS, engine="calamine")
            filled = [sheet for sheet in sheets.values() if len(sheet)]
            text = filled[0].to_csv() if len(filled) == 1 else ""  # further sheets are the user's own work
        case _:
            text = opening_bytes(path).replace(b"\0", b"").decode("ascii", "ignore")
    if text.lstrip().startswith("["):
        return [re.findall(r'"([^"]*)"\s*:', text)]
    return [[field.strip(" \"'") for field in re.split(r"[,;\t|]", line)] for line in text.splitlines()[:_OPENING_ROWS]]


FORECASTS = table_with("table of forecasts", "cell", "cycle", "status", r"rul_q[\d.]+")
FORECAST_PART = Output(
    "part of an earlier forecast",
    lambda path: re.fullmatch(r"part-\d+\.parquet", path.name) is not None and FORECASTS.recognises(path),
)
BAND = table_with("band of future health", "cell", "cycle", r"health_q[\d.]+")
PACKS = table_with("table of packs", "pack", "weakest_cell")
B_LIVES = table_with("table of B-lives", "group", "b", "life", "low", "high")
SCORED_FORECASTS = table_with("table of scored forecasts", "cell", "true_rul", "censored", r"rul_q[\d.]+")
TRIALS = table_with("table of trials", "rank", "trial", "crps")
COMPARISON = table_with("comparison", "name", "crps", "ratio_low", "ratio_high")
PROJECTION = table_with("projection", "duty", "days", r"soh_q[\d.]+", "calendar_loss")
