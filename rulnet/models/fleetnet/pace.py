"""How often a cell is read, beside the reference cells."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.numerics.sorting import ascending

_LEAST_RARITY = 3.5  # times the references' interval between readings
_FEWEST_THINNED_READINGS, _MOST_THINNED_READINGS = 3, 200  # in a typical reference
_JUST_STARTED = 0.05  # of the longest record


class Pace(NamedTuple):
    """The cycles that a typical reference's record spans, and those between two of its readings."""

    span: Tensor
    interval: Tensor

    @classmethod
    def of(cls, references: Fleet) -> Self:
        return cls(reference_span(references), median_interval(references).nanmedian())

    def doublings(self, cells: Fleet) -> Tensor:
        """[cells] how often to double the references' interval, for each cell that is read far more seldom."""
        mean_interval = (cells.last_cycle - cells.cycle[:, 0]) / (cells.count - 1)
        if not self._is_seldom(2 * mean_interval).any():  # no median is over twice the mean, and it takes a sort
            return torch.zeros_like(cells.count)
        interval = median_interval(cells)
        rarity = (interval / self.interval).minimum(self.span / _FEWEST_THINNED_READINGS / self.interval)
        return rarity.log2().round().clamp_min(0).where(self._is_seldom(interval), 0).long()

    def _is_seldom(self, interval: Tensor) -> Tensor:
        """Whether an `interval` is far longer than the references', and long enough for that to matter."""
        return (interval / self.interval >= _LEAST_RARITY) & (interval * _MOST_THINNED_READINGS > self.span)


def median_interval(cells: Fleet) -> Tensor:
    """[cells] the median interval between readings; NaN for a lone reading."""
    intervals = ascending(cells.cycle.diff(dim=1, prepend=cells.cycle[:, :1]))
    # The first reading and the padding have intervals of 0, which sort first. Of two middle ones, this is the lower.
    zeros = torch.searchsorted(intervals, intervals.new_zeros(len(cells), 1), right=True)
    median = intervals.gather(1, (zeros + intervals.shape[1] - 1) // 2)[:, 0]
    return median.where(median > 0, torch.nan)


def reference_span(references: Fleet) -> Tensor:
    """The cycles from a typical reference's first reading to its last."""
    return typical_length(references.last_cycle - references.cycle[:, 0])


def typical_length(lengths: Tensor) -> Tensor:
    """The median of the references' `lengths`, without those whose test has only just started."""
    return lengths[lengths >= (_JUST_STARTED * lengths.max()).minimum(lengths.max())].median()
