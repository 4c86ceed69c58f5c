"""The network's building blocks. Wide layers may run in bfloat16; what feeds the regression may not."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn
from torch.nn import functional

_READOUT_GAIN = 0.25  # so that a new network's outputs start small


def precise(values: Tensor) -> Tensor:
    return values.float() if values.dtype in (torch.bfloat16, torch.float16) else values


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """A context in which autocast is off."""
    device = like.device.type
    return torch.autocast(device, enabled=False) if torch.is_autocast_enabled(device) else nullcontext()


class Block(nn.Module):
    """A residual block of two layers."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.up = nn.Linear(width, 2 * width)
        self.down = nn.Linear(2 * width, width)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.down(functional.silu(self.up(self.norm(hidden))))


class Readout(nn.Linear):
    """A linear layer that stays in single precision under autocast."""

    def forward(self, hidden: Tensor) -> Tensor:
        with full_precision(hidden):
            return _READOUT_GAIN * super().forward(precise(hidden))
