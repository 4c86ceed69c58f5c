"""From whatever a user has to `Cells`."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.export import unguard
from rulnet.data.options import DataOptions
from rulnet.data.reading.clean import clean
from rulnet.errors import RulnetError, unknown
from rulnet.files import PathLike

Source = pd.DataFrame | PathLike | Iterable[PathLike]


def read(source: Source, options: DataOptions | None = None) -> Cells:
    """Read a DataFrame, a file or several files."""
    options = options or DataOptions()
    paths: list[Path] = []
    if isinstance(source, pd.DataFrame):
        rows = _standard(source, "cell", options)
    else:
        paths = [Path(path).expanduser() for path in ([source] if isinstance(source, str | os.PathLike) else source)]
        rows = pd.concat([_standard(_load(path, options), path.stem, options) for path in paths], ignore_index=True)
    codes, names = pd.factorize(rows["cell"])
    rows["cell"] = pd.Categorical.from_codes(codes, [unguard(str(name)) for name in names])
    health = options.health_column or "capacity_ah"
    table, dropped = clean(rows, health, health == "capacity_ah")
    return Cells(table, health, options, dropped, files=tuple(paths))


def _load(path: Path, options: DataOptions) -> pd.DataFrame:
    if not path.is_file():
        raise RulnetError(f"There is no file {path}. Check the path.")
    try:
        return pd.read_csv(path, converters={options.cell_column or "cell": str})
    except pd.errors.EmptyDataError:
        raise RulnetError(f"{path} is empty. It needs the columns cell, cycle and capacity_ah.") from None


def _standard(frame: pd.DataFrame, name: str, options: DataOptions) -> pd.DataFrame:
    health = options.health_column or "capacity_ah"
    chosen = {"cell": options.cell_column, "cycle": options.cycle_column, "rest_hours": options.rest_column}
    for column in (*filter(None, chosen.values()), options.cycle_column or "cycle", health):
        if column not in frame:
            raise unknown("column", column, map(str, frame.columns))
    rows = frame.assign(**{role: frame[column] for role, column in chosen.items() if column})
    if "cell" not in rows:
        rows["cell"] = name
    for column in ("cycle", health):
        rows[column] = pd.to_numeric(rows[column], errors="coerce").astype(float)
    if "start_time" in rows:
        rows["start_time"] = pd.to_datetime(rows["start_time"], utc=True, format="ISO8601").dt.tz_localize(None)
    return rows
