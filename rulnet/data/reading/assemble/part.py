"""Rows of cycles from one sheet or one cell's files, before they are joined and cleaned."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.reading.account import listed
from rulnet.data.reading.columns.ages import CYCLES
from rulnet.data.reading.columns.values import as_it_looks
from rulnet.errors import RulnetError
from rulnet.wording import option

#: A column of reasons, missing for a row that may be kept.
DROP_REASON = " fault"
#: A column, where cycles may be partial, of how far the state of charge fell in each. It is no part of the result.
SOC_FALL = " soc fall"
#: The health of a table that gives shares of a capacity that is not known.
PERCENT = "soh_percent"
#: The health where a life ends at so many Wh.
ENERGY = "energy_wh"
#: Beside the units of `columns/ages.py`: ages that are days since 1970, and cycles that were only counted off the rows.
DATES, ROWS = "dates", "rows"
_MOST_APART = 40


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
    #: What `cycle` counts.
    age: str = CYCLES
    #: Of a table: whether it names its cells, whether its rows are steps, and whether its columns were only taken for
    #: cells for want of a better reading.
    names_cells: bool = False
    of_steps: bool = False
    is_doubtful: bool = False


def join(parts: list[Part]) -> Part:
    """One part with the rows of all."""
    if len(parts) == 1:
        return parts[0]
    if len(healths := dict.fromkeys(part.health for part in parts)) > 1:
        cure = f"Give {option('rated_ah')} to turn percent into Ah." if PERCENT in healths else "Read them apart."
        raise RulnetError(f"The files measure health in different ways: {listed(healths)}. {cure}")
    cells = pd.api.types.union_categoricals([part.rows.pop("cell") for part in parts])
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    rows.insert(0, "cell", cells)
    if "checkup" in rows:
        rows["checkup"] = rows["checkup"].eq(True)
    scales = {part.scale for part in parts}
    curves = CurveTable.concat(part.curves for part in parts if len(part.curves))
    derived = tuple(dict.fromkeys(name for part in parts for name in part.derived))
    return Part(rows, parts[0].health, scales.pop() if len(scales) == 1 else 1.0, curves, derived, parts[0].age)


def gathered(columns: dict[str, Any]) -> pd.DataFrame:
    """These columns as a table. A few are not copied; many are, since pandas is slow at those that lie apart."""
    return pd.DataFrame(columns, copy=len(columns) > _MOST_APART)


def one_name(name: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([as_it_looks(name)], dtype=str))


def mark_dropped(rows: pd.DataFrame, faulty: np.ndarray, reason: str) -> None:
    """Mark rows to be dropped. An earlier reason stands."""
    if faulty.any():
        faults = rows[DROP_REASON] if DROP_REASON in rows else pd.Series(None, rows.index, dtype="category")
        faults = faults if reason in faults.cat.categories else faults.cat.add_categories([reason])
        rows[DROP_REASON] = faults.mask(faulty & faults.isna(), reason)
