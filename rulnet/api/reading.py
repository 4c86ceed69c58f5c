"""`rulnet.read`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from rulnet.data import named, reading
from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError
from rulnet.files import PathLike

Source: TypeAlias = Cells | pd.DataFrame | PathLike | Sequence[PathLike]

#: These say when a life ends, and can still change once a table has been read.
LIFE_OPTIONS = ("threshold", "rated_ah", "direction", "eol_window", "eol_on")


def read(source: Source | None = None, *, name: str | None = None, **options: Any) -> Cells:
    """Read cells from a DataFrame, files, folders or globs, or the data set with this `name`, such as "nasa".

    `options` are those of docs/data.md, such as `threshold` or `health_column`. They travel with the cells.
    """
    if (source is None) == (name is None):
        raise RulnetError('Give either files or a DataFrame, or a data set such as name="demo".')
    if source is None:
        return _asked_for(named.load(str(name), DataOptions().updated(**options)), options)
    return as_cells(source, DataOptions(), options)


def as_cells(source: Source, stored: DataOptions, given: dict[str, Any]) -> Cells:
    """Cells whose options are those `given`, else those that they were read with, else those `stored`."""
    if isinstance(source, Cells):
        own = source.options.updated(**given)
        for key in given.keys() - LIFE_OPTIONS:
            if getattr(own, key) != getattr(source.options, key):
                raise RulnetError(f"These cells are already read, so {key} comes too late. Give it to rulnet.read.")
        settled = source.asked | own.chosen().keys() | {key for key, value in given.items() if value is not None}
        inherited = {key: getattr(stored, key) for key in LIFE_OPTIONS if key not in settled}
        cells, rating_is_stored = replace(source, options=own.updated(**inherited)), "rated_ah" in inherited
    else:
        cells, rating_is_stored = reading.read(source, stored.updated(**given)), given.get("rated_ah") is None
    if rating_is_stored and stored.rated_ah is not None and "rated_ah" in cells.table:
        # The training cells' rating serves only cells that state none of their own.
        table = cells.table.assign(rated_ah=cells.table["rated_ah"].fillna(stored.rated_ah))
        cells = replace(cells, table=table, options=replace(cells.options, rated_ah=None))
    return _asked_for(cells, given)


def _asked_for(cells: Cells, given: dict[str, Any]) -> Cells:
    return replace(cells, asked=cells.asked | {key for key, value in given.items() if value is not None})
