"""Dips and spikes: judged on earlier readings alone for the models, and in hindsight for the end of life."""

import torch
from torch import Tensor

from rulnet.fleet.spacing import NEAR_SHARE, are_checkups
from rulnet.numerics.windows import nanmedian, windows

LOOK_BACK = 12  # readings that set the usual step
_LEVEL_READINGS = 5
_STEPS = 8.0  # an outlier lies this many usual steps from the running median...
_DIP, _SPIKE = 0.015, 0.15  # ...and this share of it. Recoveries after rests are real, so rises get more room.
_STEPS_IN_HINDSIGHT = 3.0  # a reading on each side is better evidence than those before alone


def repair_outliers(cycle: Tensor, measured: Tensor, count: Tensor) -> Tensor:
    """`measured` [cells, readings], with each dip or spike replaced by the median of the five readings before it.

    A reading that agrees with the two before it is never an outlier, so a lasting change is believed from its
    third reading on, and no verdict is ever revised. A check-up has no neighbours to contradict it.
    """
    index = torch.arange(measured.shape[1], device=measured.device)
    jumped = torch.zeros_like(measured, dtype=torch.bool)
    least_jump = measured.abs().mul_(_DIP / 2)
    for back in (1, 2):
        jumped[:, back:] |= (measured[:, back:] - measured[:, :-back]).abs_() > least_jump[:, :-back]
    row, column = jumped.nonzero(as_tuple=True)
    is_judged = (column >= 3) & (column < count[row])
    row, column = row[is_judged], column[is_judged]
    repaired = measured.index_put(*_repairs(cycle, measured, count, row, column)) if len(row) else measured
    return repaired.gather(1, index.minimum((count[:, None] - 1).clamp_min(0)))


def _repairs(
    cycle: Tensor, measured: Tensor, count: Tensor, row: Tensor, column: Tensor
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The outliers among the readings at (row, column), and the levels that replace them."""
    before = windows(measured, count, row, column, LOOK_BACK, -1)
    earlier = windows(cycle, count, row, column, LOOK_BACK, -1)
    level = nanmedian(before[:, -_LEVEL_READINGS:])
    # The level is that of the middle of its readings, which is three intervals ago if they are even.
    lag = cycle[row, column] - nanmedian(earlier[:, -_LEVEL_READINGS:])
    fade = -nanmedian(before.diff(dim=1) / earlier.diff(dim=1))
    is_near = lag <= NEAR_SHARE * (1 + 1e-9) * (cycle[row, column] - cycle[row, 0])
    has_neighbours = is_near | ~are_checkups(fade * lag / 3, level)
    step = before.diff(dim=1).abs().nanmedian(1).values  # the lower of two, since an early jump may be one of them
    change = measured[row, column] - level
    room = torch.maximum(_STEPS * step, torch.where(change < 0, _DIP, _SPIKE) * level.abs())
    outlier = (change.abs() > room) & has_neighbours
    return (row[outlier], column[outlier]), level[outlier]


def bridge_dips(cycle: Tensor, measured: Tensor, count: Tensor) -> Tensor:
    """`measured` [cells, readings], with each reading that lies far below both its neighbours put on the line between.

    Wear does not reverse, so the next reading shows that such a one was no measure of it, as with an aborted check-up.
    """
    is_read = torch.arange(1, measured.shape[1], device=count.device) < count[:, None]
    steps = measured.diff(dim=1).where(is_read, torch.nan)
    depth = (-steps[:, :-1]).minimum(steps[:, 1:])
    is_dip = depth > _DIP * measured[:, 2:].abs()
    if not is_dip.any():
        return measured
    is_dip &= depth > _STEPS_IN_HINDSIGHT * steps.abs().nanmedian(1, keepdim=True).values
    line = measured[:, :-2].lerp(measured[:, 2:], (cycle[:, 1:-1] - cycle[:, :-2]) / (cycle[:, 2:] - cycle[:, :-2]))
    return torch.cat([measured[:, :1], line.where(is_dip, measured[:, 1:-1]), measured[:, -1:]], 1)
