"""The last step of all reading: order the rows and drop the unusable ones, using nothing later than each row."""

import numpy as np
import pandas as pd

from rulnet.data.inputs.kinds import KEY_COLUMNS, STANDARD_COLUMNS
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.assemble import plausibility
from rulnet.data.reading.assemble.part import DROP_REASON, gathered
from rulnet.data.reading.columns.labels import CAPACITIES, describe
from rulnet.data.reading.columns.values import whole
from rulnet.wording import option

_MISTYPED = "mistyped cycle"


def clean(rows: pd.DataFrame, health: str, account: Account) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table of `Cells`, and the rows left out of it. To save memory, `rows` is emptied on the way."""
    kept, reason, reasons = _screen(rows, health, account.options)
    out = np.flatnonzero(reason)
    dropped = rows[["cell", "cycle"]].take(out).assign(reason=np.array(reasons, object)[reason[out]])
    dropped = dropped.reset_index(drop=True)
    first = [*KEY_COLUMNS, health, *(name for name in STANDARD_COLUMNS if name in rows and name != health)]
    labels = first + [name for name in rows if name not in first and name != DROP_REASON]
    untouched = kept.equals(pd.RangeIndex(len(rows)))
    table = gathered({name: rows.pop(name).array if untouched else rows.pop(name).array.take(kept) for name in labels})
    for frame in (table, dropped):
        frame["cycle"] = whole(frame["cycle"])
    _warn_of_drops(dropped, len(table), account)
    if "start_time" in table:
        _warn_of_clock(table, account)
    return table, dropped


def _screen(rows: pd.DataFrame, health: str, options: DataOptions) -> tuple[pd.Index, np.ndarray, list[str]]:
    """The rows to keep, in order; and for every row, an index into the reasons, 0 for none."""
    cell, cycle, value = rows["cell"].cat.codes.to_numpy(), rows["cycle"].to_numpy(), rows[health].to_numpy()
    column = describe(health)
    named = rows[DROP_REASON].astype("category") if DROP_REASON in rows else pd.Series([], dtype="category")
    faults = {
        **{str(text): (named == text).to_numpy() for text in named.cat.categories},
        "no cell name": cell < 0,
        "no cycle": ~np.isfinite(cycle),
        "blank": np.isnan(value),
        "not finite": np.isinf(value),
    }
    if health not in (options.signals or ()):
        faults["zero"] = value == 0
    if column.role in CAPACITIES or column.quantity == "charge":
        faults["negative capacity"] = value < 0
    reasons = ["", *faults, "repeated row", "repeated cycle", _MISTYPED]
    reason = np.zeros(len(rows), np.int8)
    for text, holds in reversed(faults.items()):
        reason[holds] = reasons.index(text)
    reason[plausibility.out_of_sequence(cell, cycle)] = reasons.index(_MISTYPED)
    kept: pd.Index = pd.RangeIndex(len(rows))  # which takes no memory, so long as all rows stay in their places
    if reason.any():
        kept = pd.Index(np.flatnonzero(reason == 0), copy=False)
        cell, cycle = cell[kept], cycle[kept]
    if not _is_sorted(cell, cycle):
        order = np.lexsort((cycle, cell))
        kept, cell, cycle = kept.take(order), cell[order], cycle[order]
    if len(again := _not_rising(cell, cycle)):
        same = np.isclose(value[kept.take(again)], value[kept.take(again - 1)], rtol=1e-9, atol=0)
        reason[kept.take(again)] = np.where(same, reasons.index("repeated row"), reasons.index("repeated cycle"))
        kept, cell, cycle = kept.delete(again), np.delete(cell, again), np.delete(cycle, again)
    far = plausibility.far_beyond(cell, cycle, lambda positions: options.sign * value[kept.take(positions)])
    reason[kept.take(far)] = reasons.index(_MISTYPED)
    return kept.delete(far) if len(far) else kept, reason, reasons


def _is_sorted(cell: np.ndarray, cycle: np.ndarray) -> bool:
    if (cell[1:] < cell[:-1]).any():
        return False
    suspects = _not_rising(cell, cycle)
    return bool((cycle[suspects] == cycle[suspects - 1]).all())


def _not_rising(cell: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """The positions whose cycle is no later than the one before it, in the same cell."""
    found = np.flatnonzero(cycle[1:] <= cycle[:-1]) + 1
    return found[cell[found] == cell[found - 1]]


def _warn_of_drops(dropped: pd.DataFrame, kept: int, account: Account) -> None:
    """A few zeros and blanks are ordinary. These drops suggest that the file was misunderstood."""
    counts = dropped["reason"].value_counts()
    if "repeated cycle" in counts:
        first = dropped[dropped["reason"] == "repeated cycle"].iloc[0]
        account.warn(
            f"Left out {counted(counts['repeated cycle'], 'row')} whose cycle was already read with another value, "
            f"first cycle {first['cycle']:g} of {first['cell']}. If the count starts again, number the cycles on; "
            f"if these are other cells, name their column with {option('cell_column')}."
        )
    if _MISTYPED in counts:
        mistyped = dropped[dropped["reason"] == _MISTYPED]
        cycles = listed(f"{row.cycle:.10g} of {row.cell}" for row in mistyped.itertuples())
        account.warn(f"Left out cycle {cycles} as mistyped: it does not fit the cycles around it. Correct the number.")
    for reason in ("no cell name", "no cycle"):
        if reason in counts:
            account.warn(f"Left out {counted(counts[reason], 'row')} with {reason}.")
    unusable = counts[
        [not reason.startswith(("repeated", "no c", "not a discharge", "further step")) for reason in counts.index]
    ]
    if unusable.sum() > kept:
        reasons = listed(f"{count:,} {reason}" for reason, count in unusable.items())
        account.warn(f"Most rows were left out ({reasons}). `rulnet inspect` lists them.")


def _warn_of_clock(table: pd.DataFrame, account: Account) -> None:
    timed = table[["cell", "cycle", "start_time"]]
    timed = timed.dropna() if timed["start_time"].hasnans else timed
    cell, time = timed["cell"].cat.codes.to_numpy(), timed["start_time"].to_numpy()
    if len(back := np.flatnonzero((cell[1:] == cell[:-1]) & (time[1:] < time[:-1])) + 1):
        row = timed.iloc[back[0]]
        account.warn(
            f"start_time goes back {counted(len(back), 'time')} while the cycle goes on, first at cycle "
            f"{row['cycle']:g} of {row['cell']} (from {timed['start_time'].iloc[back[0] - 1]} to {row['start_time']}). "
            "A clock was set or a time mistyped. Those gaps count as unknown, and a gap beside one may show as a rest."
        )
