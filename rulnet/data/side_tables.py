"""Joining the table of cells and the table of voltage curves to histories that were read."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import STANDARD_COLUMNS
from rulnet.data.named_columns import as_numbers, column_of
from rulnet.data.options import DataOptions, SideTable
from rulnet.data.reading.account import counted, listed
from rulnet.data.reading.columns import values
from rulnet.data.reading.files.sources import find
from rulnet.data.reading.tables.curves import read_curves
from rulnet.data.reading.tables.small import read_small_table
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.wording import option


@dataclass(frozen=True, eq=False)
class Listing:
    """Rows of a cell table that is read already, and so stand as they are."""

    rows: pd.DataFrame


def read_with_side_tables(read: Callable[[DataOptions], Cells], options: DataOptions) -> Cells:
    """The cells that `read` gives under `options`, with the cell table and the voltage curves that those name.

    The options of the result hold neither table, so they can be compared and stored.
    """
    listing = None if options.cell_table is None else read_cell_table(options.cell_table, options)
    condition = options.condition_column
    is_listed = listing is not None and condition is not None and column_of(listing, condition) is not None
    for_histories = replace(options.without_side_tables(), condition_column=None if is_listed else condition)
    cells = read(for_histories)
    cells = replace(cells, options=replace(cells.options, condition_column=condition).once_read())
    if is_listed:
        cells = replace(cells, table=cells.table.drop(columns="condition", errors="ignore"))

    if listing is not None:
        cells = _with_cell_table(cells, listing)
    if not isinstance(options.voltage_curves, bool | None):
        cells = _with_curves(cells, options.voltage_curves, options.cache)
    side_files = (*_files(options.cell_table), *_files(options.voltage_curves))
    return replace(cells, files=(*cells.files, *side_files))


def with_condition(cells: Cells, name: str) -> Cells:
    """The cells with their column `name`, of the readings or of the cell table, as the `condition`."""
    if (column := column_of(cells.cell_table, name)) is not None:
        column = column.take(cells.table["cell"].cat.codes.to_numpy())
    elif (column := column_of(cells.table, name)) is None:
        raise unknown("column", name, map(str, (*cells.table.columns, *cells.cell_table.columns)))
    return replace(cells, table=cells.table.assign(condition=values.names(column)))


def read_cell_table(source: SideTable | Listing, options: DataOptions) -> pd.DataFrame:
    """A table with one row for each cell, indexed by the cells' names."""
    if isinstance(source, Listing):
        return source.rows
    table = read_small_table(source, options, "cell table")
    if "cell" not in table:
        raise RulnetError(
            f"The cell table has no column that names the cells. Its columns are: {listed(table.columns, 20)}. "
            f"Call one cell, or name it with {option('cell_column')}."
        )
    table = table[table["cell"].notna()]
    if len(repeated := table.loc[table["cell"].duplicated(), "cell"].unique()):
        raise RulnetError(f"The cell table has more than one row for {listed(repeated)}. Give each cell one row.")
    return table.set_index("cell")


def _with_cell_table(cells: Cells, listing: pd.DataFrame) -> Cells:
    """The cell table's ratings and conditions go into the readings' table too, and win over its own."""
    if len(listing) and (unlisted := [name for name in cells.names if name not in listing.index]):
        message = (
            f"The cell table has no row for {counted(len(unlisted), 'cell')}: {listed(unlisted)}. "
            f"Its own names are such as {listed(listing.index, 2)}."
        )
        warnings.warn(message, RulnetWarning, stacklevel=5)
    cells = replace(cells, cell_table=listing)
    table, codes = cells.table, cells.table["cell"].cat.codes.to_numpy()
    for name, standard in STANDARD_COLUMNS.items():
        label = (standard.option and getattr(cells.options, standard.option)) or name
        if not standard.per_cell or (column := column_of(cells.cell_table, label)) is None:
            continue
        if standard.kind == "number":
            column = pd.Series(_positive_numbers(column, cells))
        joined = column.take(codes).set_axis(table.index)
        if name in table:
            joined = joined.astype(object).where(joined.notna(), table[name].astype(object))
        table = table.assign(**{name: values.names(joined) if standard.kind == "text" else joined.astype(float)})
    return replace(cells, table=table)


def _positive_numbers(column: pd.Series, cells: Cells) -> np.ndarray:
    numbers, is_text = as_numbers(column, cells.options)
    if (wrong := is_text | (numbers <= 0)).any():
        raise RulnetError(
            f"'{column.name}' in the cell table must be a positive number, but cell '{column.index[wrong.argmax()]}' "
            f"has {str(column.iloc[wrong.argmax()])[:40]!r}."
        )
    return numbers


def _with_curves(cells: Cells, source: SideTable, cache: bool) -> Cells:
    """Given curves take the place of any that were kept of a time series."""
    curves = read_curves(source, replace(cells.options, cache=cache), cells.names)
    own = curves.select(cells.names)
    if len(curves) and not len(own):
        message = (
            f"No voltage curve is of these cells: the curves are of {listed(curves.names, 2)}, and the histories of "
            f"{listed(cells.names, 2)}."
        )
        warnings.warn(message, RulnetWarning, stacklevel=5)
    return replace(cells, voltage_curves=own)


def _files(source: SideTable | Listing | bool | None) -> Iterable[Path]:
    if isinstance(source, pd.DataFrame | Listing | bool | None):
        return ()
    return (Path(file.path) for file in find(source))
