"""An ageing test's two clocks. Where cycles cannot order the readings, as in storage, days are the age."""

import pandas as pd

from rulnet.data.reading.account import Account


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
    if (in_days is not None and in_days.any()) or _stands_still(rows, cycles, days, is_test):
        rows["full_cycles"], rows["cycle"], rows["days"] = cycles, days, days
        account.note("Ages and RUL are in days, and any cycles are kept as full_cycles.")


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
