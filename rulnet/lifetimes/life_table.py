"""A table of lives, with the headers and the flags that people write."""

import warnings
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.loading import Source
from rulnet.data.named_columns import as_levels, as_numbers, find_column
from rulnet.data.options import DataOptions
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.columns.labels import CAPACITIES, describe
from rulnet.data.reading.tables.small import side_column, side_sheets
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.wording import option

WHAT = "table of lives"
#: Each role's spellings, best first, in lower case without punctuation or unit.
_SPELLINGS = {
    "life": "life cyclelife lifetime lifecycles lifeincycles lifetimecycles cyclestofailure timetofailure ttf "
    "failuretime failurecycle cyclestoeol eolcycle eol endoflife lebensdauer",
    # Histories have these too, so they are lives only beside a flag.
    "age": "age cycles cycle cyclecount time hours days duration",
    "failed": "failed failure fail hasfailed isfailed event dead ausgefallen",
    "running": "censored iscensored rightcensored suspended running stillrunning survived alive",
    "state": "status state result outcome censor censoring fs type",
    "count": "count counts quantity qty ncells noofcells numberofcells numberofunits numberinstate "
    "anzahl freq frequency n",
    "entry": "entry entryage ageatentry entrycycle entrycycles cyclesatentry entrytime entered startage startcycle "
    "startcycles lefttruncation truncation",
    "last_good": "lastgood lastgoodcycle lastgoodcycles lastpassed lastinspection lastinspected lastok",
    # These two count only together.
    "lower": "lower lowerbound left start from",
    "upper": "upper upperbound right end to",
}
#: Beside times, the units that such a column may have.
_UNITS = (None, "cycle", "cycles", "cyc", "efc", "fce", "weeks", "months", "years", "km", "cells", "pcs", "units")
_TIME_NAMES = {1: "seconds", 60: "minutes", 3600: "hours", 86400: "days"}
_FEWEST_NUMBERED = 5  # rows, for a rising `n` to be their numbers
_YES, _NO = {"1", "true", "t", "yes", "y", "x", "ja", "wahr"}, {"0", "false", "no", "n", "nein", "falsch"}
_FAILED = {"f", "failed", "failure", "fail", "dead", "eol", "event"}
_RUNNING = {"c", "s", "censored", "suspended", "suspension", "running", "alive", "survived", "ok", "pass", "ongoing"}
_STILL_RUNNING = r"^\s*(?:>=?|≥)\s*|\s*\+\s*$"  # as in >1500 and 1500+
_FLAG_CURE = "Give it 1 for a cell that failed at that life, and 0 for one that was still running."


def labelled(role: str, labels: Iterable[str]) -> str | None:
    """The best of the `labels` for this role."""
    columns = [describe(str(label)) for label in labels]
    is_flag = role in ("failed", "running", "state")
    names = {
        each.name: each.label for each in columns[::-1] if is_flag or each.unit in _UNITS or each.quantity == "time"
    }
    return next((names[spelling] for spelling in _SPELLINGS[role].split() if spelling in names), None)


def is_table_of_lives(source: Source, options: DataOptions) -> bool:
    """Whether `source` has lives and no cycles, or else a flag of failure and one row for each cell."""
    if isinstance(source, Cells):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)
        try:
            sheet, _ = next(side_sheets(source, Account(options), WHAT))
        except (RulnetError, StopIteration):  # the reader of histories knows more formats, and explains the rest
            return False
    roles = {role for role in _SPELLINGS if labelled(role, (column.label for column in sheet.columns.all))}
    if side_column(sheet, "cycle") is None and ("life" in roles or {"lower", "upper"} <= roles):
        return True
    has_health = bool(options.health_column or sheet.columns.first(*CAPACITIES, "current", "voltage"))
    cell = side_column(sheet, "cell")
    has_row_for_each = not has_health if cell is None else sheet.head[cell.label].is_unique
    return has_row_for_each and bool(roles & {"failed", "running"} or ("state" in roles and not has_health))


def life_label(frame: pd.DataFrame, life_column: str | None, taken: Collection[str]) -> str:
    """The column of lives. The `taken` columns have other jobs."""
    if life_column is not None:
        if (label := find_column(life_column, frame.columns)) is None:
            raise unknown("column", life_column, frame.columns)
        return label
    free = [label for label in frame if label not in taken]
    upper = labelled("lower", free) and labelled("upper", free)
    if not (label := labelled("life", free) or upper or labelled("age", free)):
        raise RulnetError(
            f"The table of lives has no `life` column. Its columns are: {listed(frame.columns, 20)}. Name the one with "
            f"{option('life_column')}."
        )
    return label


def unit_of_age(label: str) -> str | None:
    """Such as `hours`, if the column's label says so."""
    column = describe(label)
    if column.quantity == "time":
        return _TIME_NAMES.get(int(column.scale))
    return column.name if column.name in _TIME_NAMES.values() else column.unit


def ages_of(frame: pd.DataFrame, options: DataOptions, label: str, taken: Collection[str]) -> pd.DataFrame:
    """`life, failed, last_good, entry, count` of a table indexed by cell, whose lives are under `label`."""
    free = [other for other in frame if other != label and other not in taken]
    lower = labelled("upper", [label]) and labelled("lower", free)
    written = frame[label]
    is_marked = written.astype(str).str.contains(_STILL_RUNNING).to_numpy()
    life, is_text = as_numbers(written.replace(_STILL_RUNNING, "", regex=True) if is_marked.any() else written, options)
    last_good = _numbers(frame, labelled("last_good", free) or lower, options)
    failed = _flags(frame, free)
    is_open = np.isnan(life) & ~is_text & ~np.isnan(last_good) & (True if failed is None else ~failed)  # with no end
    life = np.where(is_open, last_good, life)
    _refuse(
        ~(life >= 0),
        frame,
        "The life of {} is blank, negative or not a number. Give the age at which each cell failed, or that it has "
        "reached.",
    )

    if failed is None and not (is_marked.any() or lower):
        raise RulnetError(f"The table of lives has no `failed` column. {_FLAG_CURE}")
    if failed is not None:
        _refuse(
            failed & is_marked,
            frame,
            "The table says of {} both that life has ended, and that it goes on. Correct one.",
        )
    failed = ~(is_marked | is_open) if failed is None else failed
    _refuse(
        failed & ((last_good < 0) | (last_good > life)),
        frame,
        "The last good age of {} must lie between 0 and the life.",
    )
    if lower:  # an interval with no start
        last_good = np.nan_to_num(last_good)
    table = pd.DataFrame({"life": life, "failed": failed, "last_good": last_good}, frame.index)
    return with_entry_and_count(table.assign(entry=0.0), frame[free], options)


def with_entry_and_count(table: pd.DataFrame, stated: pd.DataFrame, options: DataOptions) -> pd.DataFrame:
    """The `table` with the entries and counts that are `stated` for the same cells, and a `last_good` for each."""
    entry = _numbers(stated, labelled("entry", stated), options)
    _refuse(
        (entry < 0) | (entry > table["life"].to_numpy()),
        table,
        "The entry of {} must lie between 0 and the life. It is the age at which the cell came under observation.",
    )
    count = _counts(stated, options)
    _refuse(
        ~(count >= 0) | (count % 1 != 0),
        table,
        "The count of {} is blank, negative or not whole. It is the number of cells that the row stands for.",
    )
    table = table.assign(entry=np.where(np.isnan(entry), table["entry"], entry), count=count.astype(np.int64))
    last_good = table["last_good"].where(table["failed"]).clip(lower=table["entry"]).fillna(table["life"])
    return table.assign(last_good=last_good)


def _counts(stated: pd.DataFrame, options: DataOptions) -> np.ndarray:
    label = labelled("count", stated)
    count = _numbers(stated, label, options)
    numbers_rows = label in ("n", "N") and len(count) >= _FEWEST_NUMBERED and (np.diff(count) > 0).all()
    if np.isnan(count).all() or numbers_rows:
        return np.ones(len(stated))
    if describe(str(label)).name in ("n", "freq", "frequency"):
        said = f"`{label}` is taken for the number of cells that each row stands for. If it is not that, rename it."
        warnings.warn(said, RulnetWarning, stacklevel=2)
    return count


def _numbers(frame: pd.DataFrame, label: str | None, options: DataOptions) -> np.ndarray:
    """NaN where blank, or without such a column."""
    if label is None:
        return np.full(len(frame), np.nan)
    numbers, is_text = as_numbers(frame[label], options)
    if is_text.any():
        raise RulnetError(
            f"The column `{label}` holds something other than a number for {listed(frame.index[is_text])}."
        )
    return numbers


def _flags(frame: pd.DataFrame, labels: list[str]) -> np.ndarray | None:
    """Whether each cell has failed, if a column says so."""
    found = {role: _flag(frame, label, role) for role in ("failed", "running") if (label := labelled(role, labels))}
    if len(found) > 1 and (found["failed"] != found["running"]).any():
        raise RulnetError(
            f"`{labelled('failed', labels)}` and `{labelled('running', labels)}` disagree. Give failed and running "
            "cells rows of their own, with a `count`."
        )
    for label in labels if not found else ():  # such a name may as well head a chemistry
        if labelled("state", [label]) and as_levels(frame[label]).str.lower().isin(_FAILED | _YES | _RUNNING).any():
            return _flag(frame, label, "state")
    return next(iter(found.values()), None)


def _flag(frame: pd.DataFrame, label: str, role: str) -> np.ndarray:
    words = as_levels(frame[label]).str.lower()
    words = words.fillna("no") if set(words.dropna()) == {"x"} else words
    meanings = dict.fromkeys(_FAILED, True) | dict.fromkeys(_RUNNING, False)
    if role != "state" or describe(str(label)).name == "status":  # under `censor`, programs differ on what 1 means
        meanings |= dict.fromkeys(_YES, role != "running") | dict.fromkeys(_NO, role == "running")
    if "t" in set(words):
        meanings["f"] = role == "running"
    elif role != "state" and set(words) == {"f"}:
        raise RulnetError(
            f"The column `{label}` holds only F, which may be for failed or for false. Write the word out."
        )
    failed = words.map(meanings)
    if failed.hasnans:
        cure = _FLAG_CURE if role == "failed" else f"Name it `failed`. {_FLAG_CURE}"
        raise RulnetError(
            f"Cannot read the column `{label}` for {listed(frame.index[failed.isna().to_numpy()])}. {cure}"
        )
    return failed.to_numpy(bool)


def _refuse(is_wrong: np.ndarray, table: pd.DataFrame, message: str) -> None:
    if is_wrong.any():
        raise RulnetError(message.format(listed(table.index[is_wrong])))
