"""The ages at which a picture's chance of failure can be read. Each is a round number, so that its label is exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

MOST_STEPS = 100
_LEAST_WHOLE_STEPS = 5
_ROUND_FACTORS = (1, 2, 5, 10)
_TAIL_SHOWN = 1.5  # times the length of the band of health: a heavy tail must not squeeze the likely part


@dataclass(frozen=True)
class Grid:
    """The ages `first * step`, `(first + 1) * step` and so on: `count` of them."""

    first: int
    step: float
    count: int

    @classmethod
    def after(cls, origin: float, longest_life: float, band_length: float, whole_cycles: bool) -> "Grid":
        """From just after `origin` to the end of a forecast whose highest quantile is `longest_life`."""
        span = min(longest_life, _TAIL_SHOWN * band_length) or band_length
        if whole_cycles:
            span = max(span, _LEAST_WHOLE_STEPS)
        least = span / (MOST_STEPS - 1)
        power = 10.0 ** math.floor(math.log10(least))
        step = next(factor * power for factor in _ROUND_FACTORS if factor * power >= least)
        if whole_cycles:
            step = max(step, 1.0)
        first = math.floor(origin / step + 1e-9) + 1
        last = math.ceil((origin + span) / step)
        return cls(first, step, min(last - first + 1, MOST_STEPS))

    @property
    def ages(self) -> np.ndarray:
        return (self.first + np.arange(self.count)) * self.step


@dataclass(frozen=True, eq=False)
class Chances:
    """The chance of having failed by certain ages, from the forecast's own law, as the table has it."""

    grid: Grid
    on_grid: np.ndarray
    #: (age, chance) at the ages that the table names, which need not be round, nor lie within the grid.
    asked: Sequence[tuple[float, float]] = ()
