"""From samples to segments: stretches of charge, discharge or rest, each with the Ah that passed in it.

Segments are few, so a cell's files can be joined after their rows have been let go.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.repair import changes, filled, in_order, orient, rescale_time
from rulnet.data.reading.series import Samples

_GAP_SECONDS, _GAP_RATIO = 1800.0, 30.0  # an interval this long, and this many times its neighbours, was not logged
_DISAGREEMENT = 0.03
_LONGEST_DISCHARGE_HOURS = 300.0


@dataclass
class Recording:
    """One sheet's segments, and what is needed to join it to the one before."""

    segments: pd.DataFrame
    account: Account
    dated: bool
    interval: float  # the longest usual time between rows
    first_current: float
    #: What the counter had gathered at the first row, if that is a row of discharge. NaN: more than one row's worth.
    opening: float


def record(samples: Samples, account: Account) -> Recording:
    with np.errstate(all="ignore"):  # absurd values show up as disagreements or are dropped as not finite
        return _record(in_order(samples, account), account)


def _record(samples: Samples, account: Account) -> Recording:
    direction = orient(samples, account)
    cycle = np.full(len(direction), np.nan)
    new_segment = changes(direction)
    if samples.cycle is not None and np.isfinite(samples.cycle).any():
        cycle = filled(samples.cycle)
        new_segment |= changes(cycle)
    new_step = new_segment if samples.step is None else new_segment | changes(filled(samples.step))
    start = np.flatnonzero(new_segment)
    last = np.append(start[1:], len(direction)) - 1

    flow, gaps = _integrated(samples, new_step)
    out, into, opening = _counted(samples, direction, new_step, start, flow, cycle[start], account)
    if out is None:
        account.note("Capacity is the integral of the current.")
        out = np.add.reduceat(np.maximum(-flow, 0) * (direction < 0), start)
        if (unlogged := gaps & (direction < 0)).any():
            account.warn(
                f"The log has {counted(int(unlogged.sum()), 'gap')} within a discharge, first at "
                f"{samples.time[unlogged.argmax() - 1]:.10g} s. No current was counted across a gap."
            )
        hours = (samples.time[last] - samples.time[start])[direction[start] < 0] / 3600
        if len(hours) and np.median(hours) > _LONGEST_DISCHARGE_HOURS:
            account.warn(
                f"A discharge lasts {np.median(hours):,.0f} hours. Is the time in milliseconds? If so, "
                "say it in the header, as in 'Test Time (ms)'."
            )
        if unstated := [name for name in ("time", "current") if name not in samples.stated]:
            units = " and ".join({"time": "seconds", "current": "amperes"}[name] for name in unstated)
            account.warn(f"No unit is stated for the {' and '.join(unstated)}: read as {units}.")
    passed = np.diff(samples.time, prepend=samples.time[0])
    clock = samples.time if samples.clock is None else samples.clock
    pause = np.maximum(passed, np.diff(clock, prepend=clock[0]))
    # Some testers log a step's first row only after one interval.
    lead = np.where(passed[start] <= 1.5 * passed[np.minimum(start + 1, last)], passed[start], 0)
    segments = pd.DataFrame(
        {
            "cycle": cycle[start],
            "direction": direction[start],
            "out": out,
            "into": np.add.reduceat(np.maximum(flow, 0) * (direction > 0), start) if into is None else into,
            "start": samples.time[start],
            "end": samples.time[last],
            "lead": lead,
            "clock_start": clock[start],
            "clock_end": clock[last],
            "pause": np.maximum.reduceat(pause, start),
            "current": np.abs(samples.current[last]),
            "mean_current": np.abs(np.add.reduceat(samples.current, start)) / (last - start + 1),
        }
    )
    for name in ("voltage", "resistance"):
        if (column := getattr(samples, name)) is not None and np.nan_to_num(column).any():
            segments[name] = column[last]
    if (voltage := samples.voltage) is not None:
        late = np.searchsorted(samples.time, segments["end"] - 0.05 * (segments["end"] - segments["start"]), "right")
        late = (late - 1).clip(start, last)
        # The share of the voltage's fall that comes in the last twentieth of the time.
        segments["knee"] = (voltage[late] - voltage[last]) / (voltage[start] - voltage[last])
    if samples.temperature_c is not None:
        known = np.isfinite(samples.temperature_c)
        total = np.add.reduceat(np.where(known, samples.temperature_c, 0), start)
        segments["temperature_c"] = total / np.add.reduceat(known, start, dtype=np.int64)
    if samples.checkup is not None:
        segments["checkup"] = np.logical_or.reduceat(samples.checkup, start)
    interval = float(np.quantile(passed[:: len(passed) // 100_000 + 1], 0.95))
    return Recording(segments, account, samples.clock is not None, interval, float(samples.current[0]), opening)


def _integrated(samples: Samples, new_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Ah that flowed in before each row, and where the log has a gap."""
    current, passed = samples.current, np.diff(samples.time, prepend=samples.time[0])
    flow = current.copy()
    flow[1:] += current[:-1]
    flow *= passed / 7200
    # Testers log the end of each step, so the time up to the next step's first row belongs to the next step.
    first = np.flatnonzero(new_step)
    following = np.max([passed[np.minimum(first + ahead, len(passed) - 1)] for ahead in (1, 2)], axis=0)
    flow[first] = current[first] * np.where(passed[first] <= 3 * following, passed[first], 0) / 3600
    gaps = (passed > _GAP_SECONDS) & ~new_step
    long = np.flatnonzero(gaps)
    gaps[long] = passed[long] > _GAP_RATIO * np.maximum(passed[long - 1], np.append(passed, 0)[long + 1])
    flow[gaps] = 0
    return flow, gaps


def _increments(counter: np.ndarray, new_step: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """What a counter gained at each row, whether it runs on for ever or starts again by cycle, by step or at will."""
    counter = np.abs(filled(counter, 0.0))
    gain = np.diff(counter, prepend=counter[0])
    fell = np.flatnonzero(gain < 0)
    # A slight fall is rounding, and is kept so that the gains still add up.
    reset = fell[counter[fell] < np.where(new_step[fell], 0.999, 0.9) * counter[fell - 1]]
    first = np.flatnonzero(new_step)[1:]
    first = first[counter[first - 1] > 0]
    if len(first) and (gain[first] < 0).mean() > 0.6:
        # After a very short step, a counter that starts again need not fall.
        expected = np.abs(flow[first])
        reset = np.union1d(reset, first[np.abs(counter[first] - expected) < np.abs(gain[first] - expected)])
    gain[reset] = counter[reset]
    return gain


def _counted(
    samples: Samples,
    direction: np.ndarray,
    new_step: np.ndarray,
    start: np.ndarray,
    flow: np.ndarray,
    cycle: np.ndarray,
    account: Account,
) -> tuple[np.ndarray | None, np.ndarray | None, float]:
    """Each segment's Ah out and in by the tester's counters, which see what happens between rows, and the opening."""
    counter = samples.capacity if samples.discharge is None else samples.discharge
    if counter is None:
        return None, None, 0.0
    gain = _increments(counter, new_step, flow)
    out, into = np.add.reduceat(gain, start), None
    if samples.discharge is None:
        out, into = out * (direction[start] < 0), out * (direction[start] > 0)
    elif samples.charge is not None:
        charged = _increments(samples.charge, new_step, flow)
        # A counter that holds about one row's worth at the first row started just before it.
        charged[0] = abs(samples.charge[0]) if abs(samples.charge[0]) <= 1.5 * charged[1:2].sum() else 0
        into = np.add.reduceat(charged, start)
    integral = -np.add.reduceat(flow, start) * (direction[start] < 0)
    large = integral > 0.2 * np.quantile(integral[integral > 0], 0.9) if (integral > 0).any() else integral > 0
    ratio = float(np.median(out[large] / integral[large])) if large.any() else 1.0
    scale = 1.0
    if abs(ratio / 1000 - 1) < 0.1 and "counter" not in samples.stated:
        account.warn("The capacity counter has no unit, and is a thousand times the current's integral: read as mAh.")
        scale = 1e-3
    elif abs(ratio * 1000 - 1) < 0.1 and "current" not in samples.stated and "time" in samples.stated:
        account.note("The capacity counter shows that the current is in mA, and it was read so.")
        samples.current = samples.current * 1e-3
    elif samples.clock is None and rescale_time(samples, ratio, "capacity counter and the current", account):
        pass
    elif not ratio > 0 or (samples.discharge is None and not abs(ratio - 1) < 0.2):
        account.warn("The capacity counter does not follow the discharge current, and was not used.")
        return None, None, 0.0
    else:
        # The integral is uncertain by about one row.
        slack = _DISAGREEMENT * integral + np.maximum.reduceat(np.abs(flow), start)
        if (
            off := (np.abs(out - integral) > slack + 0.01 * integral.max()) & (large | (out > 0.2 * integral.max()))
        ).any():
            where = (
                f"cycle {listed(np.unique(cycle[off]))}"
                if np.isfinite(cycle).all()
                else counted(off.sum(), "discharge")
            )
            account.warn(
                f"The capacity counter and the integral of the current disagree in {where} "
                f"({out[off][0]:.4g} against {integral[off][0]:.4g} Ah): rows are missing or damaged, or a unit is "
                "wrong. The counter was used."
            )
    account.note("Capacity is the gain of the tester's counter, checked against the integral of the current.")
    opening = float(np.nan_to_num(abs(counter[0]))) if direction[0] < 0 else 0.0
    is_small = opening <= max(2 * gain[1:4].max(initial=0), 0.002 * out[0])
    return out * scale, None if into is None else into * scale, opening * scale if is_small else np.nan
