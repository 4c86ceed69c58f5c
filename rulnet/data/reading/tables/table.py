"""Tables with one row for each cycle or step: one column of health, or one for each cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.inputs.kinds import KEY_COLUMNS, STANDARD_COLUMNS
from rulnet.data.reading.account import NotCellDataError, UnfinishedError, counted, listed
from rulnet.data.reading.assemble.part import Part, join, one_name
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.columns.health import capacity_candidates, choose_health, convert_health
from rulnet.data.reading.columns.labels import CAPACITIES, MEASURES, Column, split_unit, unit_of
from rulnet.data.reading.columns.standard import (
    cell_column,
    named_input,
    named_values,
    standard_column,
    standard_values,
    typed,
)
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.cycle_capacity import as_cycles
from rulnet.data.reading.tables.pairs import side_by_side
from rulnet.wording import option

SUMMARIES = re.compile(r"(?i)(grand )?totals?|sum|mean|average|avg|summe|mittelwert")
_CAPACITY_WORDS = re.compile(r"(?i)[\s_:-]*(discharge[\s_]*)?(capacity|soh)[\s_:-]*")
#: A table that `rulnet predict` wrote has these, and its `soh` must not be taken for a reading.
_FORECAST_COLUMNS = frozenset({"status", "threshold", "eol_cycle", "note", "soh"})


def read_table(sheet: Sheet, name: str) -> Part:
    """The sheet's rows. If it does not name its cells, its one cell is called `name`."""
    capacities = [column.label for column in sheet.columns.having(*CAPACITIES)]
    if _FORECAST_COLUMNS.issubset(sheet.head.columns) and capacities == ["soh"]:
        raise NotCellDataError(f"{sheet.account.where} is a forecast, not a history. Keep it in another folder.")
    if cells := side_by_side(sheet):
        sheet.account.note(f"Each group of columns is a cell: {listed(cells)}.")
        return replace(join([read_table(own, cell) for cell, own in cells.items()]), names_cells=True)
    columns, options = sheet.columns, sheet.account.options
    days = _days_column(sheet)
    cell, cycle = cell_column(sheet), columns.chosen(options.cycle_column, "cycle") or days
    wide = [] if cell or not cycle or options.health_column else _cell_columns(sheet, cycle)
    candidates = [] if wide else capacity_candidates(sheet, cycle)
    if cycle is None:
        raise columns.missing("cycle column", f"Call it cycle, or name it with {option('cycle_column')}.")
    if sheet.head.empty:
        raise UnfinishedError(f"{sheet.account.where} has a header, but no rows of data.")
    chosen = {"cell": cell, "cycle": cycle} | {name: standard_column(name, sheet) for name in STANDARD_COLUMNS}
    roles = {role: column for role, column in chosen.items() if column}
    for column in roles.values():
        if f"{column.label} #2" in sheet.head:
            sheet.account.warn(f"Two columns are called '{column.label}', and the first was read.")
    named = [column.label for column in columns.all if not unnamed(column)]
    labels = list(dict.fromkeys(named + [column.label for column in roles.values()]))
    worded = [name for name, column in STANDARD_COLUMNS.items() if column.kind in ("text", "flag")]
    verbatim = [roles[role].label for role in ("cell", *worded) if role in roles]
    frame = data_rows(sheet.load(labels, verbatim), sheet, cell, cycle)
    vendor = f"{columns.vendor.name} " if columns.vendor else ""
    layout = "one column for each cell" if wide else "one row for each cycle"
    sheet.account.note(f"{vendor or 'A '}table with {layout} ({sheet.form}).")

    rows = pd.DataFrame({"cell": values.names(frame[cell.label]) if cell else one_name(name, len(frame))})
    rows["cycle"] = _ages(frame[cycle.label], rows, sheet)
    if days and (days == cycle or not wide):
        _keep_clocks(frame, rows, days, cycle, sheet)
    if cell:
        _fill_down(rows, sheet)
    for role in filter(roles.__contains__, STANDARD_COLUMNS):
        rows[role] = standard_values(role, roles[role], frame, rows, sheet)
    if wide:
        _keep_named(frame, rows, sheet)
        return _stacked(frame, rows, wide, sheet)
    health = choose_health(frame, candidates, sheet)
    part = convert_health(frame[health.label], health, rows, sheet)
    said = (role if column.label == role else f"{role} from '{column.label}'" for role, column in roles.items())
    source = part.health if health.label == part.health else f"{part.health} from '{health.label}'"
    sheet.account.note(f"Columns: {', '.join((*said, source))}.")
    _keep_others(frame, rows, [health, *roles.values(), *([days] if days and "days" in rows else [])], sheet)
    _keep_named(frame, rows, sheet, part.health)
    as_cycles(part, health, frame, sheet)
    return replace(part, names_cells=cell is not None)


def unnamed(column: Column) -> bool:
    return bool(re.fullmatch(r"#\d+|Unnamed: \d+", column.label))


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
        if SUMMARIES.fullmatch(word) and (frame[label] == frame[label].iloc[last]).sum() == 1:
            sheet.account.warn(f"Left out the last row, '{word}', as a summary of the others.")
            skip[last] = True
    return frame[~skip].reset_index(drop=True) if skip.any() else frame


def _ages(column: pd.Series, rows: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    if not times.holds_dates(column) and column.dtype.kind != "m":
        return values.numbers(column, sheet)[0]
    seconds = pd.Series(times.instants(column, replace(sheet, account=replace(sheet.account, guesses_dates=False))))
    sheet.account.note(f"'{column.name}' holds times, so ages and RUL are in days since each cell's first reading.")
    return ((seconds - seconds.groupby(rows["cell"].cat.codes).transform("min")) / 86400).to_numpy()


def _days_column(sheet: Sheet) -> Column | None:
    """In a test of storage alone, the dates will do."""
    columns = sheet.columns
    is_storage = columns.named("soc_mean") and not columns.chosen(sheet.account.options.cycle_column, "cycle")
    return columns.named("days") or columns.named("day") or (columns.first("clock") if is_storage else None)


def _keep_clocks(frame: pd.DataFrame, rows: pd.DataFrame, days: Column, age: Column, sheet: Sheet) -> None:
    """Add `days`, and where those are the age, the `full_cycles`, of which a test of storage has none."""
    if days != age and frame[days.label].dtype.kind not in "mM":
        if np.isfinite(numbers := values.numbers(frame[days.label], sheet, quiet=True)[0]).any():
            rows["days"] = numbers
    elif days == age:
        rows["days"] = rows["cycle"]
        cycles = sheet.columns.first("cycle") or sheet.columns.named("full_cycles")
        rows["full_cycles"] = values.numbers(frame[cycles.label], sheet)[0] if cycles else 0.0


def _fill_down(rows: pd.DataFrame, sheet: Sheet) -> None:
    """Repeat names that stand only in each cell's first row, as merged cells of a spreadsheet do."""
    codes = rows["cell"].cat.codes.to_numpy()
    named = codes >= 0
    if named.all() or not named[0] or named.sum() != len(rows["cell"].cat.categories):
        return
    if not (rows["cycle"].diff().to_numpy()[~named] <= 0).any():
        rows["cell"] = rows["cell"].ffill()
        sheet.account.warn("Each cell is named in one row only. The rows below a name were taken for that cell's.")


def _keep_others(frame: pd.DataFrame, rows: pd.DataFrame, used: list[Column], sheet: Sheet) -> None:
    """Add the remaining columns, as numbers where all their values are."""
    # A column that only an option could find keeps its label too, so that the option serves for the clean table.
    taken = {column.label for column in used if column.role not in (None, "elapsed")}
    for label, raw in frame.items():
        if label in taken or (label in rows and any(column.label == label for column in used)):
            continue
        is_name = any(column.label == label for column in used) and isinstance(raw.dtype, pd.CategoricalDtype)
        rows[f"{label} (file)" if label in rows or label in STANDARD_COLUMNS else label] = (
            raw if is_name else typed(raw, sheet)
        )


def _keep_named(frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet, health: str = "") -> None:
    """Add each named input under the name that the user gave, whatever other role its column has."""
    for name in sheet.account.options.named_columns:
        is_settled = name in (*KEY_COLUMNS, health) or (name in STANDARD_COLUMNS and name in rows)
        if not is_settled and (column := named_input(name, sheet)) and column.label in frame:
            rows[name] = named_values(name, column, frame, sheet)


def _cell_columns(sheet: Sheet, cycle: Column) -> list[Column]:
    """The columns that each hold one cell, if that is the layout."""
    if sheet.columns.having(*CAPACITIES):
        return []
    options = sheet.account.options
    taken = [cycle, *(sheet.columns.named(name or "") for name in (*options.named_columns, options.condition_column))]
    others = [column for column in sheet.columns.all if column not in taken and not column.role and not unnamed(column)]
    parsed = {column: values.numbers(sheet.head[column.label], sheet, quiet=True) for column in others}
    cells = [column for column, (number, unread) in parsed.items() if unread.sum() <= np.isfinite(number).sum()]
    for column in cells:
        name = _CAPACITY_WORDS.sub("", column.label)
        if MEASURES.search(name) or (column.label.endswith((")", "]")) and column.quantity not in ("charge", "share")):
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
    return replace(parts[0], rows=rows, names_cells=True, is_doubtful=not plain)
