"""A cycler's time series, from its columns to plain arrays: seconds, amperes that charge when positive, and Ah."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from rulnet.data.reading import times, values
from rulnet.data.reading.account import counted, option
from rulnet.data.reading.columns import Column
from rulnet.data.reading.sheet import Sheet
from rulnet.data.reading.table import cell_column
from rulnet.errors import RulnetError


@dataclass
class Samples:
    """One cell's rows. Counters are in Ah, and `clock` in seconds since 1970. None: the file has no such column."""

    time: np.ndarray
    current: np.ndarray
    clock: np.ndarray | None = None
    voltage: np.ndarray | None = None
    cycle: np.ndarray | None = None
    step: np.ndarray | None = None
    state: np.ndarray | None = None  # 1 charge, -1 discharge, 0 neither
    discharge: np.ndarray | None = None
    charge: np.ndarray | None = None
    capacity: np.ndarray | None = None  # one counter for both directions
    temperature_c: np.ndarray | None = None
    resistance: np.ndarray | None = None
    checkup: np.ndarray | None = None
    #: Which of "time", "current" and "counter" came with a unit.
    stated: frozenset[str] = frozenset()

    def take(self, rows: np.ndarray) -> "Samples":
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: array[rows] for name, array in arrays.items() if isinstance(array, np.ndarray)})


def is_series(sheet: Sheet) -> bool:
    """Whether the sheet has many rows for each cycle. A table of cycles may have a time and a current too."""
    columns, options = sheet.columns, sheet.account.options
    time = columns.named(options.time_column or "") or columns.first("elapsed", "clock")
    has_current = bool(columns.named(options.current_column or "") or columns.first("current", "net_charge"))
    if not time or not (has_current or (columns.first("discharge") and columns.first("voltage"))):
        return False
    cycle = columns.named(options.cycle_column or "") or columns.first("cycle")
    if cycle is None:
        return has_current and bool(columns.first("voltage", "elapsed") or not columns.first("discharge", "capacity"))
    if len(sheet.head) == 1 and columns.first("step"):
        return True
    cell = columns.named(options.cell_column) if options.cell_column else cell_column(sheet)
    keys = list(dict.fromkeys(column.label for column in (cell, cycle) if column))
    moments = sheet.head[list(dict.fromkeys([*keys, time.label]))].astype(str).drop_duplicates()
    return len(moments) >= 2 * len(moments[keys].drop_duplicates())


def read_series(sheet: Sheet) -> Iterator[tuple[str | None, Samples]]:
    """Each cell's samples, with its name if a column gives one."""
    columns, account, options = sheet.columns, sheet.account, sheet.account.options
    roles = _roles(sheet)
    verbatim = [roles[role].label for role in ("cell", "state", "checkup") if role in roles]
    frame = sheet.load(list(dict.fromkeys(column.label for column in roles.values())), verbatim)
    account.note(f"{columns.vendor or 'A'} time series ({sheet.form}).")
    account.note("Columns: " + ", ".join(f"{role} from '{column.label}'" for role, column in roles.items()) + ".")

    if options.rest_column:
        account.warn(f"A time series shows its rests by its times, so '{options.rest_column}' was not read.")

    arrays: dict[str, np.ndarray] = {}
    for role, column in roles.items():
        raw = frame[column.label]
        if role == "state":
            arrays[role] = values.directions(raw)
        elif role == "checkup":
            arrays[role] = values.flags(raw, sheet)
        elif role == "step" and raw.dtype.kind == "O":
            arrays[role] = pd.factorize(raw)[0]
        elif role == "time" and (seconds := times.durations(raw, sheet)) is not None:
            arrays[role], roles[role] = seconds, replace(column, unit="s")
        elif role == "temperature_c":
            arrays[role] = values.celsius(values.numbers(raw, sheet)[0], column.unit)
        elif role not in ("cell", "clock"):
            if role in ("discharge", "charge", "capacity") and not column.unit and options.capacity_unit == "mAh":
                roles[role] = column = replace(column, unit="mah")
            number = values.numbers(raw, sheet)[0]
            arrays[role] = number if column.scale == 1 or role in ("cycle", "step") else number * column.scale
    if (clock := _clock(frame, roles, arrays.get("time"), sheet)) is not None:
        arrays["clock"] = clock
    if "time" not in arrays and clock is None:
        raise RulnetError(f"{account.where} has no readable times. Name their column with {option('time_column')}.")
    has_unit = {role for role, column in roles.items() if column.unit} | ({"time"} - roles.keys())
    counter = {"counter"} if has_unit & {"discharge", "capacity"} else set()
    arrays.setdefault("time", arrays.get("clock", np.empty(0)))
    if "current" not in arrays:
        account.note("There is no current column, so the current was worked out from the capacity counters.")
        arrays["current"], has_unit = _current_from_counters(arrays), has_unit | {"current"}
    samples = Samples(**arrays, stated=frozenset(has_unit & {"time", "current"} | counter))

    cells = values.names(frame[roles["cell"].label]) if "cell" in roles else None
    usable = np.isfinite(samples.time) & np.isfinite(samples.current)
    if cells is not None and len(cells.categories):
        usable &= cells.codes >= 0
    if usable.sum() < 2:
        raise RulnetError(f"{account.where} has fewer than two rows with a time and a current. Export it again.")
    if lost := int((~usable & (np.isfinite(samples.time) | np.isfinite(samples.current))).sum()):
        account.warn(f"Left out {counted(lost, 'row')} without a time, a current or a cell name.")
    if cells is None or not len(cells.categories):
        yield None, samples if usable.all() else samples.take(usable)
        return
    kept = np.flatnonzero(usable)
    for code, rows in pd.Series(kept).groupby(cells.codes[kept]):
        yield cells.categories[code], samples.take(rows.to_numpy())


def _current_from_counters(arrays: dict[str, np.ndarray]) -> np.ndarray:
    def gain(counter: np.ndarray) -> np.ndarray:
        change = np.diff(counter, prepend=counter[:1])
        return np.where(change < 0, counter, change)

    if (net := arrays.pop("net_charge", None)) is not None:
        flow = np.diff(net, prepend=net[:1])
    else:
        flow = gain(np.abs(arrays["charge"])) - gain(np.abs(arrays["discharge"]))
    passed = np.diff(arrays["time"], prepend=arrays["time"][:1])
    return np.divide(3600 * flow, passed, out=np.zeros(len(flow)), where=passed > 0)


def _roles(sheet: Sheet) -> dict[str, Column]:
    columns, options = sheet.columns, sheet.account.options
    timed = columns.having("elapsed", "clock")
    if options.time_column:
        timed = [column for column in (columns.chosen(options.time_column, "elapsed", "clock"), *timed) if column]
    dated = [column for column in timed if column.role == "clock" or times.holds_dates(sheet.head[column.label])]
    counter = columns.named(options.health_column or "")
    counter = counter if counter and (counter.quantity == "charge" or counter.role == "discharge") else None
    counter = None if counter and counter.role in ("capacity", "charge") else counter or columns.first("discharge")
    cell = cell_column(sheet)
    roles = {
        "cell": cell if options.cell_column or (cell and cell.role == "cell") else None,
        "time": next((column for column in timed if column not in dated), None),
        "clock": next(iter(dated), None),
        "current": columns.chosen(options.current_column, "current"),
        "cycle": None if options.cycles_from == "current" else columns.chosen(options.cycle_column, "cycle"),
        "discharge": counter,
        "capacity": None if counter else columns.first("capacity"),
        **{role: columns.first(role) for role in ("charge", "voltage", "step", "state", "resistance")},
        "temperature_c": columns.chosen(options.temperature_column, "temperature_c"),
        "checkup": columns.chosen(options.checkup_column, "checkup"),
    }
    if roles["state"] and np.isfinite(values.numbers(sheet.head[roles["state"].label], sheet, quiet=True)[0]).any():
        roles["state"] = None  # a code of the vendor's own
    if roles["current"] is None:
        roles["net_charge"] = columns.first("net_charge")
        if not (roles["net_charge"] or (roles["discharge"] and roles["charge"])):
            cure = f"Export the current too, or name it with {option('current_column')}."
            raise columns.missing("current column", cure)
    return {role: column for role, column in roles.items() if column}


def _clock(frame: pd.DataFrame, roles: dict[str, Column], time: np.ndarray | None, sheet: Sheet) -> np.ndarray | None:
    def referee(*readings: np.ndarray) -> str | None:
        """Under the wrong order, each midnight is a leap of a month."""
        spans = [np.nansum(np.abs(np.diff(seconds))) for seconds in readings]
        return None if abs(spans[0] - spans[1]) < 20 * 86400 else "dmy" if spans[0] < spans[1] else "mdy"

    if "clock" in roles:
        raw = frame[roles["clock"].label]
        seconds = times.instants(raw, sheet, referee)
        if time is not None and not np.nansum(seconds % 86400):  # dates alone
            of_day = roles["time"].name == "time" and frame[roles["time"].label].dtype.kind == "O"
            if not (of_day and np.nanmax(time, initial=0) < 86400):
                return time - time[np.isfinite(time)][:1].sum() + seconds[np.isfinite(seconds)][:1].sum()
            time += seconds
            return time
        return seconds if np.isfinite(seconds).any() else None
    started = re.search(r"Acquisition started on\s*:\s*(\S+ [\d:.,]+)", sheet.preamble)
    if started and time is not None:
        # EC-Lab writes the month first, unless the day cannot be one.
        start = times.instants(pd.Series([started[1]], name="Acquisition started on"), sheet, lambda *_: "mdy")[0]
        return start + time if np.isfinite(start) else None
    return None
