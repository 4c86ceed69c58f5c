"""Forecasting from chosen points along each history. `predict`, `evaluate` and validation all come through here."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from rulnet.distributions import RulLaw
from rulnet.distributions.at_reading import AtReading
from rulnet.fleet import Fleet
from rulnet.fleet.chunks import chunks_by_length
from rulnet.fleet.spacing import recent_interval
from rulnet.models.abilities import keeps_state
from rulnet.models.base import Model
from rulnet.numerics.random import seeded


@dataclass(frozen=True, eq=False)
class Stop:
    """A batch of histories, cut where their forecasts start, and the model's state there."""

    cell: Tensor  # [batch] index into the walked fleet
    wanted: Tensor  # [batch] false for a cell that only waits for the others
    history: Fleet
    state: Any

    def generator(self, seed: int) -> torch.Generator:
        """The same at every stop, so that a forecast does not depend on how many came before it."""
        return seeded(seed, "forecast", device=self.history.device)

    def law(self, model: Model, seed: int) -> RulLaw:
        """The model's own law of the remaining life."""
        with torch.no_grad():
            return self.as_counted(model.forecast(self.state, self.generator(seed)))

    def as_counted(self, crossing: RulLaw) -> RulLaw:
        """The law of the `crossing` or, where a life ends at the reading after that, of the wait for it."""
        if self.history.rule.interpolate:
            return crossing
        seen = self.history.counted()
        return AtReading(crossing, recent_interval(seen.cycle, seen.count), self.history.last_cycle - seen.last_cycle)


def last_readings(cells: Fleet) -> Tensor:
    """The [cells, readings] mask of each cell's last reading."""
    return torch.arange(cells.cycle.shape[1], device=cells.device) == cells.count[:, None] - 1


def grid_readings(cells: Fleet, every: float) -> Tensor:
    """The mask of the last reading at or before each positive multiple of `every` that the history reaches."""
    ticks = cells.cycle / every
    tick = (ticks - 1e-9).ceil().clamp_min(1)
    following = torch.cat([ticks[:, 1:], ticks[:, -1:]], 1)
    return cells.mask & ((tick < following - 1e-9) | ((ticks - tick).abs() <= 1e-9))


def walk(model: Model, cells: Fleet, starts: Tensor) -> Iterator[Stop]:
    """Stop once at each reading under the mask `starts`. Use a stop's state before asking for the next.

    A model that keeps a state reads each history once. For the others, all cut histories are one batch.
    """
    cell, reading = starts.nonzero(as_tuple=True)
    chunk = model.cells_per_chunk
    if not keeps_state(model):
        for part in chunks_by_length(reading + 1, chunk):
            history = cells.select(cell[part]).head(reading[part] + 1)
            with torch.no_grad():
                state = model.init_state(history)
            yield Stop(cell[part], torch.ones_like(part, dtype=torch.bool), history, state)
        return

    stops = starts.sum(1)
    visited = stops.nonzero()[:, 0]
    for part in chunks_by_length(cells.count[visited], chunk):
        index = visited[part]
        fleet, own = cells.select(index), stops[index]
        counts = (~starts[index]).to(torch.uint8).argsort(dim=1, stable=True) + 1
        done = None
        for number in range(int(own.max())):
            history = fleet.head(counts.gather(1, (own - 1).clamp_max(number)[:, None])[:, 0])
            with torch.no_grad():
                state = model.init_state(history) if done is None else model.update(state, history.since(done))
            done = history.count
            yield Stop(index, own > number, history, state)
