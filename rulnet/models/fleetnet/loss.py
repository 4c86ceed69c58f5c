"""What training lowers."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.episodes import Episodes, Queries
from rulnet.models.fleetnet.network import Output
from rulnet.models.fleetnet.target import LEVELS, MEDIAN, to_target

_PINBALL_WEIGHT = 10.0
_LOG_LOSS_WEIGHT = 0.3  # of each kernel's own loss, so that none of them idles
_BAD_NEWS_WEIGHT = 8.0
_DEGREES_OF_FREEDOM = 8  # of the Student's t in that loss, against outliers
_USUAL_DIFFICULTY = 0.3  # the width of a fleet's 80% intervals of the target
_LEAST_DIFFICULTY = 0.1
_LATE_WEIGHT = 0.25  # of a forecast at the end of a life; one at its start has 1 more


class Batch(NamedTuple):
    episodes: Episodes
    #: Of each forecast. None, for a mix of fleets, takes weights from the forecasts themselves.
    weight: Tensor | None = None
    bfloat16: bool = False
    #: [fleets, 2 * pairs] histories as they are, then the same with their latest readings lowered.
    bad_news: Queries | None = None


def forecast_loss(output: Output, remaining: Tensor, weight: Tensor | None) -> Tensor:
    """The mean pinball loss of the quantiles, plus a little of each kernel's log loss."""
    target = to_target(remaining)[..., None]
    difficulty: Tensor | float = _USUAL_DIFFICULTY
    if weight is None:
        weight, difficulty = _weight_and_difficulty(output.quantiles.detach())
    pinball = _PINBALL_WEIGHT * _pinball(output.quantiles, target) / difficulty
    return (weight * (pinball + _LOG_LOSS_WEIGHT * _log_loss(output.means, output.spreads, target))).mean()


def bad_news_loss(quantiles: Tensor) -> Tensor:
    """How far bad news lengthened the forecasts. `quantiles` are those of `Batch.bad_news`."""
    before, after = quantiles[..., MEDIAN].chunk(2, 1)
    return _BAD_NEWS_WEIGHT * (after - before).clamp_min(0).mean()


def _pinball(quantiles: Tensor, target: Tensor) -> Tensor:
    levels = target.new_tensor(LEVELS)
    error = target - quantiles
    share = torch.gradient(levels)[0].sqrt()
    return (torch.maximum(levels * error, (levels - 1) * error) * share / share.sum()).sum(-1)


def _log_loss(means: Tensor, spreads: Tensor, target: Tensor) -> Tensor:
    score = (target - means) / spreads
    return (spreads.log() + (_DEGREES_OF_FREEDOM + 1) / 2 * (score**2 / _DEGREES_OF_FREEDOM).log1p()).mean(-1)


def _weight_and_difficulty(quantiles: Tensor) -> tuple[Tensor, Tensor]:
    """An early forecast, whose error in cycles is large, counts for more, and an easy fleet as much as a hard one.

    Neither depends on the outcome, which keeps the score proper.
    """
    width = quantiles[..., LEVELS.index(0.9)] - quantiles[..., LEVELS.index(0.1)]
    return _LATE_WEIGHT + quantiles[..., MEDIAN].sigmoid(), width.mean(1, keepdim=True) + _LEAST_DIFFICULTY
