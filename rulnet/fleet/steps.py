"""Jumps that say nothing of how fast a cell fades: steps, and an odd first reading.

Only later readings show that a jump was one of these, so they are judged afresh for each history that is forecast.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet.checkups import on_cycling_scale
from rulnet.fleet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers
from rulnet.fleet.spacing import are_checkups
from rulnet.fleet.trend import Line, size_of
from rulnet.numerics.windows import nanmedian, windows

#: A jump is judged on so many readings on each side, and not before it has the fewest on each.
_SIDE, _FEWEST = 12, 6
#: A step is at least this share of the cell's size, and this many median deviations from the lines on both sides.
_LEAST_STEP = 0.02
_LEAST_DEVIATIONS = 10.0
#: It is as large across one interval as between those lines, and it lasts, to within this share of itself.
_TOLERANCE = 0.3
#: A smooth cell shows a recovery's fading sooner: by this share of the rise, and this many median deviations.
_FADING_SHARE, _FADING_DEVIATIONS = 0.1, 5.0
#: So many readings on each side of a step must lie on their line. A dip near a step is then not taken for another.
_ADJACENT = 2
#: Where health often recovers, a rise must be this many times the largest recovery, and a fall must exceed it.
_RECOVERIES = 3.0
_RECOVERY_READINGS = 3
#: More steps than this in one direction are the cell's habit, and so part of its trend.
_MOST_STEPS = 2
#: A rise after a known rest is taken for a recovery until it has so many readings after it.
_AFTER_REST = 40
#: A first reading is odd beyond these shares of the level that the next ones point to. New cells often lose several
#: percent at once, and a fifth by their first check-up, so a high one gets more room.
_LOW_START, _HIGH_START, _HIGH_SPARSE_START = 0.05, 0.15, 0.5
#: It also differs from that level by this many times the usual change between readings.
_START_CHANGES = 8.0
_FEWEST_AFTER_START = 3


class Levelled(NamedTuple):
    """Histories as a model should read them."""

    #: After each step, the readings go on as if it had not been. The threshold moves as far as the last of them does.
    cells: Fleet
    rise: Tensor  # [cells] what the steps add to the last reading; 0 for a cell without one
    changed: Tensor  # [cells] by a step, in the first reading, or by the offset of check-ups


def levelled(cells: Fleet) -> Levelled:
    """The histories without steps or an odd first reading, each still as far from its threshold as it is."""
    given, cells = cells, on_cycling_scale(cells)
    row, column, step = _steps(cells)
    # Steps that cancel were a passing spell, after which the record is sound again.
    rise = torch.zeros_like(cells.last_cycle).index_add(0, row, step)
    stepped = rise.abs() > _LEAST_STEP / 2 * size_of(cells)
    rise = rise.where(stepped, 0)
    changed = stepped | (_first_reading(cells) != cells.measured[:, 0]) | (cells.threshold != given.threshold)
    if not changed.any():
        return Levelled(cells, rise, changed)

    steps = torch.zeros_like(cells.measured).index_put((row, column), step * stepped[row])
    measured = with_sound_start(cells) - steps.cumsum(1)
    health = cells.health.where(~changed[:, None], repair_outliers(cells.cycle, measured, cells.count))
    moved = replace(cells, measured=measured, health=health, threshold=cells.threshold - rise, initial_share=None)
    return Levelled(moved, rise, changed)


def with_sound_start(cells: Fleet) -> Tensor:
    """The `measured` health, with an odd first reading replaced."""
    return torch.cat([_first_reading(cells)[:, None], cells.measured[:, 1:]], 1)


def _first_reading(cells: Fleet) -> Tensor:
    """[cells] the first reading or, where that is odd, the level to which the next ones point back."""
    rows, start = torch.arange(len(cells), device=cells.device), torch.zeros_like(cells.count)
    first = cells.measured[:, 0]
    following = windows(cells.measured, cells.count, rows, start, -1, _FEWEST)
    if not ((following - first[:, None]).abs() > _LOW_START / 2 * first.abs()[:, None]).any():
        return first  # as in most fleets, which this spares the cost of the line
    age = windows(cells.cycle, cells.count, rows, start, -1, _FEWEST) - cells.cycle[:, :1]
    line = Line.through(age, following)
    level = line.level[:, 0]
    usual = nanmedian(following.diff(dim=1).abs()).maximum((line.slope * age[:, :1]).abs()[:, 0])
    high_share = torch.where(are_checkups(-line.slope[:, 0] * age[:, 0], level), _HIGH_SPARSE_START, _HIGH_START)
    share = high_share.masked_fill(first < level, _LOW_START)
    room = (share * level.abs().fmax(level - cells.threshold)).maximum(_START_CHANGES * usual)
    return level.where(((first - level).abs() > room) & (cells.count > _FEWEST_AFTER_START), first)


def _steps(cells: Fleet) -> tuple[Tensor, Tensor, Tensor]:
    """Of each step: its cell, the index of the first reading after it, and how far health rose."""
    least = _LEAST_STEP * size_of(cells)
    row, column = (cells.measured.diff(dim=1).abs() > (1 - _TOLERANCE) * least[:, None]).nonzero(as_tuple=True)
    column = column + 1
    has_rested = (cells.rest_hours[row, column] > 0) & (cells.measured[row, column] > cells.measured[row, column - 1])
    has_sides = (column >= _FEWEST) & (cells.count[row] - column >= torch.where(has_rested, _AFTER_REST, _FEWEST))
    row, column = row[has_sides], column[has_sides]
    if not len(row):
        return row, column, least[row]

    cycle = windows(cells.cycle, cells.count, row, column, _SIDE, _SIDE - 1)
    cycle = cycle - cycle[:, _SIDE - 1 : _SIDE + 1].mean(1, keepdim=True)
    health = windows(cells.measured, cells.count, row, column, _SIDE, _SIDE - 1)
    # Most jumps are dips, which this tells at a fraction of the cost of the lines.
    jump = health[:, _SIDE] - health[:, _SIDE - 1]
    across = health[:, _SIDE + _ADJACENT - 1] - health[:, _SIDE - _ADJACENT]
    holds = across / jump > _TOLERANCE
    row, column, cycle, health = row[holds], column[holds], cycle[holds], health[holds]

    step, is_step = _judged(cycle, health)
    is_step &= step.abs() > least[row]
    row, column, step = row[is_step], column[is_step], step[is_step]
    if not len(row):
        return row, column, step
    is_rare = step.abs() > torch.where(step > 0, _RECOVERIES, 1.0) * _largest_recovery(cells, row, column)[row]
    cell_and_direction = 2 * row + (step > 0)
    is_rare &= cell_and_direction.bincount()[cell_and_direction] <= _MOST_STEPS
    return row[is_rare], column[is_rare], step[is_rare]


def _largest_recovery(cells: Fleet, step_row: Tensor, step_column: Tensor) -> Tensor:
    """[cells] the greatest rise other than these steps: over a known rest, or of a few readings over the few before."""
    rested = cells.health.diff(dim=1).where(cells.mask[:, 1:] & (cells.rest_hours[:, 1:] > 0), 0)
    rested[step_row, step_column - 1] = 0
    runs = cells.measured.unfold(1, _RECOVERY_READINGS, 1)
    rise = runs.amin(2)[:, _RECOVERY_READINGS:] - runs.amax(2)[:, :-_RECOVERY_READINGS]
    column = torch.arange(rise.shape[1], device=cells.device) + _RECOVERY_READINGS
    counts = column + _RECOVERY_READINGS <= cells.count[:, None]
    counts[step_row, step_column - _RECOVERY_READINGS] = False
    return rise.where(counts, 0).amax(1).maximum(rested.amax(1))


def _judged(cycle: Tensor, health: Tensor) -> tuple[Tensor, Tensor]:
    """The size [jumps] of each jump at cycle 0, amid readings [jumps, 2 * _SIDE], and whether it is a step."""
    before = Line.through(cycle[:, :_SIDE], health[:, :_SIDE])
    after = Line.through(cycle[:, _SIDE:], health[:, _SIDE:])
    step = after.level - before.level
    room = _TOLERANCE * step.abs()
    apart = (health - before.at(cycle).where(cycle < 0, after.at(cycle))).abs()

    deviation = nanmedian(apart[:, :_SIDE]).maximum(nanmedian(apart[:, _SIDE:]))
    stands_out = step[:, 0].abs() > _LEAST_DEVIATIONS * deviation
    is_sharp = (apart[:, _SIDE - _ADJACENT : _SIDE + _ADJACENT] < room).all(1)
    # A recovery after a rest fades again, and a collapse goes on falling: each is steeper than the line before it.
    reach = cycle.abs().nan_to_num(0.0).amax(1, keepdim=True)
    steepening = (before.slope - after.slope) * reach
    is_fading = (step > 0) & (steepening > (_FADING_SHARE * step).maximum(_FADING_DEVIATIONS * deviation[:, None]))
    goes_on = ((steepening.abs() < room) & ~is_fading)[:, 0]
    # Readings that are coarsely rounded, or held between check-ups, can fade in no other way than by jumps.
    change = health.diff(dim=1).abs()
    is_resolved = ((change > 0) & (change < room)).any(1)
    return step[:, 0], stands_out & is_sharp & goes_on & is_resolved
