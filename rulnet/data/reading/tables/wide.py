"""Tables with one column for each cell, and how they differ from a table of one cell's many measurements."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.reading.account import listed
from rulnet.data.reading.assemble.part import ROWS, Part
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.ages import unit_of_age
from rulnet.data.reading.columns.health import convert_health
from rulnet.data.reading.columns.labels import (
    CAPACITIES,
    MEANS,
    MEASURES,
    STATISTICS,
    Column,
    split_unit,
    unit_of,
    unnamed,
)
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.ages import Age
from rulnet.wording import option

_CAPACITY_WORDS = re.compile(r"(?i)[\s_:-]*(discharge[\s_]*)?(capacity|soh)[\s_:-]*")
_UNLIKE_SIZES = 5.0  # the ratio of the largest column to the smallest
_GROWN = 1.1


def cell_columns(sheet: Sheet, age: Age) -> list[Column]:
    """The columns that each hold one cell, if that is the layout. Their means and deviations are no cells."""
    options = sheet.account.options
    if sheet.columns.having(*CAPACITIES) or options.health_column:
        return []
    if sheet.columns.are_values and age.unit in (ROWS, None):  # the first row is one of readings
        return []
    named = [sheet.columns.named(name or "") for name in (*options.named_columns, options.condition_column)]
    free = [column for column in sheet.columns.all if column not in (age.column, *named) and not column.role]
    free = [
        column for column in free if not (unnamed(column) or unit_of_age(column) or STATISTICS.search(column.label))
    ]
    parsed = {column: values.numbers(sheet.head[column.label], sheet, quiet=True) for column in free}
    cells = [column for column, (number, unread) in parsed.items() if unread.sum() <= np.isfinite(number).sum()]
    cells = [column for column in cells if not MEANS.search(column.label)] or cells
    names = [_CAPACITY_WORDS.sub("", column.label) for column in cells]
    if any(map(_is_other_quantity, cells, names)) or (len(cells) == 1 and not re.search(r"\d", names[0])):
        return []
    readings = [number * column.scale for column in cells if len(number := _read(parsed[column][0]))]
    return cells if _are_alike(readings, names, age.is_stated or bool(options.cycle_column), options.sign) else []


def _is_other_quantity(column: Column, name: str) -> bool:
    has_unit = column.label.endswith((")", "]")) or column.unit == "hz"
    return bool(MEASURES.search(name)) or (has_unit and column.quantity not in ("charge", "share"))


def _read(numbers: np.ndarray) -> np.ndarray:
    return numbers[np.isfinite(numbers) & (numbers != 0)]


def _are_alike(readings: list[np.ndarray], names: list[str], is_history: bool, sign: float) -> bool:
    """Cells are of one size and age in one direction. Those that are numbered alike may differ in one of the two.

    Unless the table `is_history` for sure, they must be seen to age: it may as well log temperatures, or a discharge.
    """
    if not readings:
        return is_history
    first, last = (np.array([np.median(own[::end][: len(own) // 3 + 1]) for own in readings]) for end in (1, -1))
    if sign > 0 and (first < 0).any():
        return False
    if not is_history and np.mean([_ages(own, sign) for own in readings]) <= 0.5:
        return False
    unlike = np.abs(first).max() > _UNLIKE_SIZES * np.abs(first).min()
    opposed = (last > _GROWN * first).any() and (last < first).any()
    is_one_series = len({re.sub(r"[\d.,]+|^[A-Z]$", "#", name) for name in names}) == 1
    return int(unlike) + int(opposed) <= is_one_series


def _ages(health: np.ndarray, sign: float) -> bool:
    """Whether it wears steadily, and not down to nothing."""
    ranks = pd.Series(sign * health).rank()
    wears = ranks.nunique() > 2 and ranks.corr(pd.Series(ranks.index)) < -0.5
    return bool(wears and (sign < 0 or np.quantile(health, 0.05) > 0.2 * health.max()))


def one_below_another(frame: pd.DataFrame, shared: pd.DataFrame, cells: list[Column], sheet: Sheet) -> Part:
    """The readings of each of the `cells`, with the `shared` columns."""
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
    if len({name.casefold() for name in names}) < len(names) or len({part.health for part in parts}) > 1:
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
