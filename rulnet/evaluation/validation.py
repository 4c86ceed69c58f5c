"""Choosing among a model's candidates, and calibrating its intervals, on training cells alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.distributions.calibrated import Calibration
from rulnet.errors import RulnetError
from rulnet.evaluation.backtest import Protocol, backtest, split, with_quantiles
from rulnet.evaluation.columns import SCORED_LEVELS
from rulnet.evaluation.metrics import pinball, score
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.numerics.special import normal_cdf

_SCORES = torch.linspace(-4, 4, 17, dtype=torch.float64)  # normal scores at which raw quantiles are kept
_LEVELS = torch.tensor(SCORED_LEVELS, dtype=torch.float64)
_PER_LIFE = 12
_MOST_CELLS = 400  # four numbers need no more
_NEVER = 40.0  # stands for inf on the calibration's log scale
_FEWEST_LIVES = 3  # fewer cannot tell a bias from the spread between cells, and may only widen the intervals
_DOUBT = 1.0  # how many cells' worth of evidence it takes to move a model's forecasts


@dataclass(frozen=True)
class Validation:
    candidate: dict[str, Any]
    calibration: Calibration | None
    metrics: dict[str, Any]  # after calibration; empty if nothing could be scored


def validate(
    cells: Fleet,
    fit: Callable[[Fleet, dict[str, Any]], Model],
    candidates: Sequence[dict[str, Any]],
    folds: int,
    calibrate: bool,
    seed: int,
) -> Validation:
    """The candidate with the least CRPS over `folds` of held-out cells. With one fold, nothing is held out."""
    best = Validation(candidates[0], None, {})
    lived = cells.life > cells.cycle[:, 0]
    if not lived.any() or (folds > 1 and len(cells) < 2):
        return best
    protocol = Protocol().settled(cells, _PER_LIFE)
    assert protocol.every and protocol.horizon
    scored = split(cells, math.ceil(len(cells) / _MOST_CELLS), seed + 1)[0]
    held_out = split(cells, folds, seed)
    levels = normal_cdf(_SCORES).tolist()
    tried = {}
    for candidate in candidates:
        parts = []
        for held in held_out:
            try:
                model = fit(cells.select(~held) if folds > 1 else cells, candidate)
            except RulnetError:  # what is left of a small fleet may not be enough to fit on
                continue
            if (held & scored).any():
                parts.append(backtest(model, None, cells.select(held & scored), protocol.every, levels))
        if not any((~rows["censored"]).any() for rows, _ in parts):
            continue
        rows, raw = pd.concat([rows for rows, _ in parts]), torch.tensor(np.concatenate([raw for _, raw in parts]))
        calibration, quantiles = _calibrated(rows, raw.nan_to_num(torch.inf, torch.inf), protocol.horizon, calibrate)
        metrics = score(with_quantiles(rows, quantiles.numpy(), SCORED_LEVELS), protocol.horizon)
        tried[" ".join(f"{key}={value}" for key, value in candidate.items())] = metrics["crps"]
        # A candidate that could be scored on fewer cells is not comparable.
        if not best.metrics or (-len(rows), metrics["crps"]) < (-best.metrics["forecasts"], best.metrics["crps"]):
            best = Validation(candidate, calibration, metrics)
    if not best.metrics:
        return best
    about = {"held_out": folds > 1, "folds": len(held_out), "every": protocol.every, "horizon": protocol.horizon}
    return replace(best, metrics=best.metrics | about | ({"candidates": tried} if len(candidates) > 1 else {}))


def _calibrated(rows: pd.DataFrame, raw: Tensor, horizon: float, calibrate: bool) -> tuple[Calibration | None, Tensor]:
    """The calibration with the least pinball loss on its log scale, and the quantiles that it gives."""
    from scipy.optimize import minimize

    truth, censored = torch.tensor(rows["true_rul"].to_numpy()), torch.tensor(rows["censored"].to_numpy())
    unit = float(truth[~censored].median()) / 4
    table, target = (raw / unit).log1p().clamp_max(_NEVER), (truth / unit).log1p()
    plain = Calibration(unit, float(target[~censored].mean()))
    scores, cap = torch.special.ndtri(_LEVELS), math.log1p(horizon / unit)

    def scaled(calibration: Calibration) -> Tensor:
        position = ((calibration.stretch * scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])).clamp(
            0, len(_SCORES) - 1.001
        )
        left = position.long()
        source = table[:, left].lerp(table[:, left + 1], position - left)
        return calibration.moved(source, scores).where(table[:, left + 1] < _NEVER, cap).clamp_max(cap)

    if not calibrate:
        return None, unit * scaled(plain).expm1()

    def made(x: np.ndarray) -> Calibration:
        shift, slope, stretch = plain.centre * math.expm1(x[0]), math.exp(x[1]), math.exp(min(x[2], 0.85))
        return replace(plain, shift=shift, slope=slope, stretch=stretch, spread=abs(float(x[3])))

    # One life's forecasts err together, so the evidence counts in cells.
    failed = rows.loc[~rows["censored"], "cell"].nunique()

    def loss(x: np.ndarray) -> float:
        doubt = _DOUBT / failed * (4 * (plain.centre * x[0]) ** 2 + 4 * x[1] ** 2 + x[2] ** 2 / 4)
        return math.log(float(pinball(scaled(made(x)), target, censored, _LEVELS).mean()) + 1e-12) + doubt

    start = np.array([0.0, 0.0, 0.0, 0.1])
    options = {
        "initial_simplex": np.vstack([start, start + np.diag([-0.1, -0.2, -0.4, 0.2])]),
        "xatol": 3e-3,
        "fatol": 1e-5,
    }
    fitted = made(minimize(loss, start, method="Nelder-Mead", options=options).x) if failed >= _FEWEST_LIVES else plain

    def widened(factor: float) -> Calibration:
        return replace(fitted, stretch=min(fitted.stretch * factor, math.exp(0.85)), spread=fitted.spread * factor)

    def covered(factor: float) -> float:
        bounds = scaled(widened(factor))[~censored]
        return float(((bounds[:, 0] <= target[~censored]) & (target[~censored] <= bounds[:, -1])).double().mean())

    if fitted is plain:  # so few lives miss by chance: only a shortfall beyond its standard error counts
        wanted, optimism = 0.9 - math.sqrt(0.9 * 0.1 / failed), 1.0
    else:  # the loss favours the middle of the law, and a fit flatters the cells that it saw
        wanted, optimism = 0.9, math.sqrt(1 + 1 / failed)
    enough = next((factor for factor in np.arange(0.7, 1.5, 0.025).tolist() if covered(factor) >= wanted), 1.5)
    calibration = widened(max(enough * optimism, 1))
    return calibration, unit * scaled(calibration).expm1()
