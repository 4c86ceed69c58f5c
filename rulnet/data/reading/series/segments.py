"""From samples to segments: stretches of charge, discharge or rest, each with the Ah that passed in it.

Segments are few, so a cell's files can be joined after their rows have been let go.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rulnet.data.reading.account import Account
from rulnet.data.reading.series.counters import Throughput, throughput
from rulnet.data.reading.series.repair import in_order, orient
from rulnet.data.reading.series.samples import Samples, Stretches, filled, following, moves, signs, usual
from rulnet.numerics.threads import over_rows
from rulnet.numerics.voltage_grid import VOLTAGE_RATIO

#: What stands before the name of a segments' column that holds a named signal, or a value that is kept as it is.
SIGNAL, FIXED = "signal ", "fixed "
_BRIEF_SECONDS = 300.0


@dataclass
class Recording:
    """One sheet's segments, and what is needed to join it to the one before."""

    segments: pd.DataFrame
    account: Account
    dated: bool
    timed: bool
    interval: float  # the longest usual time between rows
    first_current: float
    opening: float  # as in `Throughput`


def record(samples: Samples, account: Account) -> Recording:
    with np.errstate(all="ignore"):  # absurd values show up as disagreements or are dropped as not finite
        samples = in_order(samples, account)
        stretches = Stretches.of(samples, orient(samples, account))
        passed = throughput(samples, stretches, account)
        segments = pd.DataFrame(
            _timing(samples, stretches, passed)
            | _voltages(samples, stretches, passed)
            | _measurements(samples, stretches, passed)
        )
    some = np.arange(0, len(samples.time), len(samples.time) // 100_000 + 1)
    interval = float(np.quantile(samples.time[some] - samples.time[np.maximum(some - 1, 0)], 0.95))
    dated = samples.clock is not None
    return Recording(segments, account, dated, samples.timed, interval, float(samples.current[0]), passed.opening)


def _timing(samples: Samples, stretches: Stretches, passed: Throughput) -> dict[str, np.ndarray]:
    start, last = stretches.start, stretches.last
    seconds = moves(samples.time)
    clock = samples.time if samples.clock is None else samples.clock
    pause = np.maximum.reduceat(seconds, start)
    if samples.clock is not None:
        pause = np.maximum(pause, np.maximum.reduceat(moves(clock), start))
    out, current = stretches.total(passed.out), np.abs(stretches.total(samples.current)) / (last - start + 1)
    # One row may stand for a whole step, but not if it covers a mere moment of it, or no counter vouches for it.
    covered = 3600 * out / current
    is_stub = (covered < _BRIEF_SECONDS) & (covered < 0.1 * following(seconds, last, 0))
    is_stub |= not passed.is_counted and usual((last - start + 1.0)[stretches.direction[start] < 0]) > 3
    return {
        "cycle": stretches.cycle,
        "direction": stretches.direction[start],
        "out": out,
        "into": stretches.total(passed.into),
        "start": samples.time[start],
        "end": samples.time[last],
        # Some testers log a step's first row only after one interval.
        "lead": np.where(seconds[start] <= 1.5 * seconds[np.minimum(start + 1, last)], seconds[start], 0),
        "clock_start": clock[start],
        "clock_end": clock[last],
        "pause": pause,
        "current": np.abs(samples.current[last]),
        "mean_current": current,
        "stub": (start == last) & is_stub,
    }


def _voltages(samples: Samples, stretches: Stretches, passed: Throughput) -> dict[str, np.ndarray]:
    start, last, time = stretches.start, stretches.last, samples.time
    if (voltage := samples.voltage) is None or not signs(voltage).any():
        unknown = np.full(len(start), np.nan)
        return dict.fromkeys(("voltage", "knee", "mean_voltage", "step_ohm", "trace"), unknown)
    late = np.searchsorted(time, time[last] - 0.05 * (time[last] - time[start]), "right")
    late = (late - 1).clip(start, last)
    before = np.maximum(start - 1, 0)
    return {
        "voltage": voltage[last],
        # The share of the voltage's fall that comes in the last twentieth of the time.
        "knee": (voltage[late] - voltage[last]) / (voltage[start] - voltage[last]),
        "mean_voltage": _in_batches(_mean_voltage, stretches, voltage, passed.out, passed.into),
        "step_ohm": (voltage[start] - voltage[before]) / (samples.current[start] - samples.current[before]),
        "trace": _in_batches(_traces, stretches, voltage, passed.out),
    }


def _in_batches(work: Callable[..., np.ndarray], stretches: Stretches, *columns: np.ndarray) -> np.ndarray:
    """[segments] `work(stretches, *columns)`, for work in which no segment depends on another."""

    def work_on(batch: tuple[slice, Stretches]) -> np.ndarray:
        rows, own = batch
        return work(own, *(column[rows] for column in columns))

    return np.concatenate(over_rows(work_on, stretches.batches(), len(stretches.direction)))


def _mean_voltage(stretches: Stretches, voltage: np.ndarray, out: np.ndarray, into: np.ndarray) -> np.ndarray:
    """[segments] weighted by the Ah that passed."""
    midway = voltage - moves(voltage) / 2
    midway[stretches.start] = voltage[stretches.start]
    return stretches.mean(midway, np.where(stretches.direction < 0, out, into))


def _traces(stretches: Stretches, voltage: np.ndarray, out: np.ndarray) -> np.ndarray:
    """For each segment of discharge, [points, (volts, Ah still to come)] at the rows that the voltage grid needs."""
    traces = np.full(len(stretches.start), np.nan, object)
    rows = _beside_grid_steps(voltage, stretches)
    bounds = np.append(np.searchsorted(rows, stretches.start), len(rows))
    counts = np.diff(bounds)
    drawn = np.cumsum(out)
    points = np.empty((len(rows), 2), np.float32)
    points[:, 0] = voltage[rows]
    points[:, 1] = np.repeat(drawn[stretches.last], counts) - drawn[rows]
    for segment in np.flatnonzero(counts).tolist():
        traces[segment] = points[bounds[segment] : bounds[segment + 1]]
    return traces


def _beside_grid_steps(voltage: np.ndarray, stretches: Stretches) -> np.ndarray:
    """The rows of discharge on either side of each voltage of the grid, and the first and last of each segment."""
    rows = np.flatnonzero((stretches.direction < 0) & (voltage > 0))
    step = np.floor(np.log(voltage[rows]) / np.log(VOLTAGE_RATIO))
    parted = np.ones(len(rows) + 1, bool)  # before each row, and after the last
    parted[1:-1] = step[1:] != step[:-1]
    parted[np.searchsorted(rows, stretches.start)] = True
    return rows[parted[:-1] | parted[1:]]


def _measurements(samples: Samples, stretches: Stretches, passed: Throughput) -> dict[str, np.ndarray]:
    found = {SIGNAL + name: stretches.mean(values, passed.out) for name, values in samples.signals.items()}
    for name, values in samples.fixed.items():
        found[FIXED + name] = pd.Series(values).ffill().to_numpy()[stretches.last]
    if samples.resistance is not None:  # testers write 0 until they have measured it
        found["resistance"] = np.where(
            samples.resistance[stretches.last] > 0, samples.resistance[stretches.last], np.nan
        )
    if samples.temperature_c is not None:
        found["temperature_c"] = stretches.mean(samples.temperature_c)
    if samples.checkup is not None:
        found["checkup"] = np.logical_or.reduceat(samples.checkup, stretches.start)
    if samples.soc is not None and np.isfinite(samples.soc).any():
        # The charge and the fall in the state of charge are compared only where both were seen.
        seen = passed.logged & (stretches.direction != 0) & (np.roll(stretches.direction, 1) != 0)
        fall = -moves(filled(samples.soc))
        found["soc_fall"] = stretches.total(fall)
        found["seen_fall"] = stretches.total(fall * seen)
        found["seen_ah"] = stretches.total((passed.out - passed.into) * seen)
    return found
