"""A life that ends at a reading, from the law of the crossing before it."""

from dataclasses import dataclass

from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell


@dataclass(frozen=True, eq=False)
class Observed(RulLaw):
    """`crossing` delayed by `wait` [cells] cycles, or for the `sparse` [cells] ones the law `at_checkups`."""

    crossing: RulLaw
    wait: Tensor
    sparse: Tensor
    at_checkups: RulLaw | None = None

    def cdf(self, cycles: Tensor) -> Tensor:
        earlier = per_cell(cycles, self.wait) - self.wait[:, None]
        delayed = self.crossing.cdf(earlier.clamp_min(0)).where(earlier >= 0, 0)
        if self.at_checkups is None:
            return delayed
        return self.at_checkups.cdf(cycles).where(self.sparse[:, None], delayed)

    def quantile(self, levels: Tensor) -> Tensor:
        delayed = self.crossing.quantile(levels) + self.wait[:, None]
        if self.at_checkups is None:
            return delayed
        return self.at_checkups.quantile(levels).where(self.sparse[:, None], delayed)

    def never(self) -> Tensor:
        return self.crossing.never()
