"""Check-ups, recognised by their slower discharge."""

import numpy as np
import pandas as pd

from rulnet.data.reading.columns.labels import Columns

_SLOWER = 0.75
_LOOK_BACK = 101


def from_currents(table: pd.DataFrame) -> tuple[np.ndarray, str] | None:
    """Which readings of a clean table look like check-ups, and the column that shows it. None if none is slower.

    A check-up's current is under three quarters of the cell's median so far. The readings before a cell's current
    first changes count too, since tests open with a check-up. Nothing later than a reading is used.
    """
    column = Columns([str(label) for label in table.columns], {}, "").first("discharge_current", "current")
    if column is None or table[column.label].dtype.kind not in "fi" or table.empty:
        return None
    current, cell = table[column.label].abs(), table["cell"].cat.codes
    usual = current.groupby(cell).rolling(_LOOK_BACK, min_periods=1).median().to_numpy()
    slower = ((current < _SLOWER * usual) & (current > 0)).to_numpy()
    share = current / current.groupby(cell).transform("first")
    opening = ~((share < _SLOWER) | (share > 1 / _SLOWER)).groupby(cell).cummax().to_numpy(bool)
    return (slower | (opening & current.notna().to_numpy()), column.label) if slower.any() else None
