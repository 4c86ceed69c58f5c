"""Parting histories into recoveries and the fade beneath them (Xu et al. 2019, section 3.1)."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.rests.pattern import Rests
from rulnet.numerics.windows import windows

_LONGEST_BLOCK = 256  # readings searched at a time for the end of a recovery


class Recoveries(NamedTuple):
    """All cells' recoveries, end to end, and the rests that caused them."""

    cell: Tensor  # [recoveries]
    start: Tensor  # [recoveries] index of the first reading after the rest
    cycles: Tensor  # [recoveries] the regenerated useful time, RUT; so far, if it is unfinished
    unfinished: Tensor  # [recoveries] bool: the record ends within it
    hours: Tensor  # [rests]
    caused: Tensor  # [rests] index of the rest's recovery

    def select(self, kept: Tensor) -> "Recoveries":
        """The recoveries under this boolean mask."""
        mine = kept[self.caused]
        each = self.cell[kept], self.start[kept], self.cycles[kept], self.unfinished[kept]
        return Recoveries(*each, self.hours[mine], (kept.cumsum(0) - 1)[self.caused[mine]])

    def total(self, values: Tensor) -> Tensor:
        """[rests] summed to [recoveries]."""
        return torch.zeros_like(self.cycles).index_add(0, self.caused, values)


def eliminate(cells: Fleet, rests: Rests, paper: bool) -> tuple[Fleet, Recoveries]:
    """The histories without their recoveries, in cycles that leave those out too, and the recoveries.

    A recovery starts where health rises after a rest, and ends at the first reading back at the level before it.
    The `paper` gives it that last step too, and ignores the rests within it and those with no rise. Otherwise the
    last step stays with the fade, so that none is lost, and every rest counts, if only for a recovery of 0 cycles.

    The last reading that remains is the cell's last, or within a recovery the one before its rest.
    """
    index = torch.arange(cells.cycle.shape[1], device=cells.device)
    wear = -cells.health.diff(dim=1, prepend=cells.health[:, :1])
    step = cells.cycle.diff(dim=1, prepend=cells.cycle[:, :1])
    rose = rests.before & (wear < 0)
    # A recovery that starts within another also ends within it, so a running maximum finds the outer ones.
    ends = torch.zeros_like(rose, dtype=torch.long).index_put(rose.nonzero(as_tuple=True), _ends(cells, rose))
    ends = ends.cummax(1).values
    within = index <= torch.nn.functional.pad(ends[:, :-1], (1, 0), value=-1)
    raised = (index < ends) & cells.mask
    removed = (index <= ends) & (index > 0) & cells.mask if paper else raised

    opens = (rose if paper else rests.before) & ~within
    cell, start = opens.nonzero(as_tuple=True)
    number = opens.flatten().cumsum(0).view_as(opens) - 1
    cycles = step.new_zeros(len(cell)).index_add(0, number[removed], step[removed])
    counted = opens if paper else rests.before
    found = Recoveries(
        cell, start, cycles, ends[cell, start] == cells.count[cell], rests.hours[counted], number[counted]
    )

    health = cells.health
    if paper:
        ahead = (wear * ~removed).flip(1).cumsum(1).flip(1) - wear * ~removed
        health = health.gather(1, index.where(cells.mask & ~raised, 0).amax(1, keepdim=True)) + ahead
    fade = replace(cells, cycle=cells.cycle - (step * removed).cumsum(1), health=health, measured=health)
    return fade.where(~removed), found


def _ends(cells: Fleet, rose: Tensor) -> Tensor:
    """For each rise, the first reading at or below the one before it; one past the record if there is none."""
    row, start = rose.nonzero(as_tuple=True)
    ends, level = cells.count[row], cells.health[row, start - 1]
    waiting, offset, block = torch.arange(len(row), device=row.device), 1, 8
    while len(waiting):
        back = windows(cells.health, cells.count, row[waiting], start[waiting] + offset, 0, block - 1)
        found, first = (back <= level[waiting, None]).max(1)
        ends[waiting[found]] = (start[waiting] + offset + first)[found]
        offset, block = offset + block, min(4 * block, _LONGEST_BLOCK)
        waiting = waiting[~found & (start[waiting] + offset < ends[waiting])]
    return ends
