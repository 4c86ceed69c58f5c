"""The stresses and clocks of a test or a duty: which columns hold them, and their values in rulnet's units."""

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.named_columns import as_numbers, find_column
from rulnet.data.options import DataOptions
from rulnet.data.reading.columns.labels import split_unit
from rulnet.errors import RulnetError, unknown
from rulnet.stresses import C_RATES, STRESSES

_FRACTIONS = ("soc", "soc_mean", "depth_of_discharge")
#: A fraction of the rated capacity may be somewhat above 1. A column with more than this is in percent.
_LARGEST_FRACTION = 1.5
_RANGES = {"temperature_c": (-100, 200), **dict.fromkeys(_FRACTIONS, (-0.1, _LARGEST_FRACTION))}


def stress_column(table: pd.DataFrame, name: str) -> pd.Series | None:
    """The column that `name` stands for, such as `SOC mean (%)` for soc_mean."""
    bare = {split_unit(str(label))[0]: label for label in table.columns}
    label = find_column(name, table.columns) or bare.get(find_column(name, bare) or "")
    return None if label is None else table[label]


def stress_numbers(column: pd.Series, name: str, options: DataOptions, where: str) -> np.ndarray:
    """The numbers of the stress or clock `name`, with NaN for a blank. Text and impossible values are errors."""
    numbers, is_text = as_numbers(column, options)
    if is_text.any():
        example = str(column.iloc[is_text.argmax()])[:40]
        raise RulnetError(f"'{column.name}' of {where} must hold numbers, but has {example!r}. Correct that value.")
    if name in _FRACTIONS and ("%" in str(column.name) or (numbers > _LARGEST_FRACTION).any()):
        numbers = numbers / 100
    low, high = _RANGES.get(name, (-np.inf, np.inf))
    if (wrong := (numbers < low) | (numbers > high)).any():
        raise RulnetError(
            f"'{column.name}' of {where} has {column.iloc[wrong.argmax()]}, which no cell is run at. "
            "Check the value and its unit."
        )
    return np.abs(numbers) if name in C_RATES else numbers


def stress_of_readings(cells: Cells, name: str) -> np.ndarray:
    """[rows] the stress or clock `name` at each reading. The cell table gives it for a cell whose rows do not."""
    values = np.full(len(cells.table), np.nan)
    if (column := stress_column(cells.table, name)) is not None:
        values = stress_numbers(column, name, cells.options, "the readings")
    if (column := stress_column(cells.cell_table, name)) is not None:
        listed = stress_numbers(column, name, cells.options, "the cell table")
        values = np.where(np.isnan(values), listed[cells.table["cell"].cat.codes.to_numpy()], values)
    return values


def stresses_on_hand(cells: Cells) -> tuple[str, ...]:
    """The stresses that the options name, each of which must have values; else those found by name."""
    named = cells.options.stresses
    found = tuple(name for name in named or STRESSES if np.isfinite(stress_of_readings(cells, name)).any())
    for name in set(named or ()).difference(found):
        numeric = [*cells.table.select_dtypes("number"), *cells.cell_table.select_dtypes("number")]
        raise RulnetError(f"{unknown('stress', name, map(str, numeric))} It must be a column with numbers.")
    return () if named == () else found
