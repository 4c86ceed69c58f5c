"""Lives that a column states, in place of those that a threshold would give."""

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.named_columns import as_numbers, column_of, required_for_each_cell
from rulnet.errors import RulnetError


def stated_lives(cells: Cells, column: str | None) -> pd.Series | None:
    """The lives in this `column` by the cells' names, NaN for a blank; None without a column."""
    if column is None:
        return None
    stated = required_for_each_cell(cells, column, "life column")
    lives, is_text = as_numbers(stated, cells.options)
    if (wrong := is_text | (lives <= 0)).any():
        raise RulnetError(
            f"The life in '{column}' must be a positive number of cycles or a blank, but cell "
            f"'{cells.names[wrong.argmax()]}' has {str(stated[wrong.argmax()])[:40]!r}."
        )
    if (readings := column_of(cells.table, column)) is not None:
        found = as_numbers(readings, cells.options)[0]
        first = pd.Series(found).groupby(cells.table["cell"].cat.codes.to_numpy()).transform("first")
        if (changed := np.isfinite(found) & (found != first.to_numpy())).any():
            raise RulnetError(
                f"The life in '{column}' changes within cell '{cells.table['cell'].iloc[changed.argmax()]}'. It must "
                "be the age at which the cell failed. For a remaining life, add the cycle to it."
            )
    return pd.Series(lives, cells.names)


def lives_on_hand(cells: Cells, column: str | None) -> np.ndarray | None:
    """[cells] the same, or None where the cells lack the column, as those in service do."""
    if column is None or all(column_of(table, column) is None for table in (cells.table, cells.cell_table)):
        return None
    return np.asarray(stated_lives(cells, column), float)
