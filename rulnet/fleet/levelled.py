"""Histories as a model should read them: without what it would mistake for ageing.

A break shows only once some readings have followed it, so it cannot be mended one reading at a time as an outlier is.
It is mended afresh for each history that is forecast.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet.breaks import drop_fade, passing_dips, steps
from rulnet.fleet.checkups import on_cycling_scale
from rulnet.fleet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.spacing import are_checkups
from rulnet.fleet.trend import Line
from rulnet.numerics.windows import nanmedian, windows

#: A first reading is odd beyond these shares of the level that the next ones point to. New cells often lose several
#: percent at once, and a fifth by their first check-up, so a high one gets more room.
_LOW_START, _HIGH_START, _HIGH_SPARSE_START = 0.05, 0.15, 0.5
#: It also differs from that level by this many times the usual change between readings.
_START_CHANGES = 8.0
_FEWEST_AFTER_START = 3
_FOLLOWING = 6


class Levelled(NamedTuple):
    #: After each step, the readings go on as if it had not been. The threshold moves as far as the last of them does.
    cells: Fleet
    rise: Tensor  # [cells] what the steps add to the last reading; 0 for a cell without one
    drop: Tensor  # [cells] the health that a sudden drop is losing in each cycle; 0 for a cell without one
    changed: Tensor  # [cells]


def levelled(given: Fleet) -> Levelled:
    """At their usual temperature, and without steps, an odd first reading, or a last dip of a kind that passes."""
    cells = on_cycling_scale(given.at_usual_temperature())
    cells = _with_readings(cells, with_sound_start(cells).add_(passing_dips(cells)))
    stepped = steps(cells)
    rise = stepped.sum(1)
    if rise.any():
        cells = replace(_with_readings(cells, cells.measured - stepped.cumsum(1)), threshold=cells.threshold - rise)
    changed = _differs(cells.measured, given.measured) | (cells.threshold != given.threshold)
    return Levelled(cells, rise, drop_fade(cells), changed)


def _differs(measured: Tensor, other: Tensor) -> Tensor:
    """[cells]. Seldom does any, which is far quicker to tell."""
    if torch.equal(measured, other):
        return measured.new_zeros(len(measured), dtype=torch.bool)
    return (measured != other).any(1)


def _with_readings(cells: Fleet, measured: Tensor) -> Fleet:
    if not (differs := _differs(measured, cells.measured)).any():
        return cells
    repaired = repair_outliers(cells.cycle[differs], measured[differs], cells.count[differs])
    return replace(cells, measured=measured, health=cells.health.index_put((differs,), repaired), initial_share=None)


def with_sound_start(cells: Fleet) -> Tensor:
    """The `measured` health, with an odd first reading replaced."""
    return torch.cat([first_reading(cells)[:, None], cells.measured[:, 1:]], 1)


def first_reading(cells: Fleet) -> Tensor:
    """[cells] the first reading or, where that is odd, the level to which the next ones point back."""
    rows, start = torch.arange(len(cells), device=cells.device), torch.zeros_like(cells.count)
    first = cells.measured[:, 0]
    following = windows(cells.measured, cells.count, rows, start, -1, _FOLLOWING)
    if not ((following - first[:, None]).abs() > _LOW_START / 2 * first.abs()[:, None]).any():
        return first  # as in most fleets, which this spares the cost of the line
    age = windows(cells.cycle, cells.count, rows, start, -1, _FOLLOWING) - cells.cycle[:, :1]
    line = Line.through(age, following)
    level = line.level[:, 0]
    usual = nanmedian(following.diff(dim=1).abs()).maximum((line.slope * age[:, :1]).abs()[:, 0])
    high_share = torch.where(are_checkups(-line.slope[:, 0] * age[:, 0], level), _HIGH_SPARSE_START, _HIGH_START)
    share = high_share.masked_fill(first < level, _LOW_START)
    room = (share * level.abs().fmax(level - cells.threshold)).maximum(_START_CHANGES * usual)
    return level.where(((first - level).abs() > room) & (cells.count > _FEWEST_AFTER_START), first)
