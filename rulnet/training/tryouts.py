"""The fits on parts of the training cells that come before the real one: for early stopping, and for validation."""

import logging
from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import torch

from rulnet.calibration.mapping import Calibration
from rulnet.errors import RulnetError
from rulnet.evaluation.held_out import HeldOut
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.registry import Blueprint
from rulnet.training.callbacks import BestStep, shaping
from rulnet.training.loop import progress_bar, take_steps
from rulnet.training.monitoring import EarlyStopping, Watch
from rulnet.training.resume import Run
from rulnet.training.settings import Hardware
from rulnet.training.sources import BatchSource, FleetSource
from rulnet.training.validation import Candidate, Validation, label, validate

log = logging.getLogger("rulnet")


@dataclass(frozen=True)
class Tryouts:
    """What these fits share. Each result is kept in `run`, so that a resumed fit need not find it again."""

    blueprint: Blueprint
    optimizer: dict[str, Any]
    source: BatchSource
    hardware: Hardware
    watch: Watch | None
    run: Run | None

    def best_steps(self, stopping: EarlyStopping | None) -> int | None:
        """The number of steps that is best on validation cells, for the model's first candidate."""
        if stopping is None or not self.optimizer["steps"]:
            return None
        if self.run and self.run.stop_at:
            return self.run.stop_at
        search = BestStep(stopping.patience, stopping.min_delta)
        model = self.blueprint.build(self.blueprint.candidates()[0])
        settings, callbacks = self.optimizer | {"epochs": stopping.checks}, [*self._shaping(), search]
        watch = self.watch and self.watch.aside("early_stopping")
        take_steps(model, self.source, settings, self.hardware.alone(), watch=watch, callbacks=callbacks)
        if search.best_steps is None:
            raise RulnetError("Early stopping could not score any forecast of its validation cells. Leave it out.")
        log.info("Early stopping: %d of %d steps did best.", search.best_steps, self.optimizer["steps"])
        if self.run:
            self.run.stop_at = search.best_steps
            self.run.save()
        return search.best_steps

    def validation(self, folds: int, stop_at: int | None, measure_inputs: bool) -> Validation:
        """The best candidate and its calibration, by cross-validation; without folds, the first candidate."""
        cells, candidates = self.source.cells, self.blueprint.candidates()
        if self.run and self.run.validation is not None:
            saved = self.run.validation
            calibration = saved["calibration"] and Calibration(**saved["calibration"])
            return Validation(saved["candidate"], calibration, saved["metrics"], saved.get("input_gains", {}))
        if folds < 2 or cells is None:
            return Validation(candidates[0], None, {})

        begun: Counter[str] = Counter()
        with progress_bar("validating", "fit", len(candidates) * min(folds, len(cells)), self.hardware.progress) as bar:

            def fit(kept: Fleet, candidate: Candidate) -> Model:
                bar.update()
                begun[label(candidate)] += 1
                watch = self._fold_watch(cells, kept, label(candidate), begun[label(candidate)])
                model, source, alone = self.blueprint.build(candidate), FleetSource(kept), self.hardware.alone()
                take_steps(
                    model, source, self.optimizer, alone, watch=watch, stop_at=stop_at, callbacks=self._shaping()
                )
                return model

            blank = self.blueprint.build()
            found = validate(
                cells, fit, candidates, folds, blank.calibrate, blank.seed, measure_inputs, blank.most_validated
            )
        if self.run:
            self.run.validation = asdict(found)
            self.run.save()
        return found

    def _shaping(self) -> list[Any]:
        return shaping(self.watch.callbacks) if self.watch else []

    def _fold_watch(self, cells: Fleet, kept: Fleet, candidate: str, fold: int) -> Watch | None:
        """Only a training run logs its validation. Within an evaluation, it would bury the folds that matter."""
        if not (self.run and self.watch and self.watch.monitoring.scores_fold(fold)):
            return None
        names = set(kept.names)
        held = torch.tensor([name not in names for name in cells.names], device=cells.device)
        return self.watch.aside(f"validation {fold} {candidate}".strip(), HeldOut.of(cells.select(held)))
