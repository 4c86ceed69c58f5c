"""A law given by a table of its quantiles, or equally of its cdf."""

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell
from rulnet.numerics.windows import interpolate

_TAIL = (1e-4, 1e-3, 0.005, 0.01)
#: The levels at which a law is tabulated.
TABLE_LEVELS = (*_TAIL, *(step / 40 for step in range(1, 40)), *(1 - level for level in reversed(_TAIL)), 1.0)


class Tabulated(RulLaw):
    """The piecewise linear cdf through (0, 0) and the points (`cycles`, `levels`).

    `cycles` is [cells, points] and `levels` broadcasts against it; neither may fall along a row. Whatever lies
    above the last finite point is "never", so end the table at level 1 if every cell must fail.
    """

    def __init__(self, cycles: Tensor, levels: Tensor) -> None:
        cycles = cycles.double()
        finite = cycles.isfinite()
        start = torch.zeros_like(cycles[:, :1])
        self.cycles = torch.cat([start, cycles.where(finite, 0)], 1).cummax(1).values
        self.levels = torch.cat([start, per_cell(levels, cycles).where(finite, 0)], 1).cummax(1).values

    def cdf(self, cycles: Tensor) -> Tensor:
        cycles = per_cell(cycles, self.cycles)
        return interpolate(cycles, self.cycles, self.levels).where(cycles >= 0, 0)

    def quantile(self, levels: Tensor) -> Tensor:
        levels = per_cell(levels, self.cycles)
        # Mirrored, so that a flat stretch of the cdf gives its start and not its end.
        cycles = interpolate(-levels, -self.levels.flip(1), self.cycles.flip(1))
        return cycles.where(levels <= self.levels[:, -1:], torch.inf)

    def never(self) -> Tensor:
        return 1 - self.levels[:, -1]
