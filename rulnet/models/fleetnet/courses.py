"""The band of future health, from the courses that the cell's neighbours among the references really took.

Each course is stretched to start at the cell's health, and to meet the threshold at one quantile of the cell's RUL:
the neighbour with the least life left at the lowest, and so on. The band is the quantiles of those paths at each age.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.fleet.present import present_line
from rulnet.numerics.windows import interpolate

#: A course is known at the shares (step / _STEPS) ** _CROWDING of the remaining life, which crowd at its start.
_STEPS, _CROWDING = 24, 1.5
#: This share of the initial health is added to each margin, so that stretching a small one does not magnify its noise.
_CUSHION = 0.01
_LEAST_LEFT = 1e-3  # of the straight line to the threshold, which keeps a level from crossing before its time


class Courses(NamedTuple):
    """How snapshots went on."""

    left: Tensor  # [..., _STEPS + 1] the share of its cushioned margin above the threshold that each had left

    @classmethod
    def of(cls, cells: Fleet, cycle: Tensor, remaining: Tensor) -> Self:
        """From the snapshots at `cycle` [cells, snapshots], which had so many cycles `remaining`."""
        shares = torch.linspace(0, 1, _STEPS + 1, device=cycle.device) ** _CROWDING
        ages = (cycle[..., None] + remaining[..., None] * shares).double()
        margin = interpolate(ages.flatten(1), cells.cycle, cells.health) - cells.threshold[:, None]
        margin = (margin.clamp_min(0) + _cushion(cells)).view(ages.shape)
        return cls((margin / margin[..., :1]).float())

    def band(self, cells: Fleet, law: RulLaw, ahead: Tensor, levels: Tensor) -> Tensor:
        """[cells, steps, levels] the health at `ahead` [cells, steps], up to where each level meets the threshold.

        The courses are [cells, neighbours], in order of their RUL.
        """
        neighbours = self.left.shape[1]
        shares = (torch.arange(neighbours, device=levels.device).to(levels) + 0.5) / neighbours
        ruls = law.quantile(shares).clamp(1e-9, 1e12)
        before_any_end = ruls[:, :1] * torch.arange(_STEPS, device=ruls.device) / _STEPS
        knots = torch.cat([before_any_end, ruls[:, ::2], ruls[:, -1:]], 1)
        margin = (present_line(cells).level - cells.threshold[:, None]).clamp_min(1e-9)
        paths = self._paths(margin[..., None], _cushion(cells)[..., None], knots[:, None] / ruls[..., None])
        at_knots = paths.quantile(levels, dim=1)

        bands = []
        for level, rul in zip(at_knots, law.quantile(levels).clamp(1e-9, 1e12).T[..., None], strict=True):
            progress = (ahead / rul).clamp_max(1)
            miss = interpolate(rul, knots, level)  # of so few paths, from the RUL's own quantile
            band = interpolate(ahead.minimum(rul), knots, level) - progress * miss
            bands.append(band.maximum(_LEAST_LEFT * margin * (1 - progress)))
        return cells.threshold[:, None, None] + torch.stack(bands, 2)

    def _paths(self, margin: Tensor, cushion: Tensor, progress: Tensor) -> Tensor:
        """[cells, neighbours, knots] the margin at each path's `progress`, which is 1 at the end of its life."""
        before, left = progress.clamp_max(1), self.left.to(margin)
        position = _STEPS * before ** (1 / _CROWDING)
        step = position.long().clamp_max(_STEPS - 1)
        share = left.gather(2, step).lerp(left.gather(2, step + 1), position - step) - before * left[..., -1:]
        return ((margin + cushion) * share - cushion * (1 - before)).clamp_min(0) - margin * (progress - before)


def _cushion(cells: Fleet) -> Tensor:
    return (_CUSHION * cells.initial.abs()[:, None]).clamp_min(1e-30)
