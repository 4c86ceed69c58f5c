"""Pooled scores, and how much they would move with other cells of the same kind."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

BASELINE = "forest"
RESAMPLES = 4000
_SCORES = ["crps", "mae", "cover90"]

#: For each fleet, the summed CRPS of each scored cell, in order of name.
CellTotals = Mapping[str, Sequence[float]]


class Estimate(NamedTuple):
    """A pooled figure, and the same figure for each resample of the cells."""

    value: float
    resampled: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        low, high = np.quantile(self.resampled, [0.025, 0.975])
        return float(low), float(high)


def cell_totals(forecasts: pd.DataFrame) -> dict[str, list[float]]:
    """All that is needed of the baseline's forecasts to pair another entrant's with them."""
    return {str(fleet): rows.groupby("cell")["crps"].sum().tolist() for fleet, rows in forecasts.groupby("fleet")}


def pooled(totals: np.ndarray, counts: np.ndarray, seed: int) -> Estimate:
    """The mean score of a forecast, from each cell's summed score and its number of forecasts.

    One cell's forecasts err together, so whole cells are drawn. Equal seeds draw the same cells for all entrants.
    """
    times = np.random.default_rng(seed).multinomial(len(counts), np.full(len(counts), 1 / len(counts)), RESAMPLES)
    return Estimate(float(totals.sum() / counts.sum()), times @ totals / (times @ counts))


def summarise(
    forecasts: pd.DataFrame, baseline: CellTotals, groups: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, Estimate]]:
    """Score, then fleet. Each of `groups` gets the geometric mean of its fleets' ratios, and their mean coverage."""
    found: dict[str, dict[str, Estimate]] = {score: {} for score in (*_SCORES, "ratio")}
    for seed, (fleet, rows) in enumerate(forecasts.groupby("fleet")):
        by_cell = rows.groupby("cell")
        counts = by_cell.size().to_numpy()
        for score in _SCORES:
            found[score][fleet] = pooled(by_cell[score].sum().to_numpy(), counts, seed)
        own, rival = found["crps"][fleet], pooled(np.array(baseline[fleet]), counts, seed)
        found["ratio"][fleet] = Estimate(own.value / rival.value, own.resampled / rival.resampled)
    for group, fleets in groups.items():
        ratios = [found["ratio"][fleet] for fleet in fleets]
        mean_log = _mean([Estimate(np.log(ratio.value), np.log(ratio.resampled)) for ratio in ratios])
        found["ratio"][group] = Estimate(float(np.exp(mean_log.value)), np.exp(mean_log.resampled))
        found["cover90"][group] = _mean([found["cover90"][fleet] for fleet in fleets])
    return found


def _mean(estimates: Sequence[Estimate]) -> Estimate:
    values, resampled = zip(*estimates, strict=True)
    return Estimate(float(np.mean(values)), np.mean(resampled, axis=0))
