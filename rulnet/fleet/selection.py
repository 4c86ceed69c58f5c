"""Choosing the cells that teach most, where a fleet has more than a method can take."""

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet

#: So many of the places go to failed cells, if there are enough of them, however rare they are in the fleet.
_LEAST_FAILED_SHARE = 0.25
#: A running cell says little of how long lives are until it has outlived this share of the failed ones.
_OUTLIVED_SHARE = 0.1


def most_instructive(cells: Fleet, most: int) -> Tensor:
    """The [cells] mask of `most` cells, or of all if they are no more. No chance is involved.

    Failed cells and the survivors that have outlived some keep their proportion, since either alone would bias the
    lives. Both kinds are spread evenly from the shortest record to the longest. Places left go to the oldest others.
    """
    if len(cells) <= most:
        return torch.ones_like(cells.count, dtype=torch.bool)
    length = cells.end_cycle - cells.cycle[:, 0]
    has_lived = cells.life.isfinite() & (length > 0)
    longest_first = length.argsort(descending=True, stable=True)
    failed, running = longest_first[has_lived[longest_first]], longest_first[~has_lived[longest_first]]
    places = survivors = 0
    if len(failed):
        survivors = int((cells.end_cycle[running] > cells.life[failed].quantile(_OUTLIVED_SHARE)).sum())
        share = max(len(failed) / (len(failed) + survivors), _LEAST_FAILED_SHARE)
        places = min(max(round(share * most), most - len(running)), len(failed))
    chosen = torch.cat([_evenly(failed, places), _evenly(running[: max(survivors, most - places)], most - places)])
    return torch.zeros_like(has_lived).index_fill(0, chosen, True)


def _evenly(cells: Tensor, count: int) -> Tensor:
    return cells[((torch.arange(count, device=cells.device) + 0.5) * len(cells) / max(count, 1)).long()]
