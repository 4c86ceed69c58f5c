"""Histories as sequences of one length, for networks that read such."""

from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from rulnet.errors import RulnetError
from rulnet.fleet.fleet import Fleet


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of histories, each dealt evenly to so many steps. A step holds the mean of its readings.

    A stretch with fewer readings than steps repeats them. Only `remaining` and `censored` know anything that came
    after a window's last reading. NaN is a blank.
    """

    cell: Tensor  # [windows] the index in the fleet
    now: Tensor  # [windows] the cycle of the last reading, where a forecast starts
    threshold: Tensor  # [windows]
    cycle: Tensor  # [windows, steps]
    health: Tensor  # [windows, steps]
    signals: Tensor  # [windows, steps, signals] in the fleet's order
    covariates: Tensor  # [windows, covariates] in the fleet's order
    remaining: Tensor  # [windows] the cycles to the end of life; if `censored`, to the end of the record
    censored: Tensor  # [windows] bool

    @classmethod
    def draw(
        cls, cells: Fleet, count: int, steps: int, generator: torch.Generator, readings: int | None = None
    ) -> Self:
        """Windows to train on, which end at random ages. Every cycle of every life is as likely, as in a backtest.

        Args:
            cells: The training cells, failed or censored.
            count: The number of windows.
            steps: The length of each.
            generator: All that the draw depends on.
            readings: The most that a window reaches back. None is the whole history, and `steps` a sliding window.
        """
        # Each reading stands for the cycles until the next, as far as the life goes.
        lived = cells.cycle.minimum(cells.end_cycle[:, None]).diff(dim=1)
        total = lived.flatten().cumsum(0)
        if not lived.any():
            raise RulnetError(
                "There is nothing to learn from: no training cell has two readings before its end of life."
            )
        at = total[-1] * torch.rand(count, generator=generator, dtype=total.dtype, device=cells.device)
        chosen = torch.searchsorted(total, at, right=True)
        return cls.ending_at(cells, chosen // lived.shape[1], chosen % lived.shape[1], steps, readings)

    @classmethod
    def latest(cls, cells: Fleet, steps: int, readings: int | None = None) -> Self:
        """The window that ends at each cell's last reading, to forecast from."""
        return cls.ending_at(cells, torch.arange(len(cells), device=cells.device), cells.count - 1, steps, readings)

    @classmethod
    def ending_at(cls, cells: Fleet, cell: Tensor, last: Tensor, steps: int, readings: int | None = None) -> Self:
        """The windows of the cells at the indices `cell`, up to their readings at the indices `last`."""
        size = (last + 1).clamp_max(readings or cells.cycle.shape[1])[:, None]
        edges = last[:, None] + 1 - size + torch.arange(steps + 1, device=cells.device) * size // steps
        start, stop = edges[:, :-1], edges[:, 1:].maximum(edges[:, :-1] + 1)

        def means(values: Tensor) -> Tensor:
            sums = torch.stack([values.nan_to_num(0.0), values.isfinite()]).cumsum(2)
            sums = torch.nn.functional.pad(sums, (1, 0))
            total, known = sums[:, cell[:, None], stop] - sums[:, cell[:, None], start]
            return total / known

        now = cells.cycle[cell, last]
        series = torch.stack([means(values) for values in (cells.cycle, cells.health, *cells.signals.values())], 2)
        fixed = [now[:, None][:, :0]]
        for name, values in cells.covariates.items():
            stated = cells.covariates_stated_at.get(name)
            fixed.append(
                (values[cell] if stated is None else values[cell].where(stated[cell] <= now, torch.nan))[:, None]
            )
        return cls(
            cell=cell,
            now=now,
            threshold=cells.threshold[cell],
            cycle=series[..., 0],
            health=series[..., 1],
            signals=series[..., 2:],
            covariates=torch.cat(fixed, 1),
            remaining=cells.end_cycle[cell] - now,
            censored=cells.life[cell].isnan(),
        )

    def __len__(self) -> int:
        return len(self.cell)

    def select(self, index: Tensor | slice) -> Self:
        """Some of the windows."""
        return type(self)(*(getattr(self, field.name)[index] for field in fields(self)))

    def shard(self, rank: int, processes: int) -> tuple[Self, float]:
        """One process's windows and their share, as a model's `shard` gives them."""
        own = self.select(slice(rank, None, processes))
        return (own, len(own) / len(self)) if len(own) else (self, 0.0)
