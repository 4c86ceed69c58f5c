"""The step that all time series share: from one cell's segments to one row for each cycle."""

import numpy as np
import pandas as pd

from rulnet.data.reading import values
from rulnet.data.reading.account import Account, listed, option
from rulnet.data.reading.part import blame, one_name
from rulnet.data.reading.repair import changes
from rulnet.data.reading.runs import into_runs
from rulnet.data.reading.segments import Recording
from rulnet.data.reading.times import as_datetimes

# Shares of a usual charge or discharge. Less than these is a pulse, as in a resistance test or a drive cycle.
_REAL_CHARGE, _REAL_DISCHARGE, _TRACE = 0.05, 0.02, 0.001
# How far above the earlier discharges one may end: while current still flows, and once the tester has moved on.
_VOLTS_FLOWING, _VOLTS_RESTING = 0.002, 0.02
_KNEE = 0.15
_LOOK_BACK = 5


def to_cycles(name: str, recordings: list[Recording]) -> pd.DataFrame:
    for recording in recordings:
        recording.segments["source_file"] = recording.account.where.replace("\\", "/").rsplit("/", 1)[-1]
    tables: list[pd.DataFrame] = []
    complete = pd.DataFrame()  # the latest whole discharges
    numbered, pause, ended, interrupted = -np.inf, 0.0, np.nan, False
    for run in into_runs(recordings):
        segments = run.segments.copy()
        if not run.dated:
            # The time between two runs is unknown, and is counted as none.
            shift = 0.0 if np.isnan(ended) else max(ended - segments["start"].iloc[0], 0.0)
            segments["clock_start"], segments["clock_end"] = segments["start"] + shift, segments["end"] + shift
            run.account.note("There are no dates, so start_time counts from 1970-01-01.")
        segments.loc[0, "pause"] = np.nanmax(
            [segments["pause"].iloc[0], pause, segments["clock_start"].iloc[0] - ended]
        )
        segments.loc[0, "out"] += np.nan_to_num(run.opening)
        table, pause = _cycles(segments, run.account)
        ended = segments["clock_end"].iloc[-1]

        discharged = table["capacity_ah"].notna().to_numpy()
        first = np.arange(len(table)) == discharged.argmax()
        uncharged = not table["charge_end_current_a"][first].notna().any()
        table["headless"] = first & discharged & uncharged & (interrupted or np.isnan(run.opening))
        if table["headless"].any():
            run.account.warn("It starts within a discharge, which was left out.")
        whole = pd.concat([complete, table[discharged & ~table[["open", "headless", "pulse"]].any(axis=1)]]).tail(
            _LOOK_BACK
        )
        table["cut"] = [
            is_open and _is_cut(table.iloc[row], whole, run.account) for row, is_open in enumerate(table["open"])
        ]
        complete = pd.concat([whole, table[table["open"] & ~table["cut"]]])
        interrupted = bool(table["cut"].any())

        if table["cycle"].iloc[0] <= numbered:
            table["cycle"] += numbered + 1 - table["cycle"].iloc[0]
            run.account.note("Its cycles were numbered on from the cell's earlier files.")
        numbered = max(numbered, table["cycle"][discharged].max()) if discharged.any() else numbered
        tables.append(table)

    rows = pd.concat(tables, ignore_index=True)
    rows.insert(0, "cell", one_name(name, len(rows)))
    blame(rows, rows["capacity_ah"].isna().to_numpy(), "no discharge")
    blame(rows, rows["pulse"].cummin().to_numpy(bool), "only a pulse")
    blame(rows, rows["headless"].to_numpy(bool), "start of discharge missing")
    blame(rows, rows["cut"].to_numpy(bool), "discharge cut off")
    for column in ("start_time", "end_time"):
        rows[column] = as_datetimes(rows[column].to_numpy().round(3))
    return rows.drop(columns=["open", "flowing", "pulse", "knee", "taper", "headless", "cut"])


def _usual(amounts: np.ndarray) -> float:
    """The size of the phase in which the median Ah passes, so that many pulses do not outvote a few cycles."""
    ordered = np.sort(amounts[np.isfinite(amounts) & (amounts > 0)])
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]) if len(ordered) else 0.0


def _count(segments: pd.DataFrame) -> tuple[np.ndarray, float]:
    """Each segment's cycle by the current alone, and a usual cycle's Ah. A cycle is a charge, then a discharge."""
    direction = segments["direction"].where(segments["direction"] != 0).ffill().fillna(0).to_numpy()
    phase = np.cumsum(changes(direction)) - 1
    out, into = (np.bincount(phase, np.nan_to_num(segments[name], posinf=0)) for name in ("out", "into"))
    usual = max(_usual(out), _usual(into))
    block = np.cumsum(into > _REAL_CHARGE * usual)
    discharges = np.bincount(block, out) > _REAL_DISCHARGE * usual
    return (1 + np.cumsum(discharges) - discharges)[block][phase].astype(float), usual


def _numbers(segments: pd.DataFrame, counted: np.ndarray, usual: float, account: Account) -> np.ndarray:
    """Each segment's cycle: the tester's, unless it keeps none."""
    cycle = segments["cycle"].to_numpy()
    if np.isnan(cycle).any():
        account.note("Cycles were counted from the current: each is a charge and the discharge after it.")
        return counted
    if (back := np.diff(cycle, prepend=cycle[0]) < 0).any():
        row = int(back.argmax())
        account.warn(
            f"The cycle number goes back from {cycle[row - 1]:g} to {cycle[row]:g}. It was counted on instead."
        )
        cycle = cycle + np.cumsum(np.where(back, 1 - np.diff(cycle, prepend=cycle[0]), 0))
    sizes = segments["out"].groupby([cycle, counted]).sum()
    discharges = (sizes > 5 * _REAL_DISCHARGE * usual).groupby(level=0).sum()
    if (discharges > 1).any() and (discharges > 0).sum() == 1:
        account.warn(
            f"The cycle number stays at {discharges.idxmax():g} through {discharges.max()} discharges, "
            "so cycles were counted from the current."
        )
        return counted
    if (discharges > 1).any():
        account.warn(
            f"Cycle {listed(discharges.index[discharges > 1])} holds more than one discharge, and its capacity is "
            f"their sum, as the tester counts it. {option('cycles_from', 'current')} makes each a cycle."
        )
    return cycle


def _cycles(segments: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, float]:
    """One run's cycles, and the longest pause after its last discharge."""
    counted, usual = _count(segments)
    segments["file_cycle"] = segments["cycle"].fillna(pd.Series(counted))
    segments["cycle"] = _numbers(segments, counted, usual, account)
    strong = segments["mean_current"] > 0.1 * segments["mean_current"].quantile(0.9)
    discharging = (segments["direction"] < 0) & ((segments["out"] > _TRACE * usual) | strong)
    charging = (segments["direction"] > 0) & (segments["into"] > _TRACE * usual)
    segments["charge_end"] = segments["current"].where(charging).ffill()
    segments["hours"] = (segments["end"] - segments["start"] + segments["lead"]) / 3600
    segments["position"] = np.arange(len(segments))
    every, discharges = segments.groupby("cycle"), segments[discharging].groupby("cycle")
    first, last = (ends(1).set_index("cycle") for ends in (discharges.head, discharges.tail))
    # A pause belongs to the first discharge that ends after it.
    pauses = segments["pause"].groupby(np.searchsorted(last["position"], segments["position"])).max()

    table = pd.DataFrame({"capacity_ah": every["out"].sum().where(every.size().index.isin(last.index))})
    table["capacity_ah"] = values.rounded(table["capacity_ah"].to_numpy())
    table["start_time"] = first["clock_start"] - first["lead"]
    if "temperature_c" in segments:
        table["temperature_c"] = discharges["temperature_c"].mean().round(2)
    if "checkup" in segments:
        table["checkup"] = discharges["checkup"].any().reindex(table.index, fill_value=False)
    table["end_time"] = last["clock_end"]
    table["source_file"], table["file_cycle"] = every["source_file"].first(), every["file_cycle"].first()
    table["charge_ah"] = values.rounded(every["into"].sum().to_numpy())
    if "resistance" in segments:
        table["resistance_ohm"] = last["resistance"]
    hours = discharges["hours"].sum()
    table["current_a"] = (discharges["out"].sum() / hours).where(hours > 0, last["mean_current"])
    table["end_voltage_v"] = discharges["voltage"].min() if "voltage" in segments else np.nan
    table["charge_end_current_a"] = first["charge_end"]
    table["longest_pause_h"] = pd.Series(pauses.to_numpy()[: len(last)] / 3600, last.index)
    # Tests often open with a pulse, to measure the resistance.
    table["pulse"] = ~(table["capacity_ah"] > _REAL_DISCHARGE * usual).cummax() & (table.index < table.index[-1])
    table["knee"] = last.get("knee", np.nan)
    table["taper"] = last["current"] / table["current_a"]
    # A discharge is open if the run ends before a charge or another cycle shows that it was over.
    table["open"] = table["flowing"] = False
    if len(last) and last.index[-1] == table.index[-1]:
        after = segments.iloc[int(last["position"].iloc[-1]) + 1 :]
        table.loc[table.index[-1], ["open", "flowing"]] = after["into"].sum() < _REAL_DISCHARGE * usual / 2, after.empty
    return table.reset_index(), float(pauses.get(len(last), 0.0))


def _is_cut(cycle: pd.Series, earlier: pd.DataFrame, account: Account) -> bool:
    """Whether a run's last discharge stopped short of where the earlier ones did."""
    capacity, flowing = cycle["capacity_ah"], cycle["flowing"]
    if earlier.empty:
        # With nothing to compare, a whole discharge shows by its knee, or by giving back what the charge put in.
        whole = cycle["knee"] > _KNEE or abs(capacity - cycle["charge_ah"]) < 0.03 * cycle["charge_ah"]
        if flowing and (whole or np.isnan(cycle["knee"])):
            account.warn("It ends during its only discharge, which was kept but may be incomplete.")
            return False
        cut = flowing
    else:
        ratio, limit = capacity / earlier["capacity_ah"].iloc[-1], earlier["end_voltage_v"].max()
        if np.isnan(limit) or np.isnan(cycle["end_voltage_v"]):
            cut = ratio < (0.998 if flowing else 0.9)
        else:
            taper = earlier["taper"].median()
            reached = cycle["end_voltage_v"] <= limit + (_VOLTS_FLOWING if flowing else _VOLTS_RESTING)
            reached &= taper > 0.95 or cycle["taper"] < (1.1 if flowing else 1.5) * taper  # a hold at the end
            # Some discharges end on time or charge, not on voltage.
            cut = not reached and abs(ratio - 1) > (0.002 if flowing else 0.02)
    if cut:
        account.warn("Its last discharge was cut off before the end, and was left out.")
    return bool(cut)
