"""A rising curve whose shape is learnt."""

import torch
from torch import Tensor, nn

_PIECES = 12
#: The prior standard deviation of the change in the log of the slope, from one piece to the next.
_BEND_SD = 0.3


class MonotoneCurve(nn.Module):
    """Straight pieces of equal width from (0, 0) to (1, 1). The last piece goes on beyond 1. It starts as a line."""

    def __init__(self) -> None:
        super().__init__()
        self.log_slopes = nn.Parameter(torch.zeros(_PIECES))  # up to a constant

    def forward(self, share: Tensor) -> Tensor:
        """The curve's height at each `share`, which is 0 or more."""
        rises = self.log_slopes.softmax(0).to(share)
        intercepts = rises.cumsum(0) - rises * torch.arange(1, _PIECES + 1, device=share.device)
        place = share * _PIECES
        piece = place.detach().nan_to_num(0.0).clamp(0, _PIECES - 1).long().flatten()
        intercept = intercepts.index_select(0, piece).view(place.shape)
        rise = rises.index_select(0, piece).view(place.shape)
        return torch.addcmul(intercept, rise, place)

    def roughness(self) -> Tensor:
        """Minus the log of a prior under which the log of the slope takes a random walk."""
        return (self.log_slopes.diff() / _BEND_SD).square().sum() / 2
