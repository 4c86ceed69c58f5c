"""What the filter keeps of each cell between two readings."""

from typing import NamedTuple

from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.particle.engine import Run
from rulnet.models.schedules.streamed import Schedule


class State(NamedTuple):
    """Each cell's filter, and the few readings that it has not yet taken in. The tensors are [cells]."""

    run: Run
    pending: Fleet  # the block that is still filling; it also holds the threshold
    origin: Tensor  # the cycle at age 0
    schedule: Schedule
    scores: Tensor  # [cells, stresses] that the filter's prior was given
    history: Fleet | None  # kept only if there are stresses, to filter a cell afresh when they change

    @property
    def age(self) -> Tensor:
        """[cells] at the last reading."""
        return (self.schedule.last_cycle - self.origin).clamp_min(0)
