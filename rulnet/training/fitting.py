"""A whole fit: validate on the training cells, train the best candidate, calibrate it."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from rulnet.distributions.calibrated import Calibration
from rulnet.errors import RulnetError
from rulnet.evaluation.validation import Validation, validate
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.registry import build, full_arguments
from rulnet.training.resume import Run
from rulnet.training.settings import Choice, Hardware, named, optimizer_settings


@dataclass(frozen=True)
class Recipe:
    model: Choice
    optimizer: Choice = "auto"
    validation_folds: int | None = None  # None: the model's own number
    seed: int = 0
    hardware: Hardware = field(default_factory=Hardware)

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


def fingerprint(cells: Fleet) -> str:
    """A hash of everything that a fit reads from these cells."""
    digest = hashlib.sha256(repr((cells.names, cells.conditions, cells.rule)).encode())
    series = (cells.cycle, cells.measured, cells.gap_hours, cells.rest_hours, cells.temperature, cells.checkup)
    for values in (cells.count, cells.threshold, *series):
        digest.update(values.double().nan_to_num(-1e300).cpu().numpy().tobytes())
    return digest.hexdigest()


def fit_model(
    source: Fleet | Mapping[str, Any], recipe: Recipe, folder: Path | None = None, resume: bool = False
) -> Fitted:
    """Fit on a fleet, or pretrain on a stream. With a `folder`, keep logs and the state to resume from there."""
    # Not at the top: a sweep's parent process, and a command with a mistake in it, need not wait for Lightning.
    from rulnet.training.loop import check_processes, progress_bar, train

    name, given = named(recipe.model, "model")
    arguments, seed, hardware = full_arguments(name, given), recipe.seed, recipe.hardware
    blank = build(name, arguments, seed)
    settings = optimizer_settings(blank, recipe.optimizer)
    check_processes(blank, settings, hardware)
    folds = blank.validation_folds if recipe.validation_folds is None else recipe.validation_folds
    candidates = blank.candidates()
    if isinstance(source, Fleet):
        source = source.to(hardware.device)

    run = None
    if folder is not None:
        data = fingerprint(source) if isinstance(source, Fleet) else dict(source)
        identity = {"model": [name, arguments], "optimizer": settings, "seed": seed, "validation": folds, "data": data}
        run = Run(folder, identity).resumed() if resume else Run(folder, identity).afresh()
        run.save()

    validation = Validation(candidates[0], None, {})
    if run and run.validation is not None:
        saved = run.validation
        calibration = saved["calibration"] and Calibration(**saved["calibration"])
        validation = Validation(saved["candidate"], calibration, saved["metrics"])
    elif folds > 1 and isinstance(source, Fleet):
        quiet, fits = replace(hardware, processes=1, progress=False), len(candidates) * min(folds, len(source))
        with progress_bar("validating", "fit", fits, hardware.progress) as bar:

            def fit(cells: Fleet, candidate: dict[str, Any]) -> Model:
                bar.update()
                return train(build(name, arguments | candidate, seed), cells, settings, quiet)

            validation = validate(source, fit, candidates, folds, blank.calibrate, seed)
        if run:
            run.validation = asdict(validation)
            run.save()

    arguments = arguments | validation.candidate
    model = train(build(name, arguments, seed), source, settings, hardware, run)
    if folds == 1 and isinstance(source, Fleet):
        validation = validate(source, lambda *_: model, [validation.candidate], 1, model.calibrate, seed)
    return Fitted(model, arguments, settings, validation)
