"""A life that ends at a reading, from the law of the crossing before it."""

from dataclasses import dataclass

from torch import Tensor

from rulnet.distributions.law import RulLaw, per_cell

_ROUNDING = 1e-9  # of an interval


@dataclass(frozen=True, eq=False)
class AtReading(RulLaw):
    """`crossing`, rounded up to the next reading. Readings come every `interval`, and the last was `since` ago.

    Both are [cells]. A cell whose interval is NaN keeps its crossing.
    """

    crossing: RulLaw
    interval: Tensor
    since: Tensor

    def cdf(self, cycles: Tensor) -> Tensor:
        cycles, interval, since = per_cell(cycles, self.interval), self.interval[:, None], self.since[:, None]
        last_reading = ((cycles + since) / interval + _ROUNDING).floor() * interval - since
        by_then = self.crossing.cdf(last_reading.clamp_min(0).where(interval > 0, cycles))
        return by_then.masked_fill(last_reading < _ROUNDING * interval, 0)

    def quantile(self, levels: Tensor) -> Tensor:
        crossing, interval, since = self.crossing.quantile(levels), self.interval[:, None], self.since[:, None]
        number = ((crossing + since) / interval - _ROUNDING).ceil().maximum((since / interval + _ROUNDING).floor() + 1)
        return (number * interval - since).where(interval > 0, crossing)

    def never(self) -> Tensor:
        return self.crossing.never()
