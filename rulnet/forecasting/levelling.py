"""Forecasts from histories without their steps and odd first readings, which a model would take for a trend."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.fleet.steps import levelled
from rulnet.forecasting.walk import Stop
from rulnet.models.base import Model


@dataclass(frozen=True, eq=False)
class LevelledStop(Stop):
    """`history` is as it was measured, and decides whether a life has ended. `state` is that of `levelled`."""

    levelled: Fleet
    rise: Tensor  # [batch] how far the last measured reading lies above the levelled one


def levelled_stops(model: Model, stops: Iterable[Stop]) -> Iterator[LevelledStop]:
    """The same stops, but each history that levelling changes is read again, in a stop of its own."""
    for stop in stops:
        cells, rise, changed = levelled(stop.history)
        if (sound := stop.wanted & ~changed).any():
            yield LevelledStop(stop.cell, sound, stop.history, stop.state, stop.history, rise)
        if (again := stop.wanted & changed).any():
            own = cells.select(again)
            with torch.no_grad():
                state = model.init_state(own)
            yield LevelledStop(stop.cell[again], again[again], stop.history.select(again), state, own, rise[again])
