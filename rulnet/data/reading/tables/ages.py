"""The age of each row of a table: a count of cycles, another measure of age, a date, or the row's place."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rulnet.data.reading.account import NotCellDataError
from rulnet.data.reading.assemble.part import DATES, ROWS
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.columns.ages import CYCLES, DAYS, FULL_CYCLES, may_be_duration, preference, unit_of_age
from rulnet.data.reading.columns.labels import STATISTICS, Column, unnamed
from rulnet.data.reading.columns.standard import start_seconds, state_column
from rulnet.data.reading.sheet import Sheet
from rulnet.wording import option

#: These count up from nothing too, but are what ageing does, and no age.
_WEAR = re.compile(r"(?i)loss|fade|degrad|growth|increase|change|delta|swell|resist|imped")
_CYCLE_WORD = re.compile(r"(?i)cyc|zykl|cicl|循环|^n$")
_FEWEST_ROWS = 3  # of a cell, for rows to be its cycles
_CALENDAR_YEAR = 1900


@dataclass(frozen=True)
class Age:
    """The `column` of ages, if there is one, and their `unit`. That is None for a count of nobody knows what."""

    column: Column | None
    unit: str | None

    @property
    def is_stated(self) -> bool:
        """Whether the table says in so many words that it follows cells as they age."""
        return self.unit in (CYCLES, FULL_CYCLES, "days")


def find_age(sheet: Sheet, cell: Column | None) -> Age:
    """The cycle column; else the best other measure of age; else whatever counts up; else the rows."""
    if stated := sheet.columns.chosen(sheet.account.options.cycle_column, "cycle"):
        if times.holds_dates(sheet.head[stated.label]) or sheet.head[stated.label].dtype.kind == "m":
            return Age(stated, DATES)
        return Age(stated, "days" if unit_of_age(stated) == "days" else CYCLES)
    state = state_column(sheet)
    is_of_steps = state is not None and {-1, 1} <= set(values.directions(sheet.head[state.label]))
    # A tester's steps have times too, but what it counts is cycles.
    if measures := [age for age in measures_of_age(sheet) if not (is_of_steps and _is_clock(age))]:
        return measures[0]
    counts = [age for column in sheet.columns.all if column != cell and (age := _count(column, cell, sheet))]
    return min(counts, key=lambda age: (age.unit == ROWS, age.unit is None), default=Age(None, ROWS))


def measures_of_age(sheet: Sheet) -> list[Age]:
    """The columns other than the cycle's whose labels name an age, best first, and then those of dates."""
    found, dated = [], sheet.columns.having("clock")
    for column in sheet.columns.all:
        if not (unit := unit_of_age(column)):
            continue
        if times.holds_dates(head := sheet.head[column.label]):
            dated.append(column)
        elif np.isfinite(ages := _numbers(head, sheet)).any() and (not may_be_duration(column) or _rises(ages)):
            found.append(Age(column, unit))
    found.sort(key=lambda age: preference(str(age.unit)))
    return found + [Age(column, DATES) for column in dated if values.texts(sheet.head[column.label]).drop_null()]


def _is_clock(age: Age) -> bool:
    return age.unit in (DATES, "hours", "minutes", "seconds", "units of time", "half cycles")


def _numbers(column: pd.Series, sheet: Sheet, quiet: bool = True) -> np.ndarray:
    seconds = times.durations(column, sheet)
    return values.numbers(column, sheet, quiet)[0] if seconds is None else seconds


def _moves(numbers: np.ndarray) -> np.ndarray:
    return np.diff(numbers[np.isfinite(numbers)])


def _rises(numbers: np.ndarray) -> bool:
    """Whether the numbers go up, but for a few times that they start again."""
    moves = _moves(numbers)
    return bool((moves > 0).sum() > 3 * (moves < 0).sum())


def _count(column: Column, cell: Column | None, sheet: Sheet) -> Age | None:
    """The column as an age, if it has no other meaning, and counts up from next to nothing."""
    if (
        column.role not in (None, "maybe_cell", "checkup")
        or _WEAR.search(column.label)
        or STATISTICS.search(column.label)
    ):
        return None
    numbers = values.numbers(sheet.head[column.label], sheet, quiet=True)[0]
    moves = _moves(numbers)
    if not _rises(numbers) or (moves > 0).mean() <= 0.5 or not 0 <= np.nanmin(numbers) <= np.nanmax(numbers) / 2:
        return None
    if _CYCLE_WORD.search(column.label) and column.quantity is None:
        return Age(column, CYCLES)
    if np.median(moves) != 1 and not unnamed(column):
        return Age(column, None)
    numbers_all_rows = cell is not None and (moves > 0).all()  # and so runs on from one cell to the next
    return None if numbers_all_rows else Age(column, ROWS)


def no_age(sheet: Sheet, likely: Column | None = None) -> NotCellDataError:
    which = f"If '{likely.label}' is the age, call" if likely else "Call"
    return sheet.columns.missing("cycle column", f"{which} it cycle, or name it with {option('cycle_column')}.")


def ages_of(age: Age, frame: pd.DataFrame, cell: pd.Series, direction: np.ndarray | None, sheet: Sheet) -> np.ndarray:
    """[rows] in the age's unit; dates are days since 1970. Rows that have a `direction` are half cycles, or steps."""
    if age.unit == ROWS and direction is not None:
        sheet.account.note("There is no cycle column, so each charge and the discharge after it count as a cycle.")
        return _cycles_of_steps(direction, cell.cat.codes)
    if age.column is None:
        _ensure_history(frame, cell, sheet)
    if age.unit == ROWS:
        sheet.account.warn(
            "No column gives the age, so the rows were taken for the cycles, in order. If they are not, add a "
            f"cycle column, or name the ages with {option('cycle_column')}."
        )
    if age.column is None:
        return cell.groupby(cell.cat.codes).cumcount().to_numpy(float) + 1
    if age.unit == DATES:
        return _dates(age.column, frame, cell, sheet)
    if age.unit == CYCLES:
        return values.numbers(frame[age.column.label], sheet)[0]
    return _measured(age, frame, sheet)


def _cycles_of_steps(direction: np.ndarray, cell: pd.Series) -> np.ndarray:
    way = pd.Series(direction, dtype=float).replace(0, np.nan).groupby(cell).ffill()
    begins_discharge = (way < 0) & ~(way.groupby(cell).shift() < 0)
    return (begins_discharge.groupby(cell).cumsum() + ~(way < 0)).to_numpy(float)


def _ensure_history(frame: pd.DataFrame, cell: pd.Series, sheet: Sheet) -> None:
    """Rows that each have a name of their own are a list of cells, and no cell's cycles."""

    def names_rows(column: pd.Series) -> bool:
        opening = column.head(50)
        is_text = bool(values.numbers(opening, sheet, quiet=True)[1].all())
        return is_text and opening.is_unique and not _is_time(opening)

    is_list = len(cell.cat.categories) == 1 and any(names_rows(column) for _, column in frame.items())
    if is_list or cell.value_counts().max() < _FEWEST_ROWS:
        raise no_age(sheet)


def _is_time(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or times.holds_dates(column) or ":" in str(column.iloc[0])


def _dates(column: Column, frame: pd.DataFrame, cell: pd.Series, sheet: Sheet) -> np.ndarray:
    sheet.account.note(f"'{column.label}' holds times, so ages and RUL are in days since each cell's first reading.")
    in_order = pd.DataFrame({"cell": cell, "cycle": np.arange(len(cell))})
    sure = replace(sheet, account=replace(sheet.account, guesses_dates=False))
    return start_seconds(column, frame, in_order, sure) / 86400


def _measured(age: Age, frame: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    """A time that is written as `144:01:18` is put in the label's unit."""
    assert age.column is not None
    if (seconds := times.durations(frame[age.column.label], sheet)) is not None:
        return seconds / 86400 / DAYS.get(str(age.unit), 1.0)
    numbers = values.numbers(frame[age.column.label], sheet)[0]
    if age.unit == "years" and np.fmin.reduce(numbers) > _CALENDAR_YEAR:
        raise no_age(sheet)
    return numbers


def keep_clocks(age: Age, frame: pd.DataFrame, rows: pd.DataFrame, sheet: Sheet) -> str:
    """Add the `days`, and where time is the age, the `full_cycles`, of which a test of storage has none.

    Returns the unit that the ages have from now on. Seconds and minutes become days, as do the ages of a test.
    """
    unit, options = str(age.unit), sheet.account.options
    others = [other for other in measures_of_age(sheet) if other.column != age.column]
    if unit in (*DAYS, DATES):
        rows["days"] = values.scaled(rows["cycle"].to_numpy(), DAYS.get(unit, 1.0))
        cycles = sheet.columns.first("cycle") or next((o.column for o in others if o.unit == FULL_CYCLES), None)
        is_counted = cycles is not None and cycles != age.column
        rows["full_cycles"] = values.numbers(frame[cycles.label], sheet)[0] if cycles and is_counted else 0.0
        if unit in DAYS and (DAYS[unit] < DAYS["hours"] or sheet.columns.named("soc_mean") or options.stresses):
            rows["cycle"], unit = rows["days"], "days"
    elif time := next((other for other in others if DAYS.get(str(other.unit), 0) >= DAYS["hours"]), None):
        rows["days"] = values.scaled(_measured(time, frame, sheet), DAYS[str(time.unit)])
    if not options.cycle_column and unit not in (CYCLES, ROWS, DATES):
        sheet.account.note(f"There is no cycle column, so ages and RUL are in {unit}.")
    return unit
