"""The regenerated useful time as a power of the rest's length (Xu et al. 2019, section 4)."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.rests.relaxation.recoveries import Recoveries
from rulnet.numerics.search import minimise
from rulnet.numerics.special import normal_log_pdf

_EXPONENT_RANGE = (0.001, 0.999)
_TIE_BREAK = 1e-9  # rests of one length say nothing of the exponent, which then stays at a half


class UsefulTime(NamedTuple):
    """A rest of length r regenerates gain * r ** exponent cycles on average: the paper's a, b and sigma_r^2.

    In the paper the variance is `constant` (eq. 16). Otherwise it grows with the mean, so that a short rest cannot
    have a long one's scatter.
    """

    gain: Tensor
    exponent: Tensor
    variance: Tensor
    constant: bool

    def moments(self, length: Tensor) -> tuple[Tensor, Tensor]:
        size = length**self.exponent
        return self.gain * size, self.variance * (torch.ones_like(size) if self.constant else size)

    def summed(self, found: Recoveries, length: Tensor) -> tuple[Tensor, Tensor]:
        """[recoveries] the mean and variance of each, from the `length` [rests] of its rests (eq. 24)."""
        mean, variance = self.moments(length)
        return found.total(mean), found.total(variance)

    def log_likelihood(self, found: Recoveries, length: Tensor) -> Tensor:
        """[recoveries] eq. 17."""
        return normal_log_pdf(found.cycles, *self.summed(found, length))

    def draw(self, length: Tensor, normal: Tensor) -> Tensor:
        """From standard `normal` draws. It is normal in the paper's form, and otherwise log-normal with the same
        moments, since no rest takes cycles away.
        """
        mean, variance = self.moments(length)
        if self.constant:
            return mean + variance.sqrt() * normal
        log_var = (variance / mean.clamp_min(1e-100) ** 2).log1p()
        return mean.clamp_min(0) * (log_var.sqrt() * normal - log_var / 2).exp()


def fit_useful_time(found: Recoveries, length: Tensor, constant: bool, least_var: Tensor | float = 1e-30) -> UsefulTime:
    """Maximum likelihood, by a search over the exponent alone (eqs. 22 and 23)."""
    one = length.new_ones(())

    def given(exponent: Tensor) -> UsefulTime:
        size, weight = UsefulTime(one, exponent, one, constant).summed(found, length)
        gain = (size * found.cycles / weight).sum() / (size**2 / weight).sum()  # eq. 20
        variance = ((found.cycles - gain * size) ** 2 / weight).mean()  # eq. 21
        return UsefulTime(gain, exponent, variance.clamp_min(least_var), constant)

    def cost(exponent: Tensor) -> Tensor:
        return _TIE_BREAK * (exponent - 0.5) ** 2 - given(exponent).log_likelihood(found, length).mean()

    return given(minimise(cost, *length.new_tensor(_EXPONENT_RANGE)))
