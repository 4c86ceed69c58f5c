"""The kinds of table that rulnet writes. An earlier one is known by its columns, even after a spreadsheet saved it."""

import re
from pathlib import Path

import pandas as pd
import pyarrow.parquet

from rulnet.storage.outputs import Output, opening_bytes

#: A table's column names stand among so many of its first rows, or of its first characters as text.
_OPENING_ROWS, _OPENING_CHARACTERS = 10, 8000


def table_with(name: str, *columns: str) -> Output:
    """The kind of the tables that have all of these `columns`, each a regular expression."""

    def recognises(path: Path) -> bool:
        opening = _opening_text(path)
        spellings = (column.replace("_", "[_ -]") for column in columns)
        is_empty_list = opening.split() in (["[]"], ["[", "]"])  # JSON names no columns without a row
        return is_empty_list or all(
            re.search(rf"(?<!\w){column}(?!\w)", opening, re.IGNORECASE) for column in spellings
        )

    return Output(name, recognises)


def table_like(table: pd.DataFrame) -> Output:
    """The kind of the tables that have all the columns of this one."""
    return table_with("table with these columns", *(re.escape(str(label)) for label in table.columns))


def readings_within(table: pd.DataFrame) -> Output:
    """The kind of a `table` of readings, which looks like a user's own: only part of the same one counts as earlier."""

    def recognises(path: Path) -> bool:
        is_parquet = path.suffix.lower() == ".parquet"
        earlier = pd.read_parquet(path) if is_parquet else pd.read_csv(path, dtype=str, keep_default_na=False)
        return set(earlier.columns) <= set(table.columns) and _keys(earlier).isin(_keys(table)).all()

    return Output("table of these same readings", recognises)


def _keys(table: pd.DataFrame) -> pd.MultiIndex:
    cell = table["cell"].astype(str).str.lstrip("'")  # in CSV, an apostrophe may guard a name
    return pd.MultiIndex.from_arrays([cell, table["cycle"].astype(float)])


def _opening_text(path: Path) -> str:
    match path.suffix.lower():
        case ".parquet":
            return " ".join(pyarrow.parquet.read_schema(path).names)
        case ".xlsx":
            sheets = pd.read_excel(path, sheet_name=None, header=None, nrows=_OPENING_ROWS, engine="calamine")
            filled = [sheet for sheet in sheets.values() if len(sheet)]
            return filled[0].to_csv() if len(filled) == 1 else ""  # further sheets are the user's own work
        case _:
            return opening_bytes(path).replace(b"\0", b"").decode("ascii", "ignore")[:_OPENING_CHARACTERS]


FORECASTS = table_with("table of forecasts", "cell", "cycle", "status", r"rul_q[\d.]+")
BAND = table_with("band of future health", "cell", "cycle", r"health_q[\d.]+")
PACKS = table_with("table of packs", "pack", "weakest_cell")
B_LIVES = table_with("table of B-lives", "group", "b", "life", "low", "high")
SCORED_FORECASTS = table_with("table of scored forecasts", "cell", "true_rul", "censored", r"rul_q[\d.]+")
TRIALS = table_with("table of trials", "rank", "trial", "crps")
PROJECTION = table_with("projection", "duty", "days", r"soh_q[\d.]+", "calendar_loss")
