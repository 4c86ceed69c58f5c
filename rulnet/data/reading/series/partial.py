"""Discharges that are no whole ones, as in the field: capacity from the state of charge, or no capacity at all."""

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.assemble.part import DROP_REASON, SOC_FALL, mark_dropped
from rulnet.data.reading.columns import values
from rulnet.data.reading.series.numbering import SAME_VOLTAGE
from rulnet.wording import option

#: The column that offers the summed falls in the state of charge as an age.
EQUIVALENT_CYCLES = "equivalent_full_cycles"
#: A whole discharge has a knee: at least this share of its voltage's fall comes in the last twentieth of its time.
KNEE = 0.15
#: Cycles are partial if the state of charge usually falls by less than the first. A fall under the second is too
#: shallow to give a capacity.
_WHOLE_FALL, _LEAST_FALL = 0.9, 0.2
_OPENING, _FEWEST = 20, 5  # the first discharges, by which a cell is judged
#: No capacity changes by this share from most cycles to the next.
SCATTER = 0.08
#: First discharges without a knee that give less of the rating than this may be partial, and are warned of.
_SHARE_OF_RATING = 0.7
#: Shares of the capacity beside it, under which a cycle with pulses, and an uncharged first one, measure none.
_PULSED_SHARE, _FIRST_SHARE = 0.6, 0.95


def soc_columns(segments: pd.DataFrame) -> pd.DataFrame:
    """By cycle: `soc_fall` from the start of its discharge to the end, and the capacity that this fall implies."""
    discharging, cycle = segments["discharging"], segments["cycle"]
    within = discharging.groupby(cycle).cummax() & discharging[::-1].groupby(cycle[::-1]).cummax()[::-1]
    sums = segments[within].groupby("cycle")[["soc_fall", "seen_fall", "seen_ah"]].sum()
    return pd.DataFrame({"soc_fall": sums["soc_fall"], "implied_ah": implied(sums["seen_ah"], sums["seen_fall"])})


def implied(drawn: pd.Series, fall: pd.Series) -> pd.Series:
    """The capacity of a cell whose state of charge fell so far. NaN where the fall is too shallow to tell."""
    return (drawn / fall).where(fall >= _LEAST_FALL - 1e-9)


def by_state_of_charge(rows: pd.DataFrame, account: Account) -> bool:
    """If one cell's cycles are partial, replace what was drawn by the capacity that the state of charge implies."""
    if "soc_fall" not in rows:
        return False
    estimate, fall = rows.pop("implied_ah"), rows["soc_fall"]
    rows[EQUIVALENT_CYCLES] = fall.clip(lower=0).fillna(0).cumsum().round(6)
    opening = rows[rows["capacity_ah"] > 0].head(_OPENING)
    # A tester's state of charge is often counted against the rating, so a fast discharge ends well above 0.
    is_whole = _ends_alike(opening) and opening["knee"].median() > KNEE
    if is_whole or not 0 < opening["soc_fall"].median() < _WHOLE_FALL:
        return False
    account.note(
        "The cycles are partial, so capacity is the charge drawn over the fall in the state of charge. "
        f"{option('cycle_column', EQUIVALENT_CYCLES)} counts age by those falls."
    )
    rows[SOC_FALL] = fall
    mark_dropped(rows, (rows["capacity_ah"].notna() & estimate.isna()).to_numpy(), "too shallow")
    rows["drawn_ah"] = rows["capacity_ah"]
    rows["capacity_ah"] = values.rounded(estimate.fillna(rows["capacity_ah"]).to_numpy())
    return True


def refuse_partial(rows: pd.DataFrame, account: Account) -> None:
    """Without a state of charge, what a partial cycle draws says nothing of the capacity."""
    opening = rows[rows["capacity_ah"] > 0].head(_OPENING)
    cure = "Add a state-of-charge column (soc), or mark the full discharges in a checkup column."
    if len(opening) < _FEWEST:
        return
    if opening["knee"].median() > KNEE:
        return
    has_voltage = opening["end_voltage_v"].notna().any()
    if scatter(opening["capacity_ah"]) > SCATTER and has_voltage and not _ends_alike(opening):
        partial = rows["capacity_ah"].notna() & ~rows.get("checkup", pd.Series(False, rows.index)).eq(True)
        mark_dropped(rows, partial.to_numpy(), "partial cycle")
        account.warn(
            "The cycles are partial: their depth and end voltage keep changing. "
            f"Left out {counted(partial.sum(), 'discharge')} as no measure of capacity. {cure}"
        )
        return
    share = opening["capacity_ah"].median() / (account.options.rated_ah or np.nan)
    if share < _SHARE_OF_RATING:
        account.warn(f"The first discharges give {share:.0%} of the rating, and may be partial cycles. {cure}")


def _readings(rows: pd.DataFrame) -> pd.DataFrame:
    is_read = rows["capacity_ah"] > 0
    return rows[is_read & rows[DROP_REASON].isna() if DROP_REASON in rows else is_read]


def drop_pulse_tests(rows: pd.DataFrame, account: Account) -> None:
    """A cycle with pulses that gives far less than the reading before it measured a resistance, and no capacity."""
    readings = _readings(rows)
    if not readings["pulsed"].any():
        return
    # Where the record opens with such a test, the first plain discharge stands in, or else the charge before it.
    opening = readings.iloc[0]
    plain = readings["capacity_ah"][~readings["pulsed"]]
    whole, tests = plain.iloc[0] if len(plain) else opening["charge_ah"], []
    # A worn cell may be empty within seconds, but then it ends where its whole discharges did.
    limit = (1 + SAME_VOLTAGE) * readings["end_voltage_v"][plain.index].median()
    is_brief_and_whole = (readings["discharges"] == 1) & (readings["end_voltage_v"] <= limit)
    for row, capacity, pulsed in zip(
        readings.index, readings["capacity_ah"], readings["pulsed"] & ~is_brief_and_whole, strict=True
    ):
        if pulsed and capacity < _PULSED_SHARE * whole:
            tests.append(row)
        else:
            whole = capacity
    mark_dropped(rows, rows.index.isin(tests), "pulse test")
    if tests:
        account.note(f"Cycle {listed(rows['cycle'][tests])} holds pulses and no whole discharge, and was left out.")


def drop_as_delivered(rows: pd.DataFrame, account: Account) -> None:
    """A first discharge that no charge paid for, and that gives less than the next, began from a part-charged cell."""
    opening = _readings(rows).head(2)
    if opening["coulombic_efficiency"].isna().tolist() != [True, False]:
        return
    first, second = opening["capacity_ah"]
    if first < _FIRST_SHARE * second:
        mark_dropped(rows, rows.index == opening.index[0], "not charged first")
        account.warn(
            f"The cell was not fully charged before its first discharge, which gave {first / second:.0%} of the next "
            "and was left out."
        )


def scatter(capacities: pd.Series) -> float:
    """By what share the capacity usually changes from one cycle to the next."""
    changes = np.log(capacities[capacities > 0]).diff().abs().dropna()
    return float(changes.median()) if len(changes) else np.nan


def _ends_alike(cycles: pd.DataFrame) -> bool:
    """Whether most of these discharges end at one voltage, which is then the tester's limit."""
    volts = cycles["end_voltage_v"].dropna()
    return bool(len(volts) and ((volts - volts.median()).abs() < SAME_VOLTAGE / 2 * volts.median()).mean() > 0.6)
