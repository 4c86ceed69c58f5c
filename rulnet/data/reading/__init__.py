"""From whatever a user has to `Cells`.

files/      paths, folders and archives to sheets of labelled columns
columns/    which column is which, and its values
tables/     sheets of cycles or steps to rows, and the tables that stand beside the histories
series/     a cycler's time series to rows, signals and curves
assemble/   rows to their cells: what is kept, in what order, and what looks wrong in it
database.py a query's rows to a sheet
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.packing import pack_cells, unpack_cells
from rulnet.data.reading.account import Account, counted, give_warnings, listed
from rulnet.data.reading.assemble import checkups, plausibility, slips
from rulnet.data.reading.assemble.clean import clean
from rulnet.data.reading.assemble.clocks import count_age_in_days, in_one_unit
from rulnet.data.reading.assemble.gather import Gatherer
from rulnet.data.reading.assemble.nameplate import drop_counted_against_nameplate
from rulnet.data.reading.assemble.part import PERCENT, SOC_FALL, Part, join
from rulnet.data.reading.files import cache, limits
from rulnet.data.reading.files.sources import File, Source, find
from rulnet.data.reading.sheet import InMemory, frame_sheet
from rulnet.errors import RulnetError
from rulnet.wording import option

#: Text and Parquet are read about as fast as the cache could be checked and filled.
_SLOW_NAME = re.compile(r"(?i)\.(xls[xm]?|ods|ndax?|res|mat|zip)(\.gz)?$")


def read(source: Source, options: DataOptions | None = None) -> Cells:
    """Read a DataFrame, or files, folders, archives and globs. docs/formats.md says what is understood."""
    options = options or DataOptions()
    if isinstance(source, pd.DataFrame):
        source = InMemory("The table", functools.partial(frame_sheet, source, form="DataFrame"))
    cells = _read_in_memory(source, options) if isinstance(source, InMemory) else _read_files(find(source), options)
    give_warnings(cells.notes)
    return cells


def _read_in_memory(source: InMemory, options: DataOptions) -> Cells:
    gatherer = Gatherer(Account(options))
    own = replace(gatherer.account, where=source.name, guesses_dates=True)
    gatherer.add_sheet(source.sheet(own), PurePath("cell"))
    return _cells(gatherer, list(source.files))


def _read_files(files: list[File], options: DataOptions) -> Cells:
    key = _key(files, options)
    if key and (cells := cache.fetch(key, unpack_cells)) is not None:
        return cells
    gatherer = Gatherer(Account(options))
    try:
        gatherer.add_files(files)
        cells = _cells(gatherer, [Path(file.path) for file in files if file.path not in gatherer.own_outputs])
        # A file may be unreadable only for now, and one may have changed while it was read.
        if key and not gatherer.lost and key == _key(files, options):
            cache.store(key, functools.partial(pack_cells, cells))
    finally:
        if options.cache and (key or any(entry.kind != "text" for entry in gatherer.entries)):
            cache.trim()
    return cells


def _key(files: list[File], options: DataOptions) -> str | None:
    """The cache's name for these files read together, or None if they are not to be kept."""
    if not options.cache or not any(_SLOW_NAME.search(file.path.name) for file in files):
        return None
    try:
        # Cells are named after files and folders, and messages name options as this front end does.
        contents = [(str(file.path), Path(file.path).resolve(), file.found, cache.digest(file)) for file in files]
    except RulnetError:
        return None
    return cache.key_of(contents, Path.cwd(), options.without_side_tables(), option("threshold"))


def _cells(gatherer: Gatherer, paths: list[Path]) -> Cells:
    part = join(in_one_unit(gatherer.parts(), gatherer.account))
    if unread := sorted(name for name in gatherer.incomplete if name not in part.rows["cell"].cat.categories):
        part.rows["cell"] = part.rows["cell"].cat.add_categories(unread)
    return replace(assembled(part, gatherer.account), files=tuple(paths), incomplete=frozenset(gatherer.incomplete))


def assembled(part: Part, account: Account) -> Cells:
    """The cells of a `part` that has all their rows. They may be only some of a fleet's: see `Poll`."""
    limits.check(len(part.rows["cell"].cat.categories), limits.CELLS, "cells", "The data")
    slips.join_spellings(part, account)
    if SOC_FALL in part.rows:
        if part.health == "capacity_ah":
            drop_counted_against_nameplate(part.rows, account)
        del part.rows[SOC_FALL]
    count_age_in_days(part.rows, account)
    table, dropped = clean(part.rows, part.health, account)
    if account.options.eol_on == "checkup":
        _ensure_checkups(table, account)
    options = _with_threshold_in_unit(table, part, account)
    if part.health == "capacity_ah" and len(table):
        slips.convert_mah(table, options, account)
        plausibility.warn_of_capacities(table, options, account)
        table, dropped = slips.drop_partial_cycles(table, dropped, account)
    derived = tuple(name for name in part.derived if name != part.health and table[name].notna().any())
    curves = part.curves if len(part.curves) else None
    notes = account.remarks()
    return Cells(table, part.health, options.once_read(), dropped, notes, derived=derived, voltage_curves=curves)


def _ensure_checkups(table: pd.DataFrame, account: Account) -> None:
    if "checkup" not in table:
        if (found := checkups.from_currents(table)) is None:
            raise RulnetError(
                "eol_on=checkup needs to know the check-ups, but there is no checkup column and no slower discharge "
                f"current. Add the column, or name it with {option('checkup_column')}."
            )
        table["checkup"] = found[0]
        account.warn(
            f"There is no checkup column, so {counted(int(found[0].sum()), 'reading')} with a slow or opening "
            f"'{found[1]}' were taken for check-ups. `rulnet inspect --out` shows which."
        )
    marked = table.groupby("cell", observed=True)["checkup"].any()
    if not marked.all():
        account.warn(f"With eol_on=checkup, a cell without a check-up cannot end: {listed(marked.index[~marked])}.")


def _with_threshold_in_unit(table: pd.DataFrame, part: Part, account: Account) -> DataOptions:
    """The options, with a threshold that was plainly meant in the file's own unit converted as the readings were."""
    options = account.options
    if options.threshold is None or table.empty:
        return options
    value, kind = Threshold.parse(options.threshold)
    if kind == "rated" and part.health == PERCENT:
        return options.updated(threshold=round(100 * value, 10))
    if kind == "unit" and part.scale != 1 and value > 0:
        own = account.poll.place(table["cell"].iloc[0]), float(table[part.health].iloc[0])
        first = account.poll.decide(_first_reading, own)
        converted = float(f"{value * part.scale:.13g}")
        if first > 0 and abs(np.log(converted / first)) < np.log(3) < abs(np.log(value / first)):
            account.note(f"The threshold {value:g} is in the file's own unit, and is {converted:g} as {part.health}.")
            return options.updated(threshold=converted)
    return options


def _first_reading(parts: Sequence[tuple[Any, float]]) -> float:
    return min(parts)[1]
