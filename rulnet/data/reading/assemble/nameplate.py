"""Recognising a state of charge that is counted against a fixed capacity, such as the nameplate's.

Charge drawn over the fall in such a state of charge gives that fixed capacity back, however old the cell is. A young
cell's capacity may look flat too, so a record is refused only where it is long and precise enough to rule out the fade
of a durable cell.
"""

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.assemble.part import DROP_REASON, SOC_FALL, mark_dropped

#: Why such a cell's rows are dropped.
FIXED_CAPACITY = "state of charge shows no ageing"
#: Shares of the capacity lost in an equivalent full cycle: by a durable cell, and by none that is made.
_SLOW_FADE, _NO_FADE = 0.2 / 7_500, 0.2 / 40_000
_FEWEST = 20  # cycles, from which their scatter is known
_TAILS = (0.025, 0.975)  # beyond these quantiles, an estimate may be a glitch


def drop_counted_against_nameplate(rows: pd.DataFrame, account: Account) -> None:
    """Drop the estimates of the cells whose state of charge cannot show ageing. Their check-ups stand as drawn."""
    columns = [name for name in ("cycle", "capacity_ah", SOC_FALL, "rated_ah", DROP_REASON) if name in rows]
    by_soc = rows[rows[SOC_FALL].notna() & rows["cycle"].notna()].sort_values("cycle", kind="stable")
    by_cell = by_soc.groupby("cell", observed=True)[columns]
    fixed = [cell for cell, cycles in by_cell if _shows_no_ageing(cycles, account.options.rated_ah)]
    if not fixed:
        return
    affected = rows["cell"].isin(fixed) & rows[SOC_FALL].notna()
    is_checkup = rows["checkup"].eq(True) if "checkup" in rows else pd.Series(False, rows.index)
    if "drawn_ah" in rows:
        rows["capacity_ah"] = rows["capacity_ah"].mask(
            affected & is_checkup & rows["drawn_ah"].notna(), rows["drawn_ah"]
        )
    mark_dropped(rows, (affected & ~is_checkup).to_numpy(), FIXED_CAPACITY)
    account.warn_first(
        f"The state of charge of {listed(fixed)} implies the same capacity throughout. It seems to be counted against "
        "the nameplate, and cannot show ageing, so those cycles were left out. A forecast needs a state of charge "
        "that is counted against the present capacity, or full discharges, marked in a checkup column."
    )


def without_capacity(cells: Cells) -> set[str]:
    """The cells that had nothing but such estimates, and so have no reading left."""
    refused = set(cells.dropped.loc[cells.dropped["reason"] == FIXED_CAPACITY, "cell"])
    return {name for name, count in zip(cells.names, cells.counts, strict=True) if name in refused and not count}


def _shows_no_ageing(cycles: pd.DataFrame, rated_ah: float | None) -> bool:
    """Whether one cell's capacity stays level, or at its rating, for longer than a real one could."""
    cycles = cycles.assign(throughput=cycles[SOC_FALL].clip(lower=0).cumsum())  # in equivalent full cycles
    usable = cycles["capacity_ah"].between(0, np.inf, inclusive="neither") & (cycles[SOC_FALL] > 0)
    cycles = cycles[usable & cycles[DROP_REASON].isna() if DROP_REASON in cycles else usable]
    cycles = cycles.drop_duplicates("cycle")
    if len(cycles) < _FEWEST:
        return False

    # The error lies in the state of charge, so it is even in 1 / capacity, and falls with the charge drawn.
    usual_ah = cycles["capacity_ah"].median()
    loss = usual_ah / cycles["capacity_ah"] - 1
    throughput, age = cycles["throughput"].to_numpy(), cycles["cycle"].to_numpy()
    span = np.ptp(throughput)
    # Orthogonal terms: the mean loss, its change over the record, and the height of a hump such as break-in gives.
    x = (throughput - throughput.mean()) / span
    terms = np.column_stack([np.ones_like(x), x, 4 * (x**2 - np.mean(x**2))])
    drawn = (cycles["capacity_ah"] * cycles[SOC_FALL]).to_numpy()
    weighted, target = terms * drawn[:, None], loss.clip(*loss.quantile(_TAILS)).to_numpy() * drawn
    inverse = np.linalg.pinv(weighted)
    level, fade, hump = estimates = inverse @ target
    errors = np.std(target - weighted @ estimates, ddof=3) * np.linalg.norm(inverse, axis=1)

    if not (_is_nil(fade, errors[1], span) and _is_nil(hump, errors[2], span)):
        return False
    if _rules_out_fade(fade, errors[1], span):
        return True
    # A short record of an old cell shows no slope, but its capacity should lie below the rating.
    rating = cycles["rated_ah"].median() if rated_ah is None and "rated_ah" in cycles else rated_ah or np.nan
    since_new = span * age.mean() / np.ptp(age)
    below_rating = rating / usual_ah * (1 + level) - 1
    return _is_nil(below_rating, errors[0], 0) and _rules_out_fade(below_rating, errors[0], since_new)


def _is_nil(loss: float, error: float, throughput: float) -> bool:
    """Whether this share of the capacity is within three standard errors of none, or less than any cell would lose."""
    return bool(abs(loss) <= max(3 * error, _NO_FADE * throughput))


def _rules_out_fade(loss: float, error: float, throughput: float) -> bool:
    """Whether a durable cell would have lost more in this throughput, by two standard errors."""
    return bool(abs(loss) + 2 * error < _SLOW_FADE * throughput)
