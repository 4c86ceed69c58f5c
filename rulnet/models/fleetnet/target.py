"""What the network forecasts, `log(RUL / age + FLOOR)`, and the way from its few quantiles to a law of the RUL."""

import torch
from torch import Tensor

from rulnet.distributions import Tabulated
from rulnet.distributions.tabulated import TABLE_LEVELS

#: Keeps the last cycles of a life from counting for more than all the others.
FLOOR = 0.03
#: The levels of the quantiles that the network gives.
LEVELS = (0.005, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
MEDIAN = LEVELS.index(0.5)

_LAST_SCORE = 4.5  # the normal score that stands for the level 1


def to_target(remaining: Tensor) -> Tensor:
    return (remaining + FLOOR).log()


def from_target(target: Tensor) -> Tensor:
    return (target.exp() - FLOOR).clamp_min(0)


def log_life(target: Tensor, log_age: Tensor) -> Tensor:
    """The log of the whole life of a cell of this age with this target."""
    return log_age + from_target(target).log1p()


def target_of_life(log_ages: Tensor) -> Tensor:
    """The target of a cell whose whole life is `exp(log_ages)` times its present age."""
    return to_target(log_ages.clamp_max(12).expm1().clamp_min(0))


def widened(quantiles: Tensor, factor: float | Tensor) -> Tensor:
    """`quantiles` [cells, LEVELS], each `factor` times as far from the median."""
    median = quantiles[:, MEDIAN, None]
    return median + factor * (quantiles - median)


def to_cycles(quantiles: Tensor, log_age: Tensor) -> Tensor:
    """[cells, TABLE_LEVELS] the RUL, from `quantiles` [cells, LEVELS] of the target.

    They are joined and extended by straight lines against the normal score.
    """
    quantiles = quantiles.double()
    knots = torch.special.ndtri(quantiles.new_tensor(LEVELS))
    scores = torch.special.ndtri(quantiles.new_tensor(TABLE_LEVELS)).clamp_max(_LAST_SCORE)
    left = (torch.searchsorted(knots, scores) - 1).clamp(0, len(LEVELS) - 2)
    target = quantiles[:, left].lerp(quantiles[:, left + 1], (scores - knots[left]) / knots.diff()[left])
    return from_target(target) * log_age.double().exp()[:, None]


def to_law(cycles: Tensor) -> Tabulated:
    """The law whose quantiles at `TABLE_LEVELS` are `cycles`."""
    return Tabulated(cycles, cycles.new_tensor(TABLE_LEVELS))
