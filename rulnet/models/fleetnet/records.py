"""Stretches of cells' histories, and the quantities that all their features are measured against."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.fleet.life import INITIAL_READINGS

#: Shares of a record at which it is cut into bins: finer where it starts and where it ends.
BIN_EDGES = (0, 1 / 64, 1 / 32, 1 / 16, *(eighth / 8 for eighth in range(1, 8)), 15 / 16, 31 / 32, 63 / 64, 1)
#: Shares of a record, back from its end, over which its slope and its bend are taken.
RECENT_SHARES = (1, 0.7, 0.5, 0.35, 0.25, 0.12, 0.06)
#: The numbers of last readings whose medians are taken.
LAST_READINGS = (1, 3, 7, 15)
_LEAST_SCALE = 1e-3  # of the cell's size, for a record that starts at its threshold
_ASSUMED_SPANS = 10
_TINY = 1e-30


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values` [cells, readings] at `index` [cells, ...]."""
    return values.gather(1, index.flatten(1)).view(index.shape)


class Records:
    """Each cell's readings from `start` to `end`, both [cells, snapshots]. Nothing outside them has any effect.

    Tensors are [cells, snapshots, ...]. Health is measured as the margin above the threshold. Once divided by `scale`,
    the greatest margin that the record had, it falls from about 1 to 0 over a life.

    Args:
        first_age: stands in for the age of a lone reading at cycle 0, which has no scale of time.
        assumed_age: stands in for every age, where the cycle numbers say nothing of it.
    """

    def __init__(self, cells: Fleet, start: Tensor, end: Tensor, first_age: float, assumed_age: Tensor | None) -> None:
        self.cells, self.start, self.end = cells, start, end
        self.cycle = cells.cycle.contiguous()
        self.margin = cells.health - cells.threshold[:, None]
        trapezia = (self.margin[:, 1:] + self.margin[:, :-1]).mul_(self.cycle.diff(dim=1)).mul_(0.5)
        self._area = torch.nn.functional.pad(trapezia.cumsum(1), (1, 0))

        self.first = self.cycle.gather(1, start)
        self.now = self.cycle.gather(1, end)
        self.span = self.now - self.first
        lone_age = self.now.where(self.now > 0, first_age)
        self.age = self.now.maximum(self.span).where(self.span > 0, lone_age)
        if assumed_age is not None:
            self.age = assumed_age.to(self.age).expand_as(self.age)

        threshold = cells.threshold[:, None]
        initial = pick(self.margin, self.after_start(range(INITIAL_READINGS))).median(-1).values
        bins = self.mean_margin(self.first[..., None] + self.span[..., None] * self.cycle.new_tensor(BIN_EDGES))
        #: The initial health, without its sign.
        self.size = (initial + threshold).abs().maximum(threshold.abs()).clamp_min(_TINY)
        self.scale = bins.amax(-1).maximum(initial).maximum(_LEAST_SCALE * self.size)[..., None]
        self.initial = initial[..., None] / self.scale
        #: The mean level in each bin.
        self.bins = bins / self.scale
        #: The last readings' levels, the newest first.
        self.last = pick(self.margin, self.before_end(range(max(LAST_READINGS)))) / self.scale
        self.last_medians = torch.stack([self.last[..., :count].median(-1).values for count in LAST_READINGS], -1)
        self._fit_recent_windows()
        #: The present level: the median of three estimates of it.
        self.level = torch.cat([self.trend_levels[..., 1:], self.last_medians[..., :2]], -1).median(-1, True).values

    def after_start(self, readings: range | tuple[int, ...]) -> Tensor:
        """The indices so many readings after the first, stopping at the last."""
        return (self.start[..., None] + self.start.new_tensor(readings)).minimum(self.end[..., None])

    def before_end(self, readings: range | tuple[int, ...]) -> Tensor:
        """The indices so many readings before the last, stopping at the first."""
        return (self.end[..., None] - self.end.new_tensor(readings)).maximum(self.start[..., None])

    def mean_margin(self, edges: Tensor) -> Tensor:
        """The mean margin between neighbouring cycles of `edges` [cells, snapshots, ..., edges].

        It is the exact mean of the polyline through the readings, so that dense and sparse records are read alike.
        Where two edges coincide, it is the value there.
        """
        at = edges.flatten(1).contiguous()
        end = self.end.repeat_interleave(at.shape[1] // self.end.shape[1], 1)
        right = torch.searchsorted(self.cycle, at).minimum(end)
        left = (right - 1).clamp_min(0)
        left_cycle, left_margin = self.cycle.gather(1, left), self.margin.gather(1, left)
        beyond = at - left_cycle
        share = (beyond / (self.cycle.gather(1, right) - left_cycle)).nan_to_num(0.0, 0.0, 0.0)
        margin = left_margin + share * (self.margin.gather(1, right) - left_margin)
        area = (self._area.gather(1, left) + beyond * (left_margin + margin) / 2).view(edges.shape)
        width = edges.diff(dim=-1)
        return torch.where(width > 0, area.diff(dim=-1) / width, margin.view(edges.shape)[..., 1:])

    def typical(self, values: Tensor, readings: int = 9) -> Tensor:
        """The median of `values` [cells, readings] at a few readings spread over the record."""
        steps = torch.arange(1, readings + 1, device=values.device)
        index = self.start[..., None] + (self.end - self.start)[..., None] * steps // readings
        return pick(values, index).nanmedian(-1).values

    def _fit_recent_windows(self) -> None:
        """The mean levels of the three thirds of each recent window give its slope and its bend."""
        shares = self.cycle.new_tensor(RECENT_SHARES)
        lengths = self.span[..., None] * shares
        edges = self.now[..., None, None] - lengths[..., None] * self.cycle.new_tensor((1, 2 / 3, 1 / 3, 0))
        old, middle, new = (self.mean_margin(edges) / self.scale[..., None]).unbind(-1)
        #: The level lost in one length of the record, at each window's rate.
        self.fade = 1.5 * (old - new) / shares
        self.bend = (2 * middle - old - new) / shares
        #: Where the lines through the two shortest windows stand now.
        self.trend_levels = (new - self.fade * shares / 6)[..., -2:]


def late_starts(cells: Fleet, end: Tensor, lost: Tensor | float) -> Tensor:
    """The reading at which each record to `end` [cells, snapshots] begins if the share `lost` of its age is missing.

    That is the reading nearest to that share, but it leaves two readings where there are two.
    """
    return _nearest_reading(cells, end, lost * cells.cycle.gather(1, end)).minimum((end - 1).clamp_min(0))


def window_starts(cells: Fleet, end: Tensor, span: Tensor | float) -> Tensor:
    """The same for records that hold only their last `span` cycles."""
    return _nearest_reading(cells, end, cells.cycle.gather(1, end) - span)


def assumed_age(span: Tensor, first_age: float) -> Tensor:
    """What stands for the age of a used cell whose record is `span` cycles long. It only sets the scale of time."""
    return _ASSUMED_SPANS * span.where(span > 0, _ASSUMED_SPANS * first_age)


def _nearest_reading(cells: Fleet, end: Tensor, wanted: Tensor) -> Tensor:
    cycle = cells.cycle.contiguous()
    after = torch.searchsorted(cycle, wanted.contiguous()).minimum(end)
    before = (after - 1).clamp_min(0)
    return before.where(wanted - cycle.gather(1, before) < cycle.gather(1, after) - wanted, after)
