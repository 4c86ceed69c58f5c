"""A whole fit: validate on the training cells, train the best candidate, calibrate it."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from rulnet.calibration.mapping import Calibration
from rulnet.calibration.survivors import find_survivors
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.fleet import Fleet
from rulnet.fleet.checkups import on_cycling_scale
from rulnet.fleet.selection import most_instructive
from rulnet.models.base import Model
from rulnet.models.registry import Choice, build, full_arguments, named
from rulnet.numerics.repeatable import repeatable
from rulnet.training.cluster import joined
from rulnet.training.monitoring import EarlyStopping, Monitoring, Watch
from rulnet.training.resume import Run
from rulnet.training.settings import Hardware, optimizer_settings
from rulnet.training.sources import BatchSource, as_source
from rulnet.training.validation import Validation, validate


@dataclass(frozen=True)
class Recipe:
    model: Choice
    optimizer: Choice = "auto"
    validation_folds: int | None = None  # None: the model's own number
    seed: int = 0
    hardware: Hardware = field(default_factory=Hardware)
    measure_inputs: bool = True  # whether validation measures each input's gain
    early_stopping: EarlyStopping | None = None
    monitoring: Monitoring = field(default_factory=Monitoring)  # of a fit that has a folder to log to

    def __post_init__(self) -> None:
        for name, value in (("seed", self.seed), ("validation_folds", self.validation_folds or 0)):
            if not isinstance(value, int) or value < 0:
                raise RulnetError(f"{name} must be a whole number that is not negative, not {value!r}.")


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
) -> Fitted:
    """Validate, train and calibrate a new model.

    Args:
        source: the training cells, or the settings of a stream to pretrain on.
        recipe: the model, its optimizer and the hardware.
        folder: where to keep the state to resume from.
        resume: whether to go on from the state in `folder`.
        watch: what is logged, and where. By default, the recipe's logs go to `folder`, if there is one.

    Returns:
        The trained model, with its resolved settings and what validation found.
    """
    # Not at the top: a sweep's parent process, and a command with a mistake in it, need not wait for Lightning.
    from rulnet.training.loop import check_hardware, train
    from rulnet.training.tryouts import Tryouts

    name, given = named(recipe.model, "model")
    arguments, seed, hardware = full_arguments(name, given), recipe.seed, recipe.hardware
    blank = build(name, arguments, seed)
    settings = optimizer_settings(blank, recipe.optimizer)
    check_hardware(blank, settings, hardware)
    folds = blank.validation_folds if recipe.validation_folds is None else recipe.validation_folds
    if isinstance(source, Fleet):
        if blank.most_cells is not None and len(source) > blank.most_cells:
            source = source.select(most_instructive(source, blank.most_cells))
        source = on_cycling_scale(source)
    supply = as_source(source).to(hardware.device)
    cells = supply.cells
    run = None
    if folder is not None:
        run = Run(folder, _identity(recipe, [name, arguments], settings, folds, supply))
        watch = watch or Watch(folder, recipe.monitoring)

    with (
        joined(hardware.cluster, torch.device(hardware.device)) as from_leader,
        repeatable(hardware.device, hardware.deterministic),
    ):
        choices = None
        if hardware.leads:
            if run:
                run = run.resumed() if resume else run.afresh()
                run.save()
            tryouts = Tryouts(blank, arguments, settings, cells, hardware, watch, run)
            stop_at = tryouts.best_steps(recipe.early_stopping)
            choices = (run, stop_at, tryouts.validation(folds, stop_at, recipe.measure_inputs))
        leaders_run, stop_at, validation = from_leader(choices)
        if run and (differing := run.differences(leaders_run.identity)):
            raise RulnetError(f"This process differs from the first in its {differing}. Give each the same.")

        arguments = arguments | validation.candidate
        model = build(name, arguments, seed)
        train(model, supply, settings, hardware, leaders_run, watch=watch, stop_at=stop_at)
        if folds == 1 and cells is not None:
            validation = validate(cells, lambda *_: model, [validation.candidate], 1, model.calibrate, seed)
    if cells is not None and not model.learns_from_survivors:
        validation = _allowing_for_unseen_ends(validation, model, cells, may_widen=recipe.validation_folds != 0)
    return Fitted(model, arguments, settings | ({"stopped_at": stop_at} if stop_at else {}), validation, cells)


def _identity(
    recipe: Recipe, model: list[Any], optimizer: dict[str, Any], folds: int, supply: BatchSource
) -> dict[str, Any]:
    """What must be the same for a run to go on, and in every process of one."""
    return {
        "model": model,
        "optimizer": optimizer,
        "seed": recipe.seed,
        "validation": folds,
        "data": supply.identity(),
        "early stopping": recipe.early_stopping and asdict(recipe.early_stopping),
        "precision": recipe.hardware.precision,
    }


def _allowing_for_unseen_ends(validation: Validation, model: Model, cells: Fleet, may_widen: bool) -> Validation:
    """Where no life has ended, or only a biased few, validation says nothing of how the others will."""
    survivors = find_survivors(cells)
    if survivors is not None:
        warnings.warn(survivors.caveat, RulnetWarning, stacklevel=5)
        validation = replace(validation, metrics=validation.metrics | {"caveat": survivors.caveat})
    has_seen_ends = survivors is None and bool((cells.life > cells.cycle[:, 0]).any())
    if has_seen_ends or model.is_pretrained or not may_widen:
        return validation
    calibration = validation.calibration or Calibration(unit=1.0, centre=1.0)
    return replace(validation, calibration=replace(calibration, spans_shipped=True))
