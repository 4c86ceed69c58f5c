"""Which cells can come off their channels."""

import math

import numpy as np
import pandas as pd

#: So many of a group are run to the end, to check the forecasts of the rest: this share, and at least this number.
_CHECKING_SHARE, _FEWEST_CHECKING = 0.2, 2
_ABREAST = 0.9  # of the greatest age


def can_be_freed(cells: pd.DataFrame, within: float) -> np.ndarray:
    """[cells] of one group, from their `life, low, high, age`, and whether each is `failed`, `stopped` or `doubted`.

    Early failures do not check a long forecast, so one running cell always stays. Those that stay must still be read,
    and a cell that came off before lags behind in age. Of the others, the least certain stay.
    """
    cells = cells.reset_index(drop=True)
    error = np.maximum(cells["high"] - cells["life"], cells["life"] - cells["low"]) / cells["life"]
    is_known = (error <= within) & ~cells["doubted"]
    wanted = max(math.ceil(_CHECKING_SHARE * len(cells)), _FEWEST_CHECKING) - cells["failed"].sum()
    running = cells.assign(error=error, is_known=is_known)[~cells["failed"] & ~cells["stopped"]]
    running["lags"] = running["age"] < _ABREAST * running["age"].max()
    order = running.sort_values(["lags", "is_known", "age", "error"], ascending=[True, True, False, False])
    checking = order.index[: max(wanted, 1)]
    return (cells["failed"] | (is_known & ~cells.index.isin(checking))).to_numpy()
