"""The last check on whatever was read: what no healthy record looks like, whichever format it came from."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from rulnet.data.cells import rows_per_cell
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.series.partial import SCATTER
from rulnet.wording import option

_THOUSANDFOLD = 200.0  # two sizes this far apart are taken to be in different units
_OPENING, _FEWEST = 20, 10  # readings, by which a cell's scatter is judged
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


def warn_of_names(names: pd.Index, account: Account) -> None:
    folded = pd.Series([name.casefold() for name in names.tolist()], dtype=object)
    if (twins := folded.duplicated(keep=False)).any():
        pairs = pd.Series(names)[twins].groupby(folded[twins], sort=False).agg(" and ".join)
        account.warn(f"These names differ only in case, and were read as separate cells: {listed(pairs)}.")


def warn_of_capacities(table: pd.DataFrame, options: DataOptions, account: Account) -> None:
    """Warn, by cell, of capacities that keep rising, are in another unit than the rest, or are of partial cycles."""
    capacity = table["capacity_ah"].to_numpy()
    counts = rows_per_cell(table)
    names, counts = table["cell"].cat.categories[counts > 0], counts[counts > 0]
    first, last = counts.cumsum() - counts, counts.cumsum() - 1

    grown = np.flatnonzero((counts >= 5) & (capacity[last] > 1.1 * capacity[first]))
    rising = [cell for cell in grown if (np.diff(capacity[first[cell] : last[cell] + 1]) > 0).mean() >= 0.9]
    if rising and options.direction == "falling":
        account.warn(
            f"The capacity of {listed(names[rising])} keeps rising, from {capacity[first[rising[0]]]:.4g} to "
            f"{capacity[last[rising[0]]]:.4g} Ah. It may be a running total, or the cycles may be in reverse order."
        )

    level = np.median(capacity[first[:, None] + counts[:, None] * np.arange(3) // 4], axis=1)
    usual, of_what = _usual_capacity(level, options)
    for odd, times in (
        (level > _THOUSANDFOLD * usual, "a thousand times"),
        (level < usual / _THOUSANDFOLD, "a thousandth of"),
    ):
        if odd.any():
            account.warn(
                f"The capacities of {listed(names[odd])} are about {times} {of_what} ({level[odd][0]:.4g} against "
                f"{usual:.4g} Ah). Check for mAh and Ah; {option('capacity_unit')} gives a unit that is not stated."
            )

    long = counts >= _FEWEST
    rows = first[long, None] + np.arange(_OPENING)
    changes = np.diff(np.log(np.where(rows <= last[long, None], capacity[rows.clip(max=len(capacity) - 1)], np.nan)))
    # A cell that fades fast changes much too, but always in one direction.
    erratic = np.nanmedian(np.abs(changes), axis=1) > SCATTER
    erratic &= np.nansum(np.abs(changes), axis=1) > 4 * np.abs(np.nansum(changes, axis=1))
    if erratic.sum() > len(erratic) / 2:  # one among others is only a faulty cell
        account.warn(
            f"The capacities of {listed(names[long][erratic])} jump from each cycle to the next, as those of partial "
            "cycles do. If they are partial, give full discharges only, or add the columns soc_start and soc_end."
        )


def _usual_capacity(level: np.ndarray, options: DataOptions) -> tuple[float, str]:
    threshold = None if options.threshold is None else Threshold.parse(options.threshold)
    if threshold and threshold.of == "unit" and threshold.value > 0:
        return threshold.value, "the threshold"
    if options.rated_ah:
        return options.rated_ah, "the rating"
    return float(np.quantile(level, 0.5, method="lower")), "the other cells'"
