"""The last step of all reading: order the rows and drop the unusable ones, using nothing later than each row."""

import numpy as np
import pandas as pd

_OPTIONAL = ("start_time", "temperature_c", "rated_ah", "rest_hours", "condition", "checkup")


def clean(rows: pd.DataFrame, health: str, is_capacity: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of `Cells`, and the rows left out of it. `cell` is categorical; `cycle` and `health` are numbers."""
    cell, cycle, value = rows["cell"].cat.codes.to_numpy(), rows["cycle"].to_numpy(), rows[health].to_numpy()
    faults = {
        "no cell name": cell < 0,
        "no cycle": ~np.isfinite(cycle),
        "blank": np.isnan(value),
        "not finite": np.isinf(value),
        "zero": value == 0,
        "negative capacity": (value < 0) & is_capacity,
    }
    reasons = ["", *faults, "repeated row", "repeated cycle"]
    reason = np.select(list(faults.values()), np.arange(1, len(faults) + 1, dtype=np.int8), np.int8(0))
    kept = np.flatnonzero(reason == 0)
    cell, cycle = cell[kept], cycle[kept]
    if ((cell[1:] < cell[:-1]) | ((cell[1:] == cell[:-1]) & (cycle[1:] < cycle[:-1]))).any():
        order = np.lexsort((cycle, cell))
        kept, cell, cycle = kept[order], cell[order], cycle[order]
    again = np.flatnonzero((cell[1:] == cell[:-1]) & (cycle[1:] == cycle[:-1])) + 1
    same = value[kept[again]] == value[kept[again - 1]]
    reason[kept[again]] = np.where(same, reasons.index("repeated row"), reasons.index("repeated cycle"))
    kept = np.delete(kept, again)
    first = ["cell", "cycle", health, *(name for name in _OPTIONAL if name in rows and name != health)]
    table = rows[first + [name for name in rows if name not in first]].take(kept).reset_index(drop=True)
    if (table["cycle"] % 1 == 0).all():
        table["cycle"] = table["cycle"].astype(np.int64)
    out = np.flatnonzero(reason)
    dropped = rows[["cell", "cycle"]].take(out).assign(reason=np.array(reasons)[reason[out]])
    return table, dropped.reset_index(drop=True)
