"""Cells that share a table although no column is called `cell`. No cell is of one age twice."""

from itertools import pairwise

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted, listed
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.labels import Column
from rulnet.data.reading.sheet import Sheet
from rulnet.wording import option

#: The roles of the columns that can say which cell a row is of.
_NAMING_ROLES = (None, "cell", "maybe_cell", "slot", "condition", "temperature_c", "soc")
_MOST_NAMING_COLUMNS = 3
_STRAY = 0.1  # the share of the clashes that may be left, as readings that were repeated


def part_cells(
    rows: pd.DataFrame, health: str, frame: pd.DataFrame, cell: Column | None, is_of_steps: bool, sheet: Sheet
) -> bool:
    """Give the `rows` of several cells their own names, and say whether there were several.

    A `cell` column is believed, unless it holds small numbers, which another batch or test may have too.
    """
    names, age = rows["cell"].cat.categories, rows["cycle"].to_numpy()
    if (cell and (sheet.account.options.cell_column or not names.str.fullmatch(r"\d{1,2}").all())) or _in_order(rows):
        return False
    known = rows[np.isfinite(age)]
    starts = known.index[_starts(known, health)]
    # Runs clash whatever their ages, so each one's first is made the same.
    readings = known[["cell", "cycle"]].assign(cycle=known["cycle"].mask(known.index.isin(starts), -np.inf))
    if is_of_steps:  # which share their cycle
        readings = readings.loc[starts]
    else:
        readings = readings[~known.duplicated(["cell", "cycle", health]) | known.index.isin(starts)]
    if len(starts) < 2 and readings.duplicated(keep=False).mean() <= 0.25:
        return False
    if labels := _naming_labels(readings, frame, cell, sheet):
        labels += [cell.label] if cell else []
        own = [pd.Series(values.names(frame[label])).astype(values.STRING) for label in labels]
        rows["cell"] = values.names(own[0].str.cat(own[1:], sep=" ", na_rep="") if own[1:] else own[0])
        sheet.account.warn(
            f"The ages repeat, and {' and '.join(map(repr, labels))} tell{'' if own[1:] else 's'} them apart, so "
            f"these were taken for cells: {listed(rows['cell'].cat.categories)}. {option('cell_column')} names another."
        )
        return True
    return not cell and len(starts) > 1 and _part_runs(rows, health, starts.to_numpy(), sheet)


def _in_order(rows: pd.DataFrame) -> bool:
    cell, age = rows["cell"].cat.codes.to_numpy(), rows["cycle"].to_numpy()
    return not ((cell[1:] < cell[:-1]) | ((cell[1:] == cell[:-1]) & (age[1:] <= age[:-1]))).any()


def _starts(rows: pd.DataFrame, health: str) -> np.ndarray:
    """Where the count begins, and begins again: not rows out of order, a mistyped number, or a repeated export."""
    age, cell = rows["cycle"].to_numpy(), rows["cell"].cat.codes.to_numpy()
    falls = np.flatnonzero(age[1:] < age[:-1]) + 1
    again = falls[(falls >= 2) & (falls < len(age) - 1)]
    first = age.min(initial=np.inf)
    again = again[(age[again] <= age[again - 2]) & (age[again] - first <= (age[again - 1] - first) / 4)]
    again = again[(age[again + 1] <= age[again - 1]) & (age[again + 1] >= age[again])]
    starts = np.append(0, again)[: len(age)]
    if len(again) <= len(falls) / 2:
        return starts[:1]
    is_repeat = rows.duplicated(["cell", "cycle", health]).to_numpy()
    overlaps = np.maximum.reduceat(age, starts)[1:] >= age[starts[:-1]]
    is_new = np.add.reduceat(is_repeat, starts)[1:] < np.minimum(np.diff([*starts, len(age)])[1:], np.diff(starts)) / 2
    return np.append(0, again[(overlaps & is_new) | (cell[again] != cell[again - 1])])


def _naming_labels(readings: pd.DataFrame, frame: pd.DataFrame, cell: Column | None, sheet: Sheet) -> list[str]:
    """The fewest columns under which no cell has an age twice, without making many more cells than that needs."""
    clashes = int(readings.duplicated().sum())
    most_cells = min(2 * readings["cycle"].value_counts().max(), len(frame) / 2) if clashes else 0
    columns = [column for column in sheet.columns.all if column.role in _NAMING_ROLES and column != cell]
    codes = {column.label: pd.factorize(frame[column.label])[0] for column in columns if column.label in frame}
    table = pd.DataFrame({label: own for label, own in codes.items() if 0 < own.max() < most_cells}, frame.index)
    groups, chosen = pd.Series(0, frame.index), []

    def outcome(label: str) -> tuple[int, bool, int]:
        """With this column too: the clashes that are left, whether it holds numbers and no names, and the cells."""
        joined = groups * len(frame) + table[label]
        is_number = np.isfinite(values.numbers(frame[label].head(1), sheet, quiet=True)[0]).any()
        return int(readings.assign(group=joined).duplicated().sum()), bool(is_number), joined.nunique()

    for _ in range(_MOST_NAMING_COLUMNS):
        outcomes = {label: found for label in table if (found := outcome(label))[2] <= most_cells}
        if not outcomes:
            break
        chosen.append(best := min(outcomes, key=outcomes.__getitem__))
        if outcomes[best][0] <= _STRAY * clashes:
            return sorted(chosen, key=list(codes).index)
        groups = pd.Series(pd.factorize(groups * len(frame) + table.pop(best))[0], frame.index)
    return []


def _part_runs(rows: pd.DataFrame, health: str, starts: np.ndarray, sheet: Sheet) -> bool:
    """Each run is another cell, unless its health goes on from where the last one's stopped."""
    age, level = rows["cycle"].to_numpy(copy=True), rows[health].to_numpy()
    firsts = [0]
    for start, end in pairwise([*starts[1:], len(rows)]):
        if _goes_on(level[firsts[-1] : start], level[start:end]):
            age[start:end] += np.nanmax(age[firsts[-1] : start]) - age[start] + np.nanmedian(np.diff(age[start:end]))
            sheet.account.warn("The count starts again while the health goes on, so the ages were numbered on.")
        else:
            firsts.append(start)
    rows["cycle"] = age
    if len(firsts) == 1:
        return False
    names = [f"{rows['cell'].iloc[0]} {number}" for number in range(1, len(firsts) + 1)]
    rows["cell"] = values.names(pd.Series(np.repeat(names, np.diff([*firsts, len(rows)]))))
    sheet.account.warn(
        f"The count starts again {counted(len(firsts) - 1, 'time')}, so the rows were taken for {len(firsts):,} cells: "
        f"{listed(names, 2)}. If they are one, number its cycles on."
    )
    return True


def _goes_on(before: np.ndarray, after: np.ndarray) -> bool:
    before, after = before[before > 0], after[after > 0]
    if len(before) < 2 or not len(after):
        return False
    expected = before[-1] + np.median(np.diff(before[-6:]))
    return bool(abs(after[0] - expected) < 0.1 * abs(np.median(before[:3]) - before[-1]))
