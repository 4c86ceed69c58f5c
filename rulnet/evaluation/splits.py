"""A published split: the column `split_column` marks the cells that train, and names the test set of each other."""

import warnings

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.named_columns import as_levels, required_for_each_cell
from rulnet.data.reading.account import counted, listed
from rulnet.errors import RulnetError, RulnetWarning

TRAIN = "train"


def training_part(cells: Cells) -> Cells:
    """The cells that are marked `train`, or all where there is no split."""
    if cells.options.split_column is None:
        return cells
    marks = split_marks(cells)
    if not (marks == TRAIN).any():
        raise RulnetError(
            f"No cell is marked {TRAIN} in the split column '{cells.options.split_column}', which holds "
            f"{listed(marks.dropna().unique()) or 'only blanks'}. Mark the cells to learn from {TRAIN}."
        )
    return cells.select(marks.index[marks == TRAIN])


def tested_part(cells: Cells) -> Cells:
    """The cells of all test sets, or all where there is no split."""
    if cells.options.split_column is None:
        return cells
    marks, column = split_marks(cells), cells.options.split_column
    tested = marks.index[marks.notna() & (marks != TRAIN)]
    if not len(tested):
        raise RulnetError(f"The split column '{column}' names no test set. Mark the cells to score, as with `test`.")
    if len(blank := marks.index[marks.isna()]):
        message = f"Left out {counted(len(blank), 'cell')} with a blank in '{column}': {listed(blank)}."
        warnings.warn(message, RulnetWarning, stacklevel=4)
    return cells.select(tested)


def split_marks(cells: Cells) -> pd.Series:
    """By each cell's name: `TRAIN`, the name of its test set, or a blank."""
    stated = required_for_each_cell(cells, str(cells.options.split_column), "split column")
    marks = as_levels(stated).set_axis(cells.names)
    return marks.mask(marks.str.lower() == TRAIN, TRAIN)
