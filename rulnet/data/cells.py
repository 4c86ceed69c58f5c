"""What reading gives: the clean table, and an account of how it was made."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.options import DataOptions
from rulnet.errors import unknown
from rulnet.fleet import Fleet


def rows_per_cell(table: pd.DataFrame) -> np.ndarray:
    """The number of rows of each cell of a clean table, which has them grouped in the order of the cells' names."""
    cell = table["cell"].array
    ends = cell.codes.searchsorted(np.arange(len(cell.categories), dtype=cell.codes.dtype), side="right")
    return np.diff(ends, prepend=0)


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """Cells' histories, ready for `fit`, `predict` and `evaluate`.

    `table` has one row for each usable reading: `cell`, `cycle` and the `health` column, then any of
    `start_time` (no time zone), `temperature_c`, `rated_ah`, `rest_hours`, `condition` and `checkup`, then
    whatever else the source had. Rows are grouped by cell, in the order of `names`, with cycles strictly rising.
    `cell` is a categorical whose categories are `names`; a cell with no usable reading has a name and no row.
    """

    table: pd.DataFrame
    health: str = "capacity_ah"
    options: DataOptions = field(default_factory=DataOptions)
    #: One row for each row left out: `cell`, `cycle`, `reason`.
    dropped: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["cell", "cycle", "reason"]))
    #: What was recognised, chosen and converted, in sentences. Each warning follows, behind "Warning: ".
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    simulated: bool = False
    #: Options that were asked for, and so hold against a model's even where they are the defaults.
    asked: frozenset[str] = frozenset()
    #: The columns of `table` that the reader derived from a time series. They are the signals unless others are named.
    derived: tuple[str, ...] = ()
    #: The discharge curves that were kept of a time series, or given as a table.
    voltage_curves: CurveTable | None = None
    #: What the `cell_table` option said of each cell, indexed by `names`. Without one, it has no columns.
    cell_table: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: The cells that may lack readings, because a file could not be read.
    incomplete: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if not self.cell_table.index.equals(names := self.table["cell"].cat.categories):
            object.__setattr__(self, "cell_table", self.cell_table.reindex(names).rename_axis("cell"))

    @property
    def names(self) -> list[str]:
        """Every cell's name, in order."""
        return self.table["cell"].cat.categories.tolist()

    @property
    def counts(self) -> np.ndarray:
        """The number of usable readings of each cell, in the order of `names`."""
        return rows_per_cell(self.table)

    def __len__(self) -> int:
        return len(self.table["cell"].cat.categories)

    def __repr__(self) -> str:
        return f"<Cells: {len(self)} cells, {len(self.table)} readings of {self.health}, {len(self.dropped)} dropped>"

    def select(self, names: Iterable[str]) -> Self:
        """Only the cells with these `names`, in their present order. An unknown name is an error."""
        wanted = self._known(names)
        kept = [name for name in self.names if name in wanted]
        table = self.table[self.table["cell"].isin(kept)].reset_index(drop=True)
        table["cell"] = table["cell"].cat.set_categories(kept)
        curves = None if self.voltage_curves is None else self.voltage_curves.select(kept)
        dropped = self.dropped[self.dropped["cell"].isin(kept)]
        return replace(self, table=table, dropped=dropped, voltage_curves=curves, incomplete=self.incomplete & wanted)

    def without(self, names: Iterable[str]) -> Self:
        """All cells but those with these `names`. An unknown name is an error."""
        return self.select(set(self.names) - self._known(names))

    def to_fleet(self) -> Fleet:
        """The cells that have a reading, as the tensors that a model reads, with the inputs that the options name."""
        from rulnet.data.tensors import to_fleet  # which is built on this class

        return to_fleet(self)

    def _known(self, names: Iterable[str]) -> set[str]:
        wanted = {names} if isinstance(names, str) else {str(name) for name in names}
        for name in sorted(wanted.difference(self.names)):
            raise unknown("cell", name, self.names)
        return wanted
