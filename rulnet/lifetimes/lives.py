"""One life for each cell, ended or not, from histories or from a plain table of lives."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import torch

from rulnet.data.cells import Cells
from rulnet.data.loading import Source
from rulnet.data.named_columns import as_levels, as_numbers, column_of, find_column, is_stated, stated_for_each_cell
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.columns import values
from rulnet.data.reading.tables.small import read_small_table, side_column, side_sheets
from rulnet.data.tensors import check_threshold, fleet_chunks, unrated
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.fleet import Fleet
from rulnet.lifetimes.stresses import is_celsius
from rulnet.wording import option

_WHAT = "table of lives"
_CELLS_PER_CHUNK = 512
_ANSWERS = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


@dataclass(frozen=True, eq=False)
class Lives:
    """The cells that say something of their population."""

    #: Indexed by cell. `life` is a running cell's age, `interval` is that between the two readings around it (NaN where
    #: unknown), and `failed` and `condition` follow. Cells that are grouped have a `group`, missing where blank.
    table: pd.DataFrame
    #: The stresses, under the names asked and with the same index: numbers, or else text.
    named: pd.DataFrame
    #: The histories, if there were any.
    cells: Cells | None = None
    #: What the user should be warned of, in sentences.
    doubts: list[str] = field(default_factory=list)

    def without(self, unusable: pd.Series, reason: str) -> "Lives":
        """These lives but for the `unusable` ones, with a doubt that gives the `reason`, such as "with no rating"."""
        if not unusable.any():
            return self
        which = f"{counted(int(unusable.sum()), 'cell')} {reason}: {listed(self.table.index[unusable])}."
        if unusable.all():
            raise RulnetError(f"There is no life to go by, only {which}")
        return Lives(self.table[~unusable], self.named[~unusable], self.cells, [*self.doubts, f"Left out {which}"])


def is_table_of_lives(source: Source, options: DataOptions) -> bool:
    """Whether `source` has a `life` column and no cycles."""
    if isinstance(source, Cells):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)
        try:
            sheet, _ = next(side_sheets(source, Account(options), _WHAT))
        except (RulnetError, StopIteration):  # the reader of histories knows more formats, and explains the rest
            return False
    labels = [column.label for column in sheet.columns.all]
    return find_column("life", labels) is not None and side_column(sheet, "cycle") is None


def lives_of_table(source: Source, options: DataOptions, by: str | None, stresses: Sequence[str]) -> Lives:
    """The lives in a table of `cell, life, failed`, with the column to group `by` and the `stresses`."""
    assert not isinstance(source, Cells)
    if options.cell_table is not None:
        raise RulnetError(f"A table of lives takes no {option('cell_table')}. Put those columns in the table itself.")
    frame = read_small_table(source, options, _WHAT)
    if frame.empty:
        raise RulnetError("The table of lives has no rows.")
    rows = [f"row {number}" for number in range(1, len(frame) + 1)]
    cells = pd.Index(frame["cell"].where(frame["cell"].notna(), rows) if "cell" in frame else rows, name="cell")
    if cells.has_duplicates:
        repeated = listed(cells[cells.duplicated()].unique())
        raise RulnetError(
            f"The table of lives has several rows for {repeated}. Give each cell one row and its own name."
        )

    life, _ = as_numbers(frame[_label("life", frame.columns)], options)
    if (wrong := ~(life >= 0)).any():
        raise RulnetError(
            f"The life of {listed(cells[wrong])} is blank, negative or not a number. Give the age at which each cell "
            "failed, or that it has reached."
        )
    condition = as_levels(frame["condition"]).fillna("").to_numpy() if "condition" in frame else ""
    table = pd.DataFrame(
        {"life": life, "interval": np.nan, "failed": _failed(frame, cells), "condition": condition}, cells
    )
    if by:
        table["group"] = _as_groups(frame[_label(by, frame.columns)])
    named = {name: _typed(frame[_label(name, frame.columns)], options) for name in stresses}
    return _with_positive_lives(Lives(table, pd.DataFrame(named, cells)))


def lives_of_histories(cells: Cells, by: str | None, stresses: Sequence[str]) -> Lives:
    """The lives that these histories show so far, with the column to group `by` and the `stresses`."""
    check_threshold(cells, cells.options)
    usable = cells.without(without_rating) if (without_rating := unrated(cells, cells.options)) else cells
    parts = [_ends(fleet) for fleet in fleet_chunks(usable, cells.options, _CELLS_PER_CHUNK)]
    if not parts:
        raise RulnetError(f"No cell has a usable reading of {cells.health}. `rulnet inspect` shows what was dropped.")
    index = pd.Index(cells.names, name="cell")
    table = pd.concat(parts).reindex(index)
    started_past = table.pop("started_past").eq(True)
    if started_past.sum() == table["life"].count():
        raise RulnetError(
            f"Every cell starts past the threshold {cells.options.threshold}. Check the threshold and its unit, and "
            f"that {cells.health} is {cells.options.direction} ({option('direction')})."
        )
    table["failed"] = table["failed"].eq(True)
    if by:
        table["group"] = _of_each_cell(cells, by, _as_groups)
    named = {name: _of_each_cell(cells, name, partial(_typed, options=cells.options)) for name in stresses}
    lives = Lives(table, pd.DataFrame(named, index), cells)
    if (early := started_past & (table["life"] > 0)).any():
        lives.doubts.append(
            f"The first reading is taken for the end of life of {listed(index[early])}, already past the threshold."
        )
    return _with_positive_lives(lives.without(table["life"].isna(), "with no usable reading or no rating"))


def _ends(fleet: Fleet) -> pd.DataFrame:
    seen, failed = fleet.counted(), fleet.life.isfinite()
    end = (seen.count_until(fleet.end_reading) - 1).clamp_min(0)
    before, last = seen.cycle.gather(1, torch.stack([(end - 1).clamp_min(0), end], 1)).unbind(1)
    columns = {
        # A running cell is known to have lasted only until the last reading that could have ended its life.
        "life": fleet.life.where(failed, last.where(seen.count > 0, 0.0)),
        "interval": (last - before).where(end > 0, torch.nan),
        "failed": failed,
        "started_past": failed & (end == 0),
    }
    table = pd.DataFrame({name: column.numpy() for name, column in columns.items()}, list(fleet.names))
    return table.assign(condition=fleet.conditions)


def _with_positive_lives(lives: Lives) -> Lives:
    return lives.without(lives.table["failed"] & (lives.table["life"] <= 0), "that had failed at age 0")


def _failed(frame: pd.DataFrame, cells: pd.Index) -> np.ndarray:
    cure = "Give it 1 for a cell that failed at that life, and 0 for one that was still running."
    if (column := column_of(frame, "failed")) is None:
        raise RulnetError(f"The table of lives has no `failed` column. {cure}")
    answers = as_levels(column).astype(str).str.lower().map(_ANSWERS)
    if answers.hasnans:
        raise RulnetError(f"Cannot read the column `failed` for {listed(cells[answers.isna().to_numpy()])}. {cure}")
    return answers.to_numpy(bool)


def _label(name: str, labels: Sequence[str] | pd.Index) -> str:
    """The column that `name` stands for. Reading renames a temperature, however the file spelled it."""
    label = find_column(name, labels) or (find_column("temperature_c", labels) if is_celsius(name) else None)
    if label is None:
        raise unknown("column", name, dict.fromkeys(labels))
    return label


def _typed(column: pd.Series, options: DataOptions) -> np.ndarray:
    numbers, is_text = as_numbers(column, options)
    return as_levels(column).to_numpy(object) if is_text.any() else numbers


def _as_groups(column: pd.Series) -> np.ndarray:
    """The column as names, so that 25C keeps its unit. Spellings of one number, such as 01 and 1, take the first."""
    if column.dtype.kind == "f":
        return as_levels(column.where(np.isfinite(column))).to_numpy(object)
    spellings = pd.Series(values.names(column), dtype=object)
    return spellings.groupby(as_levels(column)).transform("first").to_numpy(object)


def _of_each_cell(cells: Cells, name: str, convert: Callable[[pd.Series], np.ndarray]) -> np.ndarray:
    """[cells] the cell table's value, else that of the readings: their median, if `convert` gives numbers."""
    label = _label(name, [*dict.fromkeys([*cells.table.columns, *cells.cell_table.columns])])
    stated = convert(stated_for_each_cell(cells, label).value)
    if (column := column_of(cells.table, label)) is None:
        return stated
    in_cell_table = column_of(cells.cell_table, label)
    from_readings = np.full(len(cells), True) if in_cell_table is None else ~is_stated(in_cell_table)
    readings = pd.Series(convert(column)).groupby(cells.table["cell"].array, observed=False)
    if stated.dtype.kind == "f":
        return np.where(from_readings, readings.median(), stated)
    if (varies := from_readings & (readings.nunique().to_numpy() > 1)).any():
        raise RulnetError(
            f"{name} changes within the record of {listed(np.array(cells.names)[varies])}, so it cannot group the "
            f"cells. Give each cell's own value in a {option('cell_table')}."
        )
    return stated
