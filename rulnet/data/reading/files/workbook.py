"""Which sheets of a workbook hold cells, and which only describe the same cells again."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, NotCellDataError
from rulnet.data.reading.assemble.part import DROP_REASON, Part
from rulnet.data.reading.columns.ages import CYCLES, FULL_CYCLES
from rulnet.data.reading.columns.vendors import VENDORS
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.tables.table import read_table

_CHANNEL_TITLES = (*(vendor.sheets for vendor in VENDORS if vendor.sheets), r"(?:record|detail|sheet|data|raw).*()")
_PLAIN_TITLE = re.compile(r"(?i)\D*|(sheet|tabelle|feuil|hoja|foglio|blad|table|data) ?\d+")
_FIT_TITLE = re.compile(r"(?i)(?<![a-z])(fit(s|ted|ting)?|param\w*|coeff\w*|weibull|regression)(?![a-z])")
_STATED_AGES = (CYCLES, FULL_CYCLES, "days")


@dataclass
class Table:
    """A sheet of cycles or steps. What reading it had to say is held back in `sheet.account` until it is chosen."""

    sheet: Sheet
    part: Part

    @property
    def readings(self) -> pd.Series:
        """The usable health values, indexed by cell."""
        rows = self.part.rows
        usable = rows[rows[DROP_REASON].isna()] if DROP_REASON in rows else rows
        return usable.set_index("cell")[self.part.health].dropna()


def channel_of(title: str) -> str | None:
    """What the titles share of the sheets that describe one channel. None for a title that is no such one."""
    matches = (re.fullmatch(pattern, title, re.IGNORECASE) for pattern in _CHANNEL_TITLES)
    return next((match[1] for match in matches if match), None)


def names_a_cell(title: str) -> bool:
    """Whether the title of a workbook's only table is a better name for its cell than the file's."""
    return not _PLAIN_TITLE.fullmatch(title) and not any(
        re.fullmatch(vendor.sheets, title, re.IGNORECASE) for vendor in VENDORS if vendor.sheets
    )


def tables_with_cells(sheets: list[Sheet], account: Account) -> tuple[list[Table], list[str]]:
    """The tables that add cells or readings, and the titles of the sheets with cycles that could not be read."""
    tables, errors = [], {}
    for sheet in sheets:
        drafted = replace(sheet, account=sheet.account.draft())
        try:
            tables.append(Table(drafted, read_table(drafted, sheet.title)))
        except NotCellDataError as error:
            errors[sheet.title] = error
    if not tables:
        raise next((errors[sheet.title] for sheet in sheets if sheet.columns.first("cycle")), errors[sheets[0].title])
    lost = [sheet.title for sheet in sheets if sheet.title in errors and sheet.columns.first("cycle")]
    lost = [title for title in lost if not _FIT_TITLE.search(title)]
    # Beside sheets that state their ages, one without is more likely a list of something else.
    if any(table.part.age in _STATED_AGES for table in tables):
        lost += [table.sheet.title for table in tables if table.part.age not in _STATED_AGES]
        tables = [table for table in tables if table.part.age in _STATED_AGES]
    tables = [table for table in tables if not _FIT_TITLE.search(table.sheet.title)] or tables
    sure = [table for table in tables if not table.part.is_doubtful]
    lost += [table.sheet.title for table in tables if table.part.is_doubtful and _is_unlike(table, sure)]
    tables = [table for table in tables if table.sheet.title not in lost]
    steps = [table for table in tables if table.part.of_steps]
    chosen: list[Table] = []
    for table in tables:
        if not any(_sums_up(table, other) for other in steps) and not _repeats(table, chosen):
            account.adopt(table.sheet.account)
            chosen.append(table)
    return chosen, lost


def _is_unlike(table: Table, others: list[Table]) -> bool:
    """Whether some of its columns are not of the size of the other sheets' cells, and so hold something else."""
    if not others:
        return False
    known = pd.concat([other.readings for other in others])
    level = table.readings.groupby(level=0, observed=True).median()
    return not level.between(known.quantile(0.05) / 2, known.quantile(0.95) * 2).all()


def _sums_up(table: Table, steps: Table) -> bool:
    """Whether it is the table of cycles that the tester made from that table of steps, which shows more."""
    if table.part.of_steps or table.part.names_cells != steps.part.names_cells:
        return False
    if table.part.names_cells and set(table.readings.index) != set(steps.readings.index):
        return False
    if channel_of(table.sheet.title) and channel_of(steps.sheet.title):
        return channel_of(table.sheet.title) == channel_of(steps.sheet.title)
    total = table.readings.sum()
    # The test may have been exported within a cycle, which only one of the two then shows.
    is_plain = not names_a_cell(table.sheet.title) and not names_a_cell(steps.sheet.title)
    return bool(abs(total - steps.readings.sum()) <= (1.1 * table.readings.max() if is_plain else 1e-3 * total))


def _repeats(table: Table, earlier: list[Table]) -> bool:
    """Whether it gives earlier sheets' readings of the same cells again, for a plot or against another age."""
    if not table.part.names_cells or not earlier:
        return False
    own = table.readings.round(6)
    known = pd.concat([other.readings.round(6) for other in earlier])
    pairs = [pd.MultiIndex.from_arrays([readings.index.astype(str), readings]) for readings in (own, known)]
    # A sheet that goes on from another may share values with it by chance, but it goes on in the same count.
    goes_on = table.part.rows["cycle"].min() > max(other.part.rows["cycle"].max() for other in earlier)
    return bool(len(own) and not goes_on and np.mean(pairs[0].isin(pairs[1])) > 0.9)
