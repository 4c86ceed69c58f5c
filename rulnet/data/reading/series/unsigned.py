"""The direction of a current that has no sign, from the way that the voltage goes under it."""

import numpy as np

from rulnet.data.reading.series.samples import filled, moves

_LEG = 0.25  # of the voltage's range: a smaller move back is a recovery, and no charge
_STEADY = 0.1  # a current that changes by less than this share moves the voltage by no step
_HOLD_VOLTS = 0.005


def direction_by_voltage(current: np.ndarray, voltage: np.ndarray, flows: np.ndarray) -> np.ndarray | None:
    """[rows] 1 in a charge and -1 in a discharge, for the rows where current `flows`. None unless both occur."""
    rows = np.flatnonzero(flows & np.isfinite(voltage))
    if len(rows) < 2:
        return None
    volts, amps = voltage[rows], np.abs(current[rows])
    span, rise = np.ptp(volts), moves(volts)
    # The voltage also jumps with the current, and across a rest or a charge that was not logged.
    is_steady = (moves(rows) == 1) & (np.abs(moves(amps)) < _STEADY * amps) & (np.abs(rise) < span / 2)
    turns = _turns(np.cumsum(rise * is_steady).tolist(), _LEG * span)
    if len(turns) < 3:
        return None
    direction, start = np.full(len(flows), np.nan), 0
    for extreme, passed, way in turns:
        # A hold at the limit belongs to the charge or the discharge that reached it.
        near = way * volts[extreme:passed]
        end = extreme + np.flatnonzero(near >= near.max() - _HOLD_VOLTS)[-1] + 1 if extreme else 0
        direction[rows[start:end]], start = way, max(start, end)
    direction[rows[start:]] = -turns[-1][2]
    return filled(direction).astype(np.int8)


def _turns(path: list[float], least: float) -> list[tuple[int, int, int]]:
    """Each peak (1) and trough (-1) that the path leaves by `least`, and its last: the row, one past it, and which."""
    turns, way, high, low = [], 0, 0, 0
    for row, value in enumerate(path):
        high, low = row if value > path[high] else high, row if value < path[low] else low
        if way >= 0 and path[high] - value > least:
            turns.append((high, row, 1))
            way, low = -1, row
        elif way <= 0 and value - path[low] > least:
            turns.append((low, row, -1))
            way, high = 1, row
    return [*turns, (high if way > 0 else low, len(path), way)]
