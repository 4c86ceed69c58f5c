"""The methods of `lifetime`. Each estimates the population of some of the cells, or says why it cannot."""

import math
import warnings
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.reading.account import counted, listed
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.notes import marked
from rulnet.forecasting.shared_error import TABLE_SCORES, at_scores, draws_for, joint_scores
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.completed import RankedLives, RegressedLives
from rulnet.lifetimes.estimate import Estimate
from rulnet.lifetimes.families import FAMILIES
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.stresses import Stresses
from rulnet.notes import Note
from rulnet.numerics.random import seeded
from rulnet.numerics.special import normal_cdf
from rulnet.training.fit import fit
from rulnet.wording import option

#: Stands for a life that a model says never ends, so that sums of log lives stay numbers.
NEVER = 1e30
#: The cells of the test serve as references. Its few, early failures are too little to tune the weights on.
_WITHOUT_TUNING = {"name": "adam", "steps": 0}
_RANK_TOLERANCE = 1e-9


class TooLittleError(RulnetError):
    """Cells that cannot give an estimate. The message is a clause about them, and may go on to a cure."""


class Method(Protocol):
    @property
    def name(self) -> str: ...

    def estimate(self, members: np.ndarray, stresses: Stresses) -> Estimate:
        """The population of the cells at the positions `members`, which were tested under these `stresses`."""


def _rank(matrix: Tensor) -> int:
    return int(torch.linalg.matrix_rank(matrix, rtol=_RANK_TOLERANCE))


@dataclass(frozen=True, eq=False)
class Classical:
    """Maximum likelihood, from the failures and the ages of the running cells."""

    name: str
    lives: Lives

    def estimate(self, members: np.ndarray, stresses: Stresses) -> Fit:
        own = self.lives.table.iloc[members]
        life, failed = torch.tensor(own["life"].to_numpy(float)), torch.tensor(own["failed"].to_numpy(bool))
        design = stresses.design(stresses.tested)
        failures, terms = int(failed.sum()), design.shape[1]
        cure = "" if self.lives.cells is None else f". {option('method', 'forecast')} needs no failures"
        if failures <= terms:
            raise TooLittleError(
                f"{failures or 'none'} of {counted(len(own), 'cell')} failed, and a {self.name} fit needs at least "
                f"{terms + 1} failures{cure}"
            )
        if _rank(design[failed]) < terms:
            raise TooLittleError(
                f"cells have failed at too few values of {listed(stresses.names)} to show how life depends on it{cure}"
            )
        if _rank(torch.cat([design, life.log()[:, None]], 1)[failed]) <= terms:
            is_rounded = self.lives.cells is not None and self.lives.cells.options.eol_between == "reading"
            cure = f". Try {option('eol_between', 'interpolate')}" if is_rounded else ""
            raise TooLittleError(f"like cells all failed at the same age, which says nothing of the scatter{cure}")
        aged = life > 0
        return Fit(FAMILIES[self.name], life[aged].log(), failed[aged], design[aged])


@dataclass(frozen=True, eq=False)
class Completed:
    """Every running cell's life, completed many times over from its forecast."""

    #: [draws, cells]. A failed cell's is the same in every draw.
    log_lives: Tensor
    #: [cells] each life at the median of its forecast.
    median: np.ndarray
    #: What `predict` notes of each running cell.
    notes: pd.Series
    #: Whether any life has been seen to end, in the test or among the model's training cells.
    knows_a_life: bool
    seed: int
    name: str = "forecast"

    @property
    def is_too_early(self) -> bool:
        """Whether the forecasts are little more than a guess, on which no verdict should rest."""
        return not self.knows_a_life and marked(self.notes, Note.FEW_READINGS).mean() > 0.5

    @classmethod
    def of(cls, lives: Lives, model: Forecaster | None, alike: np.ndarray, seed: int) -> Self:
        """Forecast by `model`, or else learn from the test. Cells with one number in `alike` share a condition."""
        table, running = lives.table, ~lives.table["failed"].to_numpy()
        knows_a_life = not running.all() or bool(model and model.training.get("failed_cells"))
        if not knows_a_life and table["interval"].isna().all():
            raise RulnetError(
                "No cell has a second reading, so there is no fade to forecast from. Go on testing, or use a model "
                "that was trained on aged cells."
            )
        quantiles = np.repeat(table["life"].to_numpy(float)[:, None], len(TABLE_SCORES), 1)
        notes = pd.Series(dtype=str)
        if running.any():
            assert lives.cells is not None
            model = model or learn_from_test(lives.cells.select(table.index), seed)
            quantiles[running], notes = _forecast_lives(model, lives.cells, table.index[running], seed)
        log_quantiles = torch.from_numpy(quantiles).clamp(1 / NEVER, NEVER).log()
        scores = joint_scores(torch.from_numpy(alike), draws_for(len(table)), seeded(seed, "lifetime"))
        median = quantiles[:, len(TABLE_SCORES) // 2]
        return cls(at_scores(log_quantiles, scores).T, median, notes, knows_a_life, seed)

    def estimate(self, members: np.ndarray, stresses: Stresses) -> Estimate:
        design = stresses.design(stresses.tested)
        if len(members) <= design.shape[1]:
            raise TooLittleError(
                f"it takes at least {design.shape[1] + 1} cells to show how lives scatter, and there "
                f"{'is one' if len(members) == 1 else f'are {len(members)}'}"
            )
        log_lives = self.log_lives[:, torch.tensor(members)]
        generator = seeded(self.seed, "population", int(members[0]), len(members))
        if not stresses.terms:
            return RankedLives(log_lives, generator)
        if endless := int((log_lives.median(0).values >= math.log(NEVER)).sum()):
            raise TooLittleError(f"the model sees no end of life for {counted(endless, 'cell')}. Try another model")
        return RegressedLives(log_lives, design, generator)


def learn_from_test(cells: Cells, seed: int) -> Forecaster:
    """The default model, with the cells of the test itself as its references."""
    with warnings.catch_warnings():
        # That warning is about validation on the failed cells, which nothing here rests on.
        warnings.filterwarnings("ignore", "Coverage could not be measured", RulnetWarning)
        return fit(cells, optimizer=_WITHOUT_TUNING, validation_folds=0, seed=seed)


def _forecast_lives(model: Forecaster, cells: Cells, names: pd.Index, seed: int) -> tuple[np.ndarray, pd.Series]:
    """The quantiles [names, TABLE_SCORES] of the whole lives of these running cells, and the note on each."""
    forecast = model.predict(cells.select(names), seed=seed)
    rows = forecast.to_frame([0.5]).set_index("cell")
    lives = rows["cycle"].to_numpy(float)[:, None] + forecast.quantile(normal_cdf(TABLE_SCORES).tolist())
    if (lost := np.isnan(lives).any(1)).any():
        raise RulnetError(
            f"{model.model.name} could not forecast {listed(rows.index[lost])}, and leaving out a running cell would "
            f"shorten the lives. Use another model, or {option('method', 'weibull')}."
        )
    return lives[rows.index.get_indexer(names)], rows["note"]
