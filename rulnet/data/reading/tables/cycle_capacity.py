"""What a table's capacity column really holds: each cycle's own Ah, a running total, steps, or partial discharges."""

from dataclasses import replace
from statistics import median

import numpy as np
import pandas as pd

from rulnet.data.reading.account import listed
from rulnet.data.reading.assemble.part import ENERGY, SOC_FALL, Part, mark_dropped
from rulnet.data.reading.columns import times, values
from rulnet.data.reading.columns.labels import Column
from rulnet.data.reading.columns.standard import state_column
from rulnet.data.reading.series.numbering import numbered
from rulnet.data.reading.series.partial import EQUIVALENT_CYCLES, implied, scatter
from rulnet.data.reading.series.samples import changes, filled, signs
from rulnet.data.reading.sheet import Sheet

_OPENING_ROWS = 2000  # from which the kind of column is judged
#: Unless a table is a snapshot of a tester's counters, doubled readings are outliers if fewer than this share.
_COMMON = 0.35
_ALIKE = 0.25  # two cycles' capacities that differ by less than this share


def half_cycles(frame: pd.DataFrame, health: Column, sheet: Sheet) -> np.ndarray | None:
    """[rows] 1 for a charge and -1 for a discharge, if rows of both take turns.

    The step types show that; else which of two capacities is filled in; else the sign of the current or the capacity.
    """
    if (told := _told(frame, sheet)).min(initial=0) < 0 < told.max():
        return told
    cycle = sheet.columns.named(sheet.account.options.cycle_column or "") or sheet.columns.first("cycle")
    if cycle and not sheet.columns.first("step") and not _repeats(sheet.head[cycle.label]):
        return None
    capacity = np.nan_to_num(values.numbers(frame[health.label], sheet, quiet=True)[0])
    if (charge := _numbers("charge", frame, sheet)) is not None:
        is_charge, is_discharge = np.nan_to_num(charge) != 0, capacity != 0
        if not (is_charge & is_discharge).any() and _take_turns(way := is_charge.astype(np.int8) - is_discharge):
            return way
    current, voltage = _numbers("current", frame, sheet), _numbers("voltage", frame, sheet)
    if current is not None and _take_turns(way := signs(current, 0.01 * np.fmax.reduce(np.abs(current)))):
        ends = pd.Series(np.nan if voltage is None else voltage, frame.index).groupby(way).median()
        is_reversed = (told * way).sum() < 0 if told.any() else ends[-1] > ends[1]
        return -way if is_reversed or sheet.account.options.discharge_sign == "positive" else way
    # A few negative capacities are faulty readings.
    is_signed = health.role != "discharge" and abs((way := signs(capacity)).sum()) <= np.count_nonzero(way) / 3
    return way if is_signed and _take_turns(way) else None


def _told(frame: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    state = state_column(sheet)
    return values.directions(frame[state.label]) if state else np.zeros(len(frame), np.int8)


def _repeats(cycle: pd.Series) -> bool:
    return bool(cycle.eq(cycle.shift()).mean() > 0.3)


def _take_turns(direction: np.ndarray) -> bool:
    moving = direction[direction != 0]
    return bool(np.count_nonzero(np.diff(moving)) > max(len(moving) / 4, 2))


def as_cycles(part: Part, health: Column, direction: np.ndarray | None, frame: pd.DataFrame, sheet: Sheet) -> None:
    """Turn the part's Ah or Wh into each cycle's own, and drop the rows that are not cycles.

    `direction` is that of `half_cycles`.
    """
    rows, is_amount = part.rows, part.health in ("capacity_ah", ENERGY)
    if part.health == ENERGY and health.name not in ("energy", "wh", "watthr"):
        health = replace(health, role="discharge")
    if direction is None:
        direction = _told(frame, sheet)
        if is_amount and not direction.any():
            direction = _by_counters(health, frame, part, sheet)
    is_mixed = bool((direction < 0).any() and (direction > 0).any())
    part.of_steps = bool((direction < 0).any() and (is_mixed or sheet.columns.first("step")))
    if part.of_steps:
        mark_dropped(rows, direction >= 0, "not a discharge")
    if not is_amount or rows.empty:
        return
    as_typed = rows[part.health].to_numpy()
    if part.of_steps:
        own = _own_steps(as_typed, direction, health, rows, sheet)
    else:
        own = _own_cycles(_unsigned(as_typed, sheet), rows, sheet)
    if part.health != ENERGY:
        own = _against_the_current(own, part, direction, frame, sheet)
    if own is not as_typed:  # pandas would copy it
        rows[part.health] = own
    if part.of_steps:
        _add_up_steps(rows, part.health, direction, frame, sheet)
    elif part.health != ENERGY:
        _by_state_of_charge(rows, frame, sheet)


def _numbers(role: str, frame: pd.DataFrame, sheet: Sheet) -> np.ndarray | None:
    """The best column in this role, in Ah, amperes or seconds."""
    if (column := sheet.columns.first(role)) is None:
        return None
    seconds = times.durations(frame[column.label], sheet)
    return values.numbers(frame[column.label], sheet, quiet=True)[0] * column.scale if seconds is None else seconds


def _by_counters(health: Column, frame: pd.DataFrame, part: Part, sheet: Sheet) -> np.ndarray:
    """Without step types, a table of steps shows its discharges by the sign, or by which of two counters moved."""
    unknown = np.zeros(len(frame), np.int8)
    if not sheet.columns.first("step") or not part.rows[["cell", "cycle"]].duplicated().any():
        return unknown
    capacity = np.nan_to_num(part.rows[part.health].to_numpy())
    if health.role != "discharge":
        return signs(capacity) if capacity.min() < 0 else unknown
    charge = _numbers("charge", frame, sheet)
    charged = False if charge is None else (charge != 0) & (np.diff(charge, prepend=0) != 0)
    return np.where((capacity != 0) & (np.diff(capacity, prepend=0) != 0), -1, charged).astype(np.int8)


def _unsigned(capacity: np.ndarray, sheet: Sheet) -> np.ndarray:
    opening = capacity[:_OPENING_ROWS]
    opening = opening[np.isfinite(opening) & (opening != 0)][:5]
    if len(opening) < 2 or (opening > 0).any():
        return capacity
    sheet.account.note("The capacities are negative, as some testers count a discharge, and their size was read.")
    return -capacity


def _own_steps(
    counter: np.ndarray, direction: np.ndarray, health: Column, rows: pd.DataFrame, sheet: Sheet
) -> np.ndarray:
    """Each step's own Ah. A counter that keeps its value through a rest has not started again with each step."""
    new_cell, before = changes(rows["cell"].cat.codes.to_numpy()), np.append(0, counter[:-1])
    new_cycle = new_cell | changes(rows["cycle"].to_numpy())
    moves_in_charge = ((counter != before) & (counter != 0))[direction > 0]
    is_one_way = health.role == "discharge" and moves_in_charge.sum() <= len(moves_in_charge) / 2
    idle = (direction >= 0 if is_one_way else direction == 0) & (before != 0) & ~new_cycle
    if not idle.any() or (counter == before)[idle].mean() < 0.5:
        return np.abs(counter)
    if is_one_way:
        candidates = [new_cell | (np.abs(counter) < np.abs(before))]
    else:
        new_direction = new_cell | changes(filled(np.where(direction == 0, np.nan, direction)))
        candidates = [new_direction, new_cycle, new_cell]
    readings = [np.abs(np.where(restarts, counter, counter - before)) for restarts in candidates]
    sheet.account.note("The capacity runs on from step to step, and its change in each step was read.")
    cycle = np.cumsum(new_cycle)
    return values.rounded(next((own for own in readings[:-1] if _balances(own, direction, cycle)), readings[-1]))


def _balances(own: np.ndarray, direction: np.ndarray, cycle: np.ndarray) -> bool:
    """Whether, read so, the first cycles give back about what they took in, and about as much as one another."""
    out, into = (pd.Series(own * (direction == way)).groupby(cycle).sum().head(6) for way in (-1, 1))
    return bool(abs((out / into).median() - 1) < _ALIKE / 2 and not out.pct_change().median() > _ALIKE / 2)


def _own_cycles(capacity: np.ndarray, rows: pd.DataFrame, sheet: Sheet) -> np.ndarray:
    """Each cycle's own Ah, where the column is a counter that never started again, or not always."""
    opening = capacity[:_OPENING_ROWS]
    opening = np.where(np.isinf(opening), np.nan, opening)
    if "checkup" in rows or not np.fmax.reduce(opening) > 1.5 * np.fmin.reduce(opening[opening > 0], initial=np.inf):
        return capacity
    # A tester's summary gives the state at each cycle's end: its time, current, voltage and counters.
    is_snapshot = all(map(sheet.columns.first, ("elapsed", "current", "voltage", "charge", "discharge")))
    own, fitting = _differenced(opening, rows[:_OPENING_ROWS])
    carried = int((own < opening).sum())
    if fitting < max(0.7 * carried, 1 if is_snapshot else max(2, _COMMON * len(opening))):
        return capacity
    own = _differenced(capacity, rows)[0]
    cycles = rows["cycle"][own < capacity].drop_duplicates()
    sheet.account.warn(f"The capacity is a running total in cycle {listed(cycles)}. Its increase in each was read.")
    return own


def _differenced(counter: np.ndarray, rows: pd.DataFrame) -> tuple[np.ndarray, int]:
    """Each value or its increase, whichever is nearer the cycles before; and how many increases were close to them."""
    own, fitting = counter.copy(), 0
    known = (
        rows[["cell", "cycle"]]
        .reset_index(drop=True)[(counter > 0) & (counter < np.inf)]
        .dropna()
        .drop_duplicates()
        .sort_values("cycle")
    )
    for _, cell in known.groupby("cell", observed=True):
        total = counter[cell.index]
        increase = np.diff(total, prepend=0) / np.diff(cell["cycle"], prepend=np.inf).clip(1)
        # Among the first cycles, a running total grows by a good part of itself.
        grows = increase > 0.5 * total / np.arange(1, len(total) + 1)
        usual = median(np.where(grows, increase, total)[:11])
        for row, value, gain, following in zip(cell.index, total, increase, [*total[1:], np.inf], strict=True):
            is_new_level = value < 2.5 * usual and abs(following - value) < _ALIKE * usual
            if 0 <= gain < value and abs(gain - usual) < abs(value - usual) and not is_new_level:
                own[row] = float(f"{gain:.10g}")
            if abs(own[row] - usual) < _ALIKE * usual:
                fitting += own[row] != value
                usual = own[row]
    return own, fitting


def _against_the_current(
    capacity: np.ndarray, part: Part, direction: np.ndarray, frame: pd.DataFrame, sheet: Sheet
) -> np.ndarray:
    """Where the table gives each discharge's current and length, those settle the unit and bound the capacity."""
    columns, rows = sheet.columns, part.rows
    # Beside a voltage, a plain current is that of the cycle's last moment, which is mostly a rest.
    role = "discharge_current" if columns.first("discharge_current") or columns.first("voltage") else "current"
    if (current := _numbers(role, frame, sheet)) is None:
        return capacity
    seconds = _numbers("step_time" if part.of_steps else "discharge_time", frame, sheet)
    is_length = seconds is not None
    if seconds is None:
        if "start_time" not in rows or not rows["start_time"].head(50).dt.hour.any():
            return capacity
        seconds = -rows["start_time"].groupby(rows["cell"].cat.codes).diff(-1).dt.total_seconds().to_numpy()
    with np.errstate(all="ignore"):
        ratio = pd.Series(capacity / (np.abs(current) * seconds / 3600))
    ratio = ratio.where((ratio > 0) & np.isfinite(ratio) & ((direction < 0) | (not part.of_steps)))
    if is_length and getattr(columns.first(role), "unit", None):
        for factor, unit in ((1e3, "mAh"), (1e-3, "Ah")):
            if abs(ratio.median() / factor - 1) < _ALIKE and (part.scale == 1) == (unit == "mAh"):
                sheet.account.warn(f"The current and the time show that the capacity is in {unit}, and it was read so.")
                part.scale /= factor
                return values.scaled(capacity, 1 / factor)
    typical = ratio.groupby(rows["cell"], observed=True).median()
    if (impossible := typical > 2).any():
        sheet.account.warn(
            f"The capacities of {listed(typical.index[impossible])} are {typical[impossible].iloc[0]:.3g} times what "
            "their current could give in that time. Check the units, and that they are not running totals."
        )
    return capacity


def _add_up_steps(rows: pd.DataFrame, health: str, direction: np.ndarray, frame: pd.DataFrame, sheet: Sheet) -> None:
    """The first discharge step of each cycle gets the sum of them all, as in a time series."""
    is_new = ~frame.duplicated().to_numpy()
    capacity, charge = rows[health].to_numpy(), _numbers("charge", frame, sheet)
    into = np.fmax(capacity, 0 if charge is None else np.abs(charge))
    steps = pd.DataFrame({"cycle": rows["cycle"], "direction": direction, "voltage": np.nan})
    steps["out"], steps["into"] = np.where(direction < 0, capacity, 0), np.where(direction > 0, into, 0)
    steps = steps[is_new & steps["cycle"].notna() & steps["out"].notna()]
    added = np.zeros(len(rows), bool)
    for _, own in steps.groupby(rows["cell"], observed=True):
        if not own["cycle"].is_monotonic_increasing or not own["cycle"][own["direction"] < 0].duplicated().any():
            continue
        cycles = numbered(own.reset_index(drop=True), sheet.account)[0].set_axis(own.index)
        discharges = cycles[cycles["direction"] < 0]
        rows.loc[own.index, "file_cycle"], rows.loc[own.index, "cycle"] = cycles["file_cycle"], cycles["cycle"]
        rows.loc[discharges.index, health] = values.rounded(discharges.groupby("cycle")["out"].transform("sum"))
        added[own.index.difference(discharges.drop_duplicates("cycle").index)] = True
        sheet.account.note("The discharge steps of each cycle were added up.")
    mark_dropped(rows, added, "further step")


def _by_state_of_charge(rows: pd.DataFrame, frame: pd.DataFrame, sheet: Sheet) -> None:
    """A table of trips or of partial cycles, with the state of charge at the start and the end of each."""
    start, end = _numbers("soc_start", frame, sheet), _numbers("soc_end", frame, sheet)
    if start is None or end is None:
        return
    fall = pd.Series(np.subtract(*values.fractions(np.column_stack([start, end]).ravel()).reshape(-1, 2).T))
    drawn, rows[SOC_FALL] = rows["capacity_ah"], fall
    estimate = implied(drawn, fall)
    # The two may as well be a test's conditions, beside capacities that were measured in full.
    if not scatter(estimate) < scatter(drawn[estimate.notna()]) / 2:
        return
    sheet.account.note("The cycles are partial, so capacity is the charge drawn over the fall in the state of charge.")
    mark_dropped(rows, (drawn.notna() & estimate.isna()).to_numpy(), "too shallow")
    in_order = fall.clip(lower=0).fillna(0)[rows["cycle"].sort_values(kind="stable").index]
    rows[EQUIVALENT_CYCLES] = in_order.groupby(rows["cell"].cat.codes).cumsum().round(6)
    rows["drawn_ah"], rows["capacity_ah"] = drawn, values.rounded(estimate.fillna(drawn).to_numpy())
