"""Pooled scores, and how much they would move with other cells of the same kind."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

BASELINE = "forest"
RESAMPLES = 4000
_SCORES = ["crps", "mae", "cover90"]


class Estimate(NamedTuple):
    """A pooled figure, and the same figure for each resample of the cells."""

    value: float
    resampled: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        low, high = np.quantile(self.resampled, [0.025, 0.975])
        return float(low), float(high)


def pooled(forecasts: pd.DataFrame, seed: int) -> dict[str, Estimate]:
    """One cell's forecasts err together, so whole cells are drawn. Equal seeds draw the same cells for all entrants."""
    by_cell = forecasts.groupby("cell")
    totals, counts = by_cell[_SCORES].sum(), by_cell.size().to_numpy()
    times = np.random.default_rng(seed).multinomial(len(counts), np.full(len(counts), 1 / len(counts)), RESAMPLES)
    return {
        score: Estimate(float(forecasts[score].mean()), times @ totals[score].to_numpy() / (times @ counts))
        for score in _SCORES
    }


def summarise(own: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, dict[str, Estimate]]:
    """Score, then fleet. `all` is the geometric mean of the ratios, and the plain mean of the coverages."""
    found: dict[str, dict[str, Estimate]] = {score: {} for score in (*_SCORES, "ratio")}
    for seed, (fleet, forecasts) in enumerate(own.groupby("fleet")):
        scores, rival = pooled(forecasts, seed), pooled(baseline[baseline["fleet"] == fleet], seed)["crps"]
        scores["ratio"] = Estimate(scores["crps"].value / rival.value, scores["crps"].resampled / rival.resampled)
        for score, estimate in scores.items():
            found[score][str(fleet)] = estimate
    logs = {fleet: Estimate(np.log(ratio.value), np.log(ratio.resampled)) for fleet, ratio in found["ratio"].items()}
    mean_log = _mean(logs)
    found["ratio"]["all"] = Estimate(float(np.exp(mean_log.value)), np.exp(mean_log.resampled))
    found["cover90"]["all"] = _mean(found["cover90"])
    return found


def _mean(estimates: Mapping[str, Estimate]) -> Estimate:
    values, resampled = zip(*estimates.values(), strict=True)
    return Estimate(float(np.mean(values)), np.mean(resampled, axis=0))
