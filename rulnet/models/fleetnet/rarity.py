"""How often a cell is read, beside the reference cells."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.numerics.sorting import ascending

_LEAST_RARITY = 3.5  # times the references' interval between readings
_MOST_THINNED_READINGS = 200  # in a typical reference
_JUST_STARTED = 0.05  # of the longest record


def is_thinned(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] whether each is read far more seldom than the references were, and seldom enough for that to matter."""
    interval = median_interval(cells)
    matters = interval * _MOST_THINNED_READINGS > reference_span(references)
    return matters & (interval / median_interval(references).nanmedian() >= _LEAST_RARITY)


def rarity(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] each one's interval between readings, as a multiple of the references'."""
    return median_interval(cells) / median_interval(references).nanmedian()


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
