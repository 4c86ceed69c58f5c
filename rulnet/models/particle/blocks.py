"""Readings gathered into blocks, so that a history of thousands costs a few dozen steps of the filter."""

from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.fleet import Fleet


class Blocks(NamedTuple):
    """[cells, blocks] medians of age and health and numbers of readings, and how many blocks each cell fills."""

    age: Tensor
    health: Tensor
    size: Tensor
    filled: Tensor


class Grid(NamedTuple):
    """A block spans `share` of its age plus `offset`, and stops growing at the age `longest`."""

    share: float
    offset: float
    longest: float

    def place(self, age: Tensor) -> Tensor:
        """The number of the block that holds each age."""
        young = (age.clamp_max(self.longest) / self.offset).log1p()
        return ((young + (age - self.longest).clamp_min(0) / (self.longest + self.offset)) / self.share).floor()


def block_numbers(age: Tensor, grid: Grid | None) -> Tensor:
    """[cells, readings] each reading's block, counting from 0 those that hold any. Without a grid, it has its own."""
    place = age if grid is None else grid.place(age)
    return (place.diff(dim=1, prepend=place[:, :1]) > 0).cumsum(1)


def gather_blocks(cells: Fleet, age: Tensor, grid: Grid | None) -> Blocks:
    """Medians shrug off outliers, and those of a monotone curve lie on it however it bends."""
    if grid is None:
        return Blocks(age, cells.health, torch.ones_like(age), cells.count)
    number = block_numbers(age, grid)
    size = number.new_zeros(len(cells), int(number.max()) + 1).scatter_add(1, number, cells.mask.long())
    health, order = cells.health.where(cells.mask, torch.inf).sort(dim=1)
    health = health.gather(1, number.gather(1, order).argsort(dim=1, stable=True))
    first = size.cumsum(1) - size
    middle = [(first + half).clamp(0, age.shape[1] - 1) for half in ((size - 1) // 2, size // 2)]
    age, health = ((values.gather(1, middle[0]) + values.gather(1, middle[1])) / 2 for values in (age, health))
    return Blocks(age, health, size.double(), (size > 0).sum(1))
