"""Many one-dimensional searches at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_GOLDEN = (math.sqrt(5) - 1) / 2


def minimise(cost: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, grid: int = 13, steps: int = 32) -> Tensor:
    """Where an elementwise `cost` is least in [low, high]: the best of a grid, refined by golden sections."""
    spacing = (high - low) / (grid - 1)
    costs = torch.stack([cost(low + point * spacing) for point in range(grid)])
    best = low + costs.nan_to_num(torch.inf).argmin(0) * spacing
    low, high = (best - spacing).maximum(low), (best + spacing).minimum(high)
    inner = high - _GOLDEN * (high - low)
    least = cost(inner)
    for _ in range(steps):
        rightwards = high - inner > inner - low
        trial = inner + (1 - _GOLDEN) * (torch.where(rightwards, high, low) - inner)
        value = cost(trial)
        better = value < least
        inner, worse = trial.where(better, inner), inner.where(better, trial)
        least = value.where(better, least)
        low, high = worse.where(worse < inner, low), worse.where(worse > inner, high)
    return inner
