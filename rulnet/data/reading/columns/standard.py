"""The columns beside the health: the cell's name, the standard columns, and the inputs that the user named."""

import numpy as np
import pandas as pd

from rulnet.data.inputs.kinds import STANDARD_COLUMNS
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.columns.decimals import is_count
from rulnet.data.reading.columns.labels import Column, describe
from rulnet.data.reading.sheet import HEAD_ROWS, Sheet


def cell_column(sheet: Sheet) -> Column | None:
    """The column that names the cells. One that the operator left empty does not."""
    if label := sheet.account.options.cell_column:
        return sheet.columns.chosen(label, "cell")

    def count(column: Column) -> int:
        return len(values.names(sheet.head[column.label]).categories)

    # An `id` or `sample` may as well number the rows.
    others = (column for column in sheet.columns.having("maybe_cell") if 0 < count(column) <= len(sheet.head) / 2)
    named = sheet.columns.having("cell")
    unseen = named[0] if named and len(sheet.head) == HEAD_ROWS and not sheet.columns.first("slot") else None
    return next(filter(count, named), None) or next(others, None) or unseen


def state_column(sheet: Sheet) -> Column | None:
    """The column of step types in words, whatever it is called. One of numbers is a code of the vendor's own."""
    for column in sheet.columns.having("state"):
        if not np.isfinite(values.numbers(sheet.head[column.label], sheet, quiet=True)[0]).any():
            return column
    for column in (column for column in sheet.columns.all if not column.role):
        opening = sheet.head[column.label].iloc[:12].tolist()
        if {word.strip().lower() for word in opening if isinstance(word, str)} >= {"charge", "discharge"}:
            return column
    return None


def standard_column(name: str, sheet: Sheet) -> Column | None:
    """The column that its option names, else the best of the usual spellings."""
    standard = STANDARD_COLUMNS[name]
    label = getattr(sheet.account.options, standard.option) if standard.option else None
    if standard.kind != "time":
        return sheet.columns.chosen(label, name)
    if label:
        return sheet.columns.chosen(label, "clock")
    age = sheet.columns.named(sheet.account.options.cycle_column or "")
    dated = (column for column in sheet.columns.having("elapsed") if times.holds_dates(sheet.head[column.label]))
    return sheet.columns.first("clock") or next((column for column in dated if column != age), None)


def standard_values(role: str, column: Column, frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet) -> object:
    """The values of a standard column, in its own type and unit. `rows` has the `cell` and `cycle` of each."""
    raw, kind = frame[column.label], STANDARD_COLUMNS[role].kind
    if kind == "text":
        return values.names(raw)
    if kind == "flag":
        return values.flags(raw, sheet)
    if kind == "time":
        if raw.dtype == "datetime64[us]" and (raw.head(50).dt.hour > 0).any():  # nothing to convert, or to add
            return raw
        return times.as_datetimes(start_seconds(column, frame, rows, sheet))
    if role == "rest_hours" and (seconds := times.durations(raw, sheet)) is not None:
        return seconds / 3600
    number = values.numbers(raw, sheet)[0]
    if role == "temperature_c":
        converted = values.celsius(number, column.unit)
    elif role == "rest_hours":
        converted = values.scaled(number, column.scale / 3600 if column.quantity == "time" else 1)
        if (impossible := (converted < 0) | np.isinf(converted)).any():
            sheet.account.warn(f"'{column.label}' holds negative or endless rests, which were taken for none.")
            return np.where(impossible, np.nan, converted)
    else:
        converted = values.scaled(number, column.scale)
    if converted is not number:
        sheet.account.note(f"Converted '{column.label}' to {role}.")
    return np.where(np.isinf(converted), np.nan, converted) if np.isinf(converted).any() else converted


def start_seconds(column: Column, frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    """Seconds since 1970. The order of the `cycle` within each `cell` of the `rows` shows how dates are written."""
    raw = frame[column.label]
    if column.quantity == "time" and column.name != "unixtime" and not times.holds_dates(raw):
        sheet.account.note(f"'{column.label}' has no dates, so start_time counts from 1970-01-01.")
        seconds = times.durations(raw, sheet)
        return values.numbers(raw, sheet)[0] * column.scale if seconds is None else seconds

    def plausible_order(*readings: np.ndarray) -> str | None:
        cell = rows["cell"].cat.codes.to_numpy()
        order = np.lexsort((rows["cycle"], cell))
        back = [((np.diff(seconds[order]) < 0) & (np.diff(cell[order]) == 0)).any() for seconds in readings]
        return None if back[0] == back[1] else "mdy" if back[0] else "dmy"

    hour = next((other for other in sheet.columns.all if other.name in ("time", "zeit") and other != column), None)
    return times.instants(raw, sheet, plausible_order, frame[hour.label] if hour else None)


def named_input(name: str, sheet: Sheet) -> Column | None:
    """The column of a signal or a covariate. `resistance_ohm` also finds `Internal Resistance (mOhm)`."""
    wanted = describe(name)
    spelled = sheet.columns.first(wanted.role) if wanted.role and wanted.quantity else None
    return sheet.columns.named(name) or spelled


def named_values(name: str, column: Column, frame: pd.DataFrame, sheet: Sheet) -> pd.Series:
    """A named input's values. Text among a signal's numbers stays as it was typed, so that an error can quote it."""
    raw, wanted = frame[column.label], describe(name)
    if raw.dtype.kind in "mM":
        return raw
    number, unread = values.numbers(raw, sheet, quiet=True)
    if unread.sum() > np.isfinite(number).sum() or (unread.any() and name in (sheet.account.options.covariates or ())):
        if values.all_numerals(raw):
            values.numbers(raw, sheet)  # raises if that is for want of knowing the decimal mark
        return raw.astype(object).mask(raw.isin([""]))
    if wanted.quantity == "temperature" and wanted.unit != column.unit:
        number = values.celsius(number, column.unit)
    elif wanted.quantity and wanted.quantity == column.quantity:
        number = values.scaled(number, column.scale / wanted.scale)
    return pd.Series(number, dtype=object).mask(unread, raw.astype(object)) if unread.any() else pd.Series(number)


def typed(raw: pd.Series, sheet: Sheet) -> pd.Series:
    """The column as numbers if all its values are, and otherwise as it is, with blanks missing."""
    if raw.dtype.kind != "O":
        return values.whole(raw)
    if values.all_numerals(raw.head(20)) or not values.numbers(raw.head(20), sheet, quiet=True)[1].any():
        number, unread = values.numbers(raw, sheet, quiet=True)
        if not unread.any():
            return values.whole(pd.Series(number))
        column = describe(str(raw.name))
        if (column.role or is_count(column)) and values.all_numerals(raw):
            values.numbers(raw, sheet)  # raises if that is for want of knowing the decimal mark
    return raw.mask(raw.isin([""]))
