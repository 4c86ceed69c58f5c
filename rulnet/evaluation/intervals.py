"""How sure a pooled score is. Cells are resampled whole, since the forecasts along one life err together."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import stdtrit

#: The chance that an interval misses.
RISK = 0.1
_TINY = 1e-300


class LogScore(NamedTuple):
    """The log of a score, or of a ratio of two, with what its error is made of."""

    value: float
    #: [cells] the same without each cell in turn: the jackknife.
    without_cell: np.ndarray
    #: [cells] the share of the score that each is.
    shares: np.ndarray
    #: The variance that the luck of the seeds adds, and its degrees of freedom, for each model that had several.
    from_seeds: tuple[tuple[float, int], ...] = ()

    @classmethod
    def of(cls, scores: np.ndarray, cell: pd.Series) -> Self:
        """The mean of [forecasts, seeds] `scores`. Each row is a forecast of that `cell`."""
        by_cell = pd.DataFrame(scores).groupby(cell.to_numpy())
        sums, counts = by_cell.sum().to_numpy(), by_cell.size().to_numpy()[:, None]
        # The first row has all cells, and each further row lacks one.
        kept = sums.sum(0) - np.pad(sums, ((1, 0), (0, 0)))
        means = kept / np.maximum(counts.sum() - np.pad(counts, ((1, 0), (0, 0))), 1)
        overall = np.maximum(means.mean(1), _TINY)
        value, without_cell, seeds = float(np.log(overall[0])), np.log(overall[1:]), scores.shape[1]
        shares = sums.sum(1) / max(sums.sum(), _TINY)
        if seeds == 1:
            return cls(value, without_cell, shares)
        luck = float((means[0] / overall[0]).var(ddof=1)) / seeds
        return cls(value, without_cell, shares, ((luck, seeds - 1),))

    def over(self, other: Self) -> Self:
        """The ratio to a score of the same cells, paired by cell."""
        paired = self.without_cell - other.without_cell
        return type(self)(
            self.value - other.value, paired, (self.shares + other.shares) / 2, self.from_seeds + other.from_seeds
        )

    def interval(self, tail: float = RISK / 2) -> tuple[float, float]:
        """Student's, with Satterthwaite's degrees of freedom. Each end errs with the chance `tail`."""
        if len(self.without_cell) < 2:
            return np.nan, np.nan
        # A few cells that make up most of a score count as few.
        cells = max((self.shares**2).sum() ** 2 / max((self.shares**4).sum(), _TINY), 2)
        jackknife = (len(self.without_cell) - 1) * self.without_cell.var()
        variances, freedoms = np.array([(jackknife, cells - 1), *self.from_seeds]).T
        total = variances.sum()
        margin = total**0.5 * stdtrit(1 / ((variances / total) ** 2 / freedoms).sum(), 1 - tail) if total else 0
        with np.errstate(over="ignore"):
            return float(np.exp(self.value - margin)), float(np.exp(self.value + margin))


def crps_interval(forecasts: pd.DataFrame) -> dict[str, float | None]:
    """`crps_low` and `crps_high`: where the mean `crps` of these forecasts lies for all cells like theirs."""
    ends = LogScore.of(forecasts[["crps"]].to_numpy(), forecasts["cell"]).interval()
    return {key: end if np.isfinite(end) else None for key, end in zip(("crps_low", "crps_high"), ends, strict=True)}
