"""Medians over short windows of padded series, and interpolation along them."""

import torch
from torch import Tensor

from rulnet.numerics.sorting import ascending


def nanmedian(values: Tensor) -> Tensor:
    """The median of the last axis, skipping NaN. Unlike torch's, it averages the middle two of an even count."""
    ordered = ascending(values)
    count = (~values.isnan()).sum(-1, keepdim=True).clamp_min(1)
    return (ordered.gather(-1, (count - 1) // 2) + ordered.gather(-1, count // 2)).squeeze(-1) / 2


def windows(values: Tensor, count: Tensor, row: Tensor, column: Tensor, before: int, after: int) -> Tensor:
    """The entries around each (row, column), as [points, before + 1 + after]; NaN outside the row's `count`."""
    width = values.shape[1]
    index = column[:, None] + torch.arange(-before, after + 1, device=values.device)
    inside = (index >= 0) & (index < count[row, None])
    return values.take(row[:, None] * width + index.clamp(0, width - 1)).where(inside, torch.nan)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Row-wise linear interpolation at `x` [rows, points], constant beyond the ends.

    `knots` and `values` are [rows, knots]; knots may repeat or be infinite, but never fall.
    """
    right = torch.searchsorted(knots.contiguous(), x.contiguous(), right=True).clamp_max(knots.shape[1] - 1)
    left = (right - 1).clamp_min(0)
    x0, x1, y0, y1 = knots.gather(1, left), knots.gather(1, right), values.gather(1, left), values.gather(1, right)
    share = ((x - x0) / (x1 - x0)).nan_to_num(0.0).clamp(0, 1)
    between = torch.where((share == 0) | (y0 == y1), y0, y0 + share * (y1 - y0))
    return torch.where(x >= x1, y1, between)
