"""One cell's time series as plain arrays, and the stretches of charge, discharge and rest that its rows form."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

#: A counter that falls below this share of its value has started again.
RESET = 0.9
#: Arrays of about this many rows stay in the processor's cache, and need no fresh memory from the system.
_BATCH_ROWS = 2**16


@dataclass
class Samples:
    """Seconds, amperes that charge when positive, volts and Ah. None: the file has no such column."""

    time: np.ndarray
    current: np.ndarray
    clock: np.ndarray | None = None  # seconds since 1970
    voltage: np.ndarray | None = None
    cycle: np.ndarray | None = None
    step: np.ndarray | None = None
    state: np.ndarray | None = None  # 1 charge, -1 discharge, 0 neither
    discharge: np.ndarray | None = None
    charge: np.ndarray | None = None
    capacity: np.ndarray | None = None  # one counter for both directions
    soc: np.ndarray | None = None  # state of charge, from 0 to 1
    temperature_c: np.ndarray | None = None
    resistance: np.ndarray | None = None
    checkup: np.ndarray | None = None
    #: Further columns by name: those to average over each discharge, and those whose value is kept as it is.
    signals: dict[str, np.ndarray] = field(default_factory=dict)
    fixed: dict[str, np.ndarray] = field(default_factory=dict)
    #: For those of "time", "current" and "counter" that came with a unit, what that unit is worth.
    units: dict[str, float] = field(default_factory=dict)
    #: False if the file has no time. `time` then counts the rows, and `current` is in proportion to their charge.
    timed: bool = True
    #: True while `time` holds only the minutes and seconds.
    lacks_hours: bool = False

    def take(self, rows: np.ndarray) -> Self:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self,
            **{name: array[rows] for name, array in arrays.items() if isinstance(array, np.ndarray)},
            signals={name: array[rows] for name, array in self.signals.items()},
            fixed={name: array[rows] for name, array in self.fixed.items()},
        )


@dataclass(frozen=True)
class Stretches:
    """How the rows fall into segments. A segment ends where the direction or the cycle number changes."""

    direction: np.ndarray  # [rows] 1 charge, -1 discharge, 0 rest
    new_step: np.ndarray  # [rows] true at the first row of each segment, and of each of the tester's steps
    start: np.ndarray  # [segments] the first row
    last: np.ndarray  # [segments] the last row
    cycle: np.ndarray  # [segments] the tester's number, NaN if it keeps none

    @classmethod
    def of(cls, samples: Samples, direction: np.ndarray) -> Self:
        new_segment = changes(direction)
        if (cycle := samples.cycle) is not None:
            new_segment |= changes(cycle)
        new_step = new_segment if samples.step is None else new_segment | changes(filled(samples.step))
        start = np.flatnonzero(new_segment)
        last = np.append(start[1:], len(direction)) - 1
        return cls(direction, new_step, start, last, np.full(len(start), np.nan) if cycle is None else cycle[start])

    def batches(self) -> Iterator[tuple[slice, Self]]:
        """A few whole segments at a time: their rows, and their stretches as counted from the first of those."""
        firsts = np.flatnonzero(changes(self.start // _BATCH_ROWS)).tolist()
        for first, end in pairwise([*firsts, len(self.start)]):
            start, last, cycle = self.start[first:end], self.last[first:end], self.cycle[first:end]
            rows = slice(start[0], last[-1] + 1)
            yield rows, type(self)(self.direction[rows], self.new_step[rows], start - start[0], last - start[0], cycle)

    def total(self, values: np.ndarray) -> np.ndarray:
        """[segments] the sum of the rows' values."""
        return np.add.reduceat(values, self.start)

    def mean(self, values: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """[segments] the weighted mean of the values that are known."""
        known = np.isfinite(values)
        if not known.all():
            values, weights = np.where(known, values, 0), known * weights
        return self.total(values * weights) / self.total(np.broadcast_to(weights, values.shape))


def filled(values: np.ndarray, first: float | None = None) -> np.ndarray:
    """Each unknown value replaced by the one before it."""
    known = np.isfinite(values)
    if known.all():
        return values
    ahead = pd.Series(np.where(known, values, np.nan)).ffill()
    return (ahead.bfill().fillna(0) if first is None else ahead.fillna(first)).to_numpy()


def changes(values: np.ndarray) -> np.ndarray:
    """True at each value that differs from the one before, and at the first."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def moves(values: np.ndarray) -> np.ndarray:
    """Each value less the one before it, and 0 at the first."""
    moved = np.empty_like(values)
    np.subtract(values[:1], values[:1], out=moved[:1])
    np.subtract(values[1:], values[:-1], out=moved[1:])
    return moved


def following(values: np.ndarray, rows: np.ndarray, at_end: float) -> np.ndarray:
    """The value in the row after each of these `rows`, and `at_end` after the very last."""
    return np.where(rows + 1 < len(values), values.take(rows + 1, mode="clip"), at_end)


def signs(values: np.ndarray, beyond: float = 0.0) -> np.ndarray:
    """1 or -1 for each value that is further than `beyond` from zero, and 0 for the others and for unknown ones."""
    return (values > beyond).view(np.int8) - (values < -beyond).view(np.int8)


def is_net(counter: np.ndarray) -> bool:
    """Whether a counter goes back row after row. One that only starts again does so in a single row."""
    size = np.abs(counter)
    way = signs(np.diff(size), 1e-7 * np.fmax.reduce(size))  # not the jitter of a counter that stands still
    shrinks = way < 0
    return bool(np.count_nonzero(shrinks[1:] & shrinks[:-1]) > 0.1 * np.count_nonzero(way > 0))


def usual(amounts: np.ndarray) -> float:
    """The amount within which half of their sum is reached, so that many small ones do not outvote a few large."""
    ordered = np.sort(amounts[np.isfinite(amounts) & (amounts > 0)])
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]) if len(ordered) else 0.0
