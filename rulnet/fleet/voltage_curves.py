"""Discharge curves as tensors: the charge drawn by the time that the voltage has fallen to each of a grid's values."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rulnet.numerics.voltage_grid import VOLTAGE_RATIO


@dataclass(frozen=True, eq=False)
class VoltageCurves:
    """The curves that were kept of each cell, in order of age. A cell may have none."""

    cycle: Tensor  # [cells, curves] float64, padded with inf; at least one column
    capacity: Tensor  # [cells, curves, voltages] float32 Ah; NaN outside a curve's own voltages, and in the padding
    first_step: int  # of the grid, for the lowest voltage

    @property
    def voltage(self) -> Tensor:
        """[voltages] in volts, rising."""
        steps = self.first_step + torch.arange(self.capacity.shape[2], device=self.cycle.device)
        return VOLTAGE_RATIO ** steps.double()

    @property
    def count(self) -> Tensor:
        """[cells] the number of curves before the padding."""
        return self.cycle.isfinite().sum(1)

    def to(self, device: torch.device | str) -> Self:
        return replace(self, cycle=self.cycle.to(device), capacity=self.capacity.to(device))

    def select(self, cells: Tensor) -> Self:
        """The curves of the cells at these indices."""
        return replace(self, cycle=self.cycle[cells], capacity=self.capacity[cells])

    def until(self, cycle: Tensor) -> Self:
        """Without the curves after `cycle` [cells]."""
        later = self.cycle > cycle[:, None]
        width = max(int((~later).any(0).sum()), 1)
        later = later[:, :width]
        return replace(
            self,
            cycle=self.cycle[:, :width].masked_fill(later, torch.inf),
            capacity=self.capacity[:, :width].masked_fill(later[..., None], torch.nan),
        )
