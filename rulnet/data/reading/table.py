"""Tables with one row for each cycle: one column of health, or one for each cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.reading import times, values
from rulnet.data.reading.account import NotCellDataError, counted, listed, option
from rulnet.data.reading.columns import CAPACITIES, Column, split_unit, unit_of
from rulnet.data.reading.health import capacity_candidates, choose_health, convert_health
from rulnet.data.reading.part import Part, blame, one_name
from rulnet.data.reading.sheet import Sheet

_SUMMARIES = re.compile(r"(?i)(grand )?totals?|sum|mean|average|avg|summe|mittelwert")
_MEASURES = re.compile(r"(?i)volt|curr|temp|resist|imped|energ|effic|time|date|power|(?<!dis)charg|rul|thresh|rate")
_CAPACITY_WORDS = re.compile(r"(?i)[\s_:-]*(discharge[\s_]*)?(capacity|soh)[\s_:-]*")
_STANDARD = {"cell", "cycle", "start_time", "temperature_c", "rated_ah", "rest_hours", "condition", "checkup"}


def cell_column(sheet: Sheet) -> Column | None:
    column = sheet.columns.chosen(sheet.account.options.cell_column, "cell")
    if column is None:
        # An `id` or `sample` may as well number the rows.
        for candidate in sheet.columns.having("maybe_cell"):
            if 0 < len(values.names(sheet.head[candidate.label]).categories) <= len(sheet.head) / 2:
                return candidate
    return column


def read_table(sheet: Sheet, name: str) -> tuple[Part, bool]:
    """The sheet's rows, and whether it names its cells itself. If it does not, its one cell is called `name`."""
    columns, options = sheet.columns, sheet.account.options
    cell, cycle = cell_column(sheet), columns.chosen(options.cycle_column, "cycle")
    wide = [] if cell or not cycle or options.health_column else _cell_columns(sheet, cycle)
    candidates = [] if wide else capacity_candidates(sheet, cycle)
    if cycle is None:
        raise columns.missing("cycle column", f"Call it cycle, or name it with {option('cycle_column')}.")
    if sheet.head.empty:
        raise NotCellDataError(f"{sheet.account.where} has a header, but no rows of data.")
    chosen = {
        "cell": cell,
        "cycle": cycle,
        "start_time": _time_column(sheet, cycle),
        "temperature_c": columns.chosen(options.temperature_column, "temperature_c"),
        "rated_ah": columns.first("rated_ah"),
        "rest_hours": columns.chosen(options.rest_column, "rest_hours"),
        "condition": columns.first("condition"),
        "checkup": columns.chosen(options.checkup_column, "checkup"),
    }
    roles = {role: column for role, column in chosen.items() if column}
    for column in roles.values():
        if f"{column.label} #2" in sheet.head:
            sheet.account.warn(f"Two columns are called '{column.label}', and the first was read.")
    named = [column.label for column in columns.all if not unnamed(column)]
    labels = list(dict.fromkeys(named + [column.label for column in roles.values()]))
    verbatim = [roles[role].label for role in ("cell", "condition", "checkup") if role in roles]
    frame = data_rows(sheet.load(labels, verbatim), sheet, cell, cycle)
    vendor = f"{columns.vendor} " if columns.vendor else ""
    layout = "one column for each cell" if wide else "one row for each cycle"
    sheet.account.note(f"{vendor or 'A '}table with {layout} ({sheet.form}).")

    rows = pd.DataFrame({"cell": values.names(frame[cell.label]) if cell else one_name(name, len(frame))})
    rows["cycle"] = _ages(frame[cycle.label], rows, sheet)
    if cell:
        _fill_down(rows, sheet)
    for role in list(roles)[1 + bool(cell) :]:
        rows[role] = standard_values(role, roles[role], frame, rows, sheet)
    if wide:
        return _stacked(frame, rows, wide, sheet), True
    health = choose_health(frame, candidates, sheet)
    part = convert_health(frame[health.label], health, rows, sheet)
    said = (role if column.label == role else f"{role} from '{column.label}'" for role, column in roles.items())
    source = part.health if health.label == part.health else f"{part.health} from '{health.label}'"
    sheet.account.note(f"Columns: {', '.join((*said, source))}.")
    _keep_others(frame, rows, [health, *roles.values()], sheet)
    if state := columns.first("state"):
        direction = values.directions(frame[state.label])
        blame(rows, (direction >= 0) & (direction < 0).any() & (direction > 0).any(), "not a discharge")
    return part, cell is not None


def unnamed(column: Column) -> bool:
    return bool(re.fullmatch(r"#\d+|Unnamed: \d+", column.label))


def _time_column(sheet: Sheet, cycle: Column) -> Column | None:
    if label := sheet.account.options.time_column:
        return sheet.columns.chosen(label, "clock")
    dated = (column for column in sheet.columns.having("elapsed") if times.holds_dates(sheet.head[column.label]))
    return sheet.columns.first("clock") or next((column for column in dated if column != cycle), None)


def data_rows(frame: pd.DataFrame, sheet: Sheet, cell: Column | None, cycle: Column) -> pd.DataFrame:
    """The frame without empty rows, repeats of the header, and a last row of totals."""
    age = frame[cycle.label]
    unnumbered = age.isna().to_numpy() if age.dtype.kind != "O" else np.isnan(values.numbers(age, sheet, True)[0])
    doubtful = frame[unnumbered]
    skip = np.zeros(len(frame), bool)
    if len(doubtful):
        empty = np.all([values.mask(values.texts(column).is_null()) for _, column in doubtful.items()], axis=0)
        header = (doubtful[cycle.label].astype(str).str.strip() == cycle.label).to_numpy(bool, na_value=False)
        skip[unnumbered] = empty | header
        for rows, what in ((empty, "empty row"), (header, "repeated header")):
            if rows.any():
                sheet.account.note(f"Skipped {counted(int(rows.sum()), what)}.")
    last = len(frame) - 1 - int(skip[::-1].argmin()) if len(frame) else 0
    if last > 0:
        label = (cell or cycle).label
        word = str(frame[label].iloc[last]).strip()
        if _SUMMARIES.fullmatch(word) and (frame[label] == frame[label].iloc[last]).sum() == 1:
            sheet.account.warn(f"Left out the last row, '{word}', as a summary of the others.")
            skip[last] = True
    return frame[~skip].reset_index(drop=True) if skip.any() else frame


def _ages(column: pd.Series, rows: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    if not times.holds_dates(column) and column.dtype.kind != "m":
        return values.numbers(column, sheet)[0]
    seconds = pd.Series(times.instants(column, sheet, lambda *_: None))
    sheet.account.note(f"'{column.name}' holds times, so ages and RUL are in days since each cell's first reading.")
    return ((seconds - seconds.groupby(rows["cell"].cat.codes).transform("min")) / 86400).to_numpy()


def _fill_down(rows: pd.DataFrame, sheet: Sheet) -> None:
    """Repeat names that stand only in each cell's first row, as merged cells of a spreadsheet do."""
    codes = rows["cell"].cat.codes.to_numpy()
    named = codes >= 0
    if named.all() or not named[0] or named.sum() != len(rows["cell"].cat.categories):
        return
    if not (rows["cycle"].diff().to_numpy()[~named] <= 0).any():
        rows["cell"] = rows["cell"].ffill()
        sheet.account.warn("Each cell is named in one row only. The rows below a name were taken for that cell's.")


def standard_values(role: str, column: Column, frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet) -> object:
    raw = frame[column.label]
    if role == "condition":
        return values.names(raw)
    if role == "checkup":
        return values.flags(raw, sheet)
    if role == "start_time":
        if raw.dtype == "datetime64[us]" and (raw.head(50).dt.hour > 0).any():  # nothing to convert, or to add
            return raw
        return times.as_datetimes(_start_seconds(column, frame, rows, sheet))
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


def _start_seconds(column: Column, frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    raw = frame[column.label]
    if column.quantity == "time" and column.name != "unixtime" and not times.holds_dates(raw):
        sheet.account.note(f"'{column.label}' has no dates, so start_time counts from 1970-01-01.")
        seconds = times.durations(raw, sheet)
        return values.numbers(raw, sheet)[0] * column.scale if seconds is None else seconds

    def referee(*readings: np.ndarray) -> str | None:
        cell = rows["cell"].cat.codes.to_numpy()
        order = np.lexsort((rows["cycle"], cell))
        back = [((np.diff(seconds[order]) < 0) & (np.diff(cell[order]) == 0)).any() for seconds in readings]
        return None if back[0] == back[1] else "mdy" if back[0] else "dmy"

    hour = next((other for other in sheet.columns.all if other.name in ("time", "zeit") and other != column), None)
    return times.instants(raw, sheet, referee, frame[hour.label] if hour else None)


def _keep_others(frame: pd.DataFrame, rows: pd.DataFrame, used: list[Column], sheet: Sheet) -> None:
    """Add the remaining columns, as numbers where all their values are."""
    # A column that only an option could find keeps its label too, so that the option serves for the clean table.
    taken = {column.label for column in used if column.role not in (None, "elapsed")}
    for label, raw in frame.items():
        if label in taken or (label in rows and any(column.label == label for column in used)):
            continue
        is_name = any(column.label == label for column in used) and isinstance(raw.dtype, pd.CategoricalDtype)
        rows[f"{label} (file)" if label in rows or label in _STANDARD else label] = (
            raw if is_name else typed(raw, sheet)
        )


def typed(raw: pd.Series, sheet: Sheet) -> pd.Series:
    """The column as numbers if all its values are, and otherwise as it is, with blanks missing."""
    if raw.dtype.kind != "O":
        return values.whole(raw)
    if not values.numbers(raw.head(20), sheet, quiet=True)[1].any():
        number, unread = values.numbers(raw, sheet, quiet=True)
        if not unread.any():
            return values.whole(pd.Series(number))
    return raw.mask(raw.isin([""]))


def _cell_columns(sheet: Sheet, cycle: Column) -> list[Column]:
    """The columns that each hold one cell, if that is the layout."""
    if sheet.columns.having(*CAPACITIES):
        return []
    others = [column for column in sheet.columns.all if column != cycle and not column.role and not unnamed(column)]
    parsed = {column: values.numbers(sheet.head[column.label], sheet, quiet=True) for column in others}
    cells = [column for column, (number, unread) in parsed.items() if unread.sum() <= np.isfinite(number).sum()]
    for column in cells:
        name = _CAPACITY_WORDS.sub("", column.label)
        if _MEASURES.search(name) or (column.label.endswith((")", "]")) and column.quantity not in ("charge", "share")):
            return []
    if len(cells) == 1 and not re.search(r"\d", _CAPACITY_WORDS.sub("", cells[0].label)):
        return []
    return cells


def _stacked(frame: pd.DataFrame, shared: pd.DataFrame, cells: list[Column], sheet: Sheet) -> Part:
    stated = {unit for word in re.findall(r"[(\[]([^(\[]+)[)\]]", sheet.preamble) if (unit := unit_of(word))}
    parts, names = [], []
    for column in cells:
        has_unit = column.quantity in ("charge", "share", "specific")
        name, unit = split_unit(column.label)
        name = name if has_unit and unit == column.unit else column.label
        names.append(_CAPACITY_WORDS.sub("", name) or name)
        unit = column.unit if has_unit else next(iter(stated)) if len(stated) == 1 else None
        health = replace(
            column, label="each cell's column", unit=unit, role="share" if "soh" in column.name else "capacity"
        )
        part = convert_health(frame[column.label], health, shared.copy(deep=False), sheet)
        # Blanks below a shorter record only pad it.
        read = np.flatnonzero(part.rows[part.health].notna())
        parts.append(replace(part, rows=part.rows.iloc[: read[-1] + 1 if len(read) else 1]))
    if len(set(names)) < len(names) or len({part.health for part in parts}) > 1:
        raise sheet.columns.missing("single capacity column", f"Name it with {option('health_column')}.")
    plain = all(re.search(r"\d|^.$|cell|batt", name.lower()) for name in names)
    plain = plain and not any(_CAPACITY_WORDS.match(column.label) for column in cells)
    (sheet.account.note if plain else sheet.account.warn)(
        f"With no capacity column, these columns were each taken for a cell: {listed(names)}."
        + ("" if plain else f" If one of them is the health of a single cell, name it with {option('health_column')}.")
    )
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    rows["cell"] = values.names(pd.Series(np.repeat(names, [len(part.rows) for part in parts])))
    return replace(parts[0], rows=rows)
