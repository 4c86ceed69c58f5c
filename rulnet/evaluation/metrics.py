"""Scores of a table of forecasts. All are pooled over forecasts, never averaged over batches or folds."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from rulnet.distributions import Tabulated
from rulnet.forecasting.quantiles import quantile_columns

_STEADY_WINDOW = 6  # forecasts


def pinball(quantiles: Any, truth: Any, censored: Any, levels: Any) -> Any:
    """Twice the mean pinball loss of each row, which is the CRPS for evenly spread levels. For arrays or tensors.

    Of a censored cell we know only that it outlived `truth`, so only quantiles short of that count against it.
    """
    error = truth[:, None] - quantiles
    return 2 * (levels * error.clip(min=0) + (1 - levels) * (-error).clip(min=0) * ~censored[:, None]).mean(1)


def score_rows(forecasts: pd.DataFrame, horizon: float, alpha: float = 0.2) -> pd.DataFrame:
    """Each forecast's own scores. One that needs the true life, or a quantile that the table lacks, is NaN."""
    columns = quantile_columns(forecasts.columns)
    levels = np.array(list(columns.values()))
    quantiles = np.sort(forecasts[list(columns)].to_numpy(float), axis=1).clip(0, horizon)
    full = forecasts["true_rul"].to_numpy(float)
    censored = forecasts["censored"].to_numpy(bool)
    truth = np.minimum(full, horizon)
    known = np.where(censored, np.nan, truth)

    def at(level: float) -> np.ndarray:
        return quantiles[:, levels == level][:, 0] if level in levels else np.full(len(truth), np.nan)

    def flag(holds: np.ndarray, *needed: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(needed).any(0), np.nan, holds)

    law = Tabulated(torch.tensor(quantiles), torch.tensor(levels))

    def chance(cycles: np.ndarray) -> np.ndarray:
        # Beyond the outermost quantiles the table knows nothing; each tail counts as lying at its end.
        inside = law.cdf(torch.tensor(np.nan_to_num(cycles))[:, None])[:, 0].numpy()
        below = np.where(cycles < quantiles[:, 0], 0, np.where(cycles >= quantiles[:, -1], 1, inside))
        return flag(below, cycles)

    cycle, mean = forecasts["cycle"].to_numpy(float), quantiles.mean(1)
    band = alpha * (cycle + known)
    rows = {
        "crps": pinball(quantiles, truth, censored, levels),
        "mae": np.abs(at(0.5) - known),
        "bias": at(0.5) - known,
        "cover50": flag((at(0.25) <= known) & (known <= at(0.75)), known, at(0.25), at(0.75)),
        "cover90": flag((at(0.05) <= known) & (known <= at(0.95)), known, at(0.05), at(0.95)),
        "width90": flag(at(0.95) - at(0.05), known),
        "censored_outlived": np.where(censored, flag(truth > at(0.95), at(0.95)), np.nan),
        "in_cone": chance((1 + alpha) * known) - chance((1 - alpha) * known - 1e-9),
        "in_band": chance(known + band) - chance(known - band - 1e-9),
        # Hu et al. 2015, with steadiness taken on the predicted end of life, which a perfect forecast holds still.
        "precision_index": (at(0.95) - at(0.05)) / known,
        "accuracy_index": np.abs(mean - known) / known,
        "steadiness_index": flag(_recent_deviation(forecasts["cell"], cycle + mean), known),
        "risk_index": chance(known),
    }
    return pd.DataFrame(rows, index=forecasts.index)


def life_errors(forecasts: pd.DataFrame, horizon: float) -> dict[str, float | None]:
    """`life_rmse` and `life_mape`: the median's error in the failed cells' whole lives, in cycles and as a share."""
    error = score_rows(forecasts, horizon)["bias"]
    life = forecasts["cycle"] + forecasts["true_rul"]
    values = {"life_rmse": (error**2).mean() ** 0.5, "life_mape": (error.abs() / life).mean()}
    return {name: None if pd.isna(value) else float(value) for name, value in values.items()}


def _recent_deviation(cell: pd.Series, values: np.ndarray) -> np.ndarray:
    by_cell = pd.Series(values).groupby(cell.to_numpy(), sort=False)
    return by_cell.rolling(_STEADY_WINDOW, min_periods=2).std().droplevel(0).sort_index().to_numpy()


def score(forecasts: pd.DataFrame, horizon: float, alpha: float = 0.2, beta: float = 0.5) -> dict[str, Any]:
    """Pooled metrics of forecasts that rise in cycle within each cell. One that cannot be had is None."""
    rows = score_rows(forecasts, horizon, alpha)
    failed = ~forecasts["censored"].astype(bool)
    lives = forecasts.loc[failed, ["cell", "cycle", "true_rul"]]
    lives = lives.assign(cone=rows["in_cone"][failed] >= beta, band=rows["in_band"][failed] >= beta)

    values = rows.drop(columns=["in_cone", "in_band"]).mean().to_dict()
    values["crps_failed"] = rows["crps"][failed].mean()
    values["alpha_lambda"] = lives["cone"].mean()
    used = lives["cycle"] / (lives["cycle"] + lives["true_rul"])
    for share in (25, 50, 75):
        nearest = (used - share / 100).abs().groupby(lives["cell"]).idxmin()
        values[f"alpha_lambda_{share}"] = lives["cone"][nearest].mean()
    settled = lives["band"][::-1].groupby(lives["cell"]).cummin()[::-1]
    values["prognostic_horizon"] = (lives["true_rul"] * settled).groupby(lives["cell"]).max().mean()

    counts = {
        "forecasts": len(forecasts),
        "cells": forecasts["cell"].nunique(),
        "failed_cells": lives["cell"].nunique(),
    }
    return counts | {name: None if pd.isna(value) else float(value) for name, value in values.items()}
