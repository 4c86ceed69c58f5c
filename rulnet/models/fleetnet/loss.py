"""What training lowers."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.fleetnet.episodes import Episodes
from rulnet.models.fleetnet.network import LEVELS, Output, to_target


class Batch(NamedTuple):
    episodes: Episodes
    #: Of each forecast. None, for a mix of fleets, takes weights from the forecasts themselves.
    weight: Tensor | None = None
    bfloat16: bool = False


def forecast_loss(output: Output, remaining: Tensor, weight: Tensor | None) -> Tensor:
    """The mean pinball loss, plus a little of each kernel's own log loss so that none of them idles."""
    target = to_target(remaining)[..., None]
    levels = target.new_tensor(LEVELS)
    error = target - output.quantiles
    share = torch.gradient(levels)[0].sqrt()
    pinball = (torch.maximum(levels * error, (levels - 1) * error) * share / share.sum()).sum(-1)
    standard = (target - output.means) / output.spreads
    log_loss = (output.spreads.log() + 4.5 * (standard**2 / 8).log1p()).mean(-1)  # Student's t, against outliers

    difficulty: Tensor | float = 0.3
    if weight is None:
        # Weights that do not depend on the outcome keep the score proper. These make an early forecast, whose error
        # in cycles is large, count more than a late one, and an easy fleet nearly as much as a hard one.
        quantiles = output.quantiles.detach()
        weight = 0.25 + quantiles[..., LEVELS.index(0.5)].sigmoid()
        difficulty = (quantiles[..., LEVELS.index(0.9)] - quantiles[..., LEVELS.index(0.1)]).mean(1, keepdim=True) + 0.1
    return (weight * (10 * pinball / difficulty + 0.3 * log_loss)).mean()
