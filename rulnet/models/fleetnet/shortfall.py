"""Bad news must not lengthen a forecast.

A cell whose latest readings have fallen is forecast as it is, and as if they had not: without the steps that it took,
and back on its earlier trend. Those forecasts cap the first, whatever the network makes of a history that it has
seldom met.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.distributions.tabulated import TABLE_LEVELS
from rulnet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.sudden_drop import sudden_drop
from rulnet.numerics.windows import nanmedian, windows

_RUNS = (*range(1, 13), 14, 16, 18, 20, 23, 26, 30, 35, 40, 50, 64)  # lengths, in readings, that a shortfall may have
_TREND_READINGS = 16  # before the run
_FEWEST_TREND_READINGS = 2
_NEIGHBOURS = 3  # on each side of a change, which show what it should have been
#: A collapse is steady if this share of its last steps lie within this share of their median.
_COLLAPSE_READINGS, _STEADY_SHARE, _STEADY = 12, 0.75, 0.5
_COLLAPSE_FACTOR = 2.0  # by which the median may differ from what a steady collapse leaves
_MEDIAN_DEVIATION = 0.6745  # of a standard normal draw
_SIGNIFICANT = 3.0  # standard deviations
#: Two forecasts of nearly one history differ by chance, and always taking the shorter would bias them.
_CAP_TOLERANCE = 1.02


class Crossing(NamedTuple):
    """A forecast of when each cell's health will cross its threshold."""

    remaining: Tensor  # [cells, TABLE_LEVELS] quantiles in cycles
    similarity: Tensor  # [cells, reference cells]
    unfamiliar: Tensor


def capped_forecast(cells: Fleet, forecast: Callable[[Fleet], Crossing]) -> Crossing:
    """The `forecast` of the cells, capped by those of the histories that they would have had without bad news."""
    crossing = forecast(cells)
    remaining = crossing.remaining
    stepped, unstepped = _without_steps(cells)
    for these, as_if_not in (stepped, unstepped.select(stepped)), _back_on_trend(unstepped):
        if these.any():
            remaining[these] = remaining[these].minimum(_CAP_TOLERANCE * forecast(as_if_not).remaining)
    return crossing._replace(remaining=_following_collapse(cells, remaining))


def _without_steps(cells: Fleet) -> tuple[Tensor, Fleet]:
    """The mask of the cells that have lately stepped down, and all the cells with such steps taken out."""
    rows = torch.arange(len(cells), device=cells.device)
    reach = max(_RUNS) + _NEIGHBOURS
    intervals = windows(cells.cycle, cells.count, rows, cells.count - 1, reach, 0).diff(dim=1)
    changes = windows(cells.measured, cells.count, rows, cells.count - 1, reach, 0).diff(dim=1)
    rates = torch.nn.functional.pad(changes / intervals, (_NEIGHBOURS, _NEIGHBOURS), value=torch.nan)
    neighbours = rates.unfold(1, 2 * _NEIGHBOURS + 1, 1).clone()
    neighbours[..., _NEIGHBOURS] = torch.nan
    fall = nanmedian(neighbours) * intervals - changes
    deviation = nanmedian(fall.abs()) / _MEDIAN_DEVIATION

    # A dip from which the cell came back is no step, so a fall counts only as far as it has lasted.
    lasting = fall.nan_to_num(0.0).flip(1).cumsum(1).flip(1)
    is_step = fall.minimum(2 * lasting) > _SIGNIFICANT * deviation[:, None]
    stepped = is_step.any(1)

    lost = torch.nn.functional.pad(fall.where(is_step, 0).cumsum(1), (1, 0))
    position = torch.arange(cells.cycle.shape[1], device=cells.device) - (cells.count[:, None] - 1 - reach)
    measured = cells.measured + lost.gather(1, position.clamp(0, reach))
    health = cells.health.index_put(
        (stepped,), repair_outliers(cells.cycle[stepped], measured[stepped], cells.count[stepped])
    )
    return stepped, replace(cells, measured=measured, health=health)


def _back_on_trend(cells: Fleet) -> tuple[Tensor, Fleet]:
    """The mask of the cells that have fallen short, and those cells with their latest readings back on their trends."""
    rows = torch.arange(len(cells), device=cells.device)
    reach = max(_RUNS) + _TREND_READINGS - 1
    ago = windows(cells.cycle, cells.count, rows, cells.count - 1, reach, 0) - cells.last_cycle[:, None]
    measured = windows(cells.measured, cells.count, rows, cells.count - 1, reach, 0)
    health = windows(cells.health, cells.count, rows, cells.count - 1, reach, 0)

    runs = cells.count.new_tensor(_RUNS)
    before = reach + 1 - runs[:, None] - _TREND_READINGS + torch.arange(_TREND_READINGS, device=cells.device)
    level, slope, deviation = _trends(ago[:, before], health[:, before])
    shortfall = level + slope * _means_of_last(ago, runs) - _means_of_last(measured, runs)
    # A trend's own error grows with the distance from it, and so a longer run must fall further short.
    significance = shortfall / deviation * runs**0.5 / (1 + runs / _TREND_READINGS)
    significance = significance.nan_to_num(0.0).masked_fill(cells.count[:, None] < runs + _FEWEST_TREND_READINGS, 0)
    greatest, best = significance.max(1, keepdim=True)
    fell = greatest[:, 0] > _SIGNIFICANT

    fallen, best = cells.select(fell), best[fell]
    trend = level[fell].gather(1, best) + slope[fell].gather(1, best) * (fallen.cycle - fallen.last_cycle[:, None])
    in_run = torch.arange(fallen.cycle.shape[1], device=cells.device) >= fallen.count[:, None] - runs[best]
    restored = trend.maximum(fallen.measured)
    return fell, replace(
        fallen, health=restored.where(in_run, fallen.health), measured=restored.where(in_run, fallen.measured)
    )


def _means_of_last(values: Tensor, runs: Tensor) -> Tensor:
    """[cells, runs] the mean of so many of the last `values` [cells, readings]."""
    return values.flip(1).cumsum(1)[:, runs - 1] / runs


def _following_collapse(cells: Fleet, remaining: Tensor) -> Tensor:
    """The quantiles `remaining` [cells, TABLE_LEVELS], with a steady collapse's median near what it leaves."""
    at_this_fade = _at_present_fade(cells)[:, None]
    median = remaining[:, TABLE_LEVELS.index(0.5), None]
    shortened = remaining * (_COLLAPSE_FACTOR * at_this_fade / median).nan_to_num(1.0).clamp_max(1)
    least = at_this_fade / _COLLAPSE_FACTOR * (2 * remaining.new_tensor(TABLE_LEVELS))
    return shortened.maximum(least).where(at_this_fade.isfinite(), remaining)


def _at_present_fade(cells: Fleet) -> Tensor:
    """[cells] the time to the threshold of a cell in a steady collapse, if that goes on; inf for any other cell."""
    rows = torch.arange(len(cells), device=cells.device)
    cycle = windows(cells.cycle, cells.count, rows, cells.count - 1, _COLLAPSE_READINGS, 0)
    measured = windows(cells.measured, cells.count, rows, cells.count - 1, _COLLAPSE_READINGS, 0)
    fade = -measured.diff(dim=1) / cycle.diff(dim=1)
    usual = fade.median(1).values
    steady = (fade[:, -1] > 0) & ((fade / usual[:, None] - 1).abs() < _STEADY).double().mean(1).ge(_STEADY_SHARE)
    remaining = (measured[:, -1] - cells.threshold).clamp_min(0) / usual
    return remaining.where(steady & (usual > 0) & sudden_drop(cells), torch.inf)


def _trends(cycle: Tensor, health: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least-squares line along the last axis, as its value at 0 and its slope, and the deviation from it."""
    mean_cycle = cycle.nanmean(-1, keepdim=True)
    mean_health = health.nanmean(-1, keepdim=True)
    centred = cycle - mean_cycle
    slope = (centred * (health - mean_health)).nansum(-1, keepdim=True) / centred.square().nansum(-1, keepdim=True)
    deviation = (health - mean_health - slope * centred).square().nanmean(-1).sqrt()
    least = 1e-5 * mean_health[..., 0].abs()
    return (mean_health - slope * mean_cycle)[..., 0], slope[..., 0], deviation.maximum(least)
