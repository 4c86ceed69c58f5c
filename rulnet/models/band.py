"""A health band for a model that forecasts only the remaining life."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.fleet.present import present_line
from rulnet.numerics.windows import interpolate

# Given a calibrated RUL, these make the 90% band hold about 90% of the readings on the way, in the public fleets.
_SLOPE_SPREAD = 0.35  # of the log of the starting slope
_LEVEL_SPREAD = 1.25  # times the recent scatter


def band_through_quantiles(cells: Fleet, rul: Tensor, ahead: Tensor, levels: Tensor) -> Tensor:
    """[cells, steps, levels] curves that leave the present health and meet the threshold at `rul` [cells, levels].

    They fan out around the level and slope of the last quarter of the history, and a cubic term makes up the rest.
    """
    level, scores = present_line(cells).level, torch.special.ndtri(levels)
    now = cells.last_cycle[:, None]
    span = (now - cells.cycle[:, :1]) / 4
    fade = ((interpolate(now - span, cells.cycle, cells.health) - level) / span).nan_to_num(0.0, 0.0, 0.0)
    recent = cells.mask & (cells.cycle >= now - span)
    misfit = (cells.health - level - fade * (now - cells.cycle)) ** 2
    scatter = ((misfit * recent).sum(1) / recent.sum(1)).sqrt()[:, None]

    margin = (level - cells.threshold[:, None]).clamp_min(1e-9)
    offset = (_LEVEL_SPREAD * scores * scatter).maximum(-margin / 2)
    rul = rul.clamp(1e-9, 1e12)
    slope = fade.clamp_min(0) * (-_SLOPE_SPREAD * scores).exp()
    linear = (slope * rul / margin).clamp_max(1.3)[:, None]  # so that it crosses with 0.4 of the mean slope
    progress = ahead[:, :, None] / rul[:, None]
    before = progress.clamp_max(1)
    used = linear * before + (1 - linear) * before**3 + (3 - 2 * linear) * (progress - before)
    return ((level + offset)[:, None] - (margin + offset)[:, None] * used).sort(dim=2).values
