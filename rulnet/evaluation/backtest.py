"""Forecasts along held-out lives, beside what really happened."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.distributions.calibrated import Calibrated, Calibration
from rulnet.errors import RulnetError
from rulnet.evaluation.columns import column_name
from rulnet.evaluation.walk import grid_readings, walk
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.numerics.random import seeded


@dataclass(frozen=True)
class Protocol:
    """The `eval.*` settings. `every` and `horizon` default to values that follow the data."""

    every: float | None = None  # cycles between forecasts
    horizon: float | None = None  # forecasts and true lives are capped here
    folds: int = 4
    seed: int = 0
    alpha: float = 0.2  # half-width of the alpha-lambda cone and of the prognostic horizon's band
    beta: float = 0.5  # the probability that must lie inside them

    def __post_init__(self) -> None:
        for name in ("every", "horizon", "alpha", "beta"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise RulnetError(f"eval.{name} must be a positive number, not {value!r}.")
            object.__setattr__(self, name, value and float(value))
        if not (self.alpha and self.beta and self.alpha <= 1 and self.beta <= 1):
            raise RulnetError("eval.alpha and eval.beta are shares between 0 and 1, such as 0.2 for 20%.")
        if not isinstance(self.seed, int):
            raise RulnetError(f"eval.seed must be a whole number, not {self.seed!r}.")
        if not isinstance(self.folds, int) or self.folds < 2:
            raise RulnetError(f"eval.folds must be a whole number of at least 2, not {self.folds!r}.")

    def settled(self, cells: Fleet, per_life: int = 20) -> Self:
        """With about `per_life` forecasts along a typical life, and a horizon of twice the longest record."""
        typical = float((cells.end_cycle - cells.cycle[:, 0]).median())
        longest = float((cells.last_cycle - cells.cycle[:, 0].clamp_max(0)).max())
        every = float(f"{(typical or longest or 1) / per_life:.1g}")
        return replace(self, every=self.every or every, horizon=self.horizon or 2 * (longest or 1))


def split(cells: Fleet, folds: int, seed: int) -> list[Tensor]:
    """Masks of whole held-out cells. Failed cells are dealt first, so that each fold gets its share."""
    by_name = torch.tensor(sorted(range(len(cells)), key=cells.names.__getitem__))
    order = by_name[torch.randperm(len(cells), generator=seeded(seed, "folds"))].to(cells.device)
    order = order[cells.life[order].isnan().to(torch.uint8).argsort(stable=True)]
    folds = min(folds, len(cells))
    return [order.argsort() % folds == fold for fold in range(folds)]


@torch.no_grad()
def backtest(
    model: Model, calibration: Calibration | None, cells: Fleet, every: float, levels: Sequence[float]
) -> tuple[pd.DataFrame, np.ndarray]:
    """One row for each forecast (see `outcomes`), and its quantiles at `levels`, as `predict` would have given them."""
    end = cells.end_cycle
    starts = grid_readings(cells, every) & (cells.cycle < end[:, None])
    starts[:, 0] = False
    cell, cycle, quantiles = [cells.count[:0]], [end[:0]], [end.new_empty(0, len(levels))]
    for stop in walk(model, cells, starts):
        law = stop.law(model, model.seed)
        found = (Calibrated(law, calibration) if calibration else law).quantile(end.new_tensor(levels))
        cell.append(stop.cell[stop.wanted])
        cycle.append(stop.history.last_cycle[stop.wanted])
        quantiles.append(found.where(stop.history.life.isnan()[:, None], 0)[stop.wanted])
    index, start, table = (torch.cat(parts).cpu().numpy() for parts in (cell, cycle, quantiles))
    order = np.lexsort((start, index))
    return outcomes(cells, index[order], start[order]), table[order]


def outcomes(cells: Fleet, index: np.ndarray, cycle: np.ndarray) -> pd.DataFrame:
    """`cell, condition, cycle, true_rul, censored`. For a censored cell, `true_rul` is only a lower bound."""
    life, last = cells.life.cpu().numpy()[index], cells.last_cycle.cpu().numpy()[index]
    columns = {
        "cell": np.array(cells.names, object)[index],
        "condition": np.array(cells.conditions, object)[index],
        "cycle": cycle,
        "true_rul": np.where(np.isnan(life), last, life) - cycle,
        "censored": np.isnan(life),
    }
    return pd.DataFrame(columns)


def with_quantiles(rows: pd.DataFrame, quantiles: np.ndarray, levels: Sequence[float]) -> pd.DataFrame:
    columns = [column_name("rul", level) for level in levels]
    return pd.concat([rows.reset_index(drop=True), pd.DataFrame(quantiles, columns=columns)], axis=1)
