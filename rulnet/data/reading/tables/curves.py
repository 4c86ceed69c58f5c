"""A table of discharge curves: `cell, cycle, voltage_v, capacity_ah`, with many rows for each cycle."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, NotCellDataError, counted
from rulnet.data.reading.assemble.part import one_name
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.health import LARGEST_CELL_AH
from rulnet.data.reading.columns.labels import Column
from rulnet.data.reading.files.sources import Source
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.small import side_column, side_sheets
from rulnet.errors import RulnetError

_FORM = "Voltage curves need the columns cell, cycle, voltage_v and capacity_ah, with many rows for each cycle."
_HIGHEST_PACK_VOLTS = 1500.0
_OPENING_ROWS = 20_000  # the rows from which units and signs are judged


def read_curves(source: Source, options: DataOptions | None = None, names: Sequence[str] = ()) -> CurveTable:
    """Read discharge curves, put them on the voltage grid and thin them.

    Args:
        source: A DataFrame, or files, of `cell, cycle, voltage_v, capacity_ah` in any spelling and order.
        options: How text is written, and what the histories call their cell and cycle columns.
        names: The histories' cells. If there is just one, curves without a cell column are its own; otherwise they
            belong to the cell that is named like their file or sheet.

    Returns:
        The curves. A table with a header and no rows gives none.
    """
    account = Account(options or DataOptions())
    tables, refusals = [], []
    for sheet, name in side_sheets(source, account, "table of voltage curves"):
        try:
            tables.append(_curves(sheet, names[0] if len(names) == 1 else name))
        except NotCellDataError as error:
            if not sheet.title:
                raise
            refusals.append(error)  # a workbook may have other sheets too
    if not tables:
        raise refusals[0] if refusals else RulnetError(f"No voltage curves were found. {_FORM}")
    account.close()
    return CurveTable.concat(tables)


def _curves(sheet: Sheet, name: str) -> CurveTable:
    cell = side_column(sheet, "cell")
    cycle = _required(side_column(sheet, "cycle"), "cycle", sheet)
    voltage = _required(sheet.columns.first("voltage"), "voltage", sheet)
    capacity = _required(sheet.columns.first("discharge", "capacity"), "capacity", sheet)
    verbatim = [cell.label] if cell else []
    frame = sheet.load([*verbatim, cycle.label, voltage.label, capacity.label], verbatim)

    cells = values.names(frame[cell.label]) if cell else one_name(name, len(frame))
    cycles = values.numbers(frame[cycle.label], sheet)[0]
    volts = _volts(frame[voltage.label], voltage, sheet)
    drawn = _drawn(frame[capacity.label], capacity, sheet)
    if strays := int((((cells.codes < 0) | np.isnan(cycles)) & np.isfinite(volts)).sum()):
        sheet.account.warn(f"Left out {counted(strays, 'row')} without a cell name or a cycle.")
    _refuse_rising(cells.codes, cycles, volts, drawn, sheet)
    # Another file may hold a cell's earlier curves, on which the thinning depends.
    curves = CurveTable.from_points(cells, cycles, volts, drawn, thin=sheet.form == "DataFrame")
    if not len(curves) and np.isfinite(volts + drawn).any():
        raise RulnetError(f"{sheet.account.where} has no cycle with two different positive voltages. {_FORM}")
    return curves


def _required(column: Column | None, what: str, sheet: Sheet) -> Column:
    if column is None:
        raise sheet.columns.missing(f"{what} column", _FORM)
    return column


def _typical(numbers: np.ndarray) -> float:
    opening = numbers[:_OPENING_ROWS]
    return float(np.nanmedian(opening)) if np.isfinite(opening).any() else np.nan


def _volts(raw: pd.Series, column: Column, sheet: Sheet) -> np.ndarray:
    volts = values.numbers(raw, sheet)[0]
    if column.unit is None and _typical(volts) > _HIGHEST_PACK_VOLTS:
        sheet.account.warn(f"No unit is stated for '{column.label}', and its values are too large for V: read as mV.")
        return volts / 1000
    return volts if column.scale == 1 else volts * column.scale


def _drawn(raw: pd.Series, column: Column, sheet: Sheet) -> np.ndarray:
    """The Ah drawn, which some testers count as negative."""
    drawn, scale = values.numbers(raw, sheet)[0], column.scale
    typical = _typical(drawn)
    if column.unit is None and sheet.account.options.capacity_unit == "mAh":
        scale = 1e-3
    elif column.unit is None and abs(typical) > LARGEST_CELL_AH:
        sheet.account.warn(f"No unit is stated for '{column.label}', and its values are too large for Ah: read as mAh.")
        scale = 1e-3
    scale = -scale if typical < 0 else scale
    return drawn if scale == 1 else drawn * scale


def _refuse_rising(cell: np.ndarray, cycle: np.ndarray, volts: np.ndarray, drawn: np.ndarray, sheet: Sheet) -> None:
    """Curves of charging, or of the charge that is left, would be read as discharges that gave nothing."""
    opening = slice(_OPENING_ROWS)
    points = pd.DataFrame({"volts": volts[opening], "drawn": drawn[opening]})
    moves = points.groupby([cell[opening], cycle[opening]]).diff()
    together = np.sign(moves["volts"]) * np.sign(moves["drawn"])
    if (together > 0).sum() > 2 * (together < 0).sum():
        raise RulnetError(
            f"{sheet.account.where}: the capacity rises with the voltage, as it does in a charge. "
            "Give discharges, with the Ah drawn since each began."
        )
