"""The end of life under `eol_window`: the first reading whose running median is past the threshold."""

import torch
from torch import Tensor

from rulnet.numerics.windows import nanmedian, windows

_VALUES_AT_ONCE = 2**22


def running_median(cycle: Tensor, health: Tensor, count: Tensor, row: Tensor, column: Tensor, window: int) -> Tensor:
    """At each (row, column), the median of the `window` readings around it that lie within `window - 1` cycles."""
    side = window // 2
    apart = windows(cycle, count, row, column, side, side) - cycle[row, column, None]
    return nanmedian(windows(health, count, row, column, side, side).where(apart.abs() <= window - 1, torch.nan))


def first_median_crossing(cycle: Tensor, health: Tensor, count: Tensor, threshold: Tensor, window: int) -> Tensor:
    """[cells] the index of the first reading whose `running_median` is at or below the threshold, or -1."""
    width, side = health.shape[1], window // 2
    index = torch.arange(width, device=health.device)
    valid = index < count[:, None]
    # A median can be past the threshold only where a reading in its window is, so only those are sorted.
    past = torch.nn.functional.pad(((health <= threshold[:, None]) & valid).cumsum(1), (1, 0))
    nearby = past[:, (index + side + 1).clamp_max(width)] > past[:, (index - side).clamp_min(0)]
    first = torch.full_like(count, width)
    for points in (nearby & valid).nonzero().split(_VALUES_AT_ONCE // window + 1):
        row, column = points.unbind(1)
        crossed = running_median(cycle, health, count, row, column, window) <= threshold[row]
        first = first.scatter_reduce(0, row[crossed], column[crossed], "amin")
    return first.where(first < width, -1)
