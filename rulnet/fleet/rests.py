"""Rests: time between cycles beyond the cell's usual gap, or failing times, the recoveries that betray them."""

import torch
from torch import Tensor

from rulnet.numerics.windows import windows

LOOK_BACK = 15  # readings that set the usual gap, or the usual step in health; no verdict looks further back
_SHORTEST_HOURS = 1.0
_SHORTEST_SHARE = 0.5  # of the expected gap
_MOST_UNKNOWN = 2  # recent gaps; one blank time makes two
_FEWEST_STEPS = 5
_RECOVERY_STEPS = 5.6  # white noise climbs this many usual steps less than once in 300 readings
_PEAK_READINGS = 3


def find_rests(cycle: Tensor, gap_hours: Tensor, count: Tensor) -> Tensor:
    """Hours of rest before each reading, [cells, readings]: 0 for none, NaN where the gap is unknown.

    The usual hours per cycle are the median over this and the 15 readings before it, so later ones change nothing.
    A gap in which the clock stood still or ran back is unknown. So is a long one just after an unknown one, which
    may be only the clock's correction, and any after several, when the clock is not to be trusted.
    """
    gap_hours = gap_hours.where(gap_hours > 0, torch.nan)
    cycles = cycle.diff(dim=1, prepend=cycle[:, :1])
    index = torch.arange(cycle.shape[1], device=cycle.device)
    row, column = ((gap_hours >= _SHORTEST_HOURS) & (index < count[:, None])).nonzero(as_tuple=True)
    usual = windows(gap_hours / cycles, count, row, column, LOOK_BACK, 0).nanmedian(1).values
    expected = usual * cycles[row, column]
    excess = gap_hours[row, column] - expected
    rested = excess >= (_SHORTEST_SHARE * expected).clamp_min(_SHORTEST_HOURS)
    unknown = gap_hours.isnan() & (index > 0)
    excess = excess.masked_fill(unknown[row, column - 1], torch.nan)
    rests = (0 * gap_hours).index_put((row[rested], column[rested]), excess[rested])
    so_far = torch.nn.functional.pad(unknown.cumsum(1, dtype=torch.int32), (LOOK_BACK, 0))
    rests = rests.masked_fill(so_far[:, LOOK_BACK:] - so_far[:, :-LOOK_BACK] > _MOST_UNKNOWN, torch.nan)
    return rests.gather(1, index.minimum((count[:, None] - 1).clamp_min(0)))


def infer_rests(health: Tensor, count: Tensor) -> Tensor:
    """[cells, readings], true where health leaps as it does after a rest. Later readings change nothing.

    The leap is measured from the highest of the three readings before, each carried on along the recent fade, so
    that the end of a dip is not one.
    """
    index = torch.arange(health.shape[1], device=health.device)
    rose = health.diff(dim=1, prepend=health[:, :1]) > 0
    row, column = (rose & (index > _FEWEST_STEPS) & (index < count[:, None])).nonzero(as_tuple=True)
    before = windows(health, count, row, column, LOOK_BACK, -1)
    fade = before.diff(dim=1).nanmedian(1, keepdim=True).values.clamp_max(0)
    steps = (before.diff(dim=1) - fade).abs()
    peak = (before[:, -_PEAK_READINGS:] + fade * torch.arange(_PEAK_READINGS, 0, -1, device=health.device)).amax(1)
    # Coarsely rounded readings have a median step of zero.
    usual = torch.maximum(steps.nanmedian(1).values, steps.nanmean(1) / 2)
    leapt = (health[row, column] - peak > _RECOVERY_STEPS * usual) & (usual - fade[:, 0] > 0)
    return torch.zeros_like(rose).index_put((row, column), leapt)
