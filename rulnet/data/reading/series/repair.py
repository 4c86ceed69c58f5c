"""The faults of a time series: its order, its clock, its unit of time and its sign of current."""

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.series.samples import Samples, changes, filled, is_net, moves, signs, usual
from rulnet.data.reading.series.unsigned import direction_by_voltage
from rulnet.wording import option

_SECONDS = {"milliseconds": 1e-3, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_RESTING_SHARE = 0.002  # of the test's high current
_SPIKES = 5  # rows whose current may be a glitch
_NOISE_AMPERES, _STILL_VOLTAGE = 0.002, 0.02  # the latter is a share of the voltage


def in_order(samples: Samples, account: Account) -> Samples:
    """The samples with a time that never goes back, and is in seconds."""
    if samples.lacks_hours:
        samples.time = _with_hours(samples, account)
    if (samples.time[1:] < samples.time[:-1]).any():
        samples = _sorted(samples, account)
        samples.time = _monotone(samples, account)
    if samples.cycle is not None:
        samples.cycle = _without_slips(filled(samples.cycle), account) if np.isfinite(samples.cycle).any() else None
    if samples.clock is None:
        return samples
    stride = max(len(samples.time) // 50, 1)
    passed, elapsed = np.diff(samples.clock[::stride]), np.diff(samples.time[::stride])
    comparable = (passed > 0) & (elapsed > 0)
    if comparable.any():
        rescale_time(samples, float(np.median(passed[comparable] / elapsed[comparable])), "dates", account)
    if not (is_dated := np.isfinite(samples.clock)).all():
        samples.clock = np.where(is_dated, samples.clock, samples.time + filled(samples.clock - samples.time))
    if (back := np.diff(samples.clock) < -60).any():
        when = np.datetime64(int(samples.clock[back.argmax()]), "s")
        account.warn(
            f"The date and time jump back {counted(int(back.sum()), 'time')}, first at {when}, as at the end of summer "
            "time or when a clock is set. Capacities do not depend on them, but a rest there may be misjudged."
        )
    return samples


def _with_hours(samples: Samples, account: Account) -> np.ndarray:
    """Times of which only the minutes and seconds are left, with the hours that the dates show, or else the fewest."""
    passed = moves(samples.time) % 3600
    new_step = changes(signs(samples.current) if samples.step is None else filled(samples.step))
    new_step[0] = False
    if (samples.time <= np.median(passed))[new_step].sum() > 0.9 * new_step.sum():  # it is each step's own time
        passed[new_step] = samples.time[new_step]
    if samples.clock is None:
        account.warn(
            "The times have lost their hours, as Excel's mm:ss.0 does. Rows were taken to lie under an hour apart, so "
            "longer pauses are not seen. Export the file again, and do not save it with Excel."
        )
    else:
        account.note("The times have lost their hours, which were taken from the dates.")
        passed += 3600 * np.maximum(np.rint((moves(filled(samples.clock)) - passed) / 3600), 0)
    return samples.time[0] + np.cumsum(passed)


def _without_slips(cycle: np.ndarray, account: Account) -> np.ndarray:
    """A single row's cycle number that lies outside those on either side of it takes the one before."""
    before, own, after = cycle[:-2], cycle[1:-1], cycle[2:]
    if len(slips := np.flatnonzero((before <= after) & ((own < before) | (own > after))) + 1):
        slips = slips[np.append(True, np.diff(slips) > 1)]
        account.warn(f"The cycle number {listed(cycle[slips])} stands in one row only, and was taken for mistyped.")
        cycle = cycle.copy()
        cycle[slips] = cycle[slips - 1]
    return cycle


def rescale_time(samples: Samples, ratio: float, evidence: str, account: Account) -> bool:
    """Convert the time to seconds, if `ratio` is that of another unit."""
    for unit, seconds in _SECONDS.items():
        if abs(ratio / seconds - 1) < 0.1:
            samples.time = samples.time * seconds
            remark = account.warn if "time" in samples.units else account.note
            remark(f"The {evidence} show that the test time is in {unit}, and it was read so.")
            return True
    return False


def _sorted(samples: Samples, account: Account) -> Samples:
    """Without repeated rows, and sorted if the rows are shuffled or whole cycles are out of place."""
    marks = {name: getattr(samples, name) for name in ("time", "current", "voltage", "cycle", "step", "clock")}
    if samples.cycle is not None or samples.clock is not None:
        # Only a row whose time has been reached before can be a repeat.
        again = samples.time <= np.maximum.accumulate(np.concatenate([[-np.inf], samples.time[:-1]]))
        rows = np.flatnonzero(pd.Series(samples.time).isin(samples.time[again]))
        suspects = pd.DataFrame({name: mark[rows] for name, mark in marks.items() if mark is not None})
        if len(repeats := rows[suspects.duplicated().to_numpy()]):
            account.warn(f"Left out {counted(len(repeats), 'row')} that the file repeats.")
            samples = samples.take(np.delete(np.arange(len(samples.time)), repeats))
    back = np.diff(samples.time) < 0
    evidence = samples.clock if samples.clock is not None else samples.cycle
    evidence = None if evidence is None else filled(evidence)
    if back.mean() > 0.35 or (evidence is not None and back.any() and (np.diff(evidence)[back] < 0).all()):
        order = np.argsort(samples.time, kind="stable")
        order = order[::-1] if back.all() and order[0] == 0 else order
        if evidence is None or (np.diff(evidence[order]) >= 0).all():
            account.warn("The rows are not in order of time, and were sorted.")
            return samples.take(order)
    return samples


def _monotone(samples: Samples, account: Account) -> np.ndarray:
    time = samples.time.copy()
    back = np.flatnonzero(np.diff(time) < 0) + 1
    if not len(back):
        return time
    # A single wrong stamp is one after which the time goes on from where it was.
    dips = back[time[np.minimum(back + 1, len(time) - 1)] >= time[back - 1]]
    new_step = changes(np.sign(samples.current) if samples.step is None else samples.step)
    if len(dips) < len(back) / 2 and len(back) > 1 and new_step[back].mean() > 0.9:
        account.note("The time starts again with each step, and was added up.")
        passed = np.diff(time, prepend=time[0])
        restarts = (passed < 0) | (new_step if samples.step is not None else False)
        return np.cumsum(np.where(restarts, time, passed))
    time[dips] = time[dips - 1]
    spikes = np.setdiff1d(back, dips)
    spikes = spikes[(spikes > 1) & (time[spikes] >= time[spikes - 2])]
    time[spikes - 1] = time[spikes - 2]
    account.warn(
        f"The clock is faulty: the test time jumps back {counted(len(back), 'time')}, first from "
        f"{samples.time[back[0] - 1]:.10g} to {samples.time[back[0]]:.10g} in data row {back[0] + 1:,}. "
        "The rows were kept in their order, and no time was counted across a jump."
    )
    return time[0] + np.cumsum(np.maximum(np.diff(time, prepend=time[0]), 0))


def orient(samples: Samples, account: Account) -> np.ndarray:
    """Make the current positive in charge. Returns 1 for each row of charge, -1 for discharge and 0 for rest."""
    high = _high_current(samples.current)
    sign = signs(samples.current, _RESTING_SHARE * high)
    if _is_noise(sign, high, samples):
        return np.zeros_like(sign)
    told, evidence = _told_direction(samples)
    is_unsigned = not _has_both(sign)
    if is_unsigned and not _has_both(told) and samples.voltage is not None and not account.options.discharge_sign:
        by_voltage = direction_by_voltage(samples.current, samples.voltage, sign != 0)
        told, evidence = (told, evidence) if by_voltage is None else (by_voltage, "voltage")
    if is_unsigned and told is not None and _has_both(told):
        account.note(f"The current has no sign, so its direction was taken from the {evidence}.")
        told = filled(np.where(told == 0, np.nan, told)).astype(np.int8)
        samples.current = np.abs(samples.current) * told
        return np.abs(sign) * told
    if account.options.discharge_sign:
        flip, evidence = account.options.discharge_sign == "positive", "option"
    elif told is not None and (agreement := int(np.sum(told * sign, dtype=np.int64))):
        flip = agreement < 0
    elif samples.voltage is not None and (rise := _rise_under(sign, samples.voltage)).any():
        flip, evidence = rise.sum() < 0, "voltage"
        if is_unsigned and abs(rise.sum()) < 0.3 * np.abs(rise).sum():
            account.warn(
                "The current never changes sign, yet the voltage both rises and falls under it, so charge may have "
                "been counted as discharge. Export the step type or a signed current."
            )
    else:
        flip, evidence = False, ""
        if sign.any():
            account.warn(
                "Nothing shows which sign of current discharges, so negative was assumed. "
                f"If that is wrong, give {option('discharge_sign', 'positive')}."
            )
    if evidence:
        account.note(f"Discharge current is {'positive' if flip else 'negative'}, according to the {evidence}.")
    if flip:
        samples.current = -samples.current
    return -sign if flip else sign


def _has_both(direction: np.ndarray | None) -> bool:
    return direction is not None and bool(direction.min() < 0 < direction.max())


def _rise_under(sign: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """Each change of the voltage times the sign of the current that brought it, and 0 where it is unknown."""
    rise = np.diff(voltage)
    if not np.isfinite(rise).all():
        rise = np.nan_to_num(rise)
    rise *= sign[1:]
    return rise


def _high_current(current: np.ndarray) -> float:
    flowing = current[signs(current) != 0]
    flowing = np.sort(np.abs(flowing[:: len(flowing) // 100_000 + 1]))
    # In a long storage test, rows of noise outnumber those of the charge that it began with.
    return max(float(np.quantile(flowing, 0.98)), usual(flowing[:-_SPIKES])) if len(flowing) else 0.0


def _is_noise(sign: np.ndarray, high: float, samples: Samples) -> bool:
    """Whether the cell is only stored: its voltage stands still, under a current that is tiny or only flickers."""
    flickers = np.count_nonzero(changes(sign) & (sign != 0)) > max(np.count_nonzero(sign) / 3, 2)
    if samples.voltage is None or not np.isfinite(samples.voltage).any():
        return bool(flickers and high < _NOISE_AMPERES)
    low, top = np.nanmin(samples.voltage), np.nanmax(samples.voltage)
    if high >= _NOISE_AMPERES:
        return bool(flickers and top - low < _STILL_VOLTAGE * top)
    # In months of storage the voltage drifts, but not within any one blip.
    start = np.flatnonzero(changes(sign))
    last, voltage = np.append(start[1:], len(sign)) - 1, filled(samples.voltage)
    moved = np.abs(voltage[last] - voltage[np.maximum(start - 1, 0)])[sign[start] != 0]
    return bool(moved.max(initial=0) < _STILL_VOLTAGE * top)


def _told_direction(samples: Samples) -> tuple[np.ndarray | None, str]:
    if samples.state is not None and samples.state.any():
        return samples.state, "step types"
    if samples.discharge is None:
        return None, ""
    if is_net(samples.discharge):
        return -np.sign(moves(filled(samples.discharge))).astype(np.int8), "capacity counter"
    told = -_grows(samples.discharge).astype(np.int8)
    if samples.charge is not None:
        told += _grows(samples.charge)
    return (told, "capacity counters") if told.any() else (None, "")


def _grows(counter: np.ndarray) -> np.ndarray:
    """True at each row where the counter is further from zero than in the row before."""
    size = np.abs(counter)
    return np.append(False, size[1:] > size[:-1])
