"""A cell's present state, from its own readings and no model: its level, its recent fade and its knee."""

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.spacing import latest_readings, near_the_last
from rulnet.fleet.trend import Line, size_of
from rulnet.numerics.windows import interpolate, nanmedian, windows

#: The present level is a Theil-Sen line through at most so many last readings.
_LEVEL_READINGS = 11
_FEWEST_LEVEL_READINGS = 3
#: The recent fade is that of this last share of the record, but of no more and no fewer than so many readings.
_FADE_SHARE, _MOST_FADE_READINGS, _FEWEST_FADE_READINGS = 0.5, 51, 4
#: Still fewer readings show a fade only once this share of the health is lost.
_PLAIN_LOSS = 0.015
#: A knee is sought at so many even ages, each the median of three, after the share of the record in which new cells
#: settle. It needs so many of those ages on each side, and so many readings in all and after it.
_KNEE_AGES, _PER_AGE, _SETTLING = 96, 3, 0.1
_KNEE_MARGIN = 4
_FEWEST_KNEE_READINGS, _FEWEST_AFTER_KNEE = 6, 2
#: After a knee, fade is at least this many times as fast. It has cost this share of the cell's size beyond the
#: earlier trend, and this many times the scatter about the bent line.
_KNEE_FACTOR = 2.5
_KNEE_LOSS = 0.015
_KNEE_SCATTERS = 6.0
#: The added fade is this many times its standard error. Before an early bend there are few readings, whose noise can
#: tilt the earlier trend, and the loss beyond that trend then grows along all the rest of the record.
_KNEE_ERRORS = 4.0
_DIP_SIDE = 3  # readings on each side of an outlier


def present_line(cells: Fleet) -> Line:
    """The line through the readings near the last, whose level is the health there. A sparse reading stands alone.

    It reads `measured`, because the outlier rule hides the first readings of a collapse from `health`. But where too
    few readings are near to outvote a dip, it reads `health`.
    """
    ago, measured = latest_readings(cells.cycle, cells.measured, cells.count, _LEVEL_READINGS)
    _, health = latest_readings(cells.cycle, cells.health, cells.count, _LEVEL_READINGS)
    is_near = near_the_last(cells.cycle, ago)
    values = measured.where(is_near.sum(1, keepdim=True) >= _FEWEST_LEVEL_READINGS, health)
    return Line.through(ago, values.where(is_near, torch.nan))


def recent_fade(cells: Fleet) -> Tensor:
    """[cells] the health lost for each cycle of late; NaN where a few like readings are all there is."""
    ago, health = latest_readings(cells.cycle, cells.health, cells.count, _MOST_FADE_READINGS)
    is_recent = -ago <= _FADE_SHARE * (1 + 1e-9) * (cells.last_cycle - cells.cycle[:, 0])[:, None]
    count = is_recent.sum(1).maximum(cells.count.clamp_max(_FEWEST_FADE_READINGS))[:, None]
    # Each reading is paired with the one half of the stretch later.
    later = torch.arange(ago.shape[1], device=cells.device).expand_as(ago)
    earlier = later - count // 2
    is_pair = earlier >= ago.shape[1] - count
    earlier = earlier.clamp_min(0)
    fades = (health.gather(1, earlier) - health) / (ago - ago.gather(1, earlier))
    is_told = (cells.count >= _FEWEST_FADE_READINGS) | (
        cells.health[:, 0] - cells.health[:, -1] > _PLAIN_LOSS * size_of(cells)
    )
    return nanmedian(fades.where(is_pair, torch.nan)).where(is_told, torch.nan)


def knee_cycle(cells: Fleet) -> Tensor:
    """[cells] where the best line with one downward bend bends, if fade is plainly faster after it; else NaN."""
    first, span = cells.cycle[:, :1], cells.last_cycle[:, None] - cells.cycle[:, :1]
    shares = torch.linspace(_SETTLING, 1, _KNEE_AGES * _PER_AGE, dtype=first.dtype, device=cells.device)
    health = interpolate(first + span * shares, cells.cycle, _without_dips(cells))
    early, middle, late = health.unflatten(1, (-1, _PER_AGE)).unbind(2)
    health = middle.clamp(early.minimum(late), early.maximum(late))  # their median
    share = shares.unflatten(0, (-1, _PER_AGE)).mean(1)

    # health = level - fade * share - added_fade * max(share - bend, 0), by least squares for every bend at once.
    bends = share[_KNEE_MARGIN:-_KNEE_MARGIN]
    hinge_slope, hinges = _detrended(share, (share - bends[:, None]).clamp_min(0))
    slope, curved = _detrended(share, health)
    norms = hinges.norm(dim=1)
    explained, best = (-curved @ hinges.T / norms).max(1)
    added_fade = explained / norms[best]
    fade = -slope - added_fade * hinge_slope[best]
    scatter = (curved + added_fade[:, None] * hinges[best]).std(1)
    # Ages that are interpolated between the same readings share their noise.
    ages_per_reading = (_KNEE_AGES / cells.count).clamp_min(1)
    standard_error = scatter * ages_per_reading.sqrt() / norms[best]

    knee = first[:, 0] + span[:, 0] * bends[best]
    loss = (added_fade + fade.clamp_max(0)) * (1 - bends[best])
    is_plain = loss > (_KNEE_LOSS * size_of(cells)).maximum(_KNEE_SCATTERS * scatter)
    is_seen = (cells.count >= _FEWEST_KNEE_READINGS) & (cells.count - cells.count_until(knee) >= _FEWEST_AFTER_KNEE)
    is_faster = fade + added_fade > _KNEE_FACTOR * fade
    is_significant = added_fade > _KNEE_ERRORS * standard_error
    return knee.where(is_plain & is_seen & is_faster & is_significant, torch.nan)


def _without_dips(cells: Fleet) -> Tensor:
    """The `health`, with outliers judged from both sides. Its own repairs lag behind a knee, and would misplace it."""
    row, column = ((cells.health != cells.measured) & cells.mask).nonzero(as_tuple=True)
    if not len(row):
        return cells.health
    around = windows(cells.measured, cells.count, row, column, _DIP_SIDE, _DIP_SIDE)
    return cells.health.index_put((row, column), nanmedian(around))


def _detrended(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares slope [rows] of `y` [rows, points] against `x` [points], and what that line leaves of `y`."""
    centred = x - x.mean()
    slope = y @ centred / centred.square().sum()
    return slope, y - y.mean(1, keepdim=True) - slope[:, None] * centred
