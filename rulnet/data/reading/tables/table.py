"""Tables with one row for each cycle or step: one column of health, or one for each cell."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.inputs.kinds import KEY_COLUMNS, STANDARD_COLUMNS
from rulnet.data.reading.account import OwnOutputError, UnfinishedError, counted, listed
from rulnet.data.reading.assemble.part import ENERGY, ROWS, Part, gathered, join, one_name
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.health import capacity_candidates, choose_health, convert_health
from rulnet.data.reading.columns.labels import Column, unnamed
from rulnet.data.reading.columns.standard import (
    cell_column,
    named_input,
    named_values,
    standard_column,
    standard_values,
    typed,
)
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.ages import Age, ages_of, find_age, keep_clocks, no_age
from rulnet.data.reading.tables.cycle_capacity import as_cycles, half_cycles
from rulnet.data.reading.tables.pairs import side_by_side
from rulnet.data.reading.tables.stacked import part_cells
from rulnet.data.reading.tables.wide import cell_columns, one_below_another
from rulnet.stresses import CLOCKS
from rulnet.wording import option

SUMMARIES = re.compile(r"(?i)(grand )?totals?|sum|mean|average|avg|summe|mittelwert")
#: rulnet's own tables have quantiles, or B-lives. A forecast's `soh` must not be taken for a reading.
_QUANTILE = re.compile(r"(?i)(rul|health|soh)[_ -]q\d\d(\.\d+)?")
_B_LIVES = frozenset({"group", "b", "life", "low", "high"})
_SAMPLES = 5  # rows under one age, over which a counter runs


def read_table(sheet: Sheet, name: str) -> Part:
    """The sheet's rows. If it does not name its cells, its one cell is called `name`."""
    _refuse_own_output(sheet)
    if cells := side_by_side(sheet):
        sheet.account.note(f"Each group of columns is a cell: {listed(cells)}.")
        return replace(join([read_table(own, cell) for cell, own in cells.items()]), names_cells=True)
    cell = cell_column(sheet)
    age = find_age(sheet, cell)
    wide = [] if cell else cell_columns(sheet, age)
    candidates = [] if wide else capacity_candidates(sheet, age.column)
    if age.unit is None:
        raise no_age(sheet, age.column)
    if sheet.head.empty:
        raise UnfinishedError(f"{sheet.account.where} has a header, but no rows of data.")
    chosen = {"cell": cell, "cycle": age.column} | {name: standard_column(name, sheet) for name in STANDARD_COLUMNS}
    roles = {role: column for role, column in chosen.items() if column}
    frame = _loaded(sheet, roles, wide or candidates)
    vendor = f"{sheet.columns.vendor.name} " if sheet.columns.vendor else ""
    layout = "one column for each cell" if wide else "one row for each cycle"
    sheet.account.note(f"{vendor or 'A '}table with {layout} ({sheet.form}).")

    health = None if wide else choose_health(frame, candidates, sheet)
    direction = half_cycles(frame, health, sheet) if health else None
    rows = pd.DataFrame({"cell": values.names(frame[cell.label]) if cell else one_name(name, len(frame))})
    if cell and age.column is None:
        _fill_down(rows, sheet)
    ages = ages_of(age, frame, rows["cell"], direction, sheet)
    rows["cycle"] = values.uncopied(ages, frame[age.column.label]) if age.column else ages
    if cell and age.column:
        _fill_down(rows, sheet)
    for role in filter(roles.__contains__, STANDARD_COLUMNS):
        rows[role] = standard_values(role, roles[role], frame, rows, sheet)
    if health is None:
        return _of_columns(frame, rows, wide, age, sheet)

    part = convert_health(frame[health.label], health, rows, sheet)
    said = (role if column.label == role else f"{role} from '{column.label}'" for role, column in roles.items())
    source = part.health if health.label == part.health else f"{part.health} from '{health.label}'"
    sheet.account.note(f"Columns: {', '.join((*said, source))}.")
    is_of_steps = direction is not None or bool(sheet.columns.first("step"))
    _refuse_samples(rows, part.health, sheet)
    part.names_cells = part_cells(rows, part.health, frame, cell, is_of_steps, sheet) or cell is not None
    part.age = keep_clocks(age, frame, rows, sheet)
    part.rows = _with_others(frame, rows, [health, *roles.values()], sheet)
    _keep_named(frame, part.rows, sheet, part.health)
    as_cycles(part, health, direction, frame, sheet)
    return part


def _refuse_own_output(sheet: Sheet) -> None:
    labels = [column.label for column in sheet.columns.all]
    is_own = any(map(_QUANTILE.fullmatch, labels)) or _B_LIVES.issubset(labels)
    if is_own and not sheet.columns.having("discharge", "capacity"):
        raise OwnOutputError(f"{sheet.account.where} is a forecast, not a history.")


def _loaded(sheet: Sheet, roles: dict[str, Column], healths: list[Column]) -> pd.DataFrame:
    """The rows of data, in every column that has a label or a use."""
    for column in roles.values():
        if f"{column.label} #2" in sheet.head:
            sheet.account.warn(f"Two columns are called '{column.label}', and the first was read.")
    columns = [column for column in sheet.columns.all if not unnamed(column)] + [*roles.values(), *healths]
    worded = [name for name, column in STANDARD_COLUMNS.items() if column.kind in ("text", "flag")]
    verbatim = [roles[role].label for role in ("cell", *worded) if role in roles]
    frame = sheet.load(list(dict.fromkeys(column.label for column in columns)), verbatim)
    return data_rows(frame, sheet, roles.get("cell"), roles.get("cycle", healths[0]))


def _of_columns(frame: pd.DataFrame, rows: pd.DataFrame, cells: list[Column], age: Age, sheet: Sheet) -> Part:
    if age.column and rows["cycle"].dropna().duplicated().mean() > 0.25:
        cure = f"The ages repeat, so its columns are no cells. Name the health with {option('health_column')}."
        raise sheet.columns.missing("capacity column", cure)
    unit = keep_clocks(age, frame, rows, sheet)
    if age.column and not age.column.role and age.unit != ROWS:
        rows = _with_others(frame[[age.column.label]], rows, [], sheet)
    _keep_named(frame, rows, sheet)
    return replace(one_below_another(frame, rows, cells, sheet), age=unit)


def _refuse_samples(rows: pd.DataFrame, health: str, sheet: Sheet) -> None:
    """A time series whose time and current were not recognised would give the first sample of each cycle."""
    opening = rows.head(2000)
    if health not in ("capacity_ah", ENERGY):  # a resistance may rise in storage, while the cycle stands still
        return
    gain = opening[health].diff()[opening["cycle"].diff().eq(0) & opening["cell"].cat.codes.diff().eq(0)]
    if (gain > 0).sum() > max(_SAMPLES * opening["cycle"].nunique(), 10 * (gain < 0).sum()):
        cure = f"If it is a time series, name its columns with {option('time_column')} and {option('current_column')}."
        raise sheet.columns.missing("time and current, but many rows for each cycle", cure)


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


def _fill_down(rows: pd.DataFrame, sheet: Sheet) -> None:
    """Repeat names that stand only in each cell's first row, as merged cells of a spreadsheet do."""
    codes = rows["cell"].cat.codes.to_numpy()
    named = codes >= 0
    if named.all() or not named[0] or named.sum() != len(rows["cell"].cat.categories):
        return
    if "cycle" not in rows or not (rows["cycle"].diff().to_numpy()[~named] <= 0).any():
        rows["cell"] = rows["cell"].ffill()
        sheet.account.warn("Each cell is named in one row only. The rows below a name were taken for that cell's.")


def _with_others(frame: pd.DataFrame, rows: pd.DataFrame, used: list[Column], sheet: Sheet) -> pd.DataFrame:
    """The `rows` with the remaining columns, as numbers where all their values are."""
    # A column that only an option could find keeps its label too, so that the option serves for the clean table.
    taken = {column.label for column in used if column.role not in (None, "elapsed")}
    labels, others = {column.label for column in used} | set(CLOCKS), {}
    for label, raw in frame.items():
        if label in taken or (label in rows and label in labels):
            continue
        is_name = label in labels and isinstance(raw.dtype, pd.CategoricalDtype)
        own = f"{label} (file)" if label in rows or label in STANDARD_COLUMNS else label
        others[own] = raw if is_name else typed(raw, sheet)
    return pd.concat([rows, gathered(others)], axis=1) if others else rows


def _keep_named(frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet, health: str = "") -> None:
    """Add each named input under the name that the user gave, whatever other role its column has."""
    for name in sheet.account.options.named_columns:
        is_settled = name in (*KEY_COLUMNS, health) or (name in STANDARD_COLUMNS and name in rows)
        if not is_settled and (column := named_input(name, sheet)) and column.label in frame:
            rows[name] = named_values(name, column, frame, sheet)
