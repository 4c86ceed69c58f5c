"""An estimate with no law of life, from lives that forecasts have completed.

Each draw completes every life once, which carries the forecasts' doubt. It then draws one population that could have
given those lives, which carries the doubt of having few cells.
"""

import torch
from torch import Tensor

from rulnet.lifetimes.drawn_law import LEAST_SCATTER
from rulnet.lifetimes.estimate import Drawn
from rulnet.lifetimes.families import LOGNORMAL, WEIBULL, Family


class RankedLives:
    """One population at one setting, with no law assumed between its shortest and its longest life.

    The shares of the population below the sorted lives are sorted uniform numbers, whatever the law, and are drawn as
    such. Below the shortest life the tail is Weibull, and above the longest lognormal: the heavier of the two on each
    side.

    Args:
        log_lives: [draws, cells], of at least two cells.
        generator: For the population's draws.
    """

    def __init__(self, log_lives: Tensor, generator: torch.Generator) -> None:
        draws, cells = log_lives.shape
        #: [draws] the completion of the lives on which each draw rests.
        self.completions = torch.arange(draws)
        self._sorted = log_lives.sort(1).values
        gaps = -torch.rand(draws, cells + 1, generator=generator, dtype=log_lives.dtype).log()
        self._shares = (gaps.cumsum(1) / gaps.sum(1, keepdim=True))[:, :-1].contiguous()
        self._lower_spread = self._spread_under(WEIBULL)
        self._upper_spread = self._spread_under(LOGNORMAL)

    def quantile(self, setting: Tensor, share: Tensor) -> Drawn:
        wanted = share.reshape(1, -1).expand(len(self._sorted), -1).contiguous()
        above = torch.searchsorted(self._shares, wanted).clamp(1, self._sorted.shape[1] - 1)
        low, high = self._shares.gather(1, above - 1), self._shares.gather(1, above)
        way = (wanted.logit() - low.logit()) / (high.logit() - low.logit())
        between = self._sorted.gather(1, above - 1).lerp(self._sorted.gather(1, above), way)

        lower_z = WEIBULL.standard_quantile(wanted) - WEIBULL.standard_quantile(low)
        lower_tail = self._sorted[:, :1] + self._lower_spread * lower_z
        upper_z = LOGNORMAL.standard_quantile(wanted) - LOGNORMAL.standard_quantile(high)
        upper_tail = self._sorted[:, -1:] + self._upper_spread * upper_z
        found = lower_tail.where(wanted < low, upper_tail.where(wanted > high, between))
        return Drawn(found.reshape(-1, *share.shape))

    def effect(self, change: Tensor) -> Drawn:
        """Nothing, since there is no stress to change."""
        return Drawn(change.new_zeros(len(self._sorted), *change.shape[:-1]))

    def _spread_under(self, family: Family) -> Tensor:
        """[draws, 1] the spread at which the drawn shares scatter as the lives do. Under that law, it is exact."""
        standard = family.standard_quantile(self._shares)
        lives, scores = (values - values.mean(1, keepdim=True) for values in (self._sorted, standard))
        return (_scatter(lives) / scores.norm(dim=1))[:, None]


def _scatter(residuals: Tensor) -> Tensor:
    """[draws] the root of the sum of squares of `residuals` [draws, cells], and of the least scatter."""
    return (residuals.square().sum(1) + LEAST_SCATTER**2).sqrt()
