"""The step that all time series share: from one cell's segments to one row for each cycle."""

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.part import DROP_REASON, ENERGY, Part, mark_dropped, one_name
from rulnet.data.reading.columns import values
from rulnet.data.reading.columns.times import as_datetimes
from rulnet.data.reading.series import derived, partial
from rulnet.data.reading.series.numbering import REAL_DISCHARGE, numbered
from rulnet.data.reading.series.runs import into_runs
from rulnet.data.reading.series.segments import Recording
from rulnet.errors import RulnetError

_TRACE = 0.001  # of a usual cycle's Ah: less is noise
# How far above the earlier discharges one may end: while current still flows, and once the tester has moved on.
_VOLTS_FLOWING, _VOLTS_RESTING = 0.002, 0.02
_LOOK_BACK = 5
_PULSE_SECONDS = 150.0  # a resistance is measured within these, out of a rest
_NEED_A_TIME = ["start_time", "end_time", "current_a", "charge_end_current_a", "longest_pause_h"]
_WORKING = ["open", "flowing", "pulse", "pulsed", "discharges", "stub", "knee", "taper", "run", "trace"]


def to_cycles(name: str, recordings: list[Recording]) -> Part:
    """One cell's cycles, with the signals and the curves that its time series gives."""
    for recording in recordings:
        recording.segments["source_file"] = recording.account.where.replace("\\", "/").rsplit("/", 1)[-1]
    runs, account = into_runs(recordings), recordings[0].account
    rows = _one_after_another(runs)
    rows.insert(0, "cell", one_name(name, len(rows)))
    if rows["capacity_ah"].isna().all():
        account.warn("It holds no discharge, only rest or charge.")
    mark_dropped(rows, rows["capacity_ah"].isna().to_numpy(), "no discharge")
    mark_dropped(rows, rows["stub"].to_numpy(bool), "one row of discharge")
    if stubs := rows["cycle"][rows["stub"]].tolist():
        account.warn(f"Only one row is left of the discharge of cycle {listed(stubs)}, which was left out.")
    if partial.by_state_of_charge(rows, account):
        # All but the resistance would follow each cycle's depth, not the cell's age.
        rows[[*derived.SIGNALS[1:], ENERGY, "trace"]] = np.nan
    else:
        mark_dropped(rows, rows["pulse"].cummin().to_numpy(bool), "only a pulse")
        partial.refuse_partial(rows, account)
        _drop_incomplete(rows, runs)
        partial.drop_pulse_tests(rows, account)
        partial.drop_as_delivered(rows, account)
    if account.options.cycle_column == partial.EQUIVALENT_CYCLES:
        if partial.EQUIVALENT_CYCLES not in rows:
            raise RulnetError(f"{account.where} has no state of charge, from which to count equivalent full cycles.")
        rows["cycle"] = rows[partial.EQUIVALENT_CYCLES]
    curves = derived.curves(name, rows[rows[DROP_REASON].isna()] if DROP_REASON in rows else rows)
    for column in ("start_time", "end_time"):
        rows[column] = as_datetimes(rows[column].to_numpy().round(3))
    if not all(run.timed for run in runs):
        rows = rows.drop(columns=_NEED_A_TIME).assign(charge_time_h=np.nan, step_ohm=np.nan)
    return Part(derived.finished(rows.drop(columns=_WORKING)), curves=curves, derived=derived.SIGNALS)


def _one_after_another(runs: list[Recording]) -> pd.DataFrame:
    """The cycles of all runs, on one clock and numbered on."""
    tables: list[pd.DataFrame] = []
    highest, pause, ended = -np.inf, 0.0, np.nan
    for position, run in enumerate(runs):
        segments = run.segments.copy()
        if not run.dated:
            # The time between two runs is unknown, and is counted as none.
            shift = 0.0 if np.isnan(ended) else max(ended - segments["start"].iloc[0], 0.0)
            segments["clock_start"], segments["clock_end"] = segments["start"] + shift, segments["end"] + shift
            if run.timed:
                run.account.note("There are no dates, so start_time counts from 1970-01-01.")
        segments.loc[0, "pause"] = np.nanmax(
            [segments["pause"].iloc[0], pause, segments["clock_start"].iloc[0] - ended]
        )
        segments.loc[0, "out"] += np.nan_to_num(run.opening)
        table, pause = _cycles(*numbered(segments, run.account))
        ended = segments["clock_end"].iloc[-1]
        if table["cycle"].iloc[0] <= highest:
            table["cycle"] += highest + 1 - table["cycle"].iloc[0]
            run.account.note("Its cycles were numbered on from the cell's earlier files.")
        highest = np.max(table["cycle"][table["capacity_ah"].notna()].to_numpy(), initial=highest)
        tables.append(table.assign(run=position, taper=table["taper"] if run.timed else 1.0))
        tables[-1]["pulsed"] &= run.timed
    return pd.concat(tables, ignore_index=True)


def _cycles(segments: pd.DataFrame, usual: float) -> tuple[pd.DataFrame, float]:
    """One run's cycles, and the longest pause after its last discharge."""
    strong = segments["mean_current"] > 0.1 * segments["mean_current"].quantile(0.9)
    segments["discharging"] = (segments["direction"] < 0) & ((segments["out"] > _TRACE * usual) | strong)
    charging = (segments["direction"] > 0) & (segments["into"] > _TRACE * usual)
    segments["charge_end"] = segments["current"].where(charging).ffill()
    segments["hours"] = (segments["end"] - segments["start"] + segments["lead"]) / 3600
    segments["position"] = np.arange(len(segments))
    every, discharges = segments.groupby("cycle"), segments[segments["discharging"]].groupby("cycle")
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
    hours = discharges["hours"].sum()
    table["current_a"] = (discharges["out"].sum() / hours).where(hours > 0, last["mean_current"])
    table["end_voltage_v"] = discharges["voltage"].min()
    table["charge_end_current_a"] = first["charge_end"]
    table["longest_pause_h"] = pd.Series(pauses.to_numpy()[: len(last)] / 3600, last.index)
    table = table.join(derived.signals(segments))
    if "soc_fall" in segments:
        table = table.join(partial.soc_columns(segments))
    table["trace"] = derived.traces(segments)
    # Tests often open with a pulse, to measure the resistance.
    table["pulse"] = ~(table["capacity_ah"] > REAL_DISCHARGE * usual).cummax() & (table.index < table.index[-1])
    is_pulse = segments["discharging"] & (3600 * segments["hours"] < _PULSE_SECONDS)
    is_pulse &= (segments["direction"].shift() == 0) & ~segments["stub"]
    table["pulsed"] = is_pulse.groupby(segments["cycle"]).any()
    table["discharges"] = discharges.size()
    table["stub"] = (discharges["stub"].all() & (discharges.size() <= 2)).reindex(table.index, fill_value=False)
    table["knee"] = last["knee"]
    table["taper"] = last["current"] / table["current_a"]
    # A discharge is open if the run ends before a charge or another cycle shows that it was over.
    table["open"] = table["flowing"] = False
    if len(last) and last.index[-1] == table.index[-1]:
        after = segments.iloc[int(last["position"].iloc[-1]) + 1 :]
        table.loc[table.index[-1], ["open", "flowing"]] = after["into"].sum() < REAL_DISCHARGE * usual / 2, after.empty
    return table.reset_index(), float(pauses.get(len(last), 0.0))


def _drop_incomplete(rows: pd.DataFrame, runs: list[Recording]) -> None:
    """Mark the discharges that began before their run did, or had not ended when it did."""
    headless, cut = np.zeros((2, len(rows)), bool)
    is_sound = rows[DROP_REASON].isna().to_numpy() if DROP_REASON in rows else np.ones(len(rows), bool)
    interrupted = False
    for position, run in enumerate(runs):
        own = rows[(rows["run"] == position) & rows["capacity_ah"].notna()]
        if len(own) and np.isnan(own["charge_end_current_a"].iloc[0]) and (interrupted or np.isnan(run.opening)):
            headless[own.index[0]] = True
            run.account.warn("It starts within a discharge, which was left out.")
        interrupted = False
        if len(own) and own["open"].iloc[-1] and is_sound[row := own.index[-1]]:
            earlier = rows[:row][(is_sound & ~headless & ~cut)[:row]].tail(_LOOK_BACK)
            cut[row] = interrupted = _is_cut(rows.iloc[row], earlier, run.account)
    mark_dropped(rows, headless, "start of discharge missing")
    mark_dropped(rows, cut, "discharge cut off")


def _is_cut(cycle: pd.Series, earlier: pd.DataFrame, account: Account) -> bool:
    """Whether a run's last discharge stopped short of where the earlier ones did."""
    capacity, flowing = cycle["capacity_ah"], cycle["flowing"]
    if earlier.empty:
        # With nothing to compare, a whole discharge shows by its knee, or by giving back what the charge put in.
        whole = cycle["knee"] > partial.KNEE or abs(capacity - cycle["charge_ah"]) < 0.03 * cycle["charge_ah"]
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
