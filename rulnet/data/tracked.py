"""What a saved tracker holds: one cell's readings, inputs and data options."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.one_reading import HEALTH
from rulnet.data.packing import of_one_type, pack_cells, unpack_cells
from rulnet.storage.tracker import read_tracker, write_tracker
from rulnet.storage.writing import PathLike


def write_tracked(path: PathLike, cell: Cells, readings: pd.DataFrame, unusable: Iterable[float]) -> None:
    """Save the one `cell` with these `readings`, which are a tracker's rows, and the cycles that were `unusable`."""
    (name,) = cell.names
    table = readings.assign(cell=pd.Categorical([name] * len(readings), [name]))
    table[cell.health] = table.pop(HEALTH)
    if "checkup" in table:
        table["checkup"] = table["checkup"].eq(True)
    dropped = pd.DataFrame({"cell": name, "cycle": sorted(unusable), "reason": "zero or blank"})
    whole = replace(cell, table=of_one_type(table), dropped=dropped, cell_table=of_one_type(cell.cell_table))
    write_tracker(path, pack_cells(whole))


def read_tracked(path: PathLike) -> Cells:
    """The cell that `write_tracked` saved."""
    return read_tracker(path, unpack_cells)
