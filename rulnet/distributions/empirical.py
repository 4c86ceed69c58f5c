"""The law of simulated lives."""

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell


class Empirical(RulLaw):
    """Equally weighted `lives` [cells, paths]. A path that never crossed is `inf`: censored, not dropped."""

    def __init__(self, lives: Tensor) -> None:
        self.lives = lives.double().nan_to_num(torch.inf, torch.inf).clamp_min(0).sort(dim=1).values

    def cdf(self, cycles: Tensor) -> Tensor:
        finite = per_cell(cycles, self.lives).clamp_max(torch.finfo(torch.float64).max).contiguous()
        return torch.searchsorted(self.lives, finite, right=True).double() / self.lives.shape[1]

    def quantile(self, levels: Tensor) -> Tensor:
        paths = self.lives.shape[1]
        rank = (per_cell(levels, self.lives) * paths - 1e-9).ceil().long() - 1
        return self.lives.gather(1, rank.clamp(0, paths - 1))

    def never(self) -> Tensor:
        return self.lives.isinf().double().mean(1)
