"""The wait for a reading, for a model that keeps each history and the training cells' schedules."""

import torch
from torch import Tensor, nn

from rulnet.distributions import RulLaw, Tabulated
from rulnet.distributions.observed import Observed
from rulnet.distributions.tabulated import TABLE_LEVELS
from rulnet.fleet import Fleet
from rulnet.fleet.fleet import PER_READING
from rulnet.models.schedules import checkups
from rulnet.models.schedules.spacing import is_thinned

#: A checkpoint keeps about this many of the training cells' reading times, from whole cells.
_MOST_READINGS = 8192
#: With more intervals than this in a life, the wait for a reading is just half an interval.
_DENSE_INTERVALS = 50
#: This share of the failures stands for all of them, since the last quantile of a law may be infinite.
_NEARLY_ALL = 1 - 1e-6


class Schedules(nn.Module):
    """When the training cells were read, which tells when another cell's coming check-ups will be."""

    cycle: Tensor  # [cells, readings], padded as in a `Fleet`
    count: Tensor  # [cells]

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("cycle", torch.zeros(0, 1, dtype=torch.float64))
        self.register_buffer("count", torch.zeros(0, dtype=torch.long))

    def learn(self, cells: Fleet) -> None:
        """Keep the cycles of the readings that the end-of-life rule counts."""
        counted = cells.counted()
        read_twice = (counted.count > 1).nonzero()[:, 0]
        stride = 1 + len(read_twice) * counted.cycle.shape[1] // _MOST_READINGS
        kept = counted.select(read_twice[::stride])
        self.cycle, self.count = kept.cycle, kept.count

    def until_reading(self, crossing: RulLaw, cells: Fleet) -> RulLaw:
        """The law of the cycles to each cell's end of life, from that of the cycles to its `crossing`.

        Nothing is added under a rule that interpolates. Nor is it for a cell that is read far more seldom than the
        training cells were: a life is what they show it to be.
        """
        if cells.rule.interpolate:
            return crossing
        counted, references = cells.counted(), self._as_fleet()
        interval = _latest_interval(counted)
        if references is not None:
            interval = interval.masked_fill(is_thinned(references, counted), 0)
        until_dense = _DENSE_INTERVALS * interval - cells.last_cycle
        sparse = (until_dense > 0) & (interval > 0)
        if sparse.any():
            sparse &= crossing.cdf(until_dense.clamp_min(0)[:, None])[:, 0] > 0.5
        if not sparse.any():
            return Observed(crossing, interval / 2, sparse)

        levels = (1 - crossing.never())[:, None] * interval.new_tensor(TABLE_LEVELS)
        remaining = crossing.quantile(_NEARLY_ALL * levels)
        remaining[sparse] = checkups.until_reading(cells.select(sparse), references, remaining[sparse])
        return Observed(crossing, interval / 2, sparse, Tabulated(remaining, levels))

    def _as_fleet(self) -> Fleet | None:
        """The schedules as cells of which nothing else is known."""
        if not len(self.count):
            return None
        unknown = torch.full_like(self.cycle, torch.nan)
        readings = dict.fromkeys(PER_READING, unknown) | {"cycle": self.cycle, "checkup": unknown.isfinite()}
        blank = ("",) * len(self.count)
        return Fleet(blank, blank, self.count, unknown[:, 0], **readings)  # type: ignore[arg-type]


def end_of_life(crossing: RulLaw, cells: Fleet, schedules: Schedules | None) -> RulLaw:
    """`crossing` with the wait for a reading, unless the model has `until_reading=false` and so no `schedules`."""
    return crossing if schedules is None else schedules.until_reading(crossing, cells)


def _latest_interval(cells: Fleet) -> Tensor:
    """[cells] the cycles between the last two readings; 0 with fewer than two."""
    return cells.last_cycle - cells.cycle.gather(1, (cells.count[:, None] - 2).clamp_min(0))[:, 0]
