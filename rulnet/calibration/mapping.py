"""A model's law, moved and widened by what validation saw."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell
from rulnet.distributions.tabulated import Tabulated
from rulnet.numerics.special import normal_cdf


@dataclass(frozen=True)
class Calibration:
    """Maps quantiles on the scale x = log(1 + RUL / unit). At the level whose normal score is z,

        x'(z) = (centre + shift) * (x(stretch * z) / centre) ** slope + spread * z

    The order of quantiles is kept, a median of 0 stays 0, and "never" stays "never".
    """

    unit: float
    centre: float
    shift: float = 0.0
    slope: float = 1.0
    stretch: float = 1.0
    spread: float = 0.0
    #: Whether each interval is then widened to hold that of the shipped weights, since too few lives have ended.
    spans_shipped: bool = False

    def source_levels(self, levels: Tensor) -> Tensor:
        """The model's own levels from which these are made."""
        return normal_cdf(self.stretch * torch.special.ndtri(levels)).clamp(1e-9, 1 - 1e-9)

    def moved(self, scaled: Tensor, scores: Tensor) -> Tensor:
        """x' from x at the source levels."""
        return ((self.centre + self.shift) * (scaled / self.centre) ** self.slope + self.spread * scores).clamp_min(0)


@dataclass(frozen=True, eq=False)
class Calibrated(RulLaw):
    source: RulLaw
    calibration: Calibration

    def quantile(self, levels: Tensor) -> Tensor:
        levels, unit = levels.clamp(1e-12, 1 - 1e-12), self.calibration.unit
        scaled = (self.source.quantile(self.calibration.source_levels(levels)) / unit).log1p()
        return unit * self.calibration.moved(scaled, torch.special.ndtri(per_cell(levels, scaled))).expm1()

    def cdf(self, cycles: Tensor) -> Tensor:
        return self._table.cdf(cycles).where(cycles.isfinite(), 1 - self.never()[:, None])

    def never(self) -> Tensor:
        return normal_cdf(torch.special.ndtri(self.source.never()) / self.calibration.stretch)

    @cached_property
    def _table(self) -> Tabulated:
        like = self.source.never()
        tail = like.new_tensor([1e-6, 1e-4, 1e-3, 3e-3, 0.01, 0.02, 0.035])
        levels = torch.cat(
            [tail, torch.linspace(0.05, 0.95, 37, dtype=like.dtype, device=like.device), 1 - tail.flip(0)]
        )
        return Tabulated(self.quantile(levels), levels)
