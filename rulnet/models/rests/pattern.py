"""The rests in a history, and the habit of resting that a training fleet shows."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rulnet.fleet import Fleet
from rulnet.fleet.rests import infer_rests

_KEPT_SPELLS = 256


class Rests(NamedTuple):
    """[cells, readings]: whether a rest came just `before` the reading, and its `hours`, NaN if only inferred."""

    before: Tensor
    hours: Tensor


class Spells(NamedTuple):
    """Stretches of cycling that ended in a rest: their `cycles`, shortest first, and the `hours` of that rest."""

    cycles: Tensor  # [cells, spells], padded with -inf on the left
    hours: Tensor
    elapsed: Tensor  # [cells] the length so far of the spell that is still going on


def spells(cells: Fleet, rests: Rests) -> Spells:
    row, column = rests.before.nonzero(as_tuple=True)
    began = cells.cycle.where(rests.before, cells.cycle[:, :1]).cummax(1).values
    place = (row, rests.before.cumsum(1)[row, column] - 1)
    blank = cells.cycle.new_full((len(cells), max(int(rests.before.sum(1).max()), 1)), -torch.inf)
    cycles, order = blank.index_put(place, cells.cycle[row, column] - began[row, column - 1]).sort(dim=1, stable=True)
    hours = blank.index_put(place, rests.hours[row, column]).gather(1, order)
    return Spells(cycles, hours, cells.last_cycle - began[:, -1])


class RestPattern(nn.Module):
    """How often and how long the training cells rested, as equally likely pairs of a spell and the rest after it."""

    cycles: Tensor
    hours: Tensor
    typical_hours: Tensor
    longest_hours: Tensor
    timed: Tensor
    longest_record: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("cycles", torch.full((_KEPT_SPELLS,), torch.inf, dtype=torch.float64))
        self.register_buffer("hours", torch.full((_KEPT_SPELLS,), torch.nan, dtype=torch.float64))
        self.register_buffer("typical_hours", torch.ones((), dtype=torch.float64))
        self.register_buffer("longest_hours", torch.zeros((), dtype=torch.float64))
        self.register_buffer("timed", torch.ones((), dtype=torch.bool))
        self.register_buffer("longest_record", torch.ones((), dtype=torch.float64))

    @property
    def rested(self) -> bool:
        """Whether any training cell was seen to rest."""
        return bool(self.cycles[0].isfinite())

    def find(self, cells: Fleet) -> Rests:
        """The rests in these histories: from their times where they have them, else from leaps in health.

        A model that learned from leaps alone goes on using them: it has never seen a rest without one.
        """
        hours = cells.rest_hours.where(self.timed, torch.nan)
        between = cells.mask
        between[:, 0] = False  # with no reading before it, a rest has no jump to measure
        before = hours > 0
        if (hours.isnan() & between).any():
            before |= hours.isnan() & infer_rests(cells.health.detach(), cells.count)
        return Rests(before & between, hours)

    def relative(self, hours: Tensor) -> Tensor:
        """Lengths as multiples of the typical rest, which also stands in for those that are unknown."""
        return (hours / self.typical_hours).where((hours > 0) & self.timed, 1.0)

    def learn(self, cells: Fleet) -> None:
        self.timed.copy_((cells.rest_hours[:, 1:].isfinite() & cells.mask[:, 1:]).any())
        self.longest_record.copy_((cells.last_cycle - cells.cycle[:, 0]).max())
        seen = spells(cells, self.find(cells))
        ended = seen.cycles.isfinite()
        self.typical_hours.copy_(seen.hours[ended].log().nanmean().exp().nan_to_num(1.0))
        self.longest_hours.copy_(seen.hours.nan_to_num(0.0, 0.0, 0.0).max())

        # Kaplan-Meier, because each record ends within a spell. What it leaves over never rests again.
        cycles, order = torch.cat([seen.cycles[ended], seen.elapsed]).sort(stable=True)
        hours = torch.cat([seen.hours[ended], torch.full_like(seen.elapsed, torch.nan)])[order]
        at_risk = torch.ones_like(cycles).cumsum(0).flip(0)
        share_ended = 1 - (1 - (order < ended.sum()) / at_risk).cumprod(0)
        levels = (torch.ones_like(self.cycles).cumsum(0) - 0.5) / _KEPT_SPELLS
        index = torch.searchsorted(share_ended, levels)
        kept = index.clamp_max(len(cycles) - 1)
        self.cycles.copy_(cycles[kept].where(index == kept, torch.inf))
        self.hours.copy_(hours[kept])

    def notes(self, cells: Fleet) -> list[str]:
        """For each cell, what its forecast could not know about rests."""
        unknown = (cells.rest_hours.isnan() | ~self.timed) & cells.mask
        inferred = (2 * unknown[:, 1:].sum(1) > cells.count - 1).tolist()
        words = {"rests_inferred": inferred}
        if cells.planned_rests is not None:
            cycle, hours = cells.planned_rests.unbind(2)
            ahead = cycle > cells.last_cycle[:, None]
            followed = "planned_rests" if self.timed else "plan_hours_ignored"
            words[followed if self.rested else "plan_ignored"] = ahead.any(1).tolist()
            if self.timed and self.rested:
                words["plan_extrapolated"] = (ahead & (hours > 2 * self.longest_hours)).any(1).tolist()
        return [" ".join(word for word, holds in words.items() if holds[cell]) for cell in range(len(cells))]
