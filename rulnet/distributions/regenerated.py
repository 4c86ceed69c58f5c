"""A remaining life lengthened by the useful time that rests regenerate (Xu et al. 2019, sections 4.3 and 5)."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell
from rulnet.distributions.tabulated import Tabulated
from rulnet.numerics.special import gauss_legendre, normal_cdf, normal_log_pdf, positive_part_mean

_NODES = 64
_SIGMAS = 6.0
_TABLE_POINTS = 121


def remaining_moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a normal truncated to positive values (eqs. 26 and 27)."""
    spread = variance.clamp_min(1e-200).sqrt()
    score = mean / spread
    kept = positive_part_mean(score)
    return spread * kept, variance * (1 - (kept - score) * kept).clamp(0, 1)


def remaining_quantile(mean: Tensor, variance: Tensor, levels: Tensor) -> Tensor:
    """Quantiles of the same law. Far out in the tail, where the normal's mass underflows, it is exponential."""
    spread = variance.clamp_min(1e-200).sqrt()
    score = mean / spread
    exact = score - torch.special.ndtri((1 - levels) * normal_cdf(score.clamp_min(-30)))
    return spread * exact.where(score > -30, (-levels).log1p() / score).clamp_min(0)


@dataclass(frozen=True, eq=False)
class Regenerated(RulLaw):
    """The convolution of the paper's R1, RUT1 and RUT2 (eq. 35). All tensors are [cells].

    R1 follows `base`. RUT1, what is left of the present recovery, is a normal of `present_mean` and `present_var`
    truncated to positive values (eq. 25); both are 0 outside a recovery. RUT2, from future rests, is a normal of
    `future_mean` and `future_var` (eq. 30). It can be negative, and a negative total counts as 0.
    """

    base: RulLaw
    present_mean: Tensor
    present_var: Tensor
    future_mean: Tensor
    future_var: Tensor

    @property
    def added_mean(self) -> Tensor:
        """[cells] the mean of RUT1 + RUT2."""
        return remaining_moments(self.present_mean, self.present_var)[0] + self.future_mean

    @property
    def added_var(self) -> Tensor:
        return remaining_moments(self.present_mean, self.present_var)[1] + self.future_var

    def pdf(self, cycles: Tensor) -> Tensor:
        """Only for a `base` that has a `pdf`."""
        shifted, weights = self._shifted(cycles)
        return (self.base.pdf(shifted.flatten(1)).view_as(shifted) * weights).sum(2)  # type: ignore[attr-defined]

    def cdf(self, cycles: Tensor) -> Tensor:
        shifted, weights = self._shifted(cycles)
        failed = self.base.cdf(shifted.flatten(1)).view_as(shifted).where(shifted >= 0, 0)
        return (failed * weights).sum(2).clamp_max(1).where(cycles >= 0, 0)

    def quantile(self, levels: Tensor) -> Tensor:
        return self._table.quantile(levels)

    def never(self) -> Tensor:
        return self.base.never()

    def _shifted(self, cycles: Tensor) -> tuple[Tensor, Tensor]:
        added, weights = self._added
        return per_cell(cycles, added)[:, :, None] - added[:, None], weights[:, None]

    @cached_property
    def _added(self) -> tuple[Tensor, Tensor]:
        """[cells, nodes] quadrature over RUT1 + RUT2, whose density is a skewed normal's."""
        present_mean, present_var, future_mean, future_var = (
            values[:, None] for values in (self.present_mean, self.present_var, self.future_mean, self.future_var)
        )
        least, most = remaining_quantile(present_mean, present_var, present_mean.new_tensor([1e-9, 1 - 1e-9])).T
        reach = _SIGMAS * self.future_var.sqrt()
        added, weights = gauss_legendre(least - reach, most + reach, _NODES)
        total_var = (present_var + future_var).clamp_min(1e-100)
        given_sum = (present_mean * future_var + added * present_var) / total_var
        positive = given_sum / (present_var * future_var / total_var).clamp_min(1e-200).sqrt()
        log_density = normal_log_pdf(added, present_mean, total_var)
        log_density = log_density + torch.special.log_ndtr(positive.where(present_var * future_var > 0, 0.0))
        return added + future_mean, (log_density + weights.clamp_min(1e-300).log()).softmax(1)

    @cached_property
    def _table(self) -> Tabulated:
        """The cdf at sums of like quantiles of the parts, which spread at least as widely as the sum does."""
        mean = self.present_mean[:, None]
        score = torch.linspace(-5, 5, _TABLE_POINTS, dtype=mean.dtype, device=mean.device)
        levels = normal_cdf(score)
        cycles = self.base.quantile(levels * (1 - self.never()[:, None]))
        cycles = cycles + remaining_quantile(mean, self.present_var[:, None], levels)
        cycles = (cycles + self.future_mean[:, None] + self.future_var.sqrt()[:, None] * score).clamp_min(0)
        failed = torch.cat([self.cdf(part) for part in cycles.split(16, 1)], 1)
        return Tabulated(cycles, torch.cat([failed[:, :-1], 1 - self.never()[:, None]], 1))
