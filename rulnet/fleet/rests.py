"""Rests: time between cycles beyond the cell's usual gap."""

import torch
from torch import Tensor

from rulnet.numerics.windows import windows

LOOK_BACK = 15  # readings that set the usual gap
_SHORTEST_HOURS = 1.0
_SHORTEST_SHARE = 0.5  # of the expected gap


def find_rests(cycle: Tensor, gap_hours: Tensor, count: Tensor) -> Tensor:
    """Hours of rest before each reading, [cells, readings]: 0 for none, NaN where the gap is unknown.

    The usual hours per cycle are the median over this and the 15 readings before it, so later ones change nothing.
    """
    cycles = cycle.diff(dim=1, prepend=cycle[:, :1])
    index = torch.arange(cycle.shape[1], device=cycle.device)
    row, column = ((gap_hours >= _SHORTEST_HOURS) & (index < count[:, None])).nonzero(as_tuple=True)
    usual = windows(gap_hours / cycles, count, row, column, LOOK_BACK, 0).nanmedian(1).values
    expected = usual * cycles[row, column]
    excess = gap_hours[row, column] - expected
    rested = excess >= (_SHORTEST_SHARE * expected).clamp_min(_SHORTEST_HOURS)
    rests = (0 * gap_hours).index_put((row[rested], column[rested]), excess[rested])
    return rests.gather(1, index.minimum((count[:, None] - 1).clamp_min(0)))
