"""Where health leaves its trend, found by comparing the lines through the readings on each side.

In a *step* the level moves, and fade goes on as before. In a *drop* health keeps falling, far faster than before. And a
record may end in a *dip* of a kind that it has come back from, such as a periodic rate test. All read `measured`,
because the outlier rule hides the first readings of a break from `health`.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.spacing import near_the_last
from rulnet.fleet.trend import Line, size_of
from rulnet.numerics.windows import nanmedian, windows

#: A break is judged on so many readings on each side, and needs the fewest before it.
_SIDE, _FEWEST_BEFORE = 12, 4
#: It moves health by this share of the cell's size, and by this many median deviations from the lines.
_LEAST_SHARE, _LEAST_DEVIATIONS = 0.02, 10.0
#: Its readings have the shape of their kind to within this share of its size.
_TOLERANCE = 0.3

#: The readings that show a step to last: check-ups, readings close together, and those after a rest.
_AFTER_CHECKUP, _AFTER_STEP, _AFTER_REST = 3, 6, 40
#: A smooth cell shows a recovery's fading sooner: by this share of the rise, and this many median deviations.
_FADING_SHARE, _FADING_DEVIATIONS = 0.1, 5.0
#: So many readings on each side of a step must lie on their line. A dip near a step is then not taken for another.
_ADJACENT = 2
#: Where health often recovers, a rise must be this many times the largest recovery, and a fall must exceed it.
_RECOVERIES, _RECOVERY_READINGS = 3.0, 3
#: More steps than this in one direction are the cell's habit, and so part of its trend.
_MOST_STEPS = 2

#: The readings that a drop may have lasted so far. The shortest run shows one only among check-ups.
_RUNS = (2, 4, 6, 8, 12, 16, 24, 36, 48, 60)
#: It adds this many times the mean fade so far, and this many times the latest, or as much again if it is steep.
_ADDED_MEAN_FADES, _ADDED_FADES = 2.0, 3.0
_STEEP_FADE = 0.002  # of the cell's size, from one reading to the next


class Sides(NamedTuple):
    """The readings about possible breaks, as [breaks, 2 * _SIDE]; NaN beyond the record."""

    age: Tensor  # counted from the last reading before the break
    health: Tensor
    before: Line
    after: Line
    apart: Tensor  # from the line of its side

    @classmethod
    def of(cls, cells: Fleet, row: Tensor, column: Tensor, stride: int = 1) -> Self:
        """About the breaks that come just before the readings (row, column), with one reading in `stride`."""
        age, health = (
            windows(values, cells.count, row, column - 1, (_SIDE - 1) * stride, _SIDE * stride)[:, ::stride]
            for values in (cells.cycle, cells.measured)
        )
        age = age - age[:, _SIDE - 1, None]
        before, after = (Line.through(age[:, side], health[:, side]) for side in (slice(_SIDE), slice(_SIDE, None)))
        return cls(age, health, before, after, (health - before.at(age).where(age <= 0, after.at(age))).abs())

    @property
    def deviation(self) -> Tensor:
        """[breaks] the median distance from the line, on the rougher side."""
        return nanmedian(self.apart.unflatten(1, (2, _SIDE))).amax(1)

    def stands_out(self, change: Tensor, size: Tensor) -> Tensor:
        return change > (_LEAST_SHARE * size).maximum(_LEAST_DEVIATIONS * self.deviation)


def steps(cells: Fleet) -> Tensor:
    """[cells, readings] how far health rose in a step just before each reading."""
    found, size = torch.zeros_like(cells.measured), size_of(cells)
    row, column = _lasting_jumps(cells, (1 - _TOLERANCE) * _LEAST_SHARE * size)
    if not len(row):
        return found
    step, is_step = _judged_as_step(Sides.of(cells, row, column), size[row])
    row, column, step = row[is_step], column[is_step], step[is_step]
    if not len(row):
        return found
    is_rare = step.abs() > torch.where(step > 0, _RECOVERIES, 1.0) * _largest_recovery(cells, row, column)[row]
    cell_and_direction = 2 * row + (step > 0)
    is_rare &= cell_and_direction.bincount()[cell_and_direction] <= _MOST_STEPS
    found[row, column] = step * is_rare
    # Steps that cancel were a passing spell, after which the record is sound again.
    return found * (found.sum(1).abs() > _LEAST_SHARE / 2 * size)[:, None]


def drop_fade(cells: Fleet) -> Tensor:
    """[cells] the health lost in each cycle of a drop that is still going on; 0 for a cell without one."""
    fade, size = torch.zeros_like(cells.last_cycle), size_of(cells)
    runs = cells.count.new_tensor(_RUNS)
    column = cells.count[:, None] - runs
    last_sound = (column - 1).clamp_min(0)
    fall = cells.measured.gather(1, last_sound) - cells.measured[:, -1:]
    # New cells often settle steeply and then calm down, so the trend that a drop leaves must be longer than it.
    suspect = (column >= runs.clamp_min(_FEWEST_BEFORE)) & (fall > _LEAST_SHARE * size[:, None])
    suspect[:, :1] &= ~near_the_last(cells.cycle, cells.cycle.gather(1, last_sound[:, :1]) - cells.cycle[:, -1:])
    for index in suspect.any(0).nonzero()[:, 0].tolist():
        if len(row := (suspect[:, index] & (fade == 0)).nonzero()[:, 0]):
            fade[row] = _judged_as_drop(cells, row, _RUNS[index], size[row])
    return fade


def passing_dips(cells: Fleet) -> Tensor:
    """[cells, readings] how far the last readings lie below the trend, if they have done so before and come back."""
    found, rows, reach = torch.zeros_like(cells.measured), torch.arange(len(cells), device=cells.device), _RUNS[-1]
    age, health = (
        windows(each, cells.count, rows, cells.count - 1, reach, 0) for each in (cells.cycle, cells.measured)
    )
    stride, least = reach // _SIDE, _LEAST_SHARE * size_of(cells)
    shortfall = Line.through(age[:, ::stride], health[:, ::stride]).at(age) - health
    run = (shortfall > least[:, None] / 2).flip(1).cumprod(1).sum(1)
    is_low = (shortfall[:, -1] > least) & (cells.count > reach)
    for length in run[is_low].unique().tolist():
        row = (is_low & (run == length)).nonzero()[:, 0]
        row = row[_has_come_back(cells.select(row), length)]
        offset = torch.arange(found.shape[1], device=cells.device) - (cells.count[row, None] - length)
        found[row] = shortfall[row, -length:].gather(1, offset.clamp(0, length - 1)) * (offset >= 0)
    return found


def _has_come_back(cells: Fleet, run: int) -> Tensor:
    """[cells] whether some earlier stretch fell as the last `run` readings have, and health then returned."""
    stretches = cells.measured.unfold(1, run + 1, 1)
    falls = stretches[..., :1] - stretches[..., 1:]
    latest = falls[torch.arange(len(cells), device=cells.device), cells.count - run - 1][:, None]
    is_alike = (falls - latest).abs().mean(-1) < _TOLERANCE * latest.mean(-1)
    highest_since = cells.measured.flip(1).cummax(1).values.flip(1)[:, run:]
    return (is_alike & (stretches[..., 0] - highest_since < _TOLERANCE * latest[..., -1])).any(1)


def _lasting_jumps(cells: Fleet, least: Tensor) -> tuple[Tensor, Tensor]:
    """The (row, column) of each reading that is `least` [cells] away from the one before, and has enough after it."""
    row, column = (cells.measured.diff(dim=1).abs() > least[:, None]).nonzero(as_tuple=True)
    if not len(row):
        return row, column
    column = column + 1
    far_before, before, first, second = windows(cells.measured, cells.count, row, column, _ADJACENT, 1).unbind(1)
    age = cells.cycle[row, column]
    ends = torch.stack([cells.cycle[row, 0], cells.last_cycle[row]], 1)
    needed = torch.where(near_the_last(ends, age[:, None] - ends[:, 1:])[:, 0], _AFTER_STEP, _AFTER_CHECKUP)
    needed = needed.masked_fill((cells.rest_hours[row, column] > 0) & (first > before), _AFTER_REST)
    # Most jumps are dips, which this tells at a fraction of the cost of the lines.
    holds = (second - far_before) / (first - before) > _TOLERANCE
    lasts = holds & (column >= _FEWEST_BEFORE) & (cells.count[row] - column >= needed)
    return row[lasts], column[lasts]


def _judged_as_step(sides: Sides, size: Tensor) -> tuple[Tensor, Tensor]:
    """[breaks] how far the level rose, and whether that is a step."""
    midway = sides.age[:, _SIDE, None] / 2
    step = sides.after.at(midway) - sides.before.at(midway)
    room = _TOLERANCE * step.abs()
    is_sharp = (sides.apart[:, _SIDE - _ADJACENT : _SIDE + _ADJACENT] < room).all(1)
    # A recovery after a rest fades again, and a collapse goes on falling: each more than doubles the fade.
    reach = sides.age.nan_to_num(0.0).unflatten(1, (2, _SIDE)).abs().amax(2).amin(1, keepdim=True)
    steepening = (sides.before.slope - sides.after.slope) * reach
    fading = (_FADING_SHARE * step).maximum(_FADING_DEVIATIONS * sides.deviation[:, None]).minimum(room)
    allowed = fading.where((step > 0) & (steepening > 0), room).maximum(sides.before.slope.abs() * reach)
    # Readings that are coarsely rounded, or held between check-ups, can fade in no other way than by jumps.
    change = sides.health.diff(dim=1).abs()
    is_resolved = ((change > 0) & (change < room)).any(1)
    goes_on = (steepening.abs() < allowed)[:, 0]
    return step[:, 0], sides.stands_out(step[:, 0].abs(), size) & is_sharp & goes_on & is_resolved


def _judged_as_drop(cells: Fleet, row: Tensor, run: int, size: Tensor) -> Tensor:
    """[rows] the fade over the last `run` readings where they are a drop, and 0 elsewhere."""
    stride = -(-run // _SIDE)
    column = cells.count[row] - run
    sides = Sides.of(cells, row, column, stride)
    age, health = (values[:, _SIDE - 1 : _SIDE + run // stride] for values in (sides.age, sides.health))
    # One step spoils at most a third of the slopes over this lag, or the greater of two, and so not their median.
    lag = max(run // stride // 4, 1)
    fade = ((health[:, :-lag] - health[:, lag:]) / (age[:, lag:] - age[:, :-lag])).median(1).values

    level, duration = sides.before.level[:, 0], age[:, -1]
    mean_fade = (cells.initial[row] - level) / (cells.cycle[row, column - 1] - cells.cycle[row, 0])
    earlier = (-sides.before.slope[:, 0]).maximum(mean_fade).clamp_min(0)
    least_added = (_ADDED_FADES * earlier).minimum(_STEEP_FADE * size * run / duration).maximum(earlier)
    is_far_faster = fade - earlier > least_added.maximum(_ADDED_MEAN_FADES * mean_fade)
    # The fading of a recovery after a rest is steep too, but only brings health back to where it was.
    fall = level.minimum(nanmedian(sides.health[:, :_SIDE])) - health[:, -1]
    return fade * (is_far_faster & sides.stands_out(fall.minimum(fade * duration) - earlier * duration, size))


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
