"""The file of a saved tracker: one cell's readings, inputs and data options."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.one_reading import HEALTH
from rulnet.data.packing import FAULTS, pack_cells, unpack_cells, unzipped, zipped
from rulnet.errors import RulnetError
from rulnet.storage.writing import PathLike, replacing

_VERSION_MEMBER, _VERSION = "rulnet tracker", 1


def write_tracked(path: PathLike, cell: Cells, readings: pd.DataFrame, unusable: Iterable[float]) -> None:
    """Save the one `cell` with these `readings`, which are a tracker's rows, and the cycles that were `unusable`."""
    (name,) = cell.names
    table = readings.assign(cell=pd.Categorical([name] * len(readings), [name]))
    table[cell.health] = table.pop(HEALTH)
    if "checkup" in table:
        table["checkup"] = table["checkup"].eq(True)
    dropped = pd.DataFrame({"cell": name, "cycle": sorted(unusable), "reason": "zero or blank"})
    whole = replace(cell, table=_of_one_type(table), dropped=dropped, cell_table=_of_one_type(cell.cell_table))
    with replacing(path) as scratch:
        scratch.write_bytes(zipped(pack_cells(whole) | {_VERSION_MEMBER: str(_VERSION).encode()}))


def read_tracked(path: PathLike) -> Cells:
    """The cell that `write_tracked` saved."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise RulnetError(f"Cannot read the tracker {path}: {error.strerror}. Check the path.") from error
    try:
        members = unzipped(content)
        if (version := int(members[_VERSION_MEMBER])) <= _VERSION:
            return unpack_cells(members)
    except FAULTS as error:
        raise RulnetError(
            f"{path} is damaged, or is not a file that a tracker saved. Copy it again, or track the cell's history."
        ) from error
    raise RulnetError(f"{path} has format version {version}, and this rulnet reads up to {_VERSION}. Upgrade rulnet.")


def _of_one_type(table: pd.DataFrame) -> pd.DataFrame:
    """A column that mixes numbers and text, as a history and later readings may, becomes text."""
    mixed = [name for name, values in table.items() if pd.api.types.infer_dtype(values).startswith("mixed")]
    return table.assign(**{str(name): table[name].map(str, na_action="ignore") for name in mixed})
