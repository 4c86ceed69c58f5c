"""Check-ups that measure health in another way than the cycling between them, and so lie above or below it."""

from dataclasses import replace

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers
from rulnet.numerics.windows import nanmedian, windows

_NEIGHBOURS = 4  # readings on each side of a check-up
_LATEST = 3  # check-ups that set the offset


def on_cycling_scale(cells: Fleet) -> Fleet:
    """Where only check-ups end a life: the check-ups and the threshold, moved onto the curve of the other readings.

    A model follows that curve, and so then forecasts the check-ups' crossing. No life changes.
    """
    if not cells.rule.checkups_only:
        return cells
    offset = _offset(cells)
    measured = cells.measured - offset[:, None] * cells.checkup
    health = repair_outliers(cells.cycle, measured, cells.count)
    return replace(cells, measured=measured, health=health, threshold=cells.threshold - offset, initial_share=None)


def _offset(cells: Fleet) -> Tensor:
    """[cells] how far the last few check-ups of each life lie above the readings around them; 0 if none has any."""
    row, column = (cells.checkup & cells.mask & (cells.cycle <= cells.end_reading[:, None])).nonzero(as_tuple=True)
    cycling = cells.measured.masked_fill(cells.checkup, torch.nan)
    around = nanmedian(windows(cycling, cells.count, row, column, _NEIGHBOURS, _NEIGHBOURS))
    offsets = torch.full_like(cycling, torch.nan).index_put((row, column), cells.measured[row, column] - around)
    is_latest = offsets.isfinite().flip(1).cumsum(1).flip(1) <= _LATEST
    return nanmedian(offsets.where(is_latest, torch.nan)).nan_to_num(0.0)
