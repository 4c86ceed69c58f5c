"""A whole fit: validate on the training cells, train the best candidate, calibrate it."""

import logging
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from rulnet.calibration.mapping import Calibration
from rulnet.calibration.survivors import find_survivors
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.fleet import Fleet
from rulnet.fleet.checkups import on_cycling_scale
from rulnet.fleet.selection import most_instructive
from rulnet.forecasting.forecaster import Forecaster
from rulnet.models.base import Model
from rulnet.models.registry import Blueprint, Choice
from rulnet.numerics.repeatable import repeatable
from rulnet.training.cluster import joined
from rulnet.training.monitoring import EarlyStopping, Monitoring, Watch
from rulnet.training.resume import Run
from rulnet.training.settings import Hardware, as_plain, optimizer_settings
from rulnet.training.sources import BatchSource, as_source
from rulnet.training.validation import Validation, validate

log = logging.getLogger("rulnet")


@dataclass(frozen=True)
class Recipe:
    model: Choice | Model
    optimizer: Choice = "auto"
    validation_folds: int | None = None  # None: the model's own number
    seed: int = 0
    hardware: Hardware = field(default_factory=Hardware)
    measure_inputs: bool = True  # whether validation measures each input's gain
    early_stopping: EarlyStopping | None = None
    monitoring: Monitoring = field(default_factory=Monitoring)

    def __post_init__(self) -> None:
        for name, value in (("seed", self.seed), ("validation_folds", self.validation_folds or 0)):
            if not isinstance(value, int) or value < 0:
                raise RulnetError(f"{name} must be a whole number that is not negative, not {value!r}.")

    def settings(self) -> dict[str, Any]:
        """All that decides the fit beside its cells, as plain values under their config keys."""
        blueprint = Blueprint.of(self.model, self.seed)
        blank = blueprint.build()
        settings = {
            "model": {"name": blank.name, **blueprint.arguments},
            "optimizer": optimizer_settings(blank, self.optimizer),
            "validation_folds": blank.validation_folds if self.validation_folds is None else self.validation_folds,
            "trainer": {"precision": self.hardware.precision},
            "early_stopping": self.early_stopping and asdict(self.early_stopping),
            "callbacks": [type(make()).__name__ for make in self.monitoring.callbacks] or None,
            "seed": self.seed,
        }
        return dict(as_plain(settings))


@dataclass(frozen=True)
class Fitted:
    model: Model
    arguments: dict[str, Any]
    optimizer: dict[str, Any]
    validation: Validation
    #: The training cells that were used; None for a stream.
    cells: Fleet | None


def fit_model(
    source: Fleet | Mapping[str, Any],
    recipe: Recipe,
    folder: Path | None = None,
    resume: bool = False,
    watch: Watch | None = None,
    as_forecaster: Callable[[Fitted], Forecaster] | None = None,
) -> Fitted:
    """Validate, train and calibrate a new model.

    Args:
        source: the training cells, or the settings of a stream to pretrain on.
        recipe: the model, its optimizer and the hardware.
        folder: where to keep the state to resume from.
        resume: whether to go on from the state in `folder`.
        watch: what is logged, and where. By default, the recipe's logs go to `folder`, if there is one.
        as_forecaster: makes what a `ModelCheckpoint` saves of the fit as it stands.

    Returns:
        The trained model, with its resolved settings and what validation found.
    """
    # Not at the top: a sweep's parent process, and a command with a mistake in it, need not wait for Lightning.
    from rulnet.training.callbacks import check_callbacks, needs_validation_cells
    from rulnet.training.loop import check_hardware, take_steps
    from rulnet.training.tryouts import Tryouts

    blueprint, hardware = Blueprint.of(recipe.model, recipe.seed), recipe.hardware
    blank = blueprint.build()
    settings = optimizer_settings(blank, recipe.optimizer)
    watch = watch or (None if folder is None else Watch(folder, recipe.monitoring))
    callbacks = watch.callbacks if watch else []
    check_hardware(blank, settings, hardware)
    check_callbacks(callbacks, settings)
    if is_steered := needs_validation_cells(callbacks, settings):
        log.info("A held-out score is monitored, so the steps leave out a quarter of the training cells to give it.")
    folds = blank.validation_folds if recipe.validation_folds is None else recipe.validation_folds
    supply = _supply(source, blank, hardware)
    run = None
    if folder is not None:
        run = Run(folder, _identity(recipe, blueprint, settings, folds, supply) | {"monitored scores": is_steered})

    with (
        joined(hardware.cluster, torch.device(hardware.device)) as from_leader,
        repeatable(hardware.device, hardware.deterministic),
    ):
        choices = None
        if hardware.leads:
            if run:
                run = run.resumed() if resume else run.afresh()
                run.save()
            tryouts = Tryouts(blueprint, settings, supply, hardware, watch, run)
            stop_at = tryouts.best_steps(recipe.early_stopping)
            choices = (run, stop_at, tryouts.validation(folds, stop_at, recipe.measure_inputs))
        leaders_run, stop_at, validation = from_leader(choices)
        if run and (differing := run.differences(leaders_run.identity)):
            raise RulnetError(f"This process differs from the first in its {differing}. Give each the same.")

        model = blueprint.build(validation.candidate)
        planned = Fitted(
            blank, blueprint.arguments | validation.candidate, as_plain(settings), validation, supply.cells
        )
        complete = partial(_completed, planned, folds == 1, recipe.validation_folds != 0)
        keep = partial(_keep, complete, as_forecaster) if as_forecaster else None
        steps = take_steps(model, supply, settings, hardware, run=leaders_run, watch=watch, stop_at=stop_at, keep=keep)
        if steps < (stop_at or settings["steps"]):
            log.info("A callback ended the fit after %d of %d steps.", steps, settings["steps"])
        fitted = complete(model, steps)
    return replace(fitted, optimizer=fitted.optimizer | {"stopped_at": steps}) if stop_at else fitted


def _supply(source: Fleet | Mapping[str, Any], model: Model, hardware: Hardware) -> BatchSource:
    if isinstance(source, Fleet):
        if model.most_cells is not None and len(source) > model.most_cells:
            source = source.select(most_instructive(source, model.most_cells))
        source = on_cycling_scale(source.at_usual_temperature())
    elif hardware.precision is not None and source.get("bfloat16"):  # that is only the stream's default
        source = {**source, "bfloat16": False}
    return as_source(source, model).to(hardware.device)


def _identity(
    recipe: Recipe, model: Blueprint, optimizer: dict[str, Any], folds: int, supply: BatchSource
) -> dict[str, Any]:
    """What must be the same for a run to go on, and in every process of one."""
    return {
        "model": as_plain([model.kind.name, model.arguments]),
        "optimizer": as_plain(optimizer),
        "seed": recipe.seed,
        "validation": folds,
        "data": supply.identity(),
        "early stopping": recipe.early_stopping and asdict(recipe.early_stopping),
        "precision": recipe.hardware.precision,
    }


def _completed(planned: Fitted, validates_in_sample: bool, may_widen: bool, model: Model, steps: int) -> Fitted:
    """The `planned` fit, with the `model` that so many `steps` have made, and the calibration that needs that."""
    validation, cells = planned.validation, planned.cells
    if cells is not None and validates_in_sample:
        candidates, most = [validation.candidate], model.most_validated
        validation = validate(cells, lambda *_: model, candidates, 1, model.calibrate, model.seed, most_scored=most)
    if cells is not None and not model.learns_from_survivors:
        validation = _allowing_for_unseen_ends(validation, model, cells, may_widen)
    stopped = {"stopped_at": steps} if steps < planned.optimizer["steps"] else {}
    return replace(planned, model=model, optimizer=planned.optimizer | stopped, validation=validation)


def _keep(
    complete: Callable[[Model, int], Fitted],
    as_forecaster: Callable[[Fitted], Forecaster],
    model: Model,
    steps: int,
    path: str,
) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)  # the end of the fit gives each once
        as_forecaster(complete(model, steps)).save(path)


def _allowing_for_unseen_ends(validation: Validation, model: Model, cells: Fleet, may_widen: bool) -> Validation:
    """Where no life has ended, or only a biased few, validation says nothing of how the others will."""
    survivors = find_survivors(cells)
    if survivors is not None:
        warnings.warn(survivors.caveat, RulnetWarning, stacklevel=6)
        validation = replace(validation, metrics=validation.metrics | {"caveat": survivors.caveat})
    has_seen_ends = survivors is None and bool((cells.life > cells.cycle[:, 0]).any())
    if has_seen_ends or model.is_pretrained or not may_widen or cells.threshold.isnan().any():
        return validation
    calibration = validation.calibration or Calibration(unit=1.0, centre=1.0)
    return replace(validation, calibration=replace(calibration, spans_shipped=True))
