"""Whether a cell has failed, by its history so far."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet


class Status(NamedTuple):
    """Each is [cells]."""

    life: Tensor  # NaN while the cell lives
    provisional: Tensor  # the next few readings may overturn the verdict
    recovered: Tensor  # failed, yet now back on the good side
    started_past_threshold: Tensor


def status(cells: Fleet) -> Status:
    seen, rule, threshold = cells.counted(), cells.rule, cells.threshold
    index = rule.first_crossing(seen.cycle, seen.measured, seen.count, threshold)
    failed, last = index >= 0, (seen.count - 1).clamp_min(0)
    life = rule.life(seen.cycle, seen.measured, seen.count, threshold, index)
    shown_at = seen.cycle.gather(1, index.clamp_min(0)[:, None])[:, 0]
    open_window = (last - index < rule.side) & (cells.last_cycle - shown_at < rule.reach)
    touching = (seen.measured[:, -1] <= threshold) & (seen.count > 0)
    level = rule.local_median(
        seen.cycle, seen.measured, seen.count, torch.arange(len(cells), device=cells.device), last
    )
    return Status(life, open_window.where(failed, touching), failed & (level > threshold), index == 0)
