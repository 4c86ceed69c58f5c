"""The values of a column that a user named: at each reading, or fixed for each cell."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account
from rulnet.data.reading.columns import values
from rulnet.data.reading.sheet import frame_sheet
from rulnet.errors import unknown


class Stated(NamedTuple):
    """What a column says of each cell, in the order of `Cells.names`."""

    #: The cell table's value, else the first in the cell's readings; missing where there is neither.
    value: pd.Series
    #: The cycle of the row that states it: -inf for the cell table and for a cell's first row, inf for none.
    cycle: np.ndarray


def find_column(name: str, labels: Iterable[str]) -> str | None:
    """The label that is `name`, or the only one that differs from it in case, spaces and brackets alone."""
    labels = list(labels)
    if name in labels:
        return name
    matches = [label for label in labels if _folded(label) == _folded(name)]
    return matches[0] if len(matches) == 1 else None


def _folded(label: str) -> str:
    return re.sub(r"[\s_()\[\]/]+", "", str(label).casefold())


def column_of(table: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of `table` that `name` stands for, if there is one."""
    label = find_column(name, table.columns)
    return None if label is None else table[label]


def as_numbers(column: pd.Series, options: DataOptions) -> tuple[np.ndarray, np.ndarray]:
    """The column's numbers as the reader takes them, NaN for a blank or an infinity; and where it holds text."""
    sheet = frame_sheet(pd.DataFrame(), Account(options), "column")
    numbers, is_text = values.numbers(column, sheet, quiet=True)
    if is_text.any():  # whether true and false arrive as words or as numbers depends on the file's format
        truth = column.astype(str).str.strip().str.lower().map({"true": 1.0, "false": 0.0}).to_numpy(float)
        numbers = np.where(is_text, truth, numbers)
        is_text = is_text & np.isnan(truth)
    return np.where(np.isinf(numbers), np.nan, numbers), is_text


def as_levels(column: pd.Series) -> pd.Series:
    """The column as names, missing where blank. A number has one spelling, since files differ in 1, 1.0 and 01."""
    names = values.names(column)
    spellings = np.array([*map(_level, names.categories), None], object)
    return pd.Series(spellings[names.codes], dtype=object)


def one_spelling(names: pd.Series) -> pd.Series:
    """The `names`, where those that differ only in case, in spaces or as 01 and 1 do are spelled like the first."""
    keys = as_levels(names).map(lambda name: " ".join(name.casefold().split()), na_action="ignore")
    return pd.Series(names.to_numpy(object), dtype=object).groupby(keys).transform("first").astype(object)


def _level(name: str) -> str | None:
    # Unlike in a column of numbers, "none" is a value here: a cell may have no coating.
    if name.lower() in ("-", "--", "na", "n/a", "#n/a", "nan", "null"):
        return None
    return f"{float(name):.15g}" if re.fullmatch(r"[+-]?\d{1,15}(\.\d+)?", name) else name


def stated_for_each_cell(cells: Cells, name: str) -> Stated:
    """What the cell table, or else the readings, first say of each cell in the column `name`."""
    value = np.full(len(cells), None, object)
    cycle = np.full(len(cells), np.inf)
    if (column := column_of(cells.table, name)) is not None:
        position, row = first_rows(cells, is_stated(column))
        value[position] = column.take(row).to_numpy(object)
        codes = cells.table["cell"].cat.codes.to_numpy()
        opens_record = (row == 0) | (codes[row - 1] != position)
        cycle[position] = np.where(opens_record, -np.inf, cells.table["cycle"].to_numpy(float)[row])
    if (column := column_of(cells.cell_table, name)) is not None:
        listed = is_stated(column)
        value[listed] = column.to_numpy(object)[listed]
        cycle[listed] = -np.inf
    return Stated(pd.Series(value, name=name).infer_objects(), cycle)


def required_for_each_cell(cells: Cells, name: str, kind: str) -> pd.Series:
    """The values of `stated_for_each_cell`. An absent column is an error, which calls it a `kind`."""
    if column_of(cells.table, name) is None and column_of(cells.cell_table, name) is None:
        raise unknown(kind, name, dict.fromkeys(map(str, (*cells.table.columns, *cells.cell_table.columns))))
    return stated_for_each_cell(cells, name).value


def is_stated(column: pd.Series) -> np.ndarray:
    """Where the column is not blank."""
    if column.dtype.kind in "fiub":
        return np.isfinite(column.to_numpy(float, na_value=np.nan))
    return as_levels(column).notna().to_numpy()


def first_rows(cells: Cells, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the cells that have a row under `mask`, and the first such row of each."""
    rows = np.flatnonzero(mask)
    codes = cells.table["cell"].cat.codes.to_numpy()[rows]
    is_first = np.diff(codes, prepend=-1) != 0
    return codes[is_first], rows[is_first]
