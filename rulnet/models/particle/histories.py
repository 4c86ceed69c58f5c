"""The readings that the filter takes, their ages, and the training fleet's scales."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.lives import in_service
from rulnet.models.particle.law import Typical

#: Records that all begin more than so many median lengths after 0, as dates do, cannot be counting their age.
_CALENDAR_LENGTHS = 3
#: A censored cell's life is guessed from its fade so far, which counts as at least this share of the whole.
_LEAST_USED_SHARE = 0.1
#: The spread of the cells' first health counts as at least this share of their drop to the threshold.
_LEAST_SPREAD = 0.1


class Scales(NamedTuple):
    """What the training cells say of the sizes to expect."""

    birth: Tensor  # the cycle at age 0
    typical: Tensor  # the fields of `Typical`
    lives: Tensor  # [cells], guessed for the censored ones

    @classmethod
    def of(cls, cells: Fleet) -> "Scales":
        """From `readable_lives`."""
        first = cells.cycle[:, 0]
        earliest, span = first.min(), (cells.last_cycle - first).median()
        birth = earliest.where(earliest > _CALENDAR_LENGTHS * span, 0)

        start = cells.initial
        margin = start - cells.threshold
        drop = margin.abs().median().clamp_min(1e-6 * start.abs().max()).clamp_min(1e-30)
        spread = (start - start.median()).square().mean().sqrt().maximum(_LEAST_SPREAD * drop)
        used = ((start - cells.health[:, -1]) / margin).nan_to_num(1.0).clamp(_LEAST_USED_SHARE, 1)
        lives = (cells.last_cycle - first.minimum(birth)) / used
        return cls(birth, torch.stack(Typical(start.median(), spread, drop, lives.median())), lives)  # type: ignore[arg-type]


def ages(cells: Fleet, origin: Tensor) -> Tensor:
    """[cells, readings] since each cell's `origin`."""
    return (cells.cycle - origin[:, None]).clamp_min(0)


def readable(cells: Fleet) -> Fleet:
    """Without the missing readings, which skip the update."""
    known = cells.health.isfinite()
    return cells if known.all() else cells.where(known)


def readable_lives(cells: Fleet) -> Fleet:
    """The readable part of each life, for the cells that have two readings of it."""
    cells = readable(in_service(cells))
    return cells.select(cells.count > 1)
