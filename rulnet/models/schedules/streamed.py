"""When a cell's next readings will come, for a model that takes them one by one and keeps no history."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.numerics.windows import nanmedian

#: The median of so many intervals follows a change of schedule soon, and ignores a single hole in the record.
_RECENT_INTERVALS = 3


class Schedule(NamedTuple):
    """What a filter remembers of the times of each cell's readings."""

    last_cycle: Tensor  # [cells]
    closest: Tensor  # [cells] the least interval between two readings; inf before the second
    recent: Tensor  # [cells, intervals + 1] the last cycles that the end-of-life rule counts; NaN before the first

    @classmethod
    def empty(cls, cells: Fleet) -> "Schedule":
        """Before the first reading of these cells."""
        never = torch.full_like(cells.last_cycle, torch.inf)
        return cls(-never, never, never.new_full((len(cells), _RECENT_INTERVALS + 1), torch.nan))

    def extended(self, readings: Fleet) -> "Schedule":
        """After these newer readings."""
        intervals = readings.cycle.diff(dim=1, prepend=self.last_cycle[:, None])
        closest = intervals.where(readings.mask & (intervals > 0), torch.inf).amin(1).minimum(self.closest)
        last_cycle = readings.last_cycle.where(readings.count > 0, self.last_cycle)
        counted = readings.counted()
        latest = counted.count[:, None] + torch.arange(_RECENT_INTERVALS + 1, device=readings.device)
        return Schedule(last_cycle, closest, torch.cat([self.recent, counted.cycle], 1).gather(1, latest))

    def interval(self) -> Tensor:
        """[cells] between the counted readings to come. Before the second of those, it is `closest`."""
        usual = nanmedian(self.recent.diff(dim=1))
        return usual.where(usual > 0, self.closest)

    def since_counted(self) -> Tensor:
        """[cells] the time from the last counted reading to the last of all."""
        return (self.last_cycle - self.recent[:, -1]).nan_to_num(0.0)
