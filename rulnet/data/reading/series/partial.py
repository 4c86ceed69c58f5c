"""Field data, in which a discharge is rarely a whole one: capacity from the state of charge, or no capacity at all."""

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, counted
from rulnet.data.reading.assemble.part import SOC_FALL, mark_dropped
from rulnet.data.reading.columns import values
from rulnet.data.reading.series.numbering import SAME_VOLTAGE
from rulnet.wording import option

#: The column that offers the summed falls in the state of charge as an age.
EQUIVALENT_CYCLES = "equivalent_full_cycles"
#: A whole discharge has a knee: at least this share of its voltage's fall comes in the last twentieth of its time.
KNEE = 0.15
_WHOLE_FALL, _LEAST_FALL = 0.9, 0.2  # of the state of charge
_OPENING, _FEWEST = 20, 5  # the first discharges, by which a cell is judged
#: No capacity changes by this share from most cycles to the next.
SCATTER = 0.08
_SHARE_OF_RATING = 0.7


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


def scatter(capacities: pd.Series) -> float:
    """By what share the capacity usually changes from one cycle to the next."""
    changes = np.log(capacities[capacities > 0]).diff().abs().dropna()
    return float(changes.median()) if len(changes) else np.nan


def _ends_alike(cycles: pd.DataFrame) -> bool:
    """Whether most of these discharges end at one voltage, which is then the tester's limit."""
    volts = cycles["end_voltage_v"].dropna()
    return bool(len(volts) and ((volts - volts.median()).abs() < SAME_VOLTAGE / 2 * volts.median()).mean() > 0.6)
