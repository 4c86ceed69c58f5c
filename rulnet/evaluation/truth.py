"""What really happened to each cell, against which its forecasts are scored."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.fleet import Fleet


@dataclass(frozen=True, eq=False)
class Truth:
    """Whole records, and where each life ended."""

    cells: Fleet
    #: [cells] the end of life; NaN for a censored cell.
    life: Tensor

    @classmethod
    def of(cls, fleet: Fleet, stated_lives: pd.Series | None = None) -> Self:
        """The lives that the records show, except where `stated_lives` gives one under the cell's name."""
        if stated_lives is None:
            return cls(fleet, fleet.life)
        stated = torch.tensor(stated_lives[list(fleet.names)].to_numpy(float), device=fleet.device)
        return cls(fleet, stated.where(stated.isfinite(), fleet.life))

    @property
    def end_cycle(self) -> Tensor:
        """[cells] the end of life, or for a censored cell its last reading."""
        return self.life.where(self.life.isfinite(), self.cells.last_cycle)

    def outcomes(self, index: np.ndarray, cycle: np.ndarray) -> pd.DataFrame:
        """`cell, condition, cycle, true_rul, censored` for forecasts from `cycle` of the cells at `index`.

        For a censored cell, `true_rul` is only a lower bound.
        """
        columns = {
            "cell": np.array(self.cells.names, object)[index],
            "condition": np.array(self.cells.conditions, object)[index],
            "cycle": cycle,
            "true_rul": self.end_cycle.cpu().numpy()[index] - cycle,
            "censored": self.life.isnan().cpu().numpy()[index],
        }
        return pd.DataFrame(columns)
