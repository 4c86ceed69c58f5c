"""The methods of `lifetime`. Each estimates the population of some of the cells, or says why it cannot."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.data.cells import Cells
from rulnet.data.reading.account import counted, listed
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.notes import about_the_cell, marked
from rulnet.forecasting.shared_error import TABLE_SCORES, at_scores, draws_for, joint_scores
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.drawn_law import DrawnLaw
from rulnet.lifetimes.estimate import Estimate
from rulnet.lifetimes.families import FAMILIES, LOGNORMAL, WEIBULL
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.observed import Observed
from rulnet.lifetimes.ranked import RankedLives
from rulnet.lifetimes.stresses import Stresses
from rulnet.lifetimes.verdict import FUTURES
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
_DRAWS = 8000  # of a classical fit's law
#: Cells that entered before this share of the shortest life can hardly have had fellows that failed unseen.
_EARLY_ENTRY = 0.2
#: Where no life was watched from new, a fit with a wider spread of log life than this has run off without a maximum.
_WIDEST_SPREAD = 3.0

Draws = DrawnLaw | RankedLives


class TooLittleError(RulnetError):
    """Cells that cannot give an estimate. The message is a clause about them, and may go on to a cure."""


class ModelUsed(NamedTuple):
    """What tells the model behind the forecasts from another."""

    name: str
    training: Mapping[str, Any]
    checkpoint: str | None
    is_of_the_test: bool  # it had the test's own cells to learn from, and no others


class Method(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def lives(self) -> Lives: ...

    def estimate(self, members: np.ndarray, stresses: Stresses, exact_law: bool) -> Estimate:
        """The population of the cells at the positions `members`, which were tested under these `stresses`."""

    def drawn(self, members: np.ndarray, stresses: Stresses, estimate: Estimate) -> Draws:
        """The same `estimate` as draws, which belong with those of the test's other populations."""

    def completed(self, members: np.ndarray, stresses: Stresses, drawn: Draws) -> Tensor:
        """[draws, members] the log lives that go with the first of those draws."""


def _rank(matrix: Tensor) -> int:
    return int(torch.linalg.matrix_rank(matrix, rtol=_RANK_TOLERANCE))


@dataclass(frozen=True, eq=False)
class Classical:
    """Maximum likelihood, from the failures and the ages of the running cells."""

    name: str
    lives: Lives
    seed: int

    def estimate(self, members: np.ndarray, stresses: Stresses, exact_law: bool) -> Estimate:
        own, design = self.lives.table.iloc[members], stresses.design(stresses.tested)
        self._check(own, design, stresses)
        # The likelihood of such cells levels off where it should vanish, and so cannot be integrated.
        failures = own[own["failed"]]
        is_open = _entered_late(own, failures["life"].min()) or not failures["last_good"].any()
        fit = Fit(FAMILIES[self.name], Observed.of(own, design), exact_law or is_open)
        if is_open:
            _check_maximum(fit)
        return fit if exact_law or not stresses.terms else self._draws_of(fit, members, departs=True)

    def drawn(self, members: np.ndarray, stresses: Stresses, estimate: Estimate) -> Draws:
        if isinstance(estimate, Fit):
            return self._draws_of(estimate, members, departs=False)
        assert isinstance(estimate, DrawnLaw)
        return estimate

    def completed(self, members: np.ndarray, stresses: Stresses, drawn: Draws) -> Tensor:
        assert isinstance(drawn, DrawnLaw)
        own, draws = self.lives.table.iloc[members], min(draws_for(len(members)), FUTURES)
        log_age = torch.tensor(own["life"].to_numpy(float)).log()
        location, spread = drawn.location(stresses.design(stresses.tested), draws), drawn.spreads[:draws]
        lasted = drawn.family.terms((log_age - location) / spread, torch.tensor(False)).value.exp()
        left = lasted * torch.rand(lasted.shape, generator=_generator(self.seed, "ends", members), dtype=lasted.dtype)
        log_lives = location + spread * drawn.family.standard_quantile((1 - left).clamp_max(1 - 1e-15))
        return log_age.where(torch.tensor(own["failed"].to_numpy()), log_lives.maximum(log_age))

    def _draws_of(self, fit: Fit, members: np.ndarray, departs: bool) -> DrawnLaw:
        lives = fit.lives._replace(log_age=fit.lives.log_age[None])
        return DrawnLaw.of(fit.family, lives, departs, _DRAWS, _generator(self.seed, "population", members))

    def _check(self, own: pd.DataFrame, design: Tensor, stresses: Stresses) -> None:
        life, failed = torch.tensor(own["life"].to_numpy(float)), torch.tensor(own["failed"].to_numpy(bool))
        failures, terms = int(own["count"] @ own["failed"]), design.shape[1]
        cure = "" if self.lives.cells is None else f". {option('method', 'forecast')} needs no failures"
        if failures <= terms:
            raise TooLittleError(
                f"{failures or 'none'} of {counted(own['count'].sum(), 'cell')} failed, and a {self.name} fit needs "
                f"at least {terms + 1} failures{cure}"
            )
        if _rank(design[failed]) < terms:
            raise TooLittleError(
                f"cells have failed at too few values of {listed(stresses.names)} to show how life depends on it{cure}"
            )
        if _rank(torch.cat([design, life.log()[:, None]], 1)[failed]) <= terms:
            is_rounded = self.lives.cells is not None and self.lives.cells.options.eol_between == "reading"
            cure = f". Try {option('eol_between', 'interpolate')}" if is_rounded else ""
            raise TooLittleError(f"like cells all failed at the same age, which says nothing of the scatter{cure}")
        if own["last_good"].max() <= own["life"][own["failed"]].min():
            raise TooLittleError("the inspections were too far apart to show how the lives scatter")


@dataclass(frozen=True, eq=False)
class Completed:
    """Every running cell's life, completed many times over from its forecast."""

    #: [draws, cells]. A failed cell's is the same in every draw.
    log_lives: Tensor
    #: [cells, TABLE_SCORES] each life's quantiles.
    quantiles: Tensor
    #: With what `predict` notes of each running cell.
    lives: Lives
    #: What made the forecasts; none if no cell is running.
    model: Forecaster | None
    #: Whether any life has been seen to end, in the test or among the model's training cells.
    knows_a_life: bool
    seed: int
    name: str = "forecast"

    @property
    def is_too_early(self) -> bool:
        """Whether the forecasts are little more than a guess, on which no verdict should rest."""
        return not self.knows_a_life and marked(self.lives.table["note"], Note.FEW_READINGS).mean() > 0.5

    def bounds(self, confidence: float) -> np.ndarray:
        """[cells, 3] each life's median, and its two-sided bounds."""
        scores = torch.special.ndtri(self.quantiles.new_tensor([0.5, (1 - confidence) / 2, (1 + confidence) / 2]))
        return at_scores(self.quantiles, scores.expand(len(self.quantiles), -1)).numpy()

    @classmethod
    def of(cls, lives: Lives, model: Forecaster | None, alike: np.ndarray, seed: int) -> Self:
        """Forecast by `model`, or else learn from the test. Cells with one number in `alike` share a condition."""
        table, running = lives.table, ~lives.table["failed"].to_numpy()
        knows_a_life = not running.all() or bool(model and model.training.get("failed_cells"))
        assert lives.cells is not None
        if not knows_a_life and lives.cells.counts.max() < 2:
            raise RulnetError(
                "No cell has a second reading, so there is no fade to forecast from. Go on testing, or use a model "
                "that was trained on aged cells."
            )
        quantiles = np.repeat(table["life"].to_numpy(float)[:, None], len(TABLE_SCORES), 1)
        notes = table["note"].copy()
        if running.any():
            model = model or learn_from_test(lives.cells.select(table.index), seed)
            quantiles[running], notes[running] = _forecast_lives(model, lives.cells, table.index[running], seed)
        bounded = torch.from_numpy(quantiles).clamp(1 / NEVER, NEVER)
        scores = joint_scores(torch.from_numpy(alike), draws_for(len(table)), seeded(seed, "lifetime"))
        noted = replace(lives, table=table.assign(note=notes))
        return cls(
            at_scores(bounded.log(), scores).T, bounded, noted, model if running.any() else None, knows_a_life, seed
        )

    def estimate(self, members: np.ndarray, stresses: Stresses, exact_law: bool) -> Estimate:
        own, design = self.lives.table.iloc[members], stresses.design(stresses.tested)
        if len(members) <= design.shape[1]:
            raise TooLittleError(
                f"it takes at least {design.shape[1] + 1} cells to show how lives scatter, and there "
                f"{'is one' if len(members) == 1 else f'are {len(members)}'}"
            )
        log_lives, generator = self.log_lives[:, torch.tensor(members)], _generator(self.seed, "population", members)
        medians = self.quantiles[torch.tensor(members), len(TABLE_SCORES) // 2]
        is_late = _entered_late(own, float(medians.min()))
        is_whole_sample = not is_late and own["count"].max() == 1 and own["last_good"].eq(own["life"]).all()
        if is_whole_sample and not stresses.terms:
            return RankedLives(log_lives, generator)
        if endless := int((medians >= NEVER).sum()):
            raise TooLittleError(f"the model sees no end of life for {counted(endless, 'cell')}. Try another model")
        family = LOGNORMAL if stresses.terms else WEIBULL
        if is_late:
            _check_maximum(Fit(family, Observed.of(own, design, medians.log())))
        return DrawnLaw.of(family, Observed.of(own, design, log_lives), not exact_law, len(log_lives), generator)

    def drawn(self, members: np.ndarray, stresses: Stresses, estimate: Estimate) -> Draws:
        assert isinstance(estimate, Draws)
        return estimate

    def completed(self, members: np.ndarray, stresses: Stresses, drawn: Draws) -> Tensor:
        return self.log_lives[drawn.completions[:FUTURES, None], torch.tensor(members)]


def _entered_late(own: pd.DataFrame, shortest_life: float) -> bool:
    return bool(own["entry"].max() > _EARLY_ENTRY * shortest_life)


def _check_maximum(fit: Fit) -> None:
    if not fit.best.spread < _WIDEST_SPREAD:
        raise TooLittleError("the cells were first seen too late to show when such cells begin to fail")


def _generator(seed: int, purpose: str, members: np.ndarray) -> torch.Generator:
    return seeded(seed, purpose, int(members[0]), len(members))


def learn_from_test(cells: Cells, seed: int) -> Forecaster:
    """The default model, with the cells of the test itself as its references."""
    with warnings.catch_warnings():
        # That warning is about validation on the failed cells, which nothing here rests on.
        warnings.filterwarnings("ignore", "Coverage could not be measured", RulnetWarning)
        return fit(cells, optimizer=_WITHOUT_TUNING, validation_folds=0, seed=seed)


def _forecast_lives(model: Forecaster, cells: Cells, names: pd.Index, seed: int) -> tuple[np.ndarray, list[str]]:
    """The quantiles [names, TABLE_SCORES] of the whole lives of these running cells, and the note on each."""
    forecast = model.predict(cells.select(names), seed=seed)
    rows = forecast.to_frame([0.5]).set_index("cell")
    lives = rows["cycle"].to_numpy(float)[:, None] + forecast.quantile(normal_cdf(TABLE_SCORES).tolist())
    if (lost := np.isnan(lives).any(1)).any():
        raise RulnetError(
            f"{model.model.name} could not forecast {listed(rows.index[lost])}, and leaving out a running cell would "
            f"shorten the lives. Use another model, or {option('method', 'weibull')}."
        )
    return lives[rows.index.get_indexer(names)], [" ".join(about_the_cell(note)) for note in rows["note"][names]]
