"""Where a cell's life starts, and when it ends."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet.outliers import bridge_dips
from rulnet.fleet.running_median import first_median_crossing, running_median
from rulnet.fleet.spacing import are_checkups, latest_readings, near_the_last
from rulnet.numerics.windows import nanmedian

INITIAL_READINGS = 5
#: A life of more readings than this is not one of check-ups.
_DENSE_READINGS = 50
#: A new cell fades at most this many times as fast up to its second reading as after it. By its first check-up, though,
#: it may lose any share of its health up to this one.
_BREAK_IN_PACE, _MOST_BREAK_IN = 10, 1 / 3


def initial_health(cycle: Tensor, measured: Tensor, count: Tensor) -> Tensor:
    """[cells] the first reading, if the next four fall steadily from it as check-ups do. Else the median of the five.

    So neither noise nor an odd first reading sets it, and nor does the fade between check-ups.
    """
    index = torch.arange(INITIAL_READINGS, device=count.device)
    held = index.minimum(count[:, None] - 1).clamp_min(0)
    age, level = cycle.gather(1, held), measured.gather(1, held)
    first, break_in = level[:, 0], level[:, 0] - level[:, 1]
    later_loss = level[:, 1] - level[:, -1]
    at_later_pace = later_loss * (age[:, 1] - age[:, 0]) / (age[:, -1] - age[:, 1])  # NaN before the third reading
    is_steady = level[:, 1:].diff(dim=1).amax(1) < break_in / 3
    is_sudden = break_in > _BREAK_IN_PACE * (1 + 1e-9) * at_later_pace
    is_sudden &= ~are_checkups(later_loss / (held[:, -1] - 1), level[:, 1]) | (break_in > _MOST_BREAK_IN * first.abs())
    is_sound = (break_in > 0) & is_steady & ~is_sudden
    return first.where(is_sound, nanmedian(level.where(index < count[:, None], torch.nan)))


def best_cut(is_past: Tensor, count: Tensor) -> Tensor:
    """[cells] the number of readings before the cut that leaves the fewest on the wrong side of the threshold.

    `is_past` is [cells, readings], and false in the padding. Of equally good cuts it is the middle one, unless the cut
    after the last reading is among them: a life has not ended until that explains the readings better.
    """
    cuts = torch.arange(is_past.shape[1] + 1, device=count.device)
    past_before = torch.nn.functional.pad(is_past.cumsum(1), (1, 0))
    # The readings that are past before the cut, plus those that are good after it, less a constant.
    wrong = (2 * past_before - cuts).where(cuts <= count[:, None], is_past.shape[1] + 1)
    is_best = wrong == wrong.amin(1, keepdim=True)
    middle = (2 * is_best.cumsum(1) < is_best.sum(1, keepdim=True)).sum(1)
    return count.where(is_best.gather(1, count[:, None])[:, 0], middle)


class End(NamedTuple):
    """The end of each cell's life. Each is [cells], and NaN for a cell whose life has not ended."""

    #: Where the line between the last good reading and the next meets the threshold.
    crossing: Tensor
    #: The age at that next reading.
    reading: Tensor
    #: The end of life, as the rule counts it.
    life: Tensor


@dataclass(frozen=True)
class LifeRule:
    """A life ends where health crosses the threshold, at the `best_cut` of the readings."""

    #: In place of that cut, the first reading at which the running median of so many is past the threshold.
    window: int | None = None
    #: Whether only check-ups count.
    checkups_only: bool = False
    #: Whether a life ends at the crossing, or else at the reading after it.
    interpolate: bool = True
    #: Whether the age counts cycles. A crossing between two whole ones is then rounded up.
    counts_cycles: bool = True

    def end(self, cycle: Tensor, measured: Tensor, health: Tensor, count: Tensor, threshold: Tensor) -> End:
        """From the [cells, readings] tensors of a `Fleet`, of the readings that count."""
        if not (touched := measured.amin(1) <= threshold).any():  # most cells in service are spared the search
            return End(*(torch.full_like(cycle[:, 0], torch.nan) for _ in End._fields))
        index = torch.full_like(count, -1)
        if self.window is None:
            measured = measured.index_put((touched,), bridge_dips(cycle[touched], measured[touched], count[touched]))
        index[touched] = self._first_past(*(values[touched] for values in (cycle, measured, health, count, threshold)))
        around = torch.stack([index - 1, index], 1).clamp_min(0)
        last_good, reading = cycle.gather(1, around).unbind(1)
        before, after = (self._levels(cycle, measured, count, around) - threshold[:, None]).unbind(1)
        crossing = last_good.lerp(reading, before / (before - after)).where(index > 0, reading)
        is_whole = (last_good == last_good.round()) & (reading == reading.round()) & self.counts_cycles
        # An error in the last digits must not cost a whole cycle.
        rounded = crossing.round(decimals=6).ceil().clamp(last_good + 1, reading).where(is_whole, crossing)
        ends = crossing, reading, rounded if self.interpolate else reading
        return End(*(age.where(index >= 0, torch.nan) for age in ends))

    def _first_past(self, cycle: Tensor, measured: Tensor, health: Tensor, count: Tensor, threshold: Tensor) -> Tensor:
        """[cells] the index of the reading that shows the end of life, or -1."""
        if self.window is not None:
            return first_median_crossing(cycle, measured, count, threshold, self.window)
        is_read = torch.arange(cycle.shape[1], device=count.device) < count[:, None]
        cut = best_cut((measured <= threshold[:, None]) & is_read, count)
        # A lone last reading waits for the next if that will come soon, or if it is an outlier. A check-up does not.
        is_dense = near_the_last(cycle, latest_readings(cycle, cycle, count, 2)[0])[:, 0] & (count > _DENSE_READINGS)
        is_unconfirmed = (cut == count - 1) & (is_dense | (health[:, -1] > threshold))
        return cut.where((cut < count) & ~is_unconfirmed, -1)

    def _levels(self, cycle: Tensor, measured: Tensor, count: Tensor, index: Tensor) -> Tensor:
        """What is held against the threshold at the readings `index` [cells, points]."""
        if self.window is None:
            return measured.gather(1, index)
        row = torch.arange(len(index), device=index.device)
        return torch.stack([running_median(cycle, measured, count, row, column, self.window) for column in index.T], 1)
