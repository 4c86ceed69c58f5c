"""A test that is still running: its failed cells are the shortest-lived, and say little of those that survive."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.fleet.present import present_line
from rulnet.numerics.windows import interpolate

#: The failed cells are a biased few once more than this share of all cells outlive every one of them.
_MOST_SURVIVORS = 1 / 3
#: Each failed cell's fade is sampled at so many even steps of its life.
_STEPS_OF_LIFE = 50


@dataclass(frozen=True, eq=False)
class Survivors:
    """The censored cells that have outlived every failed cell, or that fade so slowly that they will."""

    cells: Fleet
    failed_cells: int

    @property
    def caveat(self) -> str:
        """What validation cannot say, and why."""
        survivors = "the cell that has" if len(self.cells) == 1 else f"the {len(self.cells)} cells that have"
        failures = "the one failed cell" if self.failed_cells == 1 else f"all {self.failed_cells} failed cells"
        return (
            f"Coverage could not be measured for {survivors} outlived {failures}, or will: only the shortest lives "
            "are known so far. Train again as more cells fail."
        )


def find_survivors(cells: Fleet) -> Survivors | None:
    """The survivors among `cells`, if they are so many that the failed cells are a biased few."""
    failed = cells.life > cells.cycle[:, 0]
    running = cells.life.isnan() & (cells.count > 1)
    if not failed.any() or not running.any():
        return None
    censored = cells.select(running)
    life = projected_life(censored, cells.select(failed))
    outlives = life > cells.life[failed].max()
    if int(outlives.sum()) <= _MOST_SURVIVORS * int((failed | running).sum()):
        return None
    return Survivors(censored.select(outlives), int(failed.sum()))


def projected_life(censored: Fleet, failed: Fleet) -> Tensor:
    """[censored cells] the end of life under accelerated failure time: all cells fade alike, each at its own pace.

    A cell has lived the share of its life that the failed cells had lived when they had faded as far as it has.
    """
    shares = (torch.arange(_STEPS_OF_LIFE, device=failed.device).double() + 0.5) / _STEPS_OF_LIFE
    ages = failed.cycle[:, :1].lerp(failed.life[:, None], shares)
    passed = _margin_used(failed, interpolate(ages, failed.cycle, failed.health)).flatten().sort().values

    used = _margin_used(censored, present_line(censored).level)[:, 0]
    lived = (torch.searchsorted(passed, used).double() / len(passed)).clamp(shares[0], shares[-1])
    first = censored.cycle[:, 0]
    return first + (censored.last_cycle - first) / lived


def _margin_used(cells: Fleet, health: Tensor) -> Tensor:
    """`health` [cells, points] as a share of the way from each cell's starting level to its threshold."""
    start = cells.initial
    return (start[:, None] - health) / (start - cells.threshold).clamp_min(1e-12)[:, None]
