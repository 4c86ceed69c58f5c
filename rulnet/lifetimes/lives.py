"""One life for each cell, ended or not, from histories or from a plain table of lives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.loading import Source
from rulnet.data.named_columns import (
    as_levels,
    as_numbers,
    column_of,
    find_column,
    is_stated,
    one_spelling,
    stated_for_each_cell,
)
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import counted, listed
from rulnet.data.reading.columns import values
from rulnet.data.reading.tables.small import read_small_table
from rulnet.data.stopped import stopped_cells
from rulnet.data.tensors import check_threshold, fleet_chunks, unrated
from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.fleet.levelled import levelled
from rulnet.fleet.status import status
from rulnet.forecasting.history_notes import reading_notes
from rulnet.forecasting.notes import note_column
from rulnet.lifetimes.life_table import WHAT, ages_of, life_label, unit_of_age, with_entry_and_count
from rulnet.lifetimes.stresses import is_celsius
from rulnet.notes import Note
from rulnet.wording import option

_CELLS_PER_CHUNK = 512


@dataclass(frozen=True, eq=False)
class Lives:
    """The cells that say something of their population."""

    #: Indexed by cell. A life has `failed` after `last_good` and by `life`, or else both are its age so far.
    #: The row came under observation at the age `entry`, and stands for `count` cells. `condition` and `note` follow.
    #: Cells that are grouped have a `group`, missing where blank.
    table: pd.DataFrame
    #: The stresses, under the names asked and with the same index: numbers, or else text.
    named: pd.DataFrame
    #: The histories, if there were any.
    cells: Cells | None = None
    #: What the user should be warned of, in sentences.
    doubts: list[str] = field(default_factory=list)
    #: That of the ages in a table of lives, if it says.
    unit: str | None = None

    def without(self, unusable: pd.Series, reason: str) -> "Lives":
        """These lives but for the `unusable` ones, with a doubt that gives the `reason`, such as "with no rating"."""
        if not unusable.any():
            return self
        which = f"{counted(int(unusable.sum()), 'cell')} {reason}: {listed(self.table.index[unusable])}."
        if unusable.all():
            raise RulnetError(f"There is no life to go by, only {which}")
        return replace(
            self, table=self.table[~unusable], named=self.named[~unusable], doubts=[*self.doubts, f"Left out {which}"]
        )


def lives_of_table(
    source: Source, options: DataOptions, by: str | None, stresses: Sequence[str], life_column: str | None
) -> Lives:
    """The lives in a table of `cell, life, failed`, with the column to group `by` and the `stresses`."""
    if isinstance(source, Cells):
        raise RulnetError(f"{option('life_column')} is for a table of lives, and these are histories.")
    if options.cell_table is not None:
        raise RulnetError(f"A table of lives takes no {option('cell_table')}. Put those columns in the table itself.")
    frame = read_small_table(source, options, WHAT)
    if frame.empty:
        raise RulnetError("The table of lives has no rows.")
    rows = [f"row {number}" for number in range(1, len(frame) + 1)]
    cells = pd.Index(frame["cell"].where(frame["cell"].notna(), rows) if "cell" in frame else rows, name="cell")
    if cells.has_duplicates:
        repeated = listed(cells[cells.duplicated()].unique())
        raise RulnetError(
            f"The table of lives has several rows for {repeated}. Give each cell one row and its own name."
        )

    labels = {name: _label(name, frame.columns) for name in filter(None, [by, *stresses])}
    life = life_label(frame, life_column, labels.values())
    table = ages_of(frame.set_index(cells), options, life, labels.values())
    condition = _as_groups(frame["condition"]) if "condition" in frame else ""
    table = table.assign(condition=condition, note="").fillna({"condition": ""})
    if by:
        table["group"] = _as_groups(frame[labels[by]])
    named = {name: _typed(frame[labels[name]], options) for name in stresses}
    return _informative(Lives(table, pd.DataFrame(named, cells), unit=unit_of_age(life)))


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
    # A cell that had failed before its record began shows that records were not chosen for having lasted that long.
    table["entry"] = table["entry"].where(table["entry"] > max([1, *table["life"][started_past]]), 0.0)
    stated = cells.cell_table.reindex(index, columns=["entry", "count"]).fillna({"count": 1})
    table = with_entry_and_count(table, stated, cells.options)
    record = {
        Note.READINGS_STOPPED: index.isin(stopped_cells(cells)) & ~table["failed"].to_numpy(),
        Note.FILE_UNREADABLE: index.isin(cells.incomplete),
    }
    table["note"] = note_column(record, table["note"].fillna(""), table["failed"].to_numpy())
    if by:
        table["group"] = _of_each_cell(cells, by, _as_groups)
    named = {name: _of_each_cell(cells, name, partial(_typed, options=cells.options)) for name in stresses}
    lives = Lives(table, pd.DataFrame(named, index), cells)
    return _informative(lives.without(table["life"].isna(), "with no usable reading or no rating"))


def _ends(fleet: Fleet) -> pd.DataFrame:
    seen, found = fleet.counted(), status(fleet)
    failed, started_past = found.life.isfinite(), found.started_past_threshold
    # A running cell is known to have lasted only until the last reading that could have ended its life.
    life = found.life.where(failed, seen.last_cycle.where(seen.count > 0, 0.0))
    columns = {
        "life": life,
        "failed": failed,
        "last_good": life.where(~started_past, 0.0),
        "entry": fleet.cycle[:, 0].minimum(life),
        "started_past": started_past,
    }
    _, rise, drop, _ = levelled(fleet)
    flags = {note: holds.numpy() for note, holds in reading_notes(fleet, found, rise, drop).items()}
    flags[Note.SUDDEN_DROP] &= ~failed.numpy()  # it warns of an end that has come
    table = pd.DataFrame({name: column.numpy() for name, column in columns.items()}, list(fleet.names))
    return table.assign(condition=fleet.conditions, note=note_column(flags, pd.Series("", table.index), failed.numpy()))


def _informative(lives: Lives) -> Lives:
    lives = lives.without(lives.table["count"] == 0, "with a count of 0")
    return lives.without(lives.table["failed"] & (lives.table["life"] <= 0), "that had failed at age 0")


def _label(name: str, labels: Sequence[str] | pd.Index) -> str:
    """The column that `name` stands for. Reading renames a temperature, however the file spelled it."""
    label = find_column(name, labels) or (find_column("temperature_c", labels) if is_celsius(name) else None)
    if label is None:
        raise unknown("column", name, dict.fromkeys(labels))
    return label


def _typed(column: pd.Series, options: DataOptions) -> np.ndarray:
    numbers, is_text = as_numbers(column, options)
    return one_spelling(as_levels(column)).to_numpy(object) if is_text.any() else numbers


def _as_groups(column: pd.Series) -> np.ndarray:
    """The column as names, so that 25C keeps its unit."""
    if column.dtype.kind == "f":
        return as_levels(column.where(np.isfinite(column))).to_numpy(object)
    return one_spelling(pd.Series(values.names(column), dtype=object)).to_numpy(object)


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
