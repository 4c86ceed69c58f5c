"""Lives as runs of segments, within each of which the stresses are constant."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor


class Segments(NamedTuple):
    """Each cell's segments in order. One of no length is padding."""

    lengths: Tensor  # [cells, segments, (days, full cycles)]
    stresses: Tensor  # [cells, segments, stresses] in their own units

    def then(self, later: "Segments") -> "Segments":
        """These segments, followed by the `later` ones of the same cells."""
        return Segments(*(torch.cat(pair, 1) for pair in zip(self, later, strict=True)))


class Histories(NamedTuple):
    """Segments that each end at a reading. The first leads from the new cell to its first reading."""

    lengths: Tensor
    stresses: Tensor
    loss: Tensor  # [cells, readings] since the first reading, as a share of that
    mask: Tensor  # [cells, readings] true before the padding

    @classmethod
    def of_a_new_cell(cls, stresses: Tensor) -> "Histories":
        """A cell that was read once, before it aged, so that its `stresses` [stresses] have had no effect."""
        loss = stresses.new_zeros(1, 1)
        return cls(stresses.new_zeros(1, 1, 2), stresses[None, None], loss, loss == 0)

    @property
    def segments(self) -> Segments:
        return Segments(self.lengths, self.stresses)

    def select(self, cells: Tensor | slice) -> "Histories":
        """The histories at these indices, or under this mask."""
        return Histories(*(values[cells] for values in self))


@dataclass(frozen=True)
class Timeline:
    """Moments along `segments`, of which those from `repeats_from` on make one lap of a duty that repeats."""

    segments: Segments
    repeats_from: int
    #: [cells, moments] the segment in which each moment falls, the share of it that is left, and the whole laps before.
    index: Tensor
    left: Tensor
    laps: Tensor

    @classmethod
    def at_readings(cls, past: Segments) -> Self:
        """The end of every segment."""
        none = torch.zeros_like(past.lengths[..., 0])
        count = none.shape[1]
        return cls(past, count, torch.arange(count, device=none.device).expand_as(none), none, none)

    @classmethod
    def ahead(cls, past: Segments, duty: Segments, laps: Tensor) -> Self:
        """The end of every segment of the `past`, and then the moments so many `laps` [cells, moments] into the `duty`.

        A share of a lap is measured in days. A duty of one segment need not have any.
        """
        days = duty.lengths[..., 0]
        shares = days / days.sum(1, keepdim=True) if days.shape[1] > 1 else torch.ones_like(days)
        ends = shares.cumsum(1)
        whole = (laps.ceil() - 1).clamp_min(0)
        index = torch.searchsorted(ends, (laps - whole).contiguous()).clamp_max(days.shape[1] - 1)
        left = ((ends.gather(1, index) - laps + whole) / shares.gather(1, index)).nan_to_num(0.0).clamp(0, 1)
        read = cls.at_readings(past)
        moments = ((read.index, index + read.repeats_from), (read.left, left), (read.laps, whole))
        return cls(past.then(duty), read.repeats_from, *(torch.cat(pair, 1) for pair in moments))

    def total(self, amounts: Tensor) -> Tensor:
        """[cells, moments, n] the sums so far of `amounts` [cells, segments, n], which accrue evenly in a segment."""
        sums = amounts.cumsum(1)
        if self.repeats_from == sums.shape[1]:
            return sums
        lap = amounts[:, self.repeats_from :].sum(1, keepdim=True)
        before = torch.cat([torch.zeros_like(lap), sums], 1)
        return self._at(before) + (1 - self.left[..., None]) * self._at(amounts) + self.laps[..., None] * lap

    def recent(self, values: Tensor, memory: float) -> Tensor:
        """[cells, moments, n] the integral of `values` [cells, segments, n] times exp(-days ago / memory) / memory."""
        span = self.segments.lengths[..., :1] / memory
        end = span.cumsum(1)
        floor = values.amin(1, keepdim=True) - 1  # so that what is summed has a logarithm
        gained = ((values - floor) * -(-span).expm1()).log() + end
        filtered = (gained.logcumsumexp(1) - end).exp() - floor * (-end).expm1()
        if self.repeats_from == span.shape[1]:
            return filtered
        into = (1 - self.left[..., None]) * self._at(span)
        before = self._at(torch.cat([torch.zeros_like(filtered[:, :1]), filtered], 1))
        in_first_lap = self._at(values).lerp(before, (-into).exp())
        # A later lap starts from another value than the first did, and the difference fades along it.
        start, started = filtered[:, self.repeats_from - 1, None], end[:, self.repeats_from - 1, None]
        lap = (end[:, -1:] - started).clamp_min(1e-12)
        shift = (filtered[:, -1:] - start) * (-self.laps[..., None] * lap).expm1() / (-lap).expm1()
        return in_first_lap + shift * (started - self._at(end - span) - into).clamp_max(0).exp()

    def _at(self, values: Tensor) -> Tensor:
        return values.take_along_dim(self.index[..., None], 1)
