"""What each cycle of a time series shows besides its capacity: the signals, and the discharge curve.

Nothing here reads a segment that is later than the cycle's discharge. The segments have the column `discharging`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from rulnet.data.inputs.voltage_curves import CurveTable, due_cycles
from rulnet.data.reading.assemble.part import ENERGY, one_name
from rulnet.data.reading.series.segments import FIXED, SIGNAL

#: The columns that models read by default.
SIGNALS = ("resistance_ohm", "coulombic_efficiency", "energy_efficiency", "mean_discharge_voltage_v", "charge_time_h")
#: A discharge of more than this many times the charge before it shows that most of that charge is not in the log.
_MOST_EFFICIENCY = 1.5
#: The discharge has begun in earnest once this share of its Ah is drawn. Blips of current in the rest come before.
_BEGUN = 0.005


def signals(segments: pd.DataFrame) -> pd.DataFrame:
    """By cycle: the `SIGNALS`, with `resistance_ohm` as the tester logged it; the Wh; `step_ohm`; the named columns."""
    discharges = segments[segments["discharging"]]
    by_cycle = discharges.groupby("cycle")
    last = by_cycle.tail(1)
    drawn = by_cycle["out"].sum()
    begun = discharges[by_cycle["out"].cumsum() >= _BEGUN * by_cycle["out"].transform("sum")].groupby("cycle").head(1)

    # A discharge is paid for by the charge since the discharge before, whichever cycle the tester counts that to.
    charges = segments[segments["direction"] > 0]
    charges = charges.assign(cycle=np.append(last["cycle"], np.nan)[np.searchsorted(last.index, charges.index)])
    charged = charges.groupby("cycle")["into"].sum().reindex(drawn.index)
    is_paid = drawn < _MOST_EFFICIENCY * charged
    # Pulses of charge within a discharge are no part of the charging time.
    earlier = charges[charges.index < charges["cycle"].map(pd.Series(begun.index, begun["cycle"]))]

    table = pd.DataFrame(index=drawn.index)
    table["resistance_ohm"] = last.set_index("cycle").get("resistance", np.nan)
    table["coulombic_efficiency"] = (drawn / charged).where(is_paid)
    discharge_volts = _mean(discharges, "mean_voltage", "out")
    table["energy_efficiency"] = (
        table["coulombic_efficiency"] * discharge_volts / _mean(charges, "mean_voltage", "into")
    )
    table["mean_discharge_voltage_v"] = discharge_volts
    table[ENERGY] = drawn * discharge_volts
    table["charge_time_h"] = earlier.groupby("cycle")["hours"].sum().reindex(drawn.index).where(is_paid)
    step = begun.set_index("cycle")["step_ohm"]
    table["step_ohm"] = step.where((step > 0) & np.isfinite(step))
    for label in segments.columns:
        if label.startswith(SIGNAL):
            table[label] = _mean(discharges, label, "out")
        elif label.startswith(FIXED):
            table[label] = last.set_index("cycle")[label]
    return table


def _mean(segments: pd.DataFrame, column: str, weight: str) -> pd.Series:
    weights = segments[weight].where(segments[column].notna())
    return (segments[column] * weights).groupby(segments["cycle"]).sum() / weights.groupby(segments["cycle"]).sum()


def finished(rows: pd.DataFrame) -> pd.DataFrame:
    """One cell's cycles with the named columns under their names, and with one resistance.

    The voltage step stands in only until the tester logs a resistance, since the two measure different things.
    """
    logged = rows["resistance_ohm"].notna().cummax()
    rows["resistance_ohm"] = rows["resistance_ohm"].where(logged, rows.pop("step_ohm"))
    for label in [label for label in rows.columns if label.startswith((SIGNAL, FIXED))]:
        name, column = label.split(" ", 1)[1], rows.pop(label)
        if name not in rows:
            rows[name] = column.infer_objects()
    return rows


class _Trace(NamedTuple):
    """One segment of a cycle's discharge."""

    points: np.ndarray  # [points, (volts, Ah still to come in the segment)]
    out: float  # the Ah drawn in the segment
    by_end: float  # the Ah drawn in the cycle by the segment's end


def traces(segments: pd.DataFrame) -> pd.Series:
    """By cycle, the list of the traces that make up its discharge."""
    discharges = segments[segments["discharging"] & segments["trace"].notna()]
    # Pulses before the cycle's charge would reach the low voltages first.
    piece = (segments["into"] > segments["out"].groupby(segments["cycle"]).transform("sum") / 2).cumsum()
    in_piece = discharges["out"].groupby([discharges["cycle"], piece[discharges.index]]).transform("sum")
    discharges = discharges[in_piece == in_piece.groupby(discharges["cycle"]).transform("max")]
    by_end = discharges.groupby("cycle")["out"].cumsum()
    found: dict[float, list[_Trace]] = {}
    for cycle, *trace in zip(discharges["cycle"], discharges["trace"], discharges["out"], by_end, strict=True):
        found.setdefault(cycle, []).append(_Trace(*trace))
    return pd.Series(found, dtype=object)


def curves(name: str, rows: pd.DataFrame) -> CurveTable:
    """The curves that are kept of one cell's cycles, from their `trace`. Each ends at its cycle's capacity."""
    rows = rows[rows["trace"].notna() & (rows["capacity_ah"] > 0)]
    # Few curves are kept of a long record. The others are needed only if one of those few proves to be no curve.
    due = due_cycles(rows["cycle"].to_numpy(float))
    table = _curves_of(name, rows[rows["cycle"].isin(due)])
    return table if len(table) == len(due) else _curves_of(name, rows)


def _curves_of(name: str, rows: pd.DataFrame) -> CurveTable:
    discharges = [np.concatenate([_drawn_by_voltage(trace) for trace in own]) for own in rows["trace"]]
    counts = np.array([len(discharge) for discharge in discharges], int)
    points = np.concatenate([np.empty((0, 2)), *discharges])
    with np.errstate(all="ignore"):
        scale = rows["capacity_ah"].to_numpy() / [discharge[:, 1].max(initial=0) for discharge in discharges]
        drawn = points[:, 1] * np.repeat(scale, counts)
    cycle = np.repeat(rows["cycle"].to_numpy(float), counts)
    return CurveTable.from_points(one_name(name, len(cycle)), cycle, points[:, 0], drawn)


def _drawn_by_voltage(trace: _Trace) -> np.ndarray:
    """[points, (volts, Ah drawn in the cycle)]."""
    # Where files overlap, a segment counts only from where the earlier file stopped.
    points = trace.points[trace.points[:, 1] <= 1.0001 * trace.out]
    return np.column_stack([points[:, 0], trace.by_end - points[:, 1]])
