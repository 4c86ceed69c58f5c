"""Rows of cycles from one sheet or one cell's files, before they are joined and cleaned."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rulnet.data.voltage_curves import CurveTable

#: A column of reasons, missing for a row that may be kept.
FAULT = " fault"


@dataclass
class Part:
    """`rows` has `cell` (categorical), `cycle` and `health` (floats), and any other columns."""

    rows: pd.DataFrame
    health: str = "capacity_ah"
    #: What the file's unit is worth in Ah, where health was converted.
    scale: float = 1.0
    curves: CurveTable = field(default_factory=CurveTable.empty)
    #: The columns that were worked out from a time series, for models to read.
    derived: tuple[str, ...] = ()


def one_name(name: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([name], dtype=str))


def blame(rows: pd.DataFrame, faulty: np.ndarray, reason: str) -> None:
    """Mark rows to be dropped. An earlier reason stands."""
    if faulty.any():
        faults = rows[FAULT] if FAULT in rows else pd.Series(None, rows.index, dtype="category")
        faults = faults if reason in faults.cat.categories else faults.cat.add_categories([reason])
        rows[FAULT] = faults.mask(faulty & faults.isna(), reason)
