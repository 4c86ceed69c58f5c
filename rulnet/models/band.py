"""A health band for a model that forecasts only the remaining life."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.numerics.windows import interpolate, nanmedian, windows


def band_through_quantiles(cells: Fleet, rul: Tensor, ahead: Tensor) -> Tensor:
    """[cells, steps, levels] curves that leave the present level and meet the threshold at `rul` [cells, levels].

    Each starts with the recent slope, as far as a falling curve can, and a cubic term makes up the rest.
    """
    row = torch.arange(len(cells), device=cells.device)
    level = nanmedian(windows(cells.health, cells.count, row, cells.count - 1, 2, 0))
    span = (cells.last_cycle - cells.cycle[:, 0]) / 4
    earlier = interpolate((cells.last_cycle - span)[:, None], cells.cycle, cells.health)[:, 0]
    fade = ((earlier - level) / span).nan_to_num(0.0, 0.0, 0.0).clamp_min(0)

    margin = (level - cells.threshold).clamp_min(1e-9)[:, None, None]
    rul = rul.clamp(1e-9, 1e12)[:, None, :]
    linear = (fade[:, None, None] * rul / margin).clamp_max(1.3)  # so that it crosses with 0.4 of the mean slope
    progress = ahead[:, :, None] / rul
    before = progress.clamp_max(1)
    used = linear * before + (1 - linear) * before**3 + (3 - 2 * linear) * (progress - before)
    return (level[:, None, None] - margin * used).sort(dim=2).values
