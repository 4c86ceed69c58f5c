"""One reading as a service hands it over, parsed and judged by the reader's own code.

Unlike a file, it has no other rows to settle what is ambiguous, and its sender is there to be told. So a value that a
file would lose with a warning is an error here.
"""

import datetime
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import STANDARD_COLUMNS
from rulnet.data.inputs.voltage_curves import CurveTable
from rulnet.data.named_columns import as_levels
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account
from rulnet.data.reading.assemble.clean import clean
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.sheet import Sheet, frame_sheet
from rulnet.data.reading.tables.curves import read_curves
from rulnet.errors import RulnetError

Row = dict[str, Any]

#: The health's key in a row, whatever it measures.
HEALTH = "health"
_UNIX_SECONDS = (5e8, 5e9)  # 1985 to 2128
_FORMS = {
    "time": "a datetime, ISO text such as 2025-01-31T14:30, or Unix seconds",
    "flag": "true or false",
    "number": "a number",
}


def tidied(
    cycle: Any, health: Any, columns: Mapping[str, Any], text_columns: Collection[str], options: DataOptions
) -> Row:
    """The reading in the clean table's types. A blank is left out, except that a blank health is NaN.

    Args:
        cycle: The cell's age.
        health: Its capacity, or whatever else wears out.
        columns: Standard columns, signals and covariates by name.
        text_columns: The covariates of text. All other named inputs are numbers.
        options: How text is written.
    """
    row: Row = {HEALTH: math.nan, "checkup": False}
    for name, value in {"cycle": cycle, HEALTH: health, **columns}.items():
        kind = "level" if name in text_columns else "number"
        if name in STANDARD_COLUMNS:
            kind = STANDARD_COLUMNS[name].kind
        try:
            parsed = None if pd.isna(value) else _parsed(value, name, kind, options)
        except (TypeError, ValueError) as error:
            raise RulnetError(f"Cannot read {value!r:.60} as {name}. Give {_FORMS.get(kind, 'text')}.") from error
        if not pd.isna(parsed):
            row[name] = parsed
    if "cycle" not in row:
        raise RulnetError(f"A reading needs its cycle number, not {cycle!r}.")
    return row


def is_usable(row: Row, options: DataOptions) -> bool:
    """Whether a file would keep this row, as far as its health decides."""
    if 0 < row[HEALTH] < math.inf:  # no rule objects to these, and a table would double the time of an update
        return True
    health = options.health_column or "capacity_ah"
    rows = pd.DataFrame({"cell": pd.Categorical(["cell"]), "cycle": [row["cycle"]], health: [row[HEALTH]]})
    return not clean(rows, health, Account(options))[0].empty


def as_cells_of(cell: Cells, rows: Sequence[Row]) -> Cells:
    """The one `cell`, with these `rows` for its table."""
    names = pd.Categorical.from_codes(np.zeros(len(rows), np.int8), dtype=cell.table["cell"].dtype)
    return replace(cell, table=pd.DataFrame(rows).assign(cell=names), health=HEALTH)


def as_arrays(rows: Sequence[Row]) -> dict[str, np.ndarray]:
    """The columns of that table which a fleet has for each reading. They take a tenth of the time that it takes."""
    numbers = ["cycle", HEALTH, *(name for name, column in STANDARD_COLUMNS.items() if column.fleet_field)]
    types = dict.fromkeys(numbers, "float64") | {"start_time": "datetime64[us]"}
    given = types.keys() & set().union(*rows)
    return {name: np.array([row.get(name) for row in rows], types[name]) for name in given}


def curve_of(points: Any, cell: str, cycle: float, options: DataOptions) -> CurveTable:
    """The discharge curve of `cell` at `cycle`, from a DataFrame or a dictionary of `voltage_v` and `capacity_ah`."""
    if not isinstance(points, pd.DataFrame | Mapping):
        raise RulnetError(
            f"Give voltage_curve as a DataFrame or a dictionary of voltage_v and capacity_ah, not {points!r:.60}."
        )
    try:
        table = pd.DataFrame(dict(points.items())).assign(cell=cell, cycle=cycle)
    except ValueError as error:
        raise RulnetError(f"A voltage_curve needs as many capacities as voltages: {error}.") from error
    return read_curves(table, DataOptions(decimal=options.decimal), [cell])


def _parsed(value: Any, name: str, kind: str, options: DataOptions) -> Any:
    """The value as its kind, or missing for a blank. What cannot be read raises ValueError."""
    if kind == "number" and isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    if kind == "time" and isinstance(value, datetime.datetime) and value.tzinfo is None:
        return pd.Timestamp(value)
    column = pd.Series([value], name=name)
    if kind == "text":
        return values.names(column)[0]
    if kind == "level":
        return as_levels(column)[0]
    if not values.texts(column)[0].is_valid:
        return None
    sheet = frame_sheet(pd.DataFrame(), Account(options), "reading")
    if kind == "flag":
        return bool(values.flags(column, sheet)[0])
    return _time(column, sheet) if kind == "time" else _number(column, sheet)


def _number(column: pd.Series, sheet: Sheet) -> float | None:
    numbers, is_text = values.numbers(column, sheet, quiet=True)
    if is_text[0] or values.typed_unit(column):  # no header says into which unit to convert
        raise ValueError(column[0])
    return float(numbers[0]) if np.isfinite(numbers[0]) else None


def _time(column: pd.Series, sheet: Sheet) -> pd.Timestamp:
    """In UTC if it states a zone. Only forms that one value alone makes plain are taken."""
    is_date = re.match(r"\s*\d{4}-", str(column[0]))
    if not is_date and not _UNIX_SECONDS[0] < float(column[0]) < _UNIX_SECONDS[1]:
        raise ValueError(column[0])
    seconds = times.instants(column, sheet, lambda *_: None)
    if np.isnan(seconds[0]):
        raise ValueError(column[0])
    return pd.Timestamp(times.as_datetimes(seconds)[0])
