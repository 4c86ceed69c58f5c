"""A cycler's time series, from its columns to plain arrays: seconds, amperes that charge when positive, and Ah."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rulnet.data.inputs.kinds import STANDARD_COLUMNS
from rulnet.data.reading.account import counted
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.columns.labels import Column
from rulnet.data.reading.columns.standard import (
    cell_column,
    named_input,
    named_values,
    standard_column,
    standard_values,
    state_column,
)
from rulnet.data.reading.series import derived
from rulnet.data.reading.series.currentless import with_current
from rulnet.data.reading.series.partial import EQUIVALENT_CYCLES
from rulnet.data.reading.series.samples import Samples, changes, moves, signs
from rulnet.data.reading.sheet import Sheet
from rulnet.errors import RulnetError
from rulnet.wording import option

_COUNTERS = ("discharge", "charge", "capacity")


def is_series(sheet: Sheet) -> bool:
    """Whether the sheet holds samples. A table of cycles or of steps may have a time and a current too."""
    columns, options, head = sheet.columns, sheet.account.options, sheet.head
    time = columns.named(options.time_column or "") or columns.first("elapsed", "step_time", "clock")
    has_current = bool(columns.named(options.current_column or "") or columns.first("current", "net_charge"))
    has_counter = bool(columns.first("discharge", "capacity"))
    if head.empty or not ((time and has_current) or has_counter):
        return False
    cycle = columns.named(options.cycle_column or "") or columns.first("cycle")
    if has_counter and _has_a_row_for_each_step(sheet):
        return False
    if cycle is None and time and has_current:
        is_logged = bool(columns.first("voltage", "elapsed", "step_time")) and not _rows_outlast_a_discharge(sheet)
        return not has_counter or is_logged or _counts_from_nothing(sheet)
    if cycle is None:
        is_logged = bool(columns.first("voltage") and columns.first("elapsed", "current"))
        return _runs_on(sheet, []) if is_logged else _counts_from_nothing(sheet)
    cell = columns.named(options.cell_column) if options.cell_column else cell_column(sheet)
    cell = cell or columns.first("slot")
    keys = list(dict.fromkeys(column.label for column in (cell, cycle) if column))
    if not (time and has_current):
        shows_direction = has_current or columns.first("voltage", "state", "oxidising", "charge")
        return bool(shows_direction) and _runs_on(sheet, keys)
    if len(head) == 1 and columns.first("step"):
        return True
    moments = head[list(dict.fromkeys([*keys, time.label]))].astype(str).drop_duplicates()
    return len(moments) >= 2 * len(moments[keys].drop_duplicates())


def _opening(sheet: Sheet, *roles: str) -> np.ndarray:
    """The first values of the best column in these roles, in Ah, amperes or seconds. NaN without one."""
    if (column := sheet.columns.first(*roles)) is None:
        return np.full(len(sheet.head), np.nan)
    return values.numbers(sheet.head[column.label], sheet, quiet=True)[0] * column.scale


def _has_a_row_for_each_step(sheet: Sheet) -> bool:
    """Whether charge, rest and discharge take turns from row to row, whatever times and currents stand beside them."""
    if len(sheet.head) < 3:
        return False
    step, state = sheet.columns.first("step"), state_column(sheet)
    kind = sheet.head[state.label].astype(str).to_numpy() if state else signs(_opening(sheet, "current"))
    turns = changes(kind)[1:].mean()
    return bool(turns > 1 / 3 and changes(sheet.head[step.label].to_numpy())[1:].mean() > 0.9 if step else turns > 0.9)


def _rows_outlast_a_discharge(sheet: Sheet) -> bool:
    """Whether the current could draw the whole capacity between one row and the next, and that capacity stays."""
    capacity = np.abs(_opening(sheet, "discharge", "capacity"))
    with np.errstate(all="ignore"):
        share = pd.Series(np.abs(_opening(sheet, "current")) * moves(_opening(sheet, "elapsed")) / 3600 / capacity)
    columns = [sheet.columns.first(*roles) for roles in (["current"], ["elapsed"], ["discharge", "capacity"])]
    is_stated = all(column and column.unit for column in columns)
    return bool(is_stated and (share > 0.9).mean() > 0.6 and (moves(capacity) < 0).mean() > 0.3)


def _counts_from_nothing(sheet: Sheet) -> bool:
    """Whether the capacity grows row by row from next to nothing, as a counter does in a discharge."""
    counter = np.abs(_opening(sheet, "discharge", "capacity"))
    gain = moves(counter)
    return bool((gain > 0).sum() > max(5, 5 * (gain < 0).sum()) and np.nanmin(counter) < 0.1 * np.nanmax(counter))


def _runs_on(sheet: Sheet, keys: list[str]) -> bool:
    """Whether each step has many rows, over which a counter grows. A table's capacities stay about the same."""
    steps = sheet.head[[*keys, *(column.label for column in sheet.columns.having("step", "state"))]].astype(str)
    rows_per_step = len(steps) / max((steps != steps.shift()).any(axis=1).sum(), 1)
    if rows_per_step < 3:
        return False
    counters = (
        values.numbers(sheet.head[column.label], sheet, quiet=True)[0] for column in sheet.columns.having(*_COUNTERS)
    )
    moving = [np.abs(counter) for counter in counters if np.nan_to_num(counter).any()]
    # The first rows may all be of one long step, or of a rest.
    is_long = bool(keys) and rows_per_step > 50
    return not moving or any(
        (np.diff(size) > 0).any() and _is_smooth(size) and (is_long or np.nanmin(size) < np.nanmax(size) / 2)
        for size in moving
    )


def _is_smooth(numbers: np.ndarray) -> bool:
    """Whether the numbers mostly keep their direction from row to row."""
    ways = np.sign(np.diff(numbers[np.isfinite(numbers)]))
    ways = ways[ways != 0]
    return bool((ways[1:] != ways[:-1]).sum() < len(ways) / 2)


def read_series(sheet: Sheet) -> Iterator[tuple[str, str, Samples]]:
    """Each cell's name, its slot in the tester, and its samples. A slot tells cells apart only within one file.

    Either is "" if the file gives none, and so is the slot of a file's only cell.
    """
    columns, account, options = sheet.columns, sheet.account, sheet.account.options
    roles, further = _roles(sheet), _further_columns(sheet)
    verbatim = [roles[role].label for role in ("cell", "slot", "state", "checkup") if role in roles]
    verbatim += [further["condition"].label] if "condition" in further else []
    frame = sheet.load(list(dict.fromkeys(column.label for column in (*roles.values(), *further.values()))), verbatim)
    account.note(f"{columns.vendor.name if columns.vendor else 'A'} time series ({sheet.form}).")
    account.note("Columns: " + ", ".join(f"{role} from '{column.label}'" for role, column in roles.items()) + ".")
    if options.rest_column:
        account.warn(f"A time series shows its rests by its times, so '{options.rest_column}' was not read.")

    samples = _samples(frame, roles, sheet)
    for name, column in further.items():
        if name in STANDARD_COLUMNS:
            samples.fixed[name] = np.asarray(standard_values(name, column, frame, frame, sheet))
        elif name in (options.signals or ()):
            samples.signals[name] = values.numbers(named_values(name, column, frame, sheet), sheet)[0]
        else:
            samples.fixed[name] = named_values(name, column, frame, sheet).to_numpy()
    names = {role: values.names(frame[roles[role].label]) for role in ("cell", "slot") if role in roles}
    is_named = "cell" in names and len(names["cell"].categories) > 0
    cells = names["cell"] if is_named else names.get("slot")
    cells = cells if cells is not None and len(cells.categories) > (0 if is_named else 1) else None
    del frame

    needs_current = "current" not in roles or not samples.timed
    has_current = np.isfinite(samples.current) | needs_current
    usable = np.isfinite(samples.time) & has_current
    if cells is not None:
        usable &= cells.codes >= 0
    if usable.sum() < 2:
        raise RulnetError(f"{account.where} has fewer than two rows with a time and a current. Export it again.")
    if lost := int((~usable & (np.isfinite(samples.time) | np.isfinite(samples.current))).sum()):
        account.warn(f"Left out {counted(lost, 'row')} without a time, a current or a cell name.")
    for name, own in _by_cell(samples, cells, usable):
        own = _with_current(own, sheet) if needs_current else own
        yield (name, "", own) if is_named else ("", name, own)


def _by_cell(samples: Samples, cells: pd.Categorical | None, usable: np.ndarray) -> Iterator[tuple[str, Samples]]:
    if cells is None:
        yield "", samples if usable.all() else samples.take(usable)
        return
    kept = np.flatnonzero(usable)
    for code, rows in pd.Series(kept).groupby(cells.codes[kept]):
        yield cells.categories[code], samples.take(rows.to_numpy())


def _samples(frame: pd.DataFrame, roles: dict[str, Column], sheet: Sheet) -> Samples:
    arrays: dict[str, Any] = {}
    for role, column in roles.items():
        raw = frame[column.label]
        if role == "state":
            arrays[role] = values.directions(raw)
        elif role == "oxidising":
            arrays["state"] = np.sign(np.nan_to_num(values.numbers(raw, sheet)[0] - 0.5)).astype(np.int8)
        elif role == "checkup":
            arrays[role] = values.flags(raw, sheet)
        elif role == "step" and raw.dtype.kind == "O":
            arrays[role] = pd.factorize(raw)[0]
        elif role == "time" and (seconds := times.within_the_hour(raw, sheet)) is not None:
            arrays[role], arrays["lacks_hours"], roles[role] = seconds, True, replace(column, unit="s")
        elif role == "time" and (seconds := times.durations(raw, sheet)) is not None:
            arrays[role], roles[role] = seconds, replace(column, unit="s")
        elif role == "temperature_c":
            arrays[role] = values.celsius(values.numbers(raw, sheet)[0], column.unit)
        elif role == "soc":
            arrays[role] = values.fractions(values.numbers(raw, sheet)[0])
        elif role not in ("cell", "slot", "clock"):
            if role in _COUNTERS and not column.unit and sheet.account.options.capacity_unit == "mAh":
                roles[role] = column = replace(column, unit="mah")
            number = values.numbers(raw, sheet)[0]
            arrays[role] = number if column.scale == 1 or role in ("cycle", "step") else number * column.scale
    if (clock := _clock(frame, roles, arrays.get("time"), sheet)) is not None:
        arrays["clock"] = clock
    timed = "time" in arrays or clock is not None
    if not timed and not roles.keys() & {"discharge", "capacity"}:
        cure = f"Name their column with {option('time_column')}."
        raise RulnetError(f"{sheet.account.where} has no readable times. {cure}")
    stated = {"counter" if role in ("discharge", "capacity") else role: column for role, column in roles.items()}
    units = {role: column.scale for role, column in stated.items() if column.unit}
    if "time" not in arrays:
        arrays["time"], units["time"] = np.arange(len(frame), dtype=float) if clock is None else clock, 1.0
    arrays.setdefault("current", np.full(len(frame), np.nan))
    return Samples(**arrays, units=units, timed=timed)


def _with_current(samples: Samples, sheet: Sheet) -> Samples:
    lacking = "current" if samples.timed else "time"
    sheet.account.note(f"There is no {lacking} column, so the capacity counters alone show what flowed.")
    if (completed := with_current(samples)) is None:
        cure = f"Export the current or the step type too, or name the current with {option('current_column')}."
        raise sheet.columns.missing("column that tells charge from discharge", cure)
    return completed


def _roles(sheet: Sheet) -> dict[str, Column]:
    columns, options = sheet.columns, sheet.account.options
    timed = columns.having("elapsed", "step_time", "clock")
    if options.time_column:
        timed = [column for column in (columns.chosen(options.time_column, "elapsed", "clock"), *timed) if column]
    dated = [column for column in timed if column.role == "clock" or times.holds_dates(sheet.head[column.label])]
    dated = [column for column in dated if not times.lost_their_hours(sheet.head[column.label])]
    counter = columns.named(options.health_column or "")
    counter = counter if counter and (counter.quantity == "charge" or counter.role == "discharge") else None
    counter = None if counter and counter.role in ("capacity", "charge") else counter or columns.first("discharge")
    cell = cell_column(sheet)
    cycle_label = None if options.cycle_column == EQUIVALENT_CYCLES else options.cycle_column
    roles = {
        "cell": cell if options.cell_column or (cell and cell.role == "cell") else None,
        "slot": columns.first("slot")
        or (cell if cell and cell.name == "channel" and not options.cell_column else None),
        "time": next((column for column in timed if column not in dated), None),
        "clock": next(iter(dated), None),
        "current": columns.chosen(options.current_column, "current"),
        "cycle": None if options.cycles_from == "current" else columns.chosen(cycle_label, "cycle"),
        "discharge": counter,
        "capacity": None if counter else columns.first("capacity", "net_charge"),
        **{role: columns.first(role) for role in ("charge", "voltage", "step", "resistance", "soc")},
        "state": state_column(sheet),
        **{name: standard_column(name, sheet) for name in ("temperature_c", "checkup")},
    }
    if not (roles["current"] or roles["state"]):
        roles["oxidising"] = columns.first("oxidising")
    return {role: column for role, column in roles.items() if column}


def _further_columns(sheet: Sheet) -> dict[str, Column]:
    """What is fixed for the cell, and the named inputs that the reader does not work out itself."""
    found = {name: standard_column(name, sheet) for name, column in STANDARD_COLUMNS.items() if column.per_cell}
    named = (name for name in sheet.account.options.named_columns if name not in (*STANDARD_COLUMNS, *derived.SIGNALS))
    found |= {name: named_input(name, sheet) for name in named}
    return {name: column for name, column in found.items() if column}


def _clock(frame: pd.DataFrame, roles: dict[str, Column], time: np.ndarray | None, sheet: Sheet) -> np.ndarray | None:
    def plausible_order(*readings: np.ndarray) -> str | None:
        """Under the wrong order, each midnight is a leap of a month."""
        spans = [np.nansum(np.abs(np.diff(seconds))) for seconds in readings]
        return None if abs(spans[0] - spans[1]) < 20 * 86400 else "dmy" if spans[0] < spans[1] else "mdy"

    if "clock" in roles:
        raw = frame[roles["clock"].label]
        seconds = times.instants(raw, sheet, plausible_order)
        if time is not None and not np.nansum(seconds % 86400):  # dates alone
            of_day = roles["time"].name == "time" and frame[roles["time"].label].dtype.kind == "O"
            if not (of_day and np.nanmax(time, initial=0) < 86400):
                return time - time[np.isfinite(time)][:1].sum() + seconds[np.isfinite(seconds)][:1].sum()
            time += seconds
            return time
        return seconds if np.isfinite(seconds).any() else None
    pattern = sheet.columns.vendor and sheet.columns.vendor.started
    if time is not None and pattern and (started := re.search(pattern, sheet.preamble)):
        start = times.instants(pd.Series([started[1]], name="the title's date"), sheet)[0]
        return start + time if np.isfinite(start) else None
    return None
