"""From whatever a user has to `Cells`.

vendors, columns    what each maker's files look like, and how columns are spelled
sources     paths, folders and archives to files
binary, decoder, text, nasa     a file to sheets of labelled columns
workbook    which sheets hold cells
table, pairs, health, standard, tallies     a sheet of cycles or steps to rows
series, currentless, repair, counters, segments     a cycler's time series to charges, discharges and rests
runs, numbering, cycles, derived, partial       those to rows, signals and curves
gather      rows to their cells
clean, sanity       what is kept, in what order, and what looks wrong in it
small, curves       the tables that stand beside the histories
"""

from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading import checkups, limits, sanity
from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.clean import clean
from rulnet.data.reading.gather import Gatherer
from rulnet.data.reading.part import PERCENT, Part, join
from rulnet.data.reading.sheet import frame_sheet
from rulnet.data.reading.sources import Source, find
from rulnet.errors import RulnetError
from rulnet.wording import option


def read(source: Source, options: DataOptions | None = None) -> Cells:
    """Read a DataFrame, or files, folders, archives and globs. docs/formats.md says what is understood."""
    account = Account(options or DataOptions())
    gatherer, paths = Gatherer(account), []
    if isinstance(source, pd.DataFrame):
        own = replace(account, where="The table", guesses_dates=True)
        gatherer.add_sheet(frame_sheet(source, own, "DataFrame"), PurePath("cell"))
    else:
        files = find(source)
        gatherer.add_files(files)
        paths = [Path(file.path) for file in files]
    part = join(gatherer.parts())
    limits.check(len(part.rows["cell"].cat.categories), limits.CELLS, "cells", "The data")
    table, dropped = clean(part.rows, part.health, account)
    if account.options.eol_on == "checkup":
        _ensure_checkups(table, account)
    options = _with_threshold_in_unit(table[part.health], part, account)
    sanity.warn_of_names(table["cell"].cat.categories, account)
    if part.health == "capacity_ah" and len(table):
        sanity.warn_of_capacities(table, options, account)
    derived = tuple(name for name in part.derived if name != part.health and table[name].notna().any())
    curves = part.curves if len(part.curves) else None
    notes = account.close()
    return Cells(table, part.health, options, dropped, notes, tuple(paths), derived=derived, voltage_curves=curves)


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


def _with_threshold_in_unit(health: pd.Series, part: Part, account: Account) -> DataOptions:
    """The options, with a threshold that was plainly meant in the file's own unit converted as the readings were."""
    options = account.options
    if options.threshold is None or health.empty:
        return options
    value, kind = Threshold.parse(options.threshold)
    if kind == "rated" and part.health == PERCENT:
        return options.updated(threshold=round(100 * value, 10))
    if kind == "unit" and part.scale != 1 and value > 0 and (first := float(health.iloc[0])) > 0:
        converted = float(f"{value * part.scale:.13g}")
        if abs(np.log(converted / first)) < np.log(3) < abs(np.log(value / first)):
            account.note(f"The threshold {value:g} is in the file's own unit, and is {converted:g} as {part.health}.")
            return options.updated(threshold=converted)
    return options
