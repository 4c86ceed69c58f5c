"""Records that go on without usable readings."""

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.reading.assemble.nameplate import FIXED_CAPACITY

#: Readings have stopped once the record ends in so many cycles without a usable one.
_FEWEST_UNUSABLE = 10
#: Where only some cycles have a reading, as with check-ups, the run is also this many times as long as is usual.
_USUAL_RUNS = 2
#: Rows left out for these reasons are no further cycles of the record.
_NO_NEW_CYCLE = ("repeated row", "repeated cycle", "mistyped cycle", "repeated test", "not a discharge", "further step")


def has_stopped(usable: np.ndarray, unusable_before: np.ndarray, unusable_after: np.ndarray) -> np.ndarray:
    """Whether readings have stopped, from the numbers of cycles that are unusable before and after the last usable."""
    usual_run = unusable_before / np.maximum(usable - 1, 1)
    return (unusable_after >= _FEWEST_UNUSABLE) & (unusable_after > _USUAL_RUNS * usual_run)


def unusable_cycles(cells: Cells) -> pd.DataFrame:
    """The `cell` and `cycle` of each cycle that was recorded with a zero, a blank or another unusable reading."""
    lost = cells.dropped[~cells.dropped["reason"].isin([*_NO_NEW_CYCLE, FIXED_CAPACITY])]
    cycle = pd.to_numeric(lost["cycle"], errors="coerce").to_numpy(float, na_value=np.nan)
    return pd.DataFrame({"cell": lost["cell"].to_numpy(object), "cycle": cycle}).dropna().drop_duplicates()


def stopped_cells(cells: Cells) -> list[str]:
    """The cells whose records end in a long run of unusable readings."""
    if len(cells.dropped) < _FEWEST_UNUSABLE:
        return []
    lost, usable = unusable_cycles(cells), cells.counts
    lost = lost[lost["cell"].isin(cells.names)]
    cell, cycle = pd.Index(cells.names).get_indexer(pd.Index(lost["cell"])), lost["cycle"].to_numpy()
    last = np.full(len(cells), -np.inf)
    last[usable > 0] = cells.table["cycle"].take(usable.cumsum()[usable > 0] - 1)
    before, after = (np.bincount(cell[side], minlength=len(cells)) for side in (cycle < last[cell], cycle > last[cell]))
    return list(np.array(cells.names, object)[has_stopped(usable, before, after)])
