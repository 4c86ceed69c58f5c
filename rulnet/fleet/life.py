"""When a cell's life ends."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from rulnet.numerics.windows import nanmedian, windows

INITIAL_READINGS = 5
#: Readings within so many cycles of one another show the same state of the cell.
NEAR_CYCLES = 10
_VALUES_AT_ONCE = 2**22


def initial_health(cycle: Tensor, measured: Tensor, count: Tensor, near_only: bool) -> Tensor:
    """The median of each cell's first five readings or, with `near_only`, of those of them near the very first."""
    first = measured[:, :INITIAL_READINGS]
    counts = torch.arange(first.shape[1], device=count.device) < count[:, None]
    if near_only:
        counts &= cycle[:, :INITIAL_READINGS] - cycle[:, :1] <= NEAR_CYCLES
    return nanmedian(first.where(counts, torch.nan))


@dataclass(frozen=True)
class LifeRule:
    """Life ends at the first reading whose local median is at or below the threshold.

    The median covers up to `window` readings, centred, that lie within `window - 1` cycles of the middle one.
    With `checkups_only`, no other reading counts. With `interpolate`, life ends before that reading, where the line
    to it from the last good one meets the threshold. With `initial_near`, the initial health leaves out readings that
    came long after the first, as check-ups do.
    """

    window: int = 11
    checkups_only: bool = False
    interpolate: bool = field(default=False, repr=False)  # a fleet's fingerprint holds the repr, and must not change
    initial_near: bool = field(default=False, repr=False)

    @property
    def side(self) -> int:
        return self.window // 2

    @property
    def reach(self) -> int:
        return self.window - 1

    def local_median(self, cycle: Tensor, health: Tensor, count: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """The local median at each (row, column) of [cells, readings] tensors."""
        apart = windows(cycle, count, row, column, self.side, self.side) - cycle[row, column, None]
        near = windows(health, count, row, column, self.side, self.side)
        return nanmedian(near.where(apart.abs() <= self.reach, torch.nan))

    def first_crossing(self, cycle: Tensor, health: Tensor, count: Tensor, threshold: Tensor, skip: int = 0) -> Tensor:
        """The index of each cell's end of life, or -1. The first `skip` readings serve only as neighbours."""
        first = torch.full_like(count, -1)
        touched = ~(health.amin(1) > threshold)
        if touched.any():
            first[touched] = self._search(cycle[touched], health[touched], count[touched], threshold[touched], skip)
        return first

    def _search(self, cycle: Tensor, health: Tensor, count: Tensor, threshold: Tensor, skip: int) -> Tensor:
        width = health.shape[1]
        index = torch.arange(width, device=health.device)
        valid = index < count[:, None]
        # A median can be past the threshold only where a reading in its window is, so only those are sorted.
        past = ((health <= threshold[:, None]) & valid).cumsum(1, dtype=torch.int32)
        past = torch.nn.functional.pad(past, (1, 0))
        nearby = past[:, (index + self.side + 1).clamp_max(width)] > past[:, (index - self.side).clamp_min(0)]
        waiting = nearby & valid & (index >= skip)
        first = torch.full_like(count, width)
        block = 4 * self.window
        while waiting.any():
            chosen = waiting & (waiting.cumsum(1, dtype=torch.int32) <= block)
            for points in chosen.nonzero().split(_VALUES_AT_ONCE // self.window + 1):
                row, column = points.unbind(1)
                crossed = self.local_median(cycle, health, count, row, column) <= threshold[row]
                first = first.scatter_reduce(0, row[crossed], column[crossed], "amin")
            waiting = waiting & ~chosen & (first == width)[:, None]
            block *= 4
        return first.where(first < width, -1)

    def life(self, cycle: Tensor, health: Tensor, count: Tensor, threshold: Tensor, index: Tensor) -> Tensor:
        """[cells] the cycle at which life ended, given the `index` that `first_crossing` found; NaN where it is -1."""
        row, end = torch.arange(len(index), device=index.device), index.clamp_min(0)
        life = cycle[row, end]
        if self.interpolate:
            last_good = (end - 1).clamp_min(0)
            before = self.local_median(cycle, health, count, row, last_good)
            after = self.local_median(cycle, health, count, row, end)
            between = cycle[row, last_good].lerp(life, (before - threshold) / (before - after))
            life = between.where(index > 0, life)
        return life.where(index >= 0, torch.nan)
