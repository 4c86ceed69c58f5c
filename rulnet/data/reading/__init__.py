"""From whatever a user has to `Cells`.

sources     paths, folders and archives to files
text, binary, nasa      a file to sheets of labelled columns
table       a sheet of cycles to rows
series, repair, segments, runs, cycles      a cycler's time series to rows
gather      rows to their cells
clean       what is kept, and in what order
"""

from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading import checkups, limits
from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.clean import clean
from rulnet.data.reading.gather import Gatherer
from rulnet.data.reading.health import PERCENT
from rulnet.data.reading.part import Part
from rulnet.data.reading.sheet import frame_sheet
from rulnet.data.reading.sources import Source, find
from rulnet.data.voltage_curves import CurveTable
from rulnet.errors import RulnetError
from rulnet.wording import option


def read(source: Source, options: DataOptions | None = None) -> Cells:
    """Read a DataFrame, or files, folders, archives and globs. docs/formats.md says what is understood."""
    account = Account(options or DataOptions())
    gatherer, paths = Gatherer(account), []
    if isinstance(source, pd.DataFrame):
        gatherer.add_sheet(frame_sheet(source, account.about("The table"), "DataFrame"), PurePath("cell"))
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
    derived = tuple(name for name in part.derived if name != part.health and table[name].notna().any())
    curves = part.curves if len(part.curves) else None
    notes = account.close()
    return Cells(table, part.health, options, dropped, notes, tuple(paths), derived=derived, voltage_curves=curves)


def join(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    if len(healths := dict.fromkeys(part.health for part in parts)) > 1:
        cure = f"Give {option('rated_ah')} to turn percent into Ah." if PERCENT in healths else "Read them apart."
        raise RulnetError(f"The files measure health in different ways: {listed(healths)}. {cure}")
    cells = pd.api.types.union_categoricals([part.rows.pop("cell") for part in parts])
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    rows.insert(0, "cell", cells)
    if "checkup" in rows:
        rows["checkup"] = rows["checkup"].eq(True)
    scales = {part.scale for part in parts}
    curves = CurveTable.concat(part.curves for part in parts if len(part.curves))
    derived = tuple(dict.fromkeys(name for part in parts for name in part.derived))
    return Part(rows, parts[0].health, scales.pop() if len(scales) == 1 else 1.0, curves, derived)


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
