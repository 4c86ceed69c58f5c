"""A test that is still running: its failed cells are the shortest-lived, and say little of those that survive."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rulnet.calibration.fitting import UNIT_SHARE
from rulnet.distributions.calibrated import Calibrated, Calibration
from rulnet.fleet import Fleet
from rulnet.forecasting.levelling import levelled_stops
from rulnet.forecasting.walk import last_readings, walk
from rulnet.models.base import Model
from rulnet.numerics.windows import interpolate

#: The failed cells are a biased few once more than this share of all cells outlive every one of them.
_MOST_SURVIVORS = 1 / 3
#: Each failed cell's fade is sampled at so many even steps of its life.
_STEPS_OF_LIFE = 50
#: The intervals are widened until they reach the projected lives of this share of the survivors.
_REACHED_SHARE = 0.75
#: The standard deviation of the log of a life that is projected from a single failed cell's fade.
_PROJECTION_SD = 0.3
#: One number is sought, so a sample of the survivors is enough.
_MOST_FORECASTS = 100
_INTERVAL = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class Survivors:
    """The censored cells that have outlived every failed cell, or that fade so slowly that they will."""

    cells: Fleet
    #: [cells] the RUL that each would have if it aged as the failed cells did, only more slowly.
    projected_rul: Tensor
    failed_cells: int

    @property
    def caveat(self) -> str:
        """What validation cannot say, and why."""
        survivors = "the cell that has" if len(self.cells) == 1 else f"the {len(self.cells)} cells that have"
        failures = "the one failed cell" if self.failed_cells == 1 else f"all {self.failed_cells} failed cells"
        return (
            f"Coverage could not be measured for {survivors} outlived {failures}, or will: only the shortest lives "
            "are known so far. Forecasts for the survivors may be too early, so train again as more cells fail."
        )

    @torch.no_grad()
    def widen(self, model: Model, calibration: Calibration | None) -> Calibration:
        """`calibration` with enough added spread for `model`'s intervals to reach the projected lives.

        The medians stay where they were.
        """
        if calibration is None:
            calibration = Calibration(unit=UNIT_SHARE * float(self.projected_rul.median().clamp_min(1e-9)), centre=1.0)
        step = math.ceil(len(self.cells) / _MOST_FORECASTS)
        sample = self.cells.select(range(0, len(self.cells), step))
        low, high = (_intervals(model, calibration, sample) / calibration.unit).log1p().unbind(1)
        projected = (self.projected_rul[::step] / calibration.unit).log1p()
        # No spread brings an interval back from "never", so such a one asks for none.
        shortfall = torch.maximum(low - projected, projected - high).nan_to_num(0.0, 0.0).clamp_min(0)
        upper_score = torch.special.ndtri(shortfall.new_tensor(_INTERVAL[1]))
        to_reach = float(shortfall.quantile(_REACHED_SHARE) / upper_score)
        spread = calibration.spread + to_reach + _PROJECTION_SD / math.sqrt(self.failed_cells)
        return replace(calibration, spread=spread)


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
    return Survivors(censored.select(outlives), (life - censored.last_cycle)[outlives], int(failed.sum()))


def projected_life(censored: Fleet, failed: Fleet) -> Tensor:
    """[censored cells] the end of life under accelerated failure time: all cells fade alike, each at its own pace.

    A cell has lived the share of its life that the failed cells had lived when they had faded as far as it has.
    """
    shares = (torch.arange(_STEPS_OF_LIFE, device=failed.device).double() + 0.5) / _STEPS_OF_LIFE
    ages = failed.cycle[:, :1].lerp(failed.life[:, None], shares)
    passed = _margin_used(failed, interpolate(ages, failed.cycle, failed.health)).flatten().sort().values

    row = torch.arange(len(censored), device=censored.device)
    level = censored.rule.local_median(censored.cycle, censored.health, censored.count, row, censored.count - 1)
    used = _margin_used(censored, level[:, None])[:, 0]
    lived = (torch.searchsorted(passed, used).double() / len(passed)).clamp(shares[0], shares[-1])
    first = censored.cycle[:, 0]
    return first + (censored.last_cycle - first) / lived


def _margin_used(cells: Fleet, health: Tensor) -> Tensor:
    """`health` [cells, points] as a share of the way from each cell's starting level to its threshold."""
    row = torch.arange(len(cells), device=cells.device)
    start = cells.rule.local_median(cells.cycle, cells.health, cells.count, row, torch.zeros_like(row))
    return (start[:, None] - health) / (start - cells.threshold).clamp_min(1e-12)[:, None]


def _intervals(model: Model, calibration: Calibration, cells: Fleet) -> Tensor:
    """[cells, 2] the ends of the 90% interval of the RUL, from each cell's last reading."""
    levels = cells.cycle.new_tensor(_INTERVAL)
    ends = levels.new_empty(len(cells), 2)
    for stop in levelled_stops(model, walk(model, cells, last_readings(cells))):
        quantiles = Calibrated(stop.law(model, model.seed), calibration).quantile(levels)
        ends[stop.cell[stop.wanted]] = quantiles[stop.wanted]
    return ends
