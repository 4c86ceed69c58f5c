"""Health that has begun to fall far faster than before, judged on the latest readings alone."""

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.trend import size_of
from rulnet.numerics.windows import nanmedian, windows

#: The lengths, in readings, that a drop may have lasted so far.
_RUNS = (4, 6, 8, 11, 14, 20, 28, 40, 56)
#: The readings before a run that set the trend which it is compared with.
_TREND_READINGS = 30
_FEWEST_TREND_READINGS = 5
#: A drop has cost at least this share of the health, and this many median deviations from the trend.
_LEAST_LOSS = 0.015
_LEAST_DEVIATIONS = 8.0
#: It adds at least this many times the earlier fade. From `_STEEP_FADE` on, it need only double that fade.
_ADDED_FADES = 3.0
_STEEP_FADE = 0.002  # of the health, from one reading to the next
#: It also adds this many times the mean fade so far, since a short-lived cell fades steeply throughout.
_ADDED_MEAN_FADES = 2.0


def sudden_drop(cells: Fleet) -> Tensor:
    """[cells] true where the latest readings keep falling, far faster than those before them.

    It reads `measured`, because the outlier rule hides the first readings of a collapse from `health`. A step or a
    dip is not a drop: most of the readings in a run must fall.
    """
    rows = torch.arange(len(cells), device=cells.device)
    reach = max(_RUNS) + _TREND_READINGS - 1
    cycle = windows(cells.cycle, cells.count, rows, cells.count - 1, reach, 0)
    measured = windows(cells.measured, cells.count, rows, cells.count - 1, reach, 0)
    lost = (cells.initial[:, None] - measured) / size_of(cells)[:, None]
    age = cycle - cells.cycle[:, :1]

    dropped = torch.zeros_like(rows, dtype=torch.bool)
    for run in _RUNS:
        has_trend = cells.count >= run + _FEWEST_TREND_READINGS
        suspect = has_trend & ~dropped & (lost[:, -1] - lost[:, -run - 1] > _LEAST_LOSS)
        if suspect.any():
            latest = slice(-run - _TREND_READINGS, None)
            dropped[suspect] = _leaves_trend(age[suspect, latest], lost[suspect, latest])
    return dropped


def _leaves_trend(age: Tensor, lost: Tensor) -> Tensor:
    """[cells] whether the share of health `lost` [cells, readings] grows far faster after the trend's readings."""
    trend_age, trend_lost = age[:, :_TREND_READINGS], lost[:, :_TREND_READINGS]
    run_age, run_lost = age[:, _TREND_READINGS - 1 :], lost[:, _TREND_READINGS - 1 :]
    since_trend = trend_age - trend_age[:, -1:]

    trend_fade = _median_slope(trend_age, trend_lost, lag=_FEWEST_TREND_READINGS - 1)
    trend_end = nanmedian(trend_lost - trend_fade[:, None] * since_trend)
    deviation = nanmedian((trend_lost - trend_end[:, None] - trend_fade[:, None] * since_trend).abs())
    mean_fade = trend_end / trend_age[:, -1]
    earlier_fade = trend_fade.maximum(mean_fade).clamp_min(0)

    # One step spoils at most a third of the slopes over this lag, and so cannot move their median.
    added_fade = _median_slope(run_age, run_lost, lag=run_age.shape[1] // 4) - earlier_fade
    least_added = (
        (_ADDED_FADES * earlier_fade).minimum(_STEEP_FADE / nanmedian(run_age.diff(dim=1))).maximum(earlier_fade)
    )
    is_far_faster = added_fade > least_added.maximum(_ADDED_MEAN_FADES * mean_fade)

    duration = run_age[:, -1] - run_age[:, 0]
    # The fading of a recovery after a rest is steep too, but only brings health back to where it was.
    below_trend = run_lost[:, -1] - trend_end.maximum(nanmedian(trend_lost)) - earlier_fade * duration
    loss = below_trend.minimum(added_fade * duration)
    return is_far_faster & (loss > (_LEAST_DEVIATIONS * deviation).clamp_min(_LEAST_LOSS))


def _median_slope(x: Tensor, y: Tensor, lag: int) -> Tensor:
    """[cells] the median of the slopes between the readings that lie `lag` apart."""
    return nanmedian((y[:, lag:] - y[:, :-lag]) / (x[:, lag:] - x[:, :-lag]))
