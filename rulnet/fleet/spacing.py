"""Whether readings lie close enough together to show the same state of a cell. Nothing here has a unit of age."""

import torch
from torch import Tensor

from rulnet.numerics.windows import nanmedian, windows

#: Readings are near one another if they are apart by no more than this share of the record so far.
NEAR_SHARE = 0.05
#: They are check-ups if a cell loses more than this share of its health between two of them.
_CHECKUP_LOSS = 0.005


def are_checkups(loss_per_interval: Tensor, level: Tensor) -> Tensor:
    """Whether a cell at this `level` fades so far between two readings that neither can stand in for the other."""
    return loss_per_interval > _CHECKUP_LOSS * level.abs()


def latest_readings(cycle: Tensor, values: Tensor, count: Tensor, readings: int) -> tuple[Tensor, Tensor]:
    """[cells, readings] the last readings' ages, counted from the very last, and their `values`; else NaN."""
    rows = torch.arange(len(count), device=count.device)
    ages = windows(cycle, count, rows, count - 1, readings - 1, 0)
    return ages - cycle[:, -1:], windows(values, count, rows, count - 1, readings - 1, 0)


def near_the_last(cycle: Tensor, ago: Tensor) -> Tensor:
    """Which of the ages `ago` [cells, points], as `latest_readings` gives them, are near each cell's last reading."""
    # The tolerance keeps a reading that lies just on the limit near in every unit.
    return -ago <= NEAR_SHARE * (1 + 1e-9) * (cycle[:, -1:] - cycle[:, :1])


def recent_interval(cycle: Tensor, count: Tensor) -> Tensor:
    """[cells] the median of the last three intervals, which follows a new schedule soon and ignores a single hole.

    It is NaN before the second reading.
    """
    return nanmedian(latest_readings(cycle, cycle, count, 4)[0].diff(dim=1))
