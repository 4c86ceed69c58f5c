"""Cells on their way through a duty: the model's paths, as health."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.options import DataOptions, Threshold
from rulnet.distributions.tabulated import TABLE_LEVELS
from rulnet.fleet import Fleet
from rulnet.models.duty import Duty
from rulnet.models.duty.inference import CellFit
from rulnet.models.duty.paths import Paths, first_passage
from rulnet.models.duty.segments import Histories, Segments
from rulnet.numerics.random import seeded

YEAR_DAYS = 365.25
#: The levels at which a band is kept.
LEVELS = np.array(TABLE_LEVELS[:-1])
_ROWS_A_YEAR = 12
_MOST_AT_ONCE = 10_000  # cells times segments and moments; it bounds the memory
_MOST_PARTS = 16  # of one band. Each goes through the whole duty again.


class Start(NamedTuple):
    """Where some cells stand. Each tensor of health is [cells, 1], or [1, draws] for a new cell."""

    names: tuple[str, ...]  # none for a new cell
    histories: Histories
    fit: CellFit
    first: Tensor  # the first reading, signed as in `Fleet`
    full: Tensor  # the health at which `soh` is 1, without a sign
    limit: Tensor  # the loss at the threshold, as a share of the first reading

    @classmethod
    def new(cls, model: Duty, options: DataOptions, rating: float | None) -> "Start":
        """A new cell, whose first reading is that of any tested cell."""
        firsts = model.first.sort().values
        first = firsts[torch.arange(model.draws, device=firsts.device) * len(firsts) // model.draws][None]
        value, kind = Threshold.parse(options.threshold or 0)
        threshold = value * (first if kind == "initial" else options.sign * ((rating or 1) if kind == "rated" else 1))
        full = first.abs() if rating is None else torch.full_like(first, rating)
        unaged = Histories.of_a_new_cell(model.usual)
        return cls((), unaged, model.posterior.typical(unaged), first, full, (first - threshold) / first.abs())

    @classmethod
    def worn(cls, model: Duty, cells: Fleet, ratings: dict[str, float]) -> "Start":
        """These `cells` at their last readings. One without a rating is judged against its first."""
        worn = model.worn(cells)
        rating = worn.first.new_tensor([ratings.get(name, math.nan) for name in cells.names])
        full = rating.where(rating.isfinite(), worn.first.abs())
        return cls(cells.names, worn.histories, worn.fit, worn.first[:, None], full[:, None], worn.limit[:, None])

    def select(self, cells: slice) -> "Start":
        """Some of these worn cells."""
        histories, fit = self.histories.select(cells), CellFit(*(values[cells] for values in self.fit))
        return Start(self.names[cells], histories, fit, self.first[cells], self.full[cells], self.limit[cells])

    def soh(self, loss: Tensor) -> Tensor:
        """At this `loss` [cells, moments, draws]. No cell holds less than nothing."""
        first, full = self.first[:, None], self.full[:, None]
        return (first.abs() * (1 - first.sign() * loss) / full).clamp_min(0)


class Band(NamedTuple):
    """Each is [cells, moments, ...]."""

    clocks: np.ndarray  # [..., (days, full cycles)] since the cell was new
    soh: np.ndarray  # [..., LEVELS]
    losses: np.ndarray  # [..., (calendar, cycle)] medians


@dataclass(frozen=True, eq=False)
class Run:
    """Some cells under one duty."""

    model: Duty
    name: str
    duty: pd.DataFrame
    start: Start

    @classmethod
    def each(cls, model: Duty, name: str, duty: pd.DataFrame, start: Start) -> Iterator["Run"]:
        """The runs of these cells, a few at a time."""
        if not start.names:
            yield cls(model, name, duty, start)
        step = max(_MOST_AT_ONCE // (len(duty) + 200), 1)
        for first in range(0, len(start.names), step):
            yield cls(model, name, duty, start.select(slice(first, first + step)))

    def band(self, years: float | None) -> Band:
        """At the end of each month of so many `years`, or else of each segment."""
        days = self.duty["days"].to_numpy().cumsum()
        if years is None:
            laps = days / days[-1]
        else:
            months = np.append(np.arange(1, math.ceil(years * _ROWS_A_YEAR - 1e-9)), years * _ROWS_A_YEAR)
            laps = months / _ROWS_A_YEAR * YEAR_DAYS / days[-1]
        parts = self.start.first.new_tensor(laps).chunk(min(math.ceil(len(laps) / _MOST_AT_ONCE), _MOST_PARTS))
        return Band(*(np.concatenate(own, 1) for own in zip(*map(self._band_at, parts), strict=True)))

    def _band_at(self, laps: Tensor) -> Band:
        paths = self._paths(laps)
        soh = np.moveaxis(np.quantile(self.start.soh(paths.loss + paths.noise).cpu().numpy(), LEVELS, -1), 0, -1)
        lost = ((1 - soh[..., LEVELS == 0.5]) * float(self.start.first[0, 0].sign())).clip(0)
        shares = torch.stack([paths.calendar_share, 1 - paths.calendar_share], -1).cpu().numpy()
        return Band(paths.clocks.cpu().numpy(), soh, lost * shares)

    def lives(self) -> np.ndarray:
        """[cells, draws, (days, full cycles, days from now)] when the threshold is reached, if the duty repeats."""
        paths = self._paths(self.model.laps_of_a_life(self._segments())[0])
        days, cycles = (first_passage(paths.loss, self.start.limit, clock) for clock in paths.clocks.unbind(-1))
        return torch.stack([days, cycles, days - paths.clocks[:, :1, 0]], -1).cpu().numpy()

    def _segments(self) -> Segments:
        columns = (self.duty.reindex(columns=names).to_numpy(float) for names in (["days", "cycles"], self.model.names))
        cells = len(self.start.first)
        return self.model.idled(Segments(*(self.start.first.new_tensor(own).expand(cells, -1, -1) for own in columns)))

    @torch.no_grad()
    def _paths(self, laps: Tensor) -> Paths:
        start, duty = self.start, self._segments()
        generator = seeded(self.model.seed, "project", device=laps.device)
        return self.model.paths(start.histories, start.fit, duty, laps.expand(len(duty.lengths), -1), generator)
