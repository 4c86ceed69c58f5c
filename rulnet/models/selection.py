"""Choosing which of a user's inputs tell cells apart, so that useless ones cost almost nothing."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: The prior odds against each input are this many times the number of inputs on offer. They are long, because an
#: input that is chosen by chance costs more than one of the same apparent strength gains when it is real.
_ODDS_AGAINST = 10.0
#: No more inputs are chosen than this, nor more than one for each `_CELLS_PER_INPUT` cells.
_MOST_CHOSEN = 12
_CELLS_PER_INPUT = 5
#: An input adds nothing if those before it leave less than this share of its variance.
_LEAST_NEW_SHARE = 1e-6


class Scale(NamedTuple):
    """The mean and the standard deviation of each column, over the cells that have it."""

    centre: Tensor
    spread: Tensor

    @classmethod
    def of(cls, columns: Tensor) -> "Scale":
        """From [rows, columns] values with NaN for blanks. A column that never varies gets an infinite spread."""
        centre = columns.nanmean(0).nan_to_num(0.0)
        spread = (columns - centre).square().nanmean(0).sqrt()
        return cls(centre, spread.where(spread > 1e-9 * centre.abs(), torch.inf))

    def scores(self, columns: Tensor) -> Tensor:
        """How many standard deviations each value lies from its column's mean. Blanks stay NaN."""
        return (columns - self.centre) / self.spread


def shrinkage(cells: int) -> float:
    """The share of the least-squares coefficients that the prior of `select_inputs` leaves."""
    return cells / (cells + 1)


def select_inputs(inputs: Tensor, response: Tensor) -> list[int]:
    """The most probable subset of `inputs` for a linear model of `response`, among those of a forward search.

    The coefficients have Zellner's g-prior with g = cells, which weighs as much as one cell.

    Args:
        inputs: [cells, inputs], with NaN for blanks.
        response: [cells].

    Returns:
        The indices of the chosen inputs, rising. There may be none.
    """
    cells, offered = inputs.shape
    remaining = Scale.of(inputs).scores(inputs).nan_to_num(0.0)
    residual = response - response.mean()
    total = float(residual.square().sum())
    path: list[int] = []
    best, best_log_odds = 0, 0.0
    for _ in range(min(offered, cells // _CELLS_PER_INPUT, _MOST_CHOSEN) if total > 0 else 0):
        norms = remaining.square().sum(0)
        gains = ((residual @ remaining) ** 2 / norms).where(norms > _LEAST_NEW_SHARE * cells, 0)
        if not gains.max() > 0:
            break
        path.append(int(gains.argmax()))
        # Gram-Schmidt: take the new input out of the response and out of every other input.
        direction = remaining[:, path[-1]] / norms[path[-1]].sqrt()
        residual = residual - direction * (direction @ residual)
        remaining = remaining - direction[:, None] * (direction @ remaining)
        unexplained = float(residual.square().sum()) / total
        log_odds = _log_bayes_factor(cells, len(path), unexplained) - len(path) * math.log(_ODDS_AGAINST * offered)
        if log_odds > best_log_odds:
            best, best_log_odds = len(path), log_odds
    return sorted(path[:best])


def _log_bayes_factor(cells: int, chosen: int, unexplained: float) -> float:
    """Against the model with no inputs: (1 + g)^((n - 1 - k) / 2) / (1 + g (1 - R^2))^((n - 1) / 2), with g = n."""
    return ((cells - 1 - chosen) * math.log1p(cells) - (cells - 1) * math.log1p(cells * unexplained)) / 2
