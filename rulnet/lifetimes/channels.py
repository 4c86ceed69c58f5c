"""Which cells can come off their channels."""

import math

import numpy as np
import pandas as pd

#: So many of a group are run to the end, to check the forecasts of the rest: this share, and at least this number.
_CHECKING_SHARE, _FEWEST_CHECKING = 0.2, 2


def can_be_freed(cells: pd.DataFrame, within: float) -> np.ndarray:
    """[cells] of one group, from their `life, low, high`, their `age`, and whether each has `failed` or is `doubted`.

    Early failures do not check a long forecast, so one running cell always stays. Those that stay are the oldest, since
    a cell that came off before looks younger, and among them the least certain.
    """
    cells = cells.reset_index(drop=True)
    error = np.maximum(cells["high"] - cells["life"], cells["life"] - cells["low"]) / cells["life"]
    is_known = (error <= within) & ~cells["doubted"]
    wanted = max(math.ceil(_CHECKING_SHARE * len(cells)), _FEWEST_CHECKING) - cells["failed"].sum()
    running = cells.assign(error=error, is_known=is_known)[~cells["failed"]]
    checking = running.sort_values(["is_known", "age", "error"], ascending=[True, False, False]).index[: max(wanted, 1)]
    return (cells["failed"] | (is_known & ~cells.index.isin(checking))).to_numpy()
