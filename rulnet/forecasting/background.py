"""What is known of cells beyond their own records: from the user, and from the cells that trained the model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rulnet.data.options import DataOptions, Threshold
from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.fleet.late_start import least_when_new
from rulnet.forecasting.training_record import TrainingRecord
from rulnet.wording import option

AGES = ("auto", "known", "unknown")


@dataclass(frozen=True)
class Background:
    """`trained_under` are the data options of the `training`, and `options` those of the cells that are forecast."""

    training: TrainingRecord
    trained_under: DataOptions
    options: DataOptions
    age: str = "auto"

    def __post_init__(self) -> None:
        if self.age not in AGES:
            raise unknown("age", self.age, AGES)
        if self.age == "unknown" and self.options.is_of_initial:
            raise RulnetError(
                f"With {option('age', 'unknown')}, the first readings are not those of a new cell, and so cannot set "
                f"the threshold {self.options.threshold}. Give {option('threshold')} a number, or a share of the "
                "rated capacity."
            )

    def attach(self, cells: Fleet) -> Fleet:
        return replace(
            cells,
            age_unknown=self.age == "unknown",
            worn_below=self._worn_below(cells.threshold) if self.age == "auto" else None,
            share_per_degree=self.training.get("share_per_degree", 0.0),
        )

    def _worn_below(self, threshold: Tensor) -> Tensor | None:
        """Cells with another threshold or rating may just be of a smaller kind."""
        given = self.options.threshold
        if not self.training or given is None or given != self.trained_under.threshold:
            return None
        sizes = threshold.new_tensor(self.training["initial_health"])[:, None]
        if (share := Threshold.parse(given)).of == "rated":
            sizes = sizes * threshold.abs() / share.value / (self.training.get("rated_health") or torch.nan)
        poorest, best = (self.options.sign * sizes).aminmax(dim=0)
        # The record holds sizes without their signs, which say too little of an indicator below zero.
        return least_when_new(poorest, best, threshold).where(self.options.sign * threshold > 0, torch.nan)
