"""All cells' discharge curves in one compact table: put on the voltage grid, and thinned."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch

from rulnet.fleet import VoltageCurves
from rulnet.numerics.voltage_grid import VOLTAGE_RATIO

#: A cell's first curves are all kept. After those, the age since its first curve must have grown by this factor
#: since the last curve that was kept. That leaves about 90 curves of 1,000 cycles, and 140 of 10,000.
FIRST_CURVES = 20
AGE_GROWTH = 1.05
#: A voltage this many times above or below the median of its curve is a glitch, and would only stretch the grid.
_GLITCH = 3.0
#: Points whose distances in voltage differ by no more than this factor were already put on some grid.
_EVEN_SPACING = 4.0
_ON_THE_GRID = 1e-4  # of a step: what writing a voltage with six decimals may move it
_POINTS_AT_ONCE = 500_000


def is_due(cycle: float, kept: Sequence[float]) -> bool:
    """Whether a cell's curve at `cycle` is kept, given the cycles of its earlier curves that were.

    Only kept curves count, so thinning a second time changes nothing, and no later curve has a say.
    """
    if kept and cycle <= kept[-1]:
        return False
    return len(kept) < FIRST_CURVES or cycle - kept[0] >= AGE_GROWTH * (kept[-1] - kept[0])


def due_cycles(cycles: np.ndarray) -> np.ndarray:
    """The cycles whose curves are kept, of a cell that has a curve at each of these `cycles`."""
    ordered = np.unique(cycles[np.isfinite(cycles)])
    return ordered[_due(np.zeros(len(ordered), int), ordered)]


@dataclass(frozen=True, eq=False, repr=False)
class CurveTable:
    """Curves of the charge drawn against voltage, grouped by cell in the order of `names`, with cycles rising.

    A curve covers the grid from the step at or below its lowest voltage to the step at or above its highest, so its
    first value is all the charge that was drawn. Every cell in `names` has a curve.
    """

    names: tuple[str, ...]
    cell: np.ndarray  # [curves] positions in `names`
    cycle: np.ndarray  # [curves] float64
    first_step: np.ndarray  # [curves] of the grid, for the lowest voltage
    length: np.ndarray  # [curves] how many steps each covers
    capacity: np.ndarray  # float32 Ah, one curve after another, each by rising voltage

    @classmethod
    def from_points(
        cls, cell: pd.Categorical, cycle: np.ndarray, voltage: np.ndarray, capacity: np.ndarray, thin: bool = True
    ) -> Self:
        """Curves from their points, in any order. Blanks are passed over, and a curve needs two voltages.

        Args:
            cell: Each point's cell.
            cycle: Each point's cycle.
            voltage: In volts.
            capacity: The Ah drawn since the discharge began.
            thin: Whether to keep only the curves that are due.
        """
        usable = (cell.codes >= 0) & np.isfinite(cycle) & np.isfinite(voltage) & (voltage > 0)
        usable &= np.abs(capacity) < np.finfo(np.float32).max
        rows, starts = _grouped(cell.codes, cycle, np.flatnonzero(usable))
        counts = np.diff(starts, append=len(rows))
        volts = voltage[rows]
        chosen = np.flatnonzero(np.maximum.reduceat(volts, starts) > np.minimum.reduceat(volts, starts))
        del volts
        if thin:
            chosen = chosen[_due(cell.codes[rows[starts[chosen]]], cycle[rows[starts[chosen]]])]
        starts, counts = starts[chosen], counts[chosen]

        pieces = []
        for batch in np.split(np.arange(len(starts)), _run_starts(counts.cumsum() // _POINTS_AT_ONCE)[1:]):
            points = rows[_ranges(starts[batch], counts[batch])]
            pieces.append(_on_grid(counts[batch], voltage[points], capacity[points]))
        first_step, length, values = map(np.concatenate, zip(*pieces, strict=True))
        names = tuple(map(str, cell.categories))
        return cls(names, cell.codes[rows[starts]], cycle[rows[starts]], first_step, length, values)._named_anew()

    @classmethod
    def concat(cls, tables: Iterable[Self], thin: bool = True) -> Self:
        """The curves of all these tables. Of two at one cell and cycle, the first stands.

        A tracker adds one curve at a time with this, and ends with what reading them all at once gives.
        """
        tables = [cls.empty(), *tables]
        names = pd.Index(list(dict.fromkeys(name for table in tables for name in table.names)), dtype=object)
        cell = np.concatenate([names.get_indexer(list(table.names))[table.cell] for table in tables])
        cycle, first_step, length, capacity = (
            np.concatenate([getattr(table, name) for table in tables])
            for name in ("cycle", "first_step", "length", "capacity")
        )
        rows, starts = _grouped(cell, cycle, np.arange(len(cell)))
        order = rows[starts]
        if thin:
            order = order[_due(cell[order], cycle[order])]
        return cls(tuple(names), cell, cycle, first_step, length, capacity).take(order)

    @classmethod
    def empty(cls) -> Self:
        none = np.empty(0, np.int32)
        return cls((), none, np.empty(0), none, none, np.empty(0, np.float32))

    def __len__(self) -> int:
        """The number of curves."""
        return len(self.cycle)

    def __repr__(self) -> str:
        return f"<CurveTable: {len(self)} curves of {len(self.names)} cells>"

    def take(self, curves: np.ndarray) -> Self:
        """The curves at these positions."""
        values = self.capacity[_ranges(self._offsets[curves], self.length[curves])]
        per_curve = (self.cell[curves], self.cycle[curves], self.first_step[curves], self.length[curves])
        return type(self)(self.names, *per_curve, values)._named_anew()

    def select(self, names: Iterable[str]) -> Self:
        """Only the curves of these cells. A name without curves is passed over."""
        wanted = set(names)
        return self.take(np.flatnonzero(np.array([name in wanted for name in self.names], bool)[self.cell]))

    def until(self, cycle_by_name: Mapping[str, float]) -> Self:
        """Without the curves after each cell's cycle. A cell that is not named keeps all of its own."""
        last = np.array([cycle_by_name.get(name, np.inf) for name in self.names], float)
        return self.take(np.flatnonzero(self.cycle <= last[self.cell]))

    def to_frame(self) -> pd.DataFrame:
        """`cell`, `cycle`, `voltage_v` and `capacity_ah`, each curve by falling voltage."""
        curve = np.repeat(np.arange(len(self)), self.length)
        above_lowest = (self.length - 1)[curve] - _ranges(np.zeros_like(self.length), self.length)
        is_whole = bool(((self.cycle % 1 == 0) & (np.abs(self.cycle) < 2**53)).all())
        return pd.DataFrame(
            {
                "cell": pd.Categorical.from_codes(self.cell[curve], pd.Index(self.names, dtype=str)),
                "cycle": self.cycle.astype(np.int64 if is_whole else float)[curve],
                "voltage_v": (VOLTAGE_RATIO ** (self.first_step[curve] + above_lowest)).round(7),
                "capacity_ah": self.capacity[self._offsets[curve] + above_lowest],
            }
        )

    def tensors(self, names: Sequence[str]) -> VoltageCurves:
        """The curves of these cells, in this order, as a model sees them. A cell without curves is all padding."""
        position = pd.Index(self.names, dtype=object).get_indexer(list(names))
        begin = np.searchsorted(self.cell, position)
        count = np.searchsorted(self.cell, position, side="right") - begin
        curves = _ranges(begin, count)
        first_step, length = self.first_step[curves], self.length[curves]
        lowest, highest = (first_step.min(), (first_step + length).max()) if len(curves) else (0, 1)
        cycle = np.full((len(names), count.max(initial=1)), np.inf)
        capacity = np.full((*cycle.shape, highest - lowest), np.nan, np.float32)

        slot = _ranges(np.arange(len(names)) * cycle.shape[1], count)
        cycle.reshape(-1)[slot] = self.cycle[curves]
        source, target = self._offsets[curves], slot * capacity.shape[2] + first_step - lowest
        for batch in np.array_split(np.arange(len(curves)), length.sum() // _POINTS_AT_ONCE + 1):
            values = self.capacity[_ranges(source[batch], length[batch])]
            capacity.reshape(-1)[_ranges(target[batch], length[batch])] = values
        return VoltageCurves(torch.from_numpy(cycle), torch.from_numpy(capacity), int(lowest))

    @property
    def _offsets(self) -> np.ndarray:
        """[curves] where each begins in `capacity`."""
        return self.length.cumsum(dtype=np.int64) - self.length

    def _named_anew(self) -> Self:
        """Without the names that have no curve."""
        present, cell = np.unique(self.cell, return_inverse=True)
        return replace(self, names=tuple(self.names[code] for code in present), cell=cell.astype(np.int32))


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`start, start + 1, ...` for each count, one range after another."""
    ends = counts.cumsum(dtype=np.int64)
    return np.repeat(starts - (ends - counts), counts) + np.arange(counts.sum())


def _run_starts(*keys: np.ndarray) -> np.ndarray:
    """The positions at which any of the keys changes, and the first."""
    changed = np.ones(len(keys[0]), bool)
    changed[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(changed)


def _grouped(cell: np.ndarray, cycle: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in order of cell and cycle, and where each pair of those begins among them."""
    # A curve's rows nearly always stand together, so it is far quicker to sort their runs.
    starts = _run_starts(cell[rows], cycle[rows])
    cell, cycle = cell[rows[starts]], cycle[rows[starts]]
    order = np.lexsort((cycle, cell))
    counts = np.diff(starts, append=len(rows))[order]
    if (np.diff(order) < 0).any():
        rows = rows[_ranges(starts[order], counts)]
    return rows, (counts.cumsum() - counts)[_run_starts(cell[order], cycle[order])]


def _due(cell: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """Which of these curves, in order of cell and cycle, are kept."""
    due = np.zeros(len(cell), bool)
    kept: dict[int, list[float]] = {}
    for position, (code, age) in enumerate(zip(cell.tolist(), cycle.tolist(), strict=True)):
        if is_due(age, kept.setdefault(code, [])):
            kept[code].append(age)
            due[position] = True
    return due


def _on_grid(counts: np.ndarray, voltage: np.ndarray, capacity: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `first_step`, `length` and `capacity` of curves whose points follow one another, `counts` for each."""
    if not len(counts):
        return np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32)
    step = np.log(voltage) / np.log(VOLTAGE_RATIO)
    step = np.where(np.abs(step - step.round()) < _ON_THE_GRID, step.round(), step)
    curve = np.repeat(np.arange(len(counts)), counts)
    # Each curve gets its own stretch of one axis, so that one sort and one interpolation serve them all.
    stretch = np.ceil(np.ptp(step)) + 4
    order = np.argsort(curve * stretch + step, kind="stable")
    step, capacity = step[order], capacity[order].astype(float)

    median = step[counts.cumsum() - counts + counts // 2]
    sound = np.abs(step - median[curve]) < np.log(_GLITCH) / np.log(VOLTAGE_RATIO)
    curve, step, capacity = curve[sound], step[sound], capacity[sound]
    starts = _run_starts(curve)
    is_trace = ~_evenly_spaced(curve, step, starts)
    drawn = np.where(is_trace, np.maximum.reduceat(capacity, starts), capacity[starts])
    if is_trace.any():
        passing = ~is_trace[curve] | _first_passages(curve, step, capacity)
        curve, step, capacity = curve[passing], step[passing], capacity[passing]
        starts = _run_starts(curve)

    lowest, highest = step[starts], np.maximum.reduceat(step, starts)
    first_step = np.floor(lowest).astype(np.int32)
    length = np.maximum(np.ceil(highest).astype(np.int32) - first_step, 1) + 1
    owner = np.repeat(np.arange(len(counts)), length)
    wanted = _ranges(first_step, length).clip(lowest[owner], highest[owner])
    values = np.interp(owner * stretch + wanted, curve * stretch + step, capacity)
    values[length.cumsum() - length] = drawn
    return first_step, length, values.astype(np.float32)


def _evenly_spaced(curve: np.ndarray, step: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """[curves] which are already a function of voltage, and so are taken as they are."""
    distance = np.where(np.diff(curve, append=-1) == 0, np.diff(step, append=np.nan), np.nan)
    return np.fmax.reduceat(distance, starts) <= _EVEN_SPACING * np.fmin.reduceat(distance, starts)


def _first_passages(curve: np.ndarray, step: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Which points of a measured trace, sorted by rising voltage, are the first to fall so low.

    The voltage recovers in a rest and as the cell warms, so a trace passes some voltages more than once.
    """
    starts = _run_starts(curve, step)
    least_here = np.repeat(np.minimum.reduceat(capacity, starts), np.diff(starts, append=len(step)))
    return capacity <= pd.Series(least_here).groupby(curve).cummin().to_numpy()
