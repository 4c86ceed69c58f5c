"""`rulnet.read`."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

from rulnet.data import reading
from rulnet.data.cells import Cells
from rulnet.data.datasets import named
from rulnet.data.inputs.kinds import INPUT_KINDS
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import listed
from rulnet.data.side_tables import read_with_side_tables, with_condition
from rulnet.errors import RulnetError
from rulnet.storage.writing import PathLike

Source: TypeAlias = Cells | pd.DataFrame | PathLike | Sequence[PathLike] | reading.ReadAhead

#: These say when a life ends, or is expected to. Cells that leave one open take the model's.
LIFE_OPTIONS = ("threshold", "rated_ah", "direction", "eol_window", "eol_on", "expected_life")
#: These can still be given once a table has been read.
_LATE_OPTIONS = (*LIFE_OPTIONS, *INPUT_KINDS, "cell_table", "condition_column", "split_column", "strict", "cache")
#: The stored options under which a named set is read. The training files' layout says nothing of it, and their rating
#: and expected life serve only cells that have none of their own.
_FOR_NAMED_SETS = (
    *(key for key in LIFE_OPTIONS if key not in ("rated_ah", "expected_life")),
    "eol_between",
    "health_column",
    "signals",
    "covariates",
)


def read(source: Source | None = None, *, name: str | None = None, **options: Any) -> Cells:
    """Read cells' histories.

    Args:
        source: A DataFrame; or files, folders, archives or globs; or cells that are already read. A data set's name
            will do too, unless a file has that name.
        name: A data set such as "nasa" or "demo", in place of `source`.
        **options: The data options of docs/data.md, such as `threshold`, `signals` or `cell_table`.

    Returns:
        The clean table with an account of how it was made. The options travel with it.
    """
    if (source is None) == (name is None):
        raise RulnetError('Give either files or a DataFrame, or a data set such as name="demo".')
    if source is None:
        return _asked_for(_named_set(str(name), DataOptions().updated(**options)), options)
    return as_cells(source, DataOptions(), options)


def as_cells(source: Source, stored: DataOptions, given: dict[str, Any]) -> Cells:
    """Cells whose options are those `given`, else those that they were read with, else those `stored`."""
    if name := named.name_in(source):
        options = DataOptions().updated(**{key: getattr(stored, key) for key in _FOR_NAMED_SETS}).updated(**given)
        return as_cells(_asked_for(_named_set(name, options), given), stored, {})
    if isinstance(source, Cells):
        cells = _with_late_options(source, given)
        settled = source.asked | cells.options.chosen().keys() | _keys(given)
        inherited = {key: getattr(stored, key) for key in LIFE_OPTIONS if key not in settled}
        cells = replace(cells, options=cells.options.updated(**inherited))
        rating_is_stored = "rated_ah" in inherited
    else:
        cells = read_with_side_tables(partial(reading.read, source), _for_files(stored, given))
        rating_is_stored = "rated_ah" not in _keys(given)
    if stored.condition_column and cells.options.condition_column is None:
        with contextlib.suppress(RulnetError):  # a forecast needs no condition, so a stored column may be absent
            cells = with_condition(cells, stored.condition_column)
    if rating_is_stored and stored.rated_ah is not None:
        cells = _with_own_ratings(cells, stored.rated_ah)
    return _asked_for(cells, given)


def read_ahead(paths: Sequence[PathLike], stored: dict[str, Any], given: dict[str, Any]) -> Source:
    """A source that stands for these `paths`, with the work done that `as_cells` would do under these options."""
    try:
        options = _for_files(DataOptions().updated(**stored), given)
    except (RulnetError, TypeError):
        return paths  # the fault is met again, in its turn
    if options.cell_table is not None and options.condition_column is not None:
        return paths  # how the histories are read depends on whether the cell table has that column
    return reading.ReadAhead(paths, options.without_side_tables())


def _for_files(stored: DataOptions, given: dict[str, Any]) -> DataOptions:
    return replace(stored, condition_column=None).updated(**given)


def _named_set(name: str, options: DataOptions) -> Cells:
    # The demo is not read from a file, so the condition is set afterwards.
    cells = named.load(name, replace(options.without_side_tables(), condition_column=None))
    late = {key: getattr(options, key) for key in ("cell_table", "voltage_curves", "condition_column")}
    cells = _with_late_options(cells, late)
    if options.rated_ah is None and "rated_ah" in cells.cell_table and cells.options.rated_ah is not None:
        return _with_own_ratings(cells, cells.options.rated_ah)
    return cells


def _with_late_options(cells: Cells, given: dict[str, Any]) -> Cells:
    options = cells.options.updated(**given)
    if options.strict and cells.incomplete:
        raise RulnetError(f"A file of {listed(sorted(cells.incomplete))} could not be read, which strict forbids.")
    for key in given.keys() - _LATE_OPTIONS:
        if getattr(options, key) != getattr(cells.options, key):
            raise RulnetError(f"These cells are already read, so {key} comes too late. Give it to rulnet.read.")

    def reread(options: DataOptions) -> Cells:
        renamed = options.condition_column not in (None, cells.options.condition_column)
        return replace(with_condition(cells, str(options.condition_column)) if renamed else cells, options=options)

    return read_with_side_tables(reread, options)


def _with_own_ratings(cells: Cells, usual: float) -> Cells:
    """The `usual` rating, of the training cells or of a data set, serves only cells that state none of their own."""
    if "rated_ah" not in cells.table:
        return cells
    table = cells.table.assign(rated_ah=cells.table["rated_ah"].fillna(usual))
    return replace(cells, table=table, options=replace(cells.options, rated_ah=None))


def _keys(given: dict[str, Any]) -> set[str]:
    return {key for key, value in given.items() if value is not None}


def _asked_for(cells: Cells, given: dict[str, Any]) -> Cells:
    return replace(cells, asked=cells.asked | _keys(given))
