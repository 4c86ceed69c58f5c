"""Scoring a model on held-out cells while it is still being trained."""

import copy
import math
import warnings
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from rulnet.errors import RulnetError
from rulnet.evaluation.backtest import backtest, split, with_quantiles
from rulnet.evaluation.metrics import score_rows
from rulnet.evaluation.protocol import Protocol
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.forecasting.quantiles import SCORED_LEVELS
from rulnet.models.base import Model
from rulnet.numerics.random import sparing_global_state

_FORECASTS_PER_LIFE = 6
_SCORES = ["crps", "cover90"]
#: A fit that is steered by its scores validates on one in so many of its training cells.
_STEERING_FOLDS = 4


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Cells that a fit does not learn from, and the settled protocol by which they are scored."""

    truth: Truth
    protocol: Protocol

    @classmethod
    def of(cls, cells: Fleet) -> Self:
        """Validation cells, with a few forecasts along each life."""
        truth = Truth.of(cells)
        return cls(truth, Protocol().settled(truth, _FORECASTS_PER_LIFE))

    @classmethod
    def split_from(cls, training: Fleet | None, seed: int) -> tuple[Fleet, Self]:
        """The cells to learn from, and the others, whose scores may steer the fit as those of test cells must not."""
        if training is None or int(training.life.isfinite().sum()) < 2:
            raise RulnetError(
                "Early stopping, and all else that monitors a held-out score, needs two training cells that have "
                "failed: one to learn from and one to validate on. Leave it out."
            )
        held = split(training, _STEERING_FOLDS, seed)[0]
        return training.select(~held), cls.of(training.select(held))

    def scores(
        self, model: Model, training: Fleet, most_cells: int | None = None, most_references: int | None = None
    ) -> dict[str, float]:
        """`crps` and `cover90`, uncalibrated, if training ended now. A score that cannot be had is left out.

        Args:
            model: It is copied, so neither it nor the global random state changes.
            training: The cells on which the copy is finished.
            most_cells: If more are held out, a fixed sample is scored.
            most_references: If more train, the copy is finished on a fixed sample.
        """
        device = training.device
        cells, life = self.truth.cells.to(device), self.truth.life.to(device)
        scored = _sample(cells, most_cells)
        truth = Truth(cells.select(scored), life[scored])
        with warnings.catch_warnings(), sparing_global_state(device):
            warnings.simplefilter("ignore")  # the real fit gives each warning once
            finished = copy.deepcopy(model).eval()
            finished.finish(training.select(_sample(training, most_references)))
            forecasts = with_quantiles(*backtest(finished, None, truth, self.protocol, SCORED_LEVELS), SCORED_LEVELS)
        rows = score_rows(forecasts, self.protocol.horizon or math.inf)[_SCORES]
        if rows["crps"].isna().any():  # leaving blank forecasts out would flatter the rest
            return {}
        return rows.mean().dropna().to_dict()


def _sample(cells: Fleet, most: int | None) -> Tensor:
    """The mask of at most so many cells, with their share of the failed ones."""
    return split(cells, math.ceil(len(cells) / (most or len(cells))), seed=0)[0]
