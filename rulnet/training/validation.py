"""Choosing among a model's candidates, and calibrating its intervals, on training cells alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from rulnet.calibration import fitting
from rulnet.calibration.mapping import Calibration
from rulnet.calibration.survivors import find_survivors
from rulnet.errors import RulnetError
from rulnet.evaluation.backtest import backtest, split, with_quantiles
from rulnet.evaluation.input_gains import held_out_gains
from rulnet.evaluation.metrics import score
from rulnet.evaluation.protocol import Protocol
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.fleet.selection import most_instructive
from rulnet.forecasting.quantiles import SCORED_LEVELS
from rulnet.models.abilities import memorises
from rulnet.models.base import Model

#: Changes of a model's constructor arguments.
Candidate = dict[str, Any]
#: Trains a candidate on these cells.
Fit = Callable[[Fleet, Candidate], Model]

_FORECASTS_PER_LIFE = 12
_GAIN_FORECASTS_PER_LIFE = 6
_FORGOTTEN_PARTS = 4


@dataclass(frozen=True)
class Validation:
    """What validation chose, and how that choice scored."""

    candidate: Candidate
    calibration: Calibration | None
    #: The scores after calibration. There are none if no failed cell could be forecast.
    metrics: dict[str, Any]
    #: Each input's gain on the held-out cells, if that was measured.
    input_gains: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Folds:
    """The folds and the forecasts on which all candidates are compared."""

    cells: Fleet
    held_out: list[Tensor]  # a [cells] mask for each fold
    scored: Tensor  # [cells] the mask of those that are forecast
    in_sample: bool
    every: float
    horizon: float


def validate(
    cells: Fleet,
    fit: Fit,
    candidates: Sequence[Candidate],
    folds: int,
    calibrate: bool,
    seed: int,
    measure_inputs: bool = False,
    most_scored: int = Model.most_validated,
) -> Validation:
    """Cross-validate each candidate by whole cells, and keep the one with the least CRPS.

    Args:
        cells: the training cells, failed or censored.
        fit: trains a candidate on some of them.
        candidates: the settings to compare. The first is kept if none can be scored.
        folds: the number of folds. With one, nothing is held out.
        calibrate: whether to fit a calibration, or only to measure the model's own intervals.
        seed: decides the folds.
        measure_inputs: whether to measure what each input gains the best candidate.
        most_scored: a larger fleet is scored on so many of its cells.

    Returns:
        The best candidate, with its calibration and its metrics.
    """
    unscored = Validation(candidates[0], None, {})
    has_a_life = bool((cells.life > cells.cycle[:, 0]).any())
    if not has_a_life or (folds > 1 and len(cells) < 2):
        return unscored
    plan = _deal(cells, folds, seed, most_scored)
    # A calibration that followed the early failures would make every survivor's forecast too short.
    may_move = find_survivors(cells) is None
    tried, fitted_folds = [], {}
    for candidate in candidates:
        fitted = fitted_folds[label(candidate)] = _fit_folds(plan, fit, candidate)
        if (outcomes := _forecast_folds(plan, fitted)) is not None:
            tried.append(Validation(candidate, *_calibrate_and_score(*outcomes, plan.horizon, calibrate, may_move)))
    if not tried:
        return unscored

    # A candidate that could be scored on fewer forecasts is not comparable, however low its CRPS.
    best = min(tried, key=lambda found: (-found.metrics["forecasts"], found.metrics["crps"]))
    method = {"held_out": not plan.in_sample, "folds": len(plan.held_out), "every": plan.every, "horizon": plan.horizon}
    metrics = best.metrics | method
    if len(candidates) > 1:
        metrics["candidates"] = {label(found.candidate): found.metrics["crps"] for found in tried}
    if not measure_inputs:
        return replace(best, metrics=metrics)
    protocol = Protocol().settled(Truth.of(cells), _GAIN_FORECASTS_PER_LIFE)
    return replace(best, metrics=metrics, input_gains=held_out_gains(fitted_folds[label(best.candidate)], protocol))


def _deal(cells: Fleet, folds: int, seed: int, most_scored: int) -> _Folds:
    protocol = Protocol().settled(Truth.of(cells), _FORECASTS_PER_LIFE)
    assert protocol.every and protocol.horizon
    scored = most_instructive(cells, most_scored)
    return _Folds(cells, split(cells, folds, seed), scored, folds == 1, protocol.every, protocol.horizon)


def _fit_folds(plan: _Folds, fit: Fit, candidate: Candidate) -> list[tuple[Model, Fleet]]:
    """Each fold's model, and the cells that it is scored on."""
    fitted = []
    for held in plan.held_out:
        try:
            model = fit(plan.cells if plan.in_sample else plan.cells.select(~held), candidate)
        except RulnetError:  # what is left of a small fleet may not be enough to fit on
            continue
        if (held & plan.scored).any():
            tested = plan.cells.select(held & plan.scored)
            fitted += _without_memory(model, tested) if plan.in_sample else [(model, tested)]
    return fitted


def _without_memory(model: Model, cells: Fleet) -> list[tuple[Model, Fleet]]:
    """Parts of a model's own training `cells`, each with a copy of the model that has not memorised it."""
    if not memorises(model):
        return [(model, cells)]
    parts = [cells.select(part) for part in split(cells, _FORGOTTEN_PARTS, seed=0)]
    return [(model.without_cells(set(part.names)), part) for part in parts]


def _forecast_folds(plan: _Folds, fitted: list[tuple[Model, Fleet]]) -> tuple[pd.DataFrame, np.ndarray] | None:
    """The outcomes and the uncalibrated quantiles of all folds, or None if no failed cell could be forecast."""
    outcomes, quantiles = [], []
    for model, tested in fitted:
        rows, found = backtest(model, None, Truth.of(tested), Protocol(plan.every), fitting.KEPT_LEVELS)
        outcomes.append(rows)
        quantiles.append(found)
    if all(rows["censored"].all() for rows in outcomes):
        return None
    return pd.concat(outcomes), np.concatenate(quantiles)


def _calibrate_and_score(
    outcomes: pd.DataFrame, quantiles: np.ndarray, horizon: float, calibrate: bool, may_move: bool
) -> tuple[Calibration | None, dict[str, Any]]:
    forecasts = fitting.ScaledForecasts.of(outcomes, quantiles, horizon)
    calibration = fitting.calibrate(forecasts, may_move) if calibrate else None
    calibrated = forecasts.in_cycles(calibration or forecasts.identity)
    return calibration, score(with_quantiles(outcomes, calibrated, SCORED_LEVELS), horizon)


def label(candidate: Candidate) -> str:
    return " ".join(f"{key}={value}" for key, value in candidate.items())
