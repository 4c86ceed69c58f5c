"""The Ah that passed before each row of a time series: by the tester's counters, else by the integral of the current.

A header does not say what kind of counter it heads, so the data decide:

one-way     moves in one direction of current only, and is the usual charge or discharge counter
two-way     moves in both, either upwards in each or, as a signed net counter, up in one and down in the other

Either may run on for ever, or start again by cycle, by step or at will, and may count downwards.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rulnet.data.reading.account import Account, counted, listed
from rulnet.data.reading.series.repair import rescale_time
from rulnet.data.reading.series.samples import RESET, Samples, Stretches, filled, following, moves, usual
from rulnet.numerics.threads import over_rows

_GAP_SECONDS, _GAP_RATIO = 1800.0, 30.0  # an interval this long, and this many times its neighbours, was not logged
_DISAGREEMENT = 0.03
#: A usual discharge that seems to last longer than these suggests, and then shows, that the time is in milliseconds.
_DOUBTFUL_HOURS, _IMPOSSIBLE_HOURS = 100.0, 300.0
_MILLI = 1e-3


@dataclass(frozen=True)
class Throughput:
    """[rows] the Ah drawn and put in since the row before."""

    out: np.ndarray
    into: np.ndarray
    #: [rows] false where the log has a gap before the row, so that the current there is unknown.
    logged: np.ndarray
    is_counted: bool = False
    #: What the counter had gathered at the first row, if that is a row of discharge. NaN: more than one row's worth.
    opening: float = 0.0


def throughput(samples: Samples, stretches: Stretches, account: Account) -> Throughput:
    """Where a unit proves to be wrong, the time or the current of `samples` is corrected too."""
    return _by_counters(samples, stretches, account) or _by_integral(samples, stretches, account)


def _integral(samples: Samples, new_step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Ah that flowed in before each row, and whether that time was logged."""
    current, passed = samples.current, moves(samples.time)
    first = np.flatnonzero(new_step)
    flow = np.empty_like(passed)
    np.add(current[1:], current[:-1], out=flow[1:])
    flow[1:] *= passed[1:]
    flow[1:] /= 7200
    # Testers log the end of each step, so the time up to the next step's first row belongs to the next step.
    flow[first] = current[first] * passed[first] / 3600
    logged = passed <= _GAP_SECONDS
    long = np.flatnonzero(~logged)
    logged[long] = passed[long] <= _GAP_RATIO * np.maximum(passed[long - 1], following(passed, long, 0))
    # A step may be logged only where it begins and ends.
    logged[long] |= new_step[long - 1] & following(new_step, long, True)
    interval = np.max([passed[np.minimum(first + ahead, len(passed) - 1)] for ahead in (1, 2)], axis=0)
    logged[first] = passed[first] <= 3 * interval
    flow[~logged] = 0
    return flow, logged


def _discharge_hours(samples: Samples, stretches: Stretches) -> np.ndarray:
    return (samples.time[stretches.last] - samples.time[stretches.start])[
        stretches.direction[stretches.start] < 0
    ] / 3600


def _by_integral(samples: Samples, stretches: Stretches, account: Account) -> Throughput:
    account.note("Capacity is the integral of the current.")
    hours = _discharge_hours(samples, stretches)
    if samples.clock is None and (typical := usual(hours)) > _DOUBTFUL_HOURS:
        if (hours > _IMPOSSIBLE_HOURS).sum() > 1:
            samples.time = samples.time * _MILLI
            account.warn(f"Each discharge would last about {typical:,.0f} hours, so the time was read as milliseconds.")
        else:
            account.warn(
                f"A discharge lasts {typical:,.0f} hours. Is the time in milliseconds, not seconds? If so, "
                "say it in the header, as in 'Test Time (ms)'."
            )
    if unstated := [name for name in ("time", "current") if name not in samples.units]:
        units = " and ".join({"time": "seconds", "current": "amperes"}[name] for name in unstated)
        account.warn(f"No unit is stated for the {' and '.join(unstated)}: read as {units}.")
    flow, logged = _integral(samples, stretches.new_step)
    direction = stretches.direction
    if (gaps := ~logged & ~stretches.new_step & (direction < 0)).any():
        account.warn(
            f"The log has {counted(int(gaps.sum()), 'gap')} within a discharge, first at "
            f"{samples.time[gaps.argmax() - 1]:.10g} s. No current was counted across a gap."
        )
    out, into = over_rows(partial(_one_way, flow, direction), (-1, 1), len(flow))
    return Throughput(out, into, logged)


def _one_way(flow: np.ndarray, direction: np.ndarray, way: int) -> np.ndarray:
    """[rows] the Ah that flowed this `way` in the rows of that direction, and 0 in the others."""
    amounts = flow * way
    np.maximum(amounts, 0, out=amounts)
    amounts *= direction == way
    return amounts


def _by_counters(samples: Samples, stretches: Stretches, account: Account) -> Throughput | None:
    """The counters see what happens between rows. None if there is none, or it is not to be believed."""
    counter = samples.capacity if samples.discharge is None else samples.discharge
    if counter is None:
        return None
    direction = stretches.direction
    flow, logged = _integral(samples, stretches.new_step)
    is_two_way = samples.discharge is None or _moves_in_charge(counter, flow, stretches)
    out, opening = _gains(counter, -1, is_two_way, flow, samples, stretches)
    integral = -stretches.total(flow) * (direction[stretches.start] < 0)
    ratio = _ratio(stretches.total(out), integral)
    scale = _settle_units(ratio, samples, stretches, account)
    if scale is None:
        is_vouched = samples.discharge is not None and "counter" in samples.units
        if not ratio > 0 or (not is_vouched and not abs(ratio - 1) < 0.2):
            account.warn("The capacity counter does not follow the discharge current, and was not used.")
            return None
        _warn_of_disagreement(stretches.total(out), integral, flow, stretches, account)
    account.note("Capacity is the gain of the tester's counter, checked against the integral of the current.")

    if samples.charge is not None or is_two_way:
        charge = counter if samples.charge is None else samples.charge
        into, charged_before = _gains(charge, 1, samples.charge is None, flow, samples, stretches)
        into[0] = np.nan_to_num(charged_before)
    else:
        into = _one_way(flow, direction, 1) * (1 if scale is None else ratio)
    if scale not in (None, 1):
        out, into, opening = out * scale, into * scale, opening * scale
    return Throughput(out, into, np.ones_like(logged), True, opening)


def _ratio(amounts: np.ndarray, integral: np.ndarray) -> float:
    """How many times the integral of the current the amounts are, in the larger segments."""
    large = integral > 0.2 * usual(integral)
    return float(np.median(amounts[large] / integral[large])) if large.any() else 1.0


def _moves_in_charge(counter: np.ndarray, flow: np.ndarray, stretches: Stretches) -> bool:
    """Whether a column that is called a discharge counter follows the charge too, as PyBaMM's does."""
    moved = np.abs(moves(filled(counter, 0.0))) * (~stretches.new_step & (counter != 0))
    moved, flowed, direction = stretches.total(moved), stretches.total(flow), stretches.direction[stretches.start]
    if not (flowed * (direction > 0) > 0).any():
        return False
    return _ratio(moved, flowed * (direction > 0)) > 0.5 * _ratio(moved, -flowed * (direction < 0))


def _gains(
    counter: np.ndarray, way: int, is_two_way: bool, flow: np.ndarray, samples: Samples, stretches: Stretches
) -> tuple[np.ndarray, float]:
    """What the counter gained at each row in this direction of current, and what it held at the first row."""
    direction, new_step = stretches.direction, stretches.new_step
    counter, inside = filled(counter, 0.0), (direction == way) & ~new_step
    gain = moves(counter)
    if (np.sign(gain[inside]).sum() or counter[direction == way].sum()) < 0:
        counter, gain = -counter, -gain
    per_ah = _ratio(stretches.total(np.maximum(gain, 0) * inside), stretches.total(np.abs(flow) * inside))

    # A slight fall is rounding, and is kept so that the gains still add up.
    fell = np.flatnonzero(gain < 0)
    fell = fell[(counter[fell - 1] > 0) & (counter[fell] < RESET * counter[fell - 1])]
    # Where a step begins, the counter started again if its value is nearer to what flowed than its change is.
    first = np.flatnonzero(new_step)[1:]
    seconds = samples.time[first] - samples.time[first - 1]
    expected = per_ah * np.abs(samples.current[first]) * seconds / 3600 * (direction[first] == way)
    nearer = np.abs(counter[first] - expected) < 0.25 * np.abs(gain[first] - expected)
    # After a pause, far more could have flowed than did. A counter that then merely grew has not started again.
    overstated = (gain[first] >= 0) & (counter[first - 1] > 0) & (counter[first] < 0.9 * expected)
    reset = np.union1d(fell, first[nearer & ~overstated])
    gain[reset] = counter[reset]

    # A step that ends between two rows shows its last gain in the first row after it.
    after = stretches.start[1:]
    after = after[(direction[after - 1] == way) & (direction[after] != way) & (gain[after] > 0)]
    after = after[direction[after] == 0] if is_two_way else after
    gain[after - 1] += gain[after]
    gain[after] = 0
    if is_two_way:
        gain *= direction == way

    opening = float(counter[0]) if direction[0] == way else 0.0
    if opening < 0:  # a net counter with an offset; the test began one interval ago if its time says so
        has_just_begun = 0 < samples.time[0] <= 1.5 * (samples.time[1] - samples.time[0])
        opening = per_ah * abs(samples.current[0]) * samples.time[0] / 3600 if has_just_begun else 0.0
    one_row = max(2 * gain[1:4].max(initial=0), 0.002 * gain[: stretches.last[0] + 1].sum())
    return gain, opening if opening <= one_row else np.nan


def _settle_units(ratio: float, samples: Samples, stretches: Stretches, account: Account) -> float | None:
    """If the counter is to the integral as one unit is to another, correct the one that is wrong.

    Returns what the counter must be multiplied by, or None if the ratio is not that of two units.
    """
    units = samples.units

    def is_near(factor: float) -> bool:
        return abs(ratio / factor - 1) < 0.1

    def rescale_current(unit: str) -> float:
        samples.current = samples.current * (_MILLI if unit == "mA" else 1 / _MILLI)
        remark = account.warn if "current" in units else account.note
        remark(f"The capacity counter shows that the current is in {unit}, and it was read so.")
        return 1.0

    def rescale_counter(factor: float, unit: str) -> float:
        stated = "has another unit in its header" if "counter" in units else "has no unit"
        account.warn(f"The capacity counter {stated}, but the current shows that it holds {unit}: read as {unit}.")
        return factor

    if is_near(1 / _MILLI):
        if units.get("counter") == _MILLI:
            return rescale_current("A") if units.get("current") == _MILLI else rescale_counter(_MILLI, "µAh")
        return rescale_counter(_MILLI, "mAh")
    is_slow = usual(_discharge_hours(samples, stretches)) > _DOUBTFUL_HOURS
    may_be_time = samples.clock is None and (is_slow or not is_near(_MILLI))
    if may_be_time and rescale_time(samples, ratio, "capacity counter and the current", account):
        return 1.0
    if is_near(_MILLI):
        is_mislabelled = units.get("counter") == _MILLI and "current" in units
        return rescale_counter(1 / _MILLI, "Ah") if is_mislabelled else rescale_current("mA")
    return rescale_counter(1 / 3600, "As") if is_near(3600) else None


def _warn_of_disagreement(
    out: np.ndarray, integral: np.ndarray, flow: np.ndarray, stretches: Stretches, account: Account
) -> None:
    # The integral is uncertain by about one row.
    slack = _DISAGREEMENT * integral + np.maximum.reduceat(np.abs(flow), stretches.start) + 0.01 * integral.max()
    off = (np.abs(out - integral) > slack) & (np.maximum(out, integral) > 0.2 * usual(integral))
    if off.any():
        cycle = stretches.cycle
        where = (
            f"cycle {listed(np.unique(cycle[off]))}" if np.isfinite(cycle).all() else counted(off.sum(), "discharge")
        )
        account.warn(
            f"The capacity counter and the integral of the current disagree in {where} "
            f"({out[off][0]:.4g} against {integral[off][0]:.4g} Ah): rows are missing or damaged, or a unit is "
            "wrong. The counter was used."
        )
