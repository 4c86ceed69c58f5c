"""Straight lines through a few readings, by medians, so that a dip does not tilt them."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.numerics.windows import nanmedian


class Line(NamedTuple):
    """Each is [rows, 1]."""

    level: Tensor  # at x = 0
    slope: Tensor

    @classmethod
    def through(cls, x: Tensor, y: Tensor) -> Self:
        """The Theil-Sen line through [rows, points], where `y` is NaN for no point. It is flat through one point."""
        left, right = torch.triu_indices(x.shape[1], x.shape[1], 1, device=x.device)
        slopes = (y[:, right] - y[:, left]) / (x[:, right] - x[:, left])
        slope = nanmedian(slopes).nan_to_num(0.0)[:, None]
        return cls(nanmedian(y - slope * x)[:, None], slope)

    def at(self, x: Tensor) -> Tensor:
        return self.level + self.slope * x


def size_of(cells: Fleet) -> Tensor:
    """[cells] what a change is a share of: the initial health, or for one near zero its way to the threshold."""
    initial = cells.initial
    return initial.abs().fmax(initial - cells.threshold)
