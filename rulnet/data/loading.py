"""`rulnet.read`, and the one rule for which option wins.

One that is given in the call wins over one that the cells were read with, which wins over one that a model has stored,
as far as that one's `Scope` reaches. A rating or an expected life that nobody asked for serves only the cells that
state none of their own.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import pandas as pd

from rulnet.data import reading
from rulnet.data.cells import Cells
from rulnet.data.datasets import named
from rulnet.data.options import DataOptions, Scope
from rulnet.data.reading.account import listed
from rulnet.data.reading.database import run_query
from rulnet.data.reading.sheet import InMemory
from rulnet.data.side_tables import read_with_side_tables, with_condition
from rulnet.errors import RulnetError
from rulnet.storage.writing import PathLike

Source: TypeAlias = Cells | pd.DataFrame | InMemory | PathLike | Sequence[PathLike]
#: What reads the histories in place of `reading.read`, under the options that it is called with.
Reader: TypeAlias = Callable[[DataOptions], Cells]


def read(source: Source | None = None, *, name: str | None = None, **options: Any) -> Cells:
    """Read cells' histories.

    Args:
        source: A DataFrame; or files, folders, archives or globs; or cells that are already read. A data set's name
            will do too, unless a file has that name. With `query`, it is a database's address or an SQLite file.
        name: A data set such as "nasa" or "demo", in place of `source`.
        **options: The data options of docs/data.md, such as `threshold`, `signals` or `cell_table`; and `query`.

    Returns:
        The clean table with an account of how it was made. The options travel with it.
    """
    if (source is None) == (name is None):
        raise RulnetError('Give either files or a DataFrame, or a data set such as name="demo".')
    return as_cells(named.DataSet(name) if source is None else source, DataOptions(), options)


def queried(source: Source, given: dict[str, Any]) -> tuple[Source, dict[str, Any]]:
    """The rows of a `query` among the options `given`, or else the `source` as it is; and the other options.

    A query is part of the source, like a file's name, so neither cells nor a model carry it.
    """
    options = {key: value for key, value in given.items() if key != "query"}
    if given.get("query") is None:
        return source, options
    DataOptions().updated(**options)  # a mistake there should not wait for the database
    return run_query(source, given["query"]), options


def as_cells(source: Source | Reader, stored: DataOptions, given: dict[str, Any]) -> Cells:
    """The cells in `source`, under the options `given` in a call and those that a model has `stored`."""
    if not callable(source):
        source, given = queried(source, given)
    DataOptions().updated(**given)  # an unknown name is refused even without a value
    given = {key: value for key, value in given.items() if value is not None}
    # A forecast needs no condition, so a stored column is looked for only once the cells are read.
    condition, stored = stored.condition_column, replace(stored, condition_column=None)
    if isinstance(source, Cells):
        own = source.asked | source.options.chosen().keys()
        inherited = {key: value for key, value in stored.reaching(Scope.ANY_CELLS).items() if key not in own}
        cells = _with_late_options(source, inherited | given)
    elif callable(source):
        cells = read_with_side_tables(source, stored.updated(**given))
    elif name := named.name_in(source):
        inherited = stored.reaching(Scope.READING) | {"rated_ah": None}  # a set states its own
        cells = _named_set(name, DataOptions(**inherited).updated(**given))
    else:
        cells = read_with_side_tables(partial(reading.read, source), stored.updated(**given))
    if condition and cells.options.condition_column is None:
        with contextlib.suppress(RulnetError):
            cells = with_condition(cells, condition)
    return with_own_ratings(replace(cells, asked=cells.asked.union(given)))


def with_own_ratings(cells: Cells) -> Cells:
    """The cells, where a rating that nobody asked for only fills the blanks of their own column."""
    if "rated_ah" in cells.asked or cells.options.rated_ah is None or "rated_ah" not in cells.table:
        return cells
    table = cells.table.assign(rated_ah=cells.table["rated_ah"].fillna(cells.options.rated_ah))
    return replace(cells, table=table, options=replace(cells.options, rated_ah=None))


def _named_set(name: str, options: DataOptions) -> Cells:
    # The demo is not read from a file, so the condition is set afterwards.
    cells = named.load(name, replace(options.without_side_tables(), condition_column=None))
    late = {key: getattr(options, key) for key in ("cell_table", "voltage_curves", "condition_column")}
    return _with_late_options(cells, late)


def _with_late_options(cells: Cells, given: dict[str, Any]) -> Cells:
    options = cells.options.updated(**given)
    if options.strict and cells.incomplete:
        raise RulnetError(f"A file of {listed(sorted(cells.incomplete))} could not be read, which strict forbids.")
    for key in options.reaching(Scope.LAYOUT).keys() - options.reaching(Scope.ANY_CELLS):
        if getattr(options, key) != getattr(cells.options, key):
            raise RulnetError(f"These cells are already read, so {key} comes too late. Give it to rulnet.read.")

    def reread(options: DataOptions) -> Cells:
        renamed = options.condition_column not in (None, cells.options.condition_column)
        return replace(with_condition(cells, str(options.condition_column)) if renamed else cells, options=options)

    return read_with_side_tables(reread, options)
