"""An ageing test's two clocks. Where cycles cannot order the readings, as in storage, days are the age."""

import pandas as pd

from rulnet.data.reading.account import Account


def count_age_in_days(rows: pd.DataFrame, account: Account) -> None:
    """If some cell's cycle stands still while its `days` go on, make those the age, and keep `full_cycles`.

    Rows that have `full_cycles` already are those of a sheet whose age is its days.
    """
    if "days" not in rows or rows["days"].dtype.kind not in "fiu":
        return
    in_days = rows["full_cycles"].notna() & rows["cycle"].eq(rows["days"]) if "full_cycles" in rows else None
    cycles = rows["cycle"] if in_days is None else rows["cycle"].mask(in_days, rows["full_cycles"])
    cycles = cycles.mask(cycles.groupby(rows["cell"].cat.codes).transform("count") == 0, 0.0)
    if (in_days is not None and in_days.any()) or _stands_still(rows, cycles):
        rows["full_cycles"], rows["cycle"] = cycles, rows["days"].astype(float)
        account.note("Ages and RUL are in days, and any cycles are kept as full_cycles.")


def _stands_still(rows: pd.DataFrame, cycles: pd.Series) -> bool:
    """In a cell that is cycled, a cycle that is read twice is storage only if the state of charge is stated."""
    cell = rows["cell"].cat.codes
    days, never_cycled = rows["days"].groupby([cell, cycles]), cycles.groupby(cell).transform("max") == 0
    is_storage = (days.transform("max") - days.transform("min") >= 1) & (never_cycled | ("soc_mean" in rows))
    return bool(is_storage.any())
