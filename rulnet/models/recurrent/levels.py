"""From noisy, irregular readings to a level on an even grid of ages."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rulnet.fleet import Fleet
from rulnet.numerics.windows import interpolate, nanmedian

PHASES = 4  # grid points to a step, on which the running minimum is taken
MINIMUM_STEPS = 6  # the running minimum forgets after so many steps, so that a long dip does not stay for good
_SETTLING_STEPS = 2  # and starts this late, since a new cell often gains capacity at first


def smoothed(cells: Fleet, window: float) -> Tensor:
    """[cells, readings] the end of a line fitted to the last `window` cycles. A lone reading is left as it is."""
    age, change = (cells.cycle - cells.cycle[:, :1]) / window, cells.health - cells.health[:, :1]
    first = torch.searchsorted(age, age - (1 - 1e-9), right=True)
    index = torch.arange(age.shape[1], device=age.device)

    def mean(values: Tensor) -> Tensor:
        total = pad(values.cumsum(1), (1, 0))
        return (total[:, 1:] - total.gather(1, first)) / (index + 1 - first)

    mean_age, mean_change = mean(age), mean(change)
    variance = (mean(age * age) - mean_age**2).clamp_min(0) + 1e-6
    slope = (mean(age * change) - mean_age * mean_change) / variance
    level = cells.health[:, :1] + mean_change + slope * (age - mean_age)
    return level.gather(1, index.minimum(cells.count[:, None] - 1))


def starting_level(cells: Fleet, step: float) -> Tensor:
    """[cells] the median of up to five readings within the first step."""
    early = (cells.cycle[:, :5] - cells.cycle[:, :1] < step * (1 - 1e-9)) & cells.mask[:, :5]
    return nanmedian(cells.health[:, :5].where(early, torch.nan))


def levels_at(cells: Fleet, ages: Tensor, step: float, running_minimum: bool) -> Tensor:
    """The level at `ages` [cells, points], which lie `step / PHASES` apart.

    Past the last reading it follows the last slope: records often stop at failure, and would otherwise lose
    their steepest step.
    """
    smooth, end = smoothed(cells, step), cells.last_cycle[:, None]
    slope = (smooth[:, -1:] - interpolate(end - step / 2, cells.cycle, smooth)) / (step / 2)
    level = interpolate(ages, cells.cycle, smooth) + slope * (ages - end).clamp_min(0)
    steps = (ages - cells.cycle[:, :1]) / step + 1e-9
    if running_minimum:
        settled, width = steps >= _SETTLING_STEPS, MINIMUM_STEPS * PHASES
        negated = pad(-level.where(settled, torch.inf), (width - 1, 0), value=-torch.inf)
        level = level.minimum(-max_pool1d(negated, width, stride=1))
    return level.where(steps >= 0, starting_level(cells, step)[:, None])


def temperatures_at(cells: Fleet, ages: Tensor) -> Tensor:
    """The last known temperature at or before each of `ages`; NaN if there is none."""
    index = torch.arange(cells.cycle.shape[1], device=cells.device)
    known = index.where(cells.temperature.isfinite(), 0).cummax(1).values
    reading = (torch.searchsorted(cells.cycle.contiguous(), ages.contiguous(), right=True) - 1).clamp_min(0)
    return cells.temperature.gather(1, known.gather(1, reading))
