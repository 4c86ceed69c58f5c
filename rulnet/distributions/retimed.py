"""A law whose clock runs unevenly."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from rulnet.distributions.law import RulLaw


@dataclass(frozen=True, eq=False)
class Retimed(RulLaw):
    """The law of `to_cycles(X)`, where X follows `law` on another clock.

    `to_clock` and its inverse `to_cycles` rise, keep 0 at 0, and map [cells or 1, points] to [cells, points].
    """

    law: RulLaw
    to_clock: Callable[[Tensor], Tensor]
    to_cycles: Callable[[Tensor], Tensor]

    def cdf(self, cycles: Tensor) -> Tensor:
        return self.law.cdf(self.to_clock(torch.atleast_2d(cycles).clamp_min(0)))

    def quantile(self, levels: Tensor) -> Tensor:
        return self.to_cycles(self.law.quantile(levels)).clamp_min(0)

    def never(self) -> Tensor:
        return 1 - self.cdf(torch.full_like(self.law.never()[:, None], torch.inf))[:, 0]
