"""What the filter keeps of each cell between two readings."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.particle.engine import Run


class State(NamedTuple):
    """Each cell's filter, and the few readings that it has not yet taken in. The tensors are [cells]."""

    run: Run
    pending: Fleet  # the block that is still filling; it also holds the threshold
    origin: Tensor  # the cycle at age 0
    last_cycle: Tensor
    closest: Tensor  # the least interval between two readings; inf before the second
    scores: Tensor  # [cells, stresses] that the filter's prior was given
    history: Fleet | None  # kept only if there are stresses, to filter a cell afresh when they change

    @property
    def age(self) -> Tensor:
        """[cells] at the last reading."""
        return (self.last_cycle - self.origin).clamp_min(0)

    def read_at(self, readings: Fleet) -> "State":
        """With the ages of these newer `readings` taken in."""
        intervals = readings.cycle.diff(dim=1, prepend=self.last_cycle[:, None])
        closest = intervals.where(readings.mask & (intervals > 0), torch.inf).amin(1).minimum(self.closest)
        return self._replace(last_cycle=readings.last_cycle.where(readings.count > 0, self.last_cycle), closest=closest)
