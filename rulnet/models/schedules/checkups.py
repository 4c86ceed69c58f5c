"""Between a cell's health crossing its threshold and the reading that shows it.

A life ends at a reading, which in a record of check-ups may come a long while after the crossing. A model forecasts the
crossing, which does not depend on the schedule, and the wait for the next check-up is added last.
Under a rule that interpolates, the crossing is the end of life, and there is no wait.
"""

import torch
from torch import Tensor

from rulnet.distributions.tabulated import TABLE_LEVELS
from rulnet.fleet import Fleet
from rulnet.numerics.windows import nanmedian, windows

_LEAST_INTERVAL = 0.02  # of the life; with closer readings, the wait is just half an interval
_RECENT = 5  # intervals that show how regular a cell's check-ups are
_UNKNOWN_IRREGULARITY = 0.3  # of the log of the interval, after only two readings
_ALIKE_INTERVALS = 0.5  # the greatest log ratio of a cell's latest interval to a reference's
_SCHEDULES = 12
_CHECKUPS_AHEAD = 64
_TINY = 1e-30
_LEAST_SHARE = 0.01  # of an interval, so that the crossing comes after the last good reading


def crossing(cells: Fleet) -> Tensor:
    """[cells] the cycle at which the line from the last good reading to the end of life meets the threshold.

    It is NaN for a censored cell.
    """
    if cells.rule.interpolate:
        return cells.life
    counted = cells.counted()
    end = (counted.count_until(cells.life) - 1).clamp_min(0)
    around = torch.stack([(end - 1).clamp_min(0), end], 1)
    before, after = (counted.measured.gather(1, around) - cells.threshold[:, None]).unbind(1)
    share = (before / (before - after)).where((before > 0) & (after <= 0), 0.5).clamp_min(_LEAST_SHARE)
    last_good = counted.cycle.gather(1, around)[:, 0]
    return last_good.lerp(cells.life, share)


def until_reading(cells: Fleet, references: Fleet | None, remaining: Tensor) -> Tensor:
    """The quantiles `remaining` [cells, TABLE_LEVELS] of the time to the crossing, as those of the time to see it."""
    if cells.rule.interpolate:
        return remaining
    interval = _intervals(cells.counted())[:, -1].nan_to_num(0.0)
    life = cells.last_cycle + remaining[:, TABLE_LEVELS.index(0.5)]
    sparse = interval > _LEAST_INTERVAL * life
    found = remaining + interval[:, None] / 2
    if sparse.any():
        found[sparse] = _until_checkup(cells.select(sparse), references, remaining[sparse])
    return found


def _until_checkup(cells: Fleet, references: Fleet | None, remaining: Tensor) -> Tensor:
    """Each cell's coming check-ups are uncertain, so the law is mixed over several schedules."""
    counted = cells.counted()
    schedules = _own_schedules(counted) if references is None else _borrowed_schedules(counted, references.counted())
    schedules = (schedules + (counted.last_cycle - cells.last_cycle)[:, None, None]).clamp_min(0)

    crossings = remaining[:, None].expand(-1, _SCHEDULES, -1).contiguous()
    following = torch.searchsorted(schedules, crossings.clamp_min(_TINY))
    beyond = following == _CHECKUPS_AHEAD
    readings = schedules.gather(2, following.clamp_max(_CHECKUPS_AHEAD - 1)).where(~beyond, crossings)

    levels = remaining.new_tensor(TABLE_LEVELS)
    mass = torch.gradient(levels)[0].repeat(_SCHEDULES)
    readings, order = readings.flatten(1).sort(1)
    below = mass[order].cumsum(1) / mass.sum()
    position = torch.searchsorted(below, levels.expand(len(cells), -1).contiguous())
    return readings.gather(1, position.clamp_max(readings.shape[1] - 1))


def _intervals(cells: Fleet) -> Tensor:
    """[cells, _RECENT] the latest intervals between readings, the newest last; NaN before the first."""
    rows = torch.arange(len(cells), device=cells.device)
    return windows(cells.cycle, cells.count, rows, cells.count - 1, _RECENT, 0).diff(dim=1)


def _own_schedules(cells: Fleet) -> Tensor:
    """[cells, _SCHEDULES, _CHECKUPS_AHEAD] the cycles to the coming check-ups, as regular as the last ones were."""
    intervals = _intervals(cells)
    irregularity = nanmedian(intervals.log().diff(dim=1).abs()).nan_to_num(_UNKNOWN_IRREGULARITY)
    scores = torch.special.ndtri((torch.arange(_SCHEDULES, device=cells.device).double() + 0.5) / _SCHEDULES)
    interval = intervals[:, -1:] * (irregularity[:, None] * scores).exp()
    return interval[..., None] * torch.arange(1, _CHECKUPS_AHEAD + 1, device=cells.device)


def _borrowed_schedules(cells: Fleet, references: Fleet) -> Tensor:
    """The same, from the references that were read at the most similar intervals after as many readings.

    They show what a cell's own past cannot, such as that check-ups grow rarer. Where none is alike, its own serve.
    """
    latest = _intervals(cells)[:, -1:]
    reading = (cells.count[:, None] - 1).minimum(references.count - 1).clamp_min(0)  # [cells, references]
    intervals = references.cycle.diff(dim=1, prepend=references.cycle[:, :1])
    their_latest = intervals.T.gather(0, reading)
    difference = (latest / their_latest).log().abs().nan_to_num(torch.inf, torch.inf)
    difference = difference.masked_fill(references.count <= cells.count[:, None], torch.inf)
    nearest = difference.argsort(dim=1, stable=True)[:, torch.arange(_SCHEDULES, device=cells.device) % len(references)]

    ahead = reading.gather(1, nearest)[..., None] + torch.arange(1, _CHECKUPS_AHEAD + 1, device=cells.device)
    coming = intervals[nearest[..., None], ahead.minimum(references.count[nearest, None] - 1).clamp_min(0)]
    borrowed = (coming * (latest / their_latest.gather(1, nearest))[..., None]).cumsum(2)
    alike = difference.gather(1, nearest) < _ALIKE_INTERVALS
    return borrowed.where(alike[..., None], _own_schedules(cells))
