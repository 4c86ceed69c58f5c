"""The last check on whatever was read: what no healthy record looks like, whichever format it came from."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.slips import early_level, spans, stated_size
from rulnet.wording import option

_THOUSANDFOLD = 200.0  # two sizes this far apart are taken to be in different units
_OPENING = 20  # readings, which show a cell's pace
_STRETCHES = 10  # of a record, each long enough for a rise to show through the noise
#: A last cycle is suspect if the jump to it is this many times the whole record before, and beyond doubt at the second.
_FAR, _ABSURD = 3.0, 1e4


def out_of_sequence(cell: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """The rows that stand where their cell's even count lacks one number, yet have quite another.

    Each cell's rows are taken in the order of the files, whatever rows of other cells lie between them.
    """
    if (cell[1:] < cell[:-1]).any():
        order = cell.argsort(kind="stable")
        return order[out_of_sequence(cell[order], cycle[order])]
    back = np.flatnonzero(cycle[1:] < cycle[:-1])
    back = back[cell[back] == cell[back + 1]]
    rows = np.union1d(back, back + 1)
    rows = rows[(rows >= 3) & (rows < len(cycle) - 3)]
    around = np.array([-3, -2, -1, 1, 2, 3])
    step = cycle[rows - 1] - cycle[rows - 2]
    expected = cycle[rows - 1] + step
    fits = (cycle[rows[:, None] + around] == expected[:, None] + step[:, None] * around).all(1)
    fits &= (cell[rows[:, None] + around] == cell[rows, None]).all(1) & (step > 0) & (cycle[rows] != expected)
    rows, expected = rows[fits], expected[fits]
    if not len(rows):
        return rows
    # Two rows that only changed places lack nothing.
    suspects = np.isin(cell, cell[rows])
    present = pd.MultiIndex.from_arrays([cell[suspects], cycle[suspects]])
    return rows[~pd.MultiIndex.from_arrays([cell[rows], expected]).isin(present)]


def far_beyond(cell: np.ndarray, cycle: np.ndarray, health_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Of readings in order, each cell's last if its cycle lies far beyond the rest and its health has not moved on."""
    last = np.flatnonzero(np.append(cell[1:] != cell[:-1], True)[: len(cell)])
    first = np.append(0, last[:-1] + 1)[: len(last)]
    first, last = first[last - first >= 3], last[last - first >= 3]
    initial, before, final = health_at(first), health_at(last - 1), health_at(last)
    with np.errstate(all="ignore"):
        jump = (cycle[last] - cycle[last - 1]) / (cycle[last - 1] - cycle[first])
        due = jump * (initial - before)
        stands_still = (due > 0.2 * np.abs(initial)) & (before - final < due / 20)
    return last[(jump > _ABSURD) | ((jump > _FAR) & stands_still & (last - first >= _OPENING))]


def warn_of_capacities(table: pd.DataFrame, options: DataOptions, account: Account) -> None:
    """Warn, by cell, of capacities that keep rising, or seem to be in another unit than the rest."""
    capacity = table["capacity_ah"].to_numpy()
    names, first, counts = spans(table)
    last = first + counts - 1

    def keeps_rising(cell: int) -> bool:
        spaced = capacity[first[cell] : last[cell] + 1 : max(counts[cell] // _STRETCHES, 1)]
        return bool((np.diff(spaced) > 0).mean() >= 0.9)

    grown = np.flatnonzero((counts >= 5) & (capacity[last] > 1.1 * capacity[first])).tolist()
    if options.direction == "falling" and (rising := [cell for cell in grown if keeps_rising(cell)]):
        account.warn(
            f"The capacity of {listed(names[rising])} keeps rising, from {capacity[first[rising[0]]]:.4g} to "
            f"{capacity[last[rising[0]]]:.4g} Ah. It may be a running total, or the cycles may be in reverse order."
        )

    level = early_level(capacity, first, counts)
    usual, of_what = stated_size(options) or (float(np.quantile(level, 0.5, method="lower")), "the other cells'")
    for odd, times in (
        (level > _THOUSANDFOLD * usual, "a thousand times"),
        (level < usual / _THOUSANDFOLD, "a thousandth of"),
    ):
        if odd.any():
            account.warn(
                f"The capacities of {listed(names[odd])} are about {times} {of_what} ({level[odd][0]:.4g} against "
                f"{usual:.4g} Ah). Check for mAh and Ah; {option('capacity_unit')} gives a unit that is not stated."
            )
