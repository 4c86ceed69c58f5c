"""Fitting a `Calibration` to a model's forecasts of cells whose lives are known."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.calibration.mapping import Calibration
from rulnet.evaluation.metrics import pinball
from rulnet.forecasting.quantiles import SCORED_LEVELS
from rulnet.numerics.special import normal_cdf

#: The normal scores at which a model's own quantiles are kept. Those between them are interpolated.
_KEPT_SCORES = torch.linspace(-4, 4, 17, dtype=torch.float64)
KEPT_LEVELS: list[float] = normal_cdf(_KEPT_SCORES).tolist()
_LEVELS = torch.tensor(SCORED_LEVELS, dtype=torch.float64)
_SCORES = torch.special.ndtri(_LEVELS)
#: The share of true lives that should lie between the outermost scored quantiles.
_COVERAGE = 0.9

#: The scale is log(1 + RUL / unit), which is linear below the unit. The unit is this share of a typical RUL.
UNIT_SHARE = 0.25
#: This value stands for "never" on that scale.
_NEVER = 40.0
#: A larger stretch would ask for quantiles beyond those that are kept.
_MOST_LOG_STRETCH = 0.85

#: Fewer lives cannot tell a bias from the spread between cells, so they may only widen the intervals.
_FEWEST_LIVES = 3
#: The prior's standard deviations around no change. The prior weighs as much as one failed cell.
_SHIFT_SD = 0.5
_LOG_SLOPE_SD = 0.5
_LOG_STRETCH_SD = 2.0

#: The search starts from no change but a small spread, and first tries these moves. See `_from_coordinates`.
_SEARCH_START = np.array([0.0, 0.0, 0.0, 0.1])
_FIRST_MOVES = np.diag([-0.1, -0.2, -0.4, 0.2])
_SEARCH_TOLERANCES = {"xatol": 3e-3, "fatol": 1e-5}
_LEAST_LOSS = 1e-12

#: The factors by which the intervals are widened in turn, until they hold enough lives.
_MOST_WIDENING = 1.5
_WIDENINGS: list[float] = np.arange(0.7, _MOST_WIDENING, 0.025).tolist()
#: The spreads that are added in turn where that is not enough.
_SPREADS: list[float] = np.linspace(0, 1, 21).tolist()


@dataclass(frozen=True, eq=False)
class ScaledForecasts:
    """A backtest on the calibration's scale, x = log(1 + RUL / unit)."""

    kept: Tensor  # [forecasts, KEPT_LEVELS] the model's own quantiles
    truth: Tensor  # [forecasts] only a lower bound where censored
    censored: Tensor  # [forecasts]
    horizon: float
    #: One life's forecasts err together, so evidence is counted in failed cells and not in forecasts.
    failed_cells: int
    #: The calibration on this scale that changes nothing.
    identity: Calibration

    @classmethod
    def of(cls, outcomes: pd.DataFrame, quantiles: np.ndarray, horizon: float) -> Self:
        """From a `backtest` at KEPT_LEVELS, in cycles, in which at least one cell failed."""
        rul = torch.tensor(outcomes["true_rul"].to_numpy())
        censored = torch.tensor(outcomes["censored"].to_numpy())
        unit = UNIT_SHARE * float(rul[~censored].median())
        truth = (rul / unit).log1p()
        kept = torch.tensor(quantiles).nan_to_num(torch.inf, torch.inf)
        return cls(
            kept=(kept / unit).log1p().clamp_max(_NEVER),
            truth=truth,
            censored=censored,
            horizon=math.log1p(horizon / unit),
            failed_cells=outcomes.loc[~outcomes["censored"], "cell"].nunique(),
            identity=Calibration(unit, centre=float(truth[~censored].mean())),
        )

    def quantiles(self, calibration: Calibration) -> Tensor:
        """[forecasts, SCORED_LEVELS] the calibrated quantiles on this scale, capped at the horizon."""
        spacing = _KEPT_SCORES[1] - _KEPT_SCORES[0]
        position = (calibration.stretch * _SCORES - _KEPT_SCORES[0]) / spacing
        position = position.clamp(0, len(_KEPT_SCORES) - 1.001)  # short of the last, which has no right neighbour
        left = position.long()
        below = self.kept[:, left]
        above = self.kept[:, left + 1]
        moved = calibration.moved(below.lerp(above, position - left), _SCORES)
        return moved.where(above < _NEVER, self.horizon).clamp_max(self.horizon)

    def in_cycles(self, calibration: Calibration) -> np.ndarray:
        """[forecasts, SCORED_LEVELS] the calibrated quantiles of the RUL."""
        return (calibration.unit * self.quantiles(calibration).expm1()).numpy()

    def loss(self, calibration: Calibration) -> float:
        """The mean pinball loss."""
        return float(pinball(self.quantiles(calibration), self.truth, self.censored, _LEVELS).mean())

    def coverage(self, calibration: Calibration) -> float:
        """The share of the failed cells' forecasts whose 90% interval holds the truth."""
        quantiles = self.quantiles(calibration)
        held = (quantiles[:, 0] <= self.truth) & (self.truth <= quantiles[:, -1])
        return float(held[~self.censored].double().mean())


def calibrate(forecasts: ScaledForecasts, may_move: bool = True) -> Calibration:
    """The calibration with the least pinball loss, widened until its 90% interval holds.

    Args:
        forecasts: what the model said, and what happened.
        may_move: whether the failed cells stand for all cells. If not, the intervals are only widened.
    """
    lives = forecasts.failed_cells
    if not may_move or lives < _FEWEST_LIVES:
        # A few lives miss by chance, so only a shortfall beyond the coverage's standard error counts.
        standard_error = math.sqrt(_COVERAGE * (1 - _COVERAGE) / lives)
        wanted = _COVERAGE - standard_error
        stretched = _widened(forecasts.identity, max(_least_widening(forecasts, forecasts.identity, wanted), 1))
        # Many lives can show a bias that no stretch covers. Since it may not be removed, the intervals must span it.
        return stretched if lives < _FEWEST_LIVES else _least_spread(forecasts, stretched, wanted)
    fitted = _most_probable(forecasts)
    # The loss favours the middle of the law over its tails, and a fit flatters the cells that it saw.
    optimism = math.sqrt(1 + 1 / lives)
    factor = _least_widening(forecasts, fitted, _COVERAGE) * optimism
    return _widened(fitted, max(factor, 1))


def _most_probable(forecasts: ScaledForecasts) -> Calibration:
    """Minimise log(loss) + penalty / failed cells, by Nelder and Mead's simplex."""
    from scipy.optimize import minimize

    def cost(coordinates: np.ndarray) -> float:
        loss = forecasts.loss(_from_coordinates(forecasts.identity, coordinates))
        return math.log(loss + _LEAST_LOSS) + _penalty(forecasts.identity, coordinates) / forecasts.failed_cells

    simplex = np.vstack([_SEARCH_START, _SEARCH_START + _FIRST_MOVES])
    options = {"initial_simplex": simplex} | _SEARCH_TOLERANCES
    best = minimize(cost, _SEARCH_START, method="Nelder-Mead", options=options)
    return _from_coordinates(forecasts.identity, best.x)


def _from_coordinates(identity: Calibration, coordinates: np.ndarray) -> Calibration:
    """The calibration at a point of the search. Every point gives a valid one, and the origin changes nothing."""
    log_gain, log_slope, log_stretch, spread = coordinates.tolist()
    return replace(
        identity,
        shift=identity.centre * math.expm1(log_gain),
        slope=math.exp(log_slope),
        stretch=math.exp(min(log_stretch, _MOST_LOG_STRETCH)),
        spread=abs(spread),
    )


def _penalty(identity: Calibration, coordinates: np.ndarray) -> float:
    """The squared distance from no change, in the prior's standard deviations. The spread is free."""
    log_gain, log_slope, log_stretch, _ = coordinates.tolist()
    shift = identity.centre * log_gain  # to first order
    return (shift / _SHIFT_SD) ** 2 + (log_slope / _LOG_SLOPE_SD) ** 2 + (log_stretch / _LOG_STRETCH_SD) ** 2


def _least_widening(forecasts: ScaledForecasts, calibration: Calibration, coverage: float) -> float:
    enough = (factor for factor in _WIDENINGS if forecasts.coverage(_widened(calibration, factor)) >= coverage)
    return next(enough, _MOST_WIDENING)


def _least_spread(forecasts: ScaledForecasts, calibration: Calibration, coverage: float) -> Calibration:
    spread = (replace(calibration, spread=spread) for spread in _SPREADS)
    enough = (candidate for candidate in spread if forecasts.coverage(candidate) >= coverage)
    return next(enough, replace(calibration, spread=_SPREADS[-1]))


def _widened(calibration: Calibration, factor: float) -> Calibration:
    stretch = min(calibration.stretch * factor, math.exp(_MOST_LOG_STRETCH))
    return replace(calibration, stretch=stretch, spread=calibration.spread * factor)
