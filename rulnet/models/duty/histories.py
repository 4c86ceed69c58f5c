"""From a `Fleet` to segments: the two clocks, the stresses, and fewer readings."""

from collections.abc import Sequence

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.duty.segments import Histories
from rulnet.stresses import C_RATES, CLOCKS, days_of_cycling


def stress_names(cells: Fleet) -> list[str]:
    """The stresses of which these cells have any value."""
    return [name for name, values in cells.signals.items() if name not in CLOCKS and values.isfinite().any()]


def stress_values(cells: Fleet, names: Sequence[str]) -> Tensor:
    """[cells, readings, names]. A blank is the cell's value before it, or else its first; NaN if it has none."""
    blank = torch.full_like(cells.cycle, torch.nan)
    values = torch.stack([blank, *(cells.signals.get(name, blank) for name in names)], -1)[..., 1:]
    known = values.isfinite()
    latest = (known * torch.arange(blank.shape[1], device=cells.device)[:, None]).cummax(1).values
    return values.gather(1, latest.maximum(known.byte().argmax(1, keepdim=True)))


def interval_lengths(cells: Fleet, days_per_cycle: Tensor | float) -> Tensor:
    """[cells, readings, (days, full cycles)] since the reading before, or since the cell was new.

    The days are those stated, or else follow from the times, the C-rates or `days_per_cycle`, in that order.
    """
    stated_days, full_cycles = stress_values(cells, CLOCKS).unbind(-1)
    cycles = _steps(full_cycles.where(full_cycles.isfinite(), cells.cycle))
    days = _steps(stated_days)
    for other in (cells.gap_hours / 24, days_of_cycling(cycles, *stress_values(cells, C_RATES).unbind(-1))):
        days = days.where(days.isfinite(), other)
    days = days.where(days.isfinite(), cycles * days_per_cycle)
    return torch.stack([days, cycles], -1) * cells.mask[..., None]


def thinned(lengths: Tensor, stresses: Tensor, by_cycles: Tensor, cells: Fleet, most: int) -> Histories:
    """At most so many readings of each cell: the first, the last, and others spread by number and by change of duty.

    Segments that merge get the mean of each stress, over their cycles where `by_cycles` [stresses], else over time.
    """
    first = cells.health[:, :1]
    loss = (first - cells.measured) / first.abs()
    if loss.shape[1] <= most:
        return Histories(lengths, stresses, loss, cells.mask)
    change = (stresses.diff(dim=1) / stresses.abs().amax(1, keepdim=True)).nan_to_num(0.0).abs().sum(-1)
    weight = cells.mask[:, 1:] / (cells.count[:, None] - 1).clamp_min(1) + change / (1 + change.sum(1, keepdim=True))
    progress = torch.cat([torch.zeros_like(first), weight.cumsum(1)], 1)
    steps = torch.arange(most, device=cells.device)
    spread = torch.searchsorted(progress, progress[:, -1:] * steps / (most - 1) + 1e-9, right=True) - 1
    kept = spread.where(cells.count[:, None] > most, steps).minimum(cells.count[:, None] - 1)

    def merged(amounts: Tensor) -> Tensor:
        return _steps(amounts.cumsum(1).take_along_dim(kept[..., None], 1), signed=True)

    clock = lengths[..., by_cycles.long()]
    means = merged(stresses * clock) / merged(clock)
    stresses = means.where(means.isfinite(), stresses.take_along_dim(kept[..., None], 1))
    return Histories(merged(lengths), stresses, loss.gather(1, kept), kept.diff(dim=1, prepend=kept[:, :1] - 1) > 0)


def _steps(totals: Tensor, signed: bool = False) -> Tensor:
    steps = totals.diff(dim=1, prepend=torch.zeros_like(totals[:, :1]))
    return steps if signed else steps.clamp_min(0)
