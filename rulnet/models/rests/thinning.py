"""Reading histories at the scale of a life.

From one cycle to the next, real readings swing with the lab's temperature and glitch in ways that no Wiener process
describes. A likelihood of every reading spends its parameters on that, and misses the slow course that ends a life.
"""

from dataclasses import replace

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.rests.pattern import Rests
from rulnet.numerics.windows import nanmedian

_GLITCH_STEPS = 20.0  # a glitch lies this many usual steps beyond its neighbours


def thinned(cells: Fleet, rests: Rests | None, spacing: Tensor) -> Fleet:
    """One reading in each `spacing` cycles, the first and the last, and those that show each rest's effect.

    Those are the readings on both sides of the rest, and ever fewer after it.
    """
    index = torch.arange(cells.cycle.shape[1], device=cells.device)
    slot = ((cells.cycle - cells.cycle[:, :1]) / spacing).floor()
    kept = (slot.diff(dim=1, prepend=slot[:, :1] - 1) > 0) | (index == cells.count[:, None] - 1) | (spacing == 0)
    if rests is None:
        return cells.where(kept)
    rested = index.where(rests.before, 0).cummax(1).values
    since = index - rested
    early = (rested > 0) & (cells.cycle - cells.cycle.gather(1, rested) < spacing)
    kept |= rests.before | rests.before.roll(-1, 1) | (early & ((since & (since - 1)) == 0))
    return replace(cells, rest_hours=rests.hours.where(rests.before, 0.0)).where(kept)


def without_glitches(cells: Fleet) -> Fleet:
    """For training, which may look ahead: a reading far beyond both of its neighbours takes the nearer one's value.

    Readings after a rest are left alone, since a short recovery looks just the same.
    """
    health = cells.health
    before, after = torch.cat([health[:, :1], health[:, :-1]], 1), torch.cat([health[:, 1:], health[:, -1:]], 1)
    between = health.clamp(before.minimum(after), before.maximum(after))
    usual = nanmedian((health - before).abs().where(cells.mask & (health != before), torch.nan))[:, None]
    glitch = ((health - between).abs() > _GLITCH_STEPS * usual) & ~(cells.rest_hours > 0)
    return replace(cells, health=between.where(glitch, health))
