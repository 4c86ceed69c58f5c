"""Forecasting along the training cells' own lives, for the correction to learn from."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.fleet.selection import most_instructive
from rulnet.models.particle.correction import Hindcasts, Outlook

_STOPS = 12  # along each life
#: The regression's cost grows with the cube of the number of cells, so a larger fleet gives its most instructive.
_MOST_CELLS = 128
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def chosen(cells: Fleet) -> Fleet:
    """Of the cells that have a life to forecast, as many as the correction can take."""
    cells = cells.select(cells.count_until(cells.end_reading) > 2)
    return cells.select(most_instructive(cells, _MOST_CELLS))


def hindcast(cells: Fleet, outlooks: Callable[[Sequence[Fleet]], Iterator[Outlook]]) -> Hindcasts:
    """Stop at even shares of each life. `outlooks` gives the filter's outlook on ever longer histories.

    A short life has as many stops as a long one, so each stop is weighted by its life. Otherwise the correction would
    learn that a cell of any age is more likely a short-lived one than it is.
    """
    index = torch.arange(len(cells), device=cells.device)
    span = cells.end_cycle - cells.cycle[:, 0]
    counts = _counts_at_stops(cells, span)
    found = list(outlooks([cells.head(count) for count in counts]))

    censored = cells.life.isnan()
    end = cells.last_cycle.where(censored, cells.end.crossing)
    remaining = (end - cells.cycle.T.gather(0, counts - 1)).clamp_min(0)
    outlook = Outlook(*map(torch.cat, zip(*found, strict=True)))
    return Hindcasts(outlook, index.repeat(_STOPS), remaining.flatten(), censored.repeat(_STOPS), span.repeat(_STOPS))


def _counts_at_stops(cells: Fleet, span: Tensor) -> Tensor:
    """[stops, cells] the readings so far: at least two, and never the one that ends the life or the record."""
    # Each cell has its own phase, so that the fleet's stops fall at every share of a life.
    phase = (torch.arange(1, len(cells) + 1, device=cells.device) * _GOLDEN_RATIO).frac()
    counts = [cells.count_until(cells.cycle[:, 0] + span * (stop + phase) / _STOPS) for stop in range(_STOPS)]
    return torch.stack(counts).clamp_min(2)
