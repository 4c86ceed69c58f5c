"""Which segments of a time series are one cycle."""

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, listed
from rulnet.data.reading.series.samples import changes, usual

#: Shares of a usual charge or discharge. Less than these is a pulse, as in a resistance test or a drive cycle.
REAL_CHARGE, REAL_DISCHARGE = 0.05, 0.02
_SUBSTANTIAL = 0.1
#: Voltages that differ by less than this share are the same limit.
SAME_VOLTAGE = 0.01


def numbered(segments: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, float]:
    """The segments with their `cycle`, and the tester's number as `file_cycle`; and the Ah of a usual cycle."""
    direction = segments["direction"].where(segments["direction"] != 0).ffill().fillna(0).to_numpy()
    counted, usual_ah = _by_current(segments, direction)
    tester = segments["cycle"].to_numpy()
    segments = segments.assign(cycle=counted, file_cycle=np.where(np.isnan(tester), counted, tester))
    if np.isnan(tester).any():
        account.note("Cycles were counted from the current: each is a charge and the discharge after it.")
        return segments, usual_ah
    tester = _rising(tester, account)
    sizes = segments["out"].groupby([tester, counted]).sum()
    discharges = (sizes > _SUBSTANTIAL * usual_ah).groupby(level=0).sum()
    if (discharges > 1).any() and (discharges > 0).sum() == 1:
        account.warn(
            f"The cycle number stays at {discharges.idxmax():g} through {discharges.max()} discharges, "
            "so cycles were counted from the current."
        )
        return segments, usual_ah
    return _parted(segments.assign(cycle=tester), direction, usual_ah, account), usual_ah


def _by_current(segments: pd.DataFrame, direction: np.ndarray) -> tuple[np.ndarray, float]:
    """Each segment's cycle by the current alone, and a usual cycle's Ah. A cycle is a charge, then a discharge."""
    phase = np.cumsum(changes(direction)) - 1
    out, into = (np.bincount(phase, np.nan_to_num(segments[name], posinf=0)) for name in ("out", "into"))
    usual_ah = max(usual(out), usual(into))
    block = np.cumsum(into > REAL_CHARGE * usual_ah)
    discharges = np.bincount(block, out) > REAL_DISCHARGE * usual_ah
    return (1 + np.cumsum(discharges) - discharges)[block][phase].astype(float), usual_ah


def _rising(cycle: np.ndarray, account: Account) -> np.ndarray:
    change = np.diff(cycle, prepend=cycle[0])
    if (back := change < 0).any():
        row = int(back.argmax())
        account.warn(
            f"The cycle number goes back from {cycle[row - 1]:g} to {cycle[row]:g}. It was counted on instead."
        )
    return cycle + np.cumsum(np.where(back, 1 - change, 0))


def _parted(segments: pd.DataFrame, direction: np.ndarray, usual_ah: float, account: Account) -> pd.DataFrame:
    """Discharges with a recharge between them never add up. A full one is a cycle; a partial one is set aside."""
    piece = _pieces(segments, direction)
    drawn = segments["out"].groupby(piece).sum()
    cycle = segments["cycle"].groupby(piece).first()
    largest = drawn.groupby(cycle).transform("max")
    is_full = (drawn == largest) | ((drawn > _SUBSTANTIAL * usual_ah) & (drawn >= largest / 2))
    # A worn or fast-cycled cell may give very little between its voltage limits.
    bottom = segments["voltage"].where(segments["direction"] < 0).groupby(piece).last()
    top = segments["voltage"].where(segments["direction"] > 0).groupby(piece).max()
    lower_limit, upper_limit = bottom[is_full].median(), top[is_full].quantile(0.25)
    is_full |= (bottom <= (1 + SAME_VOLTAGE) * lower_limit) & (top >= (1 - SAME_VOLTAGE) * upper_limit)
    is_full &= drawn > 0

    def testers(pieces: pd.Series) -> str:
        return listed(segments["file_cycle"][pieces.to_numpy()[piece]].unique())

    if (partial := ~is_full & (drawn > REAL_DISCHARGE * usual_ah)).any():
        account.warn(f"Cycle {testers(partial)} also holds a partial discharge and a recharge, which were not counted.")
        segments.loc[partial.to_numpy()[piece] & (segments["direction"] < 0), ["direction", "out"]] = 0
    if (further := is_full & (is_full.groupby(cycle).cumsum() > 1)).any():
        account.warn(
            f"Cycle {testers(further)} holds more than one full cycle. Each was read as its own, and later cycles "
            "were numbered on; file_cycle keeps the tester's numbers."
        )
    return segments.assign(cycle=segments["cycle"] + further.cumsum().to_numpy()[piece])


def _pieces(segments: pd.DataFrame, direction: np.ndarray) -> np.ndarray:
    """[segments] a count that rises at each new cycle number, and at each charge that gives back half of the loss."""
    new_cycle = changes(segments["cycle"].to_numpy())
    starts = np.flatnonzero(new_cycle | changes(direction))
    out, into = (np.add.reduceat(segments[name].to_numpy(), starts) for name in ("out", "into"))
    begins, drawn = new_cycle.copy(), 0.0
    for start, phase_out, phase_into in zip(starts.tolist(), out.tolist(), into.tolist(), strict=True):
        if begins[start] or (direction[start] > 0 and 0 < drawn < 2 * phase_into):
            begins[start], drawn = True, 0.0
        drawn += phase_out
    return np.cumsum(begins) - 1
