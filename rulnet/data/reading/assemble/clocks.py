"""What the ages of all cells count. Where cycles cannot order the readings, as in storage, days are the age."""

from collections.abc import Sequence

import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.options import CYCLE_NAMES
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.part import DATES, ROWS, Part
from rulnet.data.reading.columns.ages import CYCLES, DAYS, FULL_CYCLES, unit_of_age
from rulnet.data.reading.columns.labels import describe

_COUNTS = (CYCLES, FULL_CYCLES, ROWS)
#: A table's unit of age is judged by so many of its first rows.
OPENING_ROWS = 100


def kind_of_age(part: Part) -> str:
    """The same for parts whose ages can stand side by side as they are."""
    return CYCLES if part.age in _COUNTS else part.age


def in_one_unit(parts: list[Part], account: Account) -> list[Part]:
    """The parts whose ages can be compared: all, if they have one unit or all have days; else those in cycles."""
    _count_from_first_dates([part for part in parts if part.age == DATES])
    units = ["days" if part.age == DATES else kind_of_age(part) for part in parts]
    if len(set(units)) == 1:
        return parts
    if all("days" in part.rows for part in parts):
        for part in (part for part in parts if part.age in DAYS):
            part.rows["cycle"] = part.rows["days"]
        return parts
    usual = CYCLES if CYCLES in units else max(units, key=units.count)
    for unit, part in ((unit, part) for unit, part in zip(units, parts, strict=True) if unit != usual):
        account.warn_first(
            f"Left out readings of {listed(part.rows['cell'].cat.categories, 3)} whose ages are in {unit}, while the "
            f"others' are in {usual}. Read them apart, or give all a column of days."
        )
    return [part for unit, part in zip(units, parts, strict=True) if unit == usual]


def _count_from_first_dates(parts: list[Part]) -> None:
    """A cell's first reading may stand in any of its files."""
    if not parts:
        return
    firsts = pd.concat(part.rows.groupby("cell", observed=True)["cycle"].min().rename(str) for part in parts)
    firsts = firsts.groupby(level=0, observed=True).min()
    for rows in (part.rows for part in parts):
        rows["cycle"] = rows["days"] = (rows["cycle"] - rows["cell"].astype(object).map(firsts).astype(float)).round(9)


def age_unit(cells: Cells) -> str:
    """What the cells' `cycle` counts, such as "cycles" or "hours"; or else the label that `cycle_column` gave.

    The clean table shows it by the column that its ages came from, which it keeps. So the unit outlasts writing it.
    """
    table = cells.table

    def is_age(label: str) -> bool:
        first = table.head(OPENING_ROWS)
        return label in first and first[label].dtype.kind in "fiu" and bool(first[label].eq(first["cycle"]).all())

    if "full_cycles" in table and is_age("days"):
        return "days"
    if label := cells.options.cycle_column:
        return CYCLES if CYCLE_NAMES.fullmatch(label.strip()) else unit_of_age(describe(label)) or label
    units = {label: unit for label in table if (unit := unit_of_age(describe(str(label))))}
    is_time = "full_cycles" in table and "days" in table
    return next((unit for label, unit in units.items() if is_age(label) and (unit in DAYS) == is_time), CYCLES)


def count_age_in_days(rows: pd.DataFrame, account: Account) -> None:
    """If some cell's cycle stands still while its days go on, make those the age, and keep `full_cycles`.

    Rows that have `full_cycles` already are those of a sheet whose age is its days.
    """
    if (days := _days(rows)) is None:
        return
    is_test = "soc_mean" in rows or bool(account.options.stresses)
    in_days = rows["full_cycles"].notna() & rows["cycle"].eq(days) if "full_cycles" in rows else None
    cycles = rows["cycle"] if in_days is None else rows["cycle"].mask(in_days, rows["full_cycles"])
    cycles = cycles.mask(cycles.groupby(rows["cell"].cat.codes).transform("count") == 0, 0.0)
    has_days = in_days is not None and (in_days & (days != 0)).any()
    if account.poll.decide(_any_needs_days, bool(has_days) or _stands_still(rows, cycles, days, is_test)):
        rows["full_cycles"], rows["cycle"], rows["days"] = cycles, days, days
        account.note("Ages and RUL are in days, and any cycles are kept as full_cycles.")


def _any_needs_days(parts: Sequence[bool]) -> bool:
    return any(parts)


def _days(rows: pd.DataFrame) -> pd.Series | None:
    """As stated, or in a test that states the state of charge, from the times."""
    if "days" in rows and rows["days"].dtype.kind in "fiu":
        return rows["days"].astype(float)
    if "start_time" not in rows or "soc_mean" not in rows:
        return None
    times = rows["start_time"]
    return (times - times.groupby(rows["cell"].cat.codes).transform("min")) / pd.Timedelta(days=1)


def _stands_still(rows: pd.DataFrame, cycles: pd.Series, days: pd.Series, is_test: bool) -> bool:
    """In a cell that is cycled, a cycle that is read twice is storage only if the table `is_test` of stresses."""
    cell = rows["cell"].cat.codes
    by_cycle, never_cycled = days.groupby([cell, cycles]), cycles.groupby(cell).transform("max") == 0
    lasts = by_cycle.transform("max") - by_cycle.transform("min") >= 1
    return bool((lasts & (never_cycled | is_test)).any())
