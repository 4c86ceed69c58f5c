"""How often a cell is read, beside the reference cells."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet

_LEAST_RARITY = 3.5  # times the references' interval between readings
_MOST_THINNED_READINGS = 200  # in a typical reference
_JUST_STARTED = 0.05  # of the longest record


def is_thinned(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] whether each is read far more seldom than the references were, and seldom enough for that to matter."""
    matters = median_interval(cells) * _MOST_THINNED_READINGS > typical_span(references)
    return matters & (rarity(references, cells) >= _LEAST_RARITY)


def rarity(references: Fleet, cells: Fleet) -> Tensor:
    """[cells] each one's interval between readings, as a multiple of the references'."""
    return median_interval(cells) / median_interval(references).nanmedian()


def median_interval(cells: Fleet) -> Tensor:
    """[cells] the median interval between readings; NaN for a lone reading."""
    intervals = cells.cycle.diff(dim=1, prepend=cells.cycle[:, :1])
    return intervals.where(intervals > 0, torch.nan).nanmedian(1).values


def typical_span(references: Fleet) -> Tensor:
    """The cycles from a typical reference's first reading to its last."""
    return typical_length(references.last_cycle - references.cycle[:, 0])


def typical_length(lengths: Tensor) -> Tensor:
    """The median of the references' `lengths`, without those whose test has only just started."""
    return lengths[lengths >= (_JUST_STARTED * lengths.max()).minimum(lengths.max())].median()
