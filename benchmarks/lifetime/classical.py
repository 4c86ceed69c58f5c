"""The classical methods on lives drawn from their own laws."""

import itertools

import pandas as pd
import torch

from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.families import FAMILIES
from rulnet.lifetimes.observed import Observed
from rulnet.numerics.random import seeded

_LOCATION, _SPREAD = 7.0, 0.25


def held(method: str, cells: int, percent: float, tests: int) -> float:
    """The share of simulated tests whose 90% bounds hold the B-life. Each stops when a third are due to survive."""
    family = FAMILIES[method]

    def log_life_at(share: torch.Tensor) -> torch.Tensor:
        return _LOCATION + _SPREAD * family.standard_quantile(share)

    levels = torch.rand(tests, cells, generator=seeded(0, method, cells), dtype=torch.float64)
    fit = Fit(
        family, Observed.plain(log_life_at(levels.clamp_max(2 / 3)), levels < 2 / 3, levels.new_ones(cells, 1)), False
    )
    share = levels.new_tensor(percent / 100)
    _, low, high = fit.quantile(levels.new_ones(1), share).bounds(0.9)
    return float(((low <= log_life_at(share)) & (log_life_at(share) <= high)).double().mean())


def coverage() -> pd.DataFrame:
    """How often the 90% bounds hold, in 2,000 simulated tests with a third of the cells censored."""
    rows = [
        (method, cells, held(method, cells, 10, 2000), held(method, cells, 50, 2000))
        for method, cells in itertools.product(FAMILIES, (20, 100))
    ]
    return pd.DataFrame(rows, columns=["method", "cells", "b10_held", "b50_held"])
