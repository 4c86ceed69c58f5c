"""A whole fit: validate on the training cells, train the best candidate, calibrate it."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from rulnet.distributions.calibrated import Calibration
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.evaluation.survivors import find_survivors
from rulnet.evaluation.validation import Validation, validate
from rulnet.fleet import Fleet
from rulnet.fleet.fingerprint import fingerprint
from rulnet.models.base import Model
from rulnet.models.registry import build, full_arguments
from rulnet.training.resume import Run
from rulnet.training.settings import Choice, Hardware, named, optimizer_settings
from rulnet.training.sources import as_source

__all__ = ["Fitted", "Recipe", "fingerprint", "fit_model"]


@dataclass(frozen=True)
class Recipe:
    model: Choice
    optimizer: Choice = "auto"
    validation_folds: int | None = None  # None: the model's own number
    seed: int = 0
    hardware: Hardware = field(default_factory=Hardware)
    measure_inputs: bool = True  # whether validation measures each input's gain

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


def fit_model(
    source: Fleet | Mapping[str, Any], recipe: Recipe, folder: Path | None = None, resume: bool = False
) -> Fitted:
    """Validate, train and calibrate a new model.

    Args:
        source: the training cells, or the settings of a stream to pretrain on.
        recipe: the model, its optimizer and the hardware.
        folder: where to keep the logs and the state to resume from. With None, nothing is written.
        resume: whether to go on from the state in `folder`.

    Returns:
        The trained model, with its resolved settings and what validation found.
    """
    # Not at the top: a sweep's parent process, and a command with a mistake in it, need not wait for Lightning.
    from rulnet.training.loop import check_processes, progress_bar, train

    name, given = named(recipe.model, "model")
    arguments, seed, hardware = full_arguments(name, given), recipe.seed, recipe.hardware
    blank = build(name, arguments, seed)
    settings = optimizer_settings(blank, recipe.optimizer)
    check_processes(blank, settings, hardware)
    folds = blank.validation_folds if recipe.validation_folds is None else recipe.validation_folds
    candidates = blank.candidates()
    supply = as_source(source).to(hardware.device)
    cells = supply.cells

    run = None
    if folder is not None:
        data = supply.identity()
        identity = {"model": [name, arguments], "optimizer": settings, "seed": seed, "validation": folds, "data": data}
        run = Run(folder, identity).resumed() if resume else Run(folder, identity).afresh()
        run.save()

    validation = Validation(candidates[0], None, {})
    if run and run.validation is not None:
        saved = run.validation
        calibration = saved["calibration"] and Calibration(**saved["calibration"])
        validation = Validation(saved["candidate"], calibration, saved["metrics"], saved.get("input_gains", {}))
    elif folds > 1 and cells is not None:
        quiet = replace(hardware, processes=1, progress=False)
        fits = len(candidates) * min(folds, len(cells))
        with progress_bar("validating", "fit", fits, hardware.progress) as bar:

            def fit(kept: Fleet, candidate: dict[str, Any]) -> Model:
                bar.update()
                return train(build(name, arguments | candidate, seed), kept, settings, quiet)

            validation = validate(cells, fit, candidates, folds, blank.calibrate, seed, recipe.measure_inputs)
        if run:
            run.validation = asdict(validation)
            run.save()

    arguments = arguments | validation.candidate
    model = train(build(name, arguments, seed), supply, settings, hardware, run)
    if folds == 1 and cells is not None:
        validation = validate(cells, lambda *_: model, [validation.candidate], 1, model.calibrate, seed)
    if cells is not None:
        validation = _allowing_for_survivors(validation, model, cells, may_widen=recipe.validation_folds != 0)
    return Fitted(model, arguments, settings, validation)


def _allowing_for_survivors(validation: Validation, model: Model, cells: Fleet, may_widen: bool) -> Validation:
    """Where the failed cells are a biased few: warn, add the `caveat` to the metrics, and widen the intervals."""
    survivors = find_survivors(cells)
    if survivors is None:
        return validation
    warnings.warn(survivors.caveat, RulnetWarning, stacklevel=5)
    calibration = validation.calibration
    if may_widen and (model.calibrate or model.widen_for_survivors):
        calibration = survivors.widen(model, calibration)
    return replace(validation, calibration=calibration, metrics=validation.metrics | {"caveat": survivors.caveat})
