"""The one uncertainty type."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor


class RulLaw(ABC):
    """One distribution of remaining life for each cell of a batch, on [0, inf]. `inf` is "never".

    Arguments are float64 tensors that broadcast against [cells, points], and results have that shape.
    """

    @abstractmethod
    def cdf(self, cycles: Tensor) -> Tensor:
        """The chance of failing within `cycles`. At `inf` it is the chance of failing at all."""

    @abstractmethod
    def quantile(self, levels: Tensor) -> Tensor:
        """The least remaining life whose cdf reaches each level; `inf` if none does."""

    @abstractmethod
    def never(self) -> Tensor:
        """[cells] the mass at "never"."""

    def sample(self, draws: int, generator: torch.Generator) -> Tensor:
        """[cells, draws] independent remaining lives."""
        never = self.never()
        shape = (len(never), draws)
        return self.quantile(torch.rand(shape, generator=generator, dtype=never.dtype, device=never.device))

    def capped_mean(self, horizon: float, points: int = 2000) -> Tensor:
        """[cells] the mean of min(RUL, horizon). Many of these laws have no mean without a horizon."""
        never = self.never()
        levels = (torch.arange(points, dtype=never.dtype, device=never.device) + 0.5) / points
        return self.quantile(levels).clamp_max(horizon).mean(1)


def per_cell(values: Tensor, like: Tensor) -> Tensor:
    """`values` broadcast to [cells, points], for a law whose tensor `like` has the cells on its first axis."""
    return torch.atleast_2d(values.to(like)).expand(len(like), -1)
