"""The rests that lie ahead of a forecast: planned, or drawn from the pattern so far."""

from collections.abc import Callable

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.rests.pattern import RestPattern, spells

_FLEET_WEIGHT = 4.0  # the fleet's pattern counts as much as this many of the cell's own rests
_HORIZON = 10.0  # no rest is drawn further ahead than this many times the longest record
#: Selects every future that is left.
ALL = slice(None)


class FutureRests:
    """The next rest of each of `paths` futures of each cell, one rest at a time, so that memory stays flat.

    A plan is the whole schedule from its first row to its last. Outside that span, spells of cycling and the rests
    that end them are drawn from the cell's own and the fleet's. Nothing here knows when a cell fails: the caller
    takes a path's rests for as long as that path lives.

    Futures are flat, cell after cell, and `cell` says whose each is. Cycles count from the cell's last reading.
    The nth future of every cell gets the same random numbers, so that none depends on how long its neighbours live.
    """

    def __init__(self, cells: Fleet, pattern: RestPattern, paths: int, generator: torch.Generator) -> None:
        self._pattern, self._generator = pattern, generator
        self._own = spells(cells, pattern.find(cells))
        self._horizon = _HORIZON * (cells.last_cycle - cells.cycle[:, 0]).clamp_min(pattern.longest_record)
        self.cell = torch.arange(len(cells), device=cells.device).repeat_interleave(paths)
        self._paths = paths
        self._path = torch.arange(paths, device=cells.device).repeat(len(cells))

        nothing = cells.cycle.new_full((len(cells), 1, 2), torch.nan)
        planned = nothing if cells.planned_rests is None else torch.cat([cells.planned_rests, nothing], 1)
        ahead, hours = planned[..., 0] - cells.last_cycle[:, None], planned[..., 1]
        self._plan_begins = ahead[:, 0]
        self._plan_ends = ahead.where(~ahead.isnan(), -torch.inf).amax(1)
        self._planned, order = ahead.where((ahead > 0) & (hours > 0), torch.inf).sort(dim=1, stable=True)
        self._planned_hours = hours.gather(1, order)
        self._taken = torch.zeros_like(self.cell)

        elapsed = self._own.elapsed
        self._drawn, self._drawn_hours = self._draw(ALL, -elapsed[self.cell], elapsed)

    def upcoming(self) -> tuple[Tensor, Tensor]:
        """[futures] the cycles until the next rest, `inf` if there is none, and its hours, NaN if unknown."""
        planned = self._planned[self.cell, self._taken]
        hours = self._planned_hours[self.cell, self._taken].where(planned <= self._drawn, self._drawn_hours)
        return planned.minimum(self._drawn), hours

    def take(self, rested: Tensor) -> None:
        """Move the futures under the mask on to their following rest."""
        planned = self._planned[self.cell, self._taken] <= self._drawn
        self._taken = (self._taken + (rested & planned)).clamp_max(self._planned.shape[1] - 1)
        index = (rested & ~planned).nonzero()[:, 0]
        self._drawn[index], self._drawn_hours[index] = self._draw(index, self._drawn[index])

    def keep(self, index: Tensor) -> None:
        """Drop all futures but these."""
        self.cell, self._taken = self.cell[index], self._taken[index]
        self._path = self._path[index]
        self._drawn, self._drawn_hours = self._drawn[index], self._drawn_hours[index]

    def table(self, until: Tensor) -> tuple[Tensor, Tensor]:
        """Take every rest within `until` [futures] cycles: their cycles, inf-padded, and hours, [futures, rests]."""
        columns = []
        while True:
            cycles, hours = self.upcoming()
            within = (cycles <= until) & cycles.isfinite()
            columns.append(torch.stack([cycles.where(within, torch.inf), hours.where(within, torch.nan)]))
            if not within.any():
                cycles, hours = torch.stack(columns, 2)
                return cycles, hours
            self.take(within)

    def uniform(self, futures: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """A draw from [0, 1) for each of these futures."""
        return self._random(torch.rand, futures, dtype)

    def normal(self, futures: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """A standard normal draw for each of these futures."""
        return self._random(torch.randn, futures, dtype)

    def _random(self, sampler: Callable[..., Tensor], futures: Tensor | slice, dtype: torch.dtype) -> Tensor:
        drawn = sampler(self._paths, generator=self._generator, dtype=dtype, device=self._path.device)
        return drawn[self._path[futures]]

    def _draw(self, futures: Tensor | slice, began: Tensor, elapsed: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The usual rest that ends the spell which `began` then, and has lasted each cell's `elapsed` so far."""
        cell, chance = self.cell[futures], self.uniform(futures, began.dtype)
        length, hours = self._spell(cell, chance, torch.zeros_like(self._horizon) if elapsed is None else elapsed)
        cycles = began + length
        ends = self._plan_ends[cell]
        cycles = (ends + length).where((cycles >= self._plan_begins[cell]) & (cycles <= ends), cycles)
        return cycles.where((cycles <= self._horizon[cell]) & self._pattern.cycles[0].isfinite(), torch.inf), hours

    def _spell(self, cell: Tensor, chance: Tensor, elapsed: Tensor) -> tuple[Tensor, Tensor]:
        own, fleet = self._own, self._pattern
        size = len(fleet.cycles)
        own_longer = (own.cycles > elapsed[:, None]).sum(1)[cell]
        fleet_longer = (fleet.cycles > elapsed[:, None]).sum(1)[cell]
        place = chance * (own_longer + _FLEET_WEIGHT / size * fleet_longer.to(chance))
        mine = place < own_longer
        from_own = (cell, (own.cycles.shape[1] - 1 - place.long()).clamp_min(0))
        # A spell that has outlasted every known one is as likely as not to go on as long again.
        overdue = ~mine & (fleet_longer == 0)
        rank = (chance * size).where(overdue, (place - own_longer) * size / _FLEET_WEIGHT)
        from_fleet = (size - 1 - rank.long()).clamp(0, size - 1)
        cycles = own.cycles[from_own].where(mine, fleet.cycles[from_fleet])
        hours = own.hours[from_own].where(mine, fleet.hours[from_fleet])
        return (elapsed[cell] / chance).where(overdue, cycles), hours
