"""A law that is nowhere later than another."""

from dataclasses import dataclass

from torch import Tensor

from rulnet.distributions.law import RulLaw


@dataclass(frozen=True, eq=False)
class Earlier(RulLaw):
    """Each of its quantiles is the lesser of those of two laws."""

    one: RulLaw
    other: RulLaw

    def cdf(self, cycles: Tensor) -> Tensor:
        return self.one.cdf(cycles).maximum(self.other.cdf(cycles))

    def quantile(self, levels: Tensor) -> Tensor:
        return self.one.quantile(levels).minimum(self.other.quantile(levels))

    def never(self) -> Tensor:
        return self.one.never().minimum(self.other.never())
