"""Whether a cell has failed, by its history so far."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.spacing import latest_readings, near_the_last
from rulnet.numerics.windows import nanmedian

#: An end of life is settled once it lies behind so many readings, or is no longer near the last.
_SETTLING_READINGS = 5


class Status(NamedTuple):
    """Each is [cells]."""

    life: Tensor  # NaN while the cell lives
    provisional: Tensor  # the next few readings may overturn the verdict
    recovered: Tensor  # failed, yet now back on the good side
    started_past_threshold: Tensor


def status(cells: Fleet) -> Status:
    seen, end = cells.counted(), cells.end
    failed, threshold = end.life.isfinite(), seen.threshold
    ago, latest = latest_readings(seen.cycle, seen.measured, seen.count, _SETTLING_READINGS)
    is_near = near_the_last(seen.cycle, ago)
    has_just_ended = seen.count - seen.count_until(end.reading) < is_near.sum(1)
    has_just_ended &= threshold.isfinite()  # no reading overturns a stated life
    touching = latest[:, -1] <= threshold
    is_back = ~touching & (nanmedian(latest.where(is_near, torch.nan)) > threshold)
    return Status(end.life, has_just_ended.where(failed, touching), failed & is_back, end.reading == seen.cycle[:, 0])
