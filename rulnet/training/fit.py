"""`rulnet.fit`."""

import filecmp
import logging
import platform
import shutil
import statistics
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from rulnet.data.cells import Cells
from rulnet.data.copies import without_copies
from rulnet.data.inputs.choice import choose_inputs
from rulnet.data.inputs.impedance import CapacityMap, Tests
from rulnet.data.inputs.kinds import INPUT_KINDS, NO_INPUTS, Inputs
from rulnet.data.loading import Source, as_cells
from rulnet.data.options import DataOptions
from rulnet.data.stated_lives import stated_lives
from rulnet.data.tensors import check_threshold, to_fleet
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.evaluation.held_out import HeldOut
from rulnet.evaluation.protocol import Protocol
from rulnet.evaluation.splits import training_part
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.fleet.fingerprint import fingerprint
from rulnet.fleet.leakage import leaking_inputs
from rulnet.forecasting.cell_state import rated_health
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.training_record import TrainingRecord
from rulnet.models.base import Model
from rulnet.models.registry import DEFAULT_MODEL, Blueprint, Choice
from rulnet.storage import outputs
from rulnet.storage.writing import PathLike, check_outputs, writing
from rulnet.training import board
from rulnet.training.folder import claimed
from rulnet.training.monitoring import EarlyStopping, Monitoring, Watch, checks_from, one_or_many
from rulnet.training.recipe import Fitted, Recipe, fit_model
from rulnet.training.settings import Hardware
from rulnet.version import __version__
from rulnet.wording import option

log = logging.getLogger("rulnet")

#: The checkpoints of a run's folder.
CHECKPOINTS = {
    "model.ckpt": outputs.CHECKPOINT,
    "previous.ckpt": outputs.CHECKPOINT,
    "last.ckpt": outputs.RESUME_STATE,
    "interrupted.ckpt": outputs.RESUME_STATE,
}


def fit(
    cells: Source,
    model: Choice | Model = DEFAULT_MODEL,
    *,
    optimizer: Choice = "auto",
    validation_folds: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    run_dir: PathLike | None = None,
    resume: bool = False,
    impedance: Tests | None = None,
    early_stopping: bool | Mapping[str, Any] = False,
    callbacks: Any = None,
    logger: Any = None,
    **options: Any,
) -> Forecaster:
    """Fit a model on every cell given, failed or censored. With a `split_column`, only those marked `train` count.

    Args:
        cells: The training histories, as anything that `read` takes.
        model: A name or a class; a dictionary of `name` or `_target_` and the settings in the model's config; or an
            instance, from a copy of which the fit starts.
        optimizer: A name, a class or such a dictionary; "auto" is the model's own choice.
        validation_folds: Folds that choose settings and calibrate the intervals. None is the model's own number.
        seed: All that the fit's randomness depends on.
        device: Where to compute, such as "cpu" or "cuda".
        run_dir: A folder for model.ckpt, the logs and the state to resume from. Without one, nothing is written.
        resume: Whether to go on with the interrupted fit in `run_dir`.
        impedance: Impedance tests of the same cells. The model then learns from R_E + R_CT, mapped to capacity.
        early_stopping: Whether to stop at the step that is best on validation cells, which are a quarter of `cells`.
            A dictionary may set its `checks`, `patience` and `min_delta`.
        callbacks: One of Lightning's, or a list.
        logger: One of Lightning's, or a list, or False. By default, TensorBoard logs to any `run_dir`.
        **options: The data options of `read`, such as `threshold`, `signals`, `covariates` or `voltage_curves`.

    Returns:
        The fitted model, with the options and the names of the inputs that its forecasts will use.
    """
    if resume and run_dir is None:
        raise RulnetError("resume=True needs the run_dir of the interrupted fit.")
    stopping = checks_from(EarlyStopping, "early_stopping", early_stopping)
    recipe = Recipe(model, optimizer, validation_folds, seed, Hardware(device), early_stopping=stopping)
    monitoring = Monitoring(callbacks=tuple(partial(_itself, each) for each in one_or_many(callbacks)))
    if logger not in (None, True):
        monitoring = replace(monitoring, loggers=one_or_many(logger))
    read = as_cells(cells, DataOptions(), options)
    folder = None if run_dir is None else Path(run_dir).expanduser()
    watch = Watch(folder, monitoring) if folder or callbacks or logger else None
    with ExitStack() as held:
        if folder is not None:
            held.enter_context(claimed(folder))
            check_outputs((folder / name, kind) for name, kind in CHECKPOINTS.items())
        forecaster = fit_cells(read, recipe, watch, resume, impedance)
        if folder is not None:
            save_in_run(forecaster, folder, resume)
        if watch is not None:
            data = {key: value for key, value in read.options.chosen().items() if isinstance(value, int | float | str)}
            settings = {"seed": seed, "validation_folds": validation_folds, "data": data} | fit_settings(forecaster)
            board.log_run(watch.loggers, settings, {"validation": forecaster.training["validation"]})
    return forecaster


def _itself(callback: Any) -> Any:
    return callback


def fit_settings(forecaster: Forecaster) -> dict[str, Any]:
    """The groups `model` and, where it is on record, `optimizer`, with nothing left open."""
    optimizer = {"optimizer": forecaster.training["optimizer"]} if "optimizer" in forecaster.training else {}
    return {"model": {"name": forecaster.model.name, **forecaster.arguments}} | optimizer


def save_in_run(forecaster: Forecaster, folder: Path, resume: bool) -> None:
    """Write the run's model.ckpt. The one that it replaces becomes previous.ckpt."""
    path = folder / "model.ckpt"
    with writing(path, outputs.CHECKPOINT) as new:
        forecaster.save(new)
        # Resuming a finished run makes the same model again, which must not push out the one before it.
        if path.exists() and not (resume and filecmp.cmp(path, new, shallow=False)):
            with writing(folder / "previous.ckpt", outputs.CHECKPOINT) as copy:
                shutil.copy(path, copy)
            log.info("The model that was in %s is kept as previous.ckpt.", folder)


def training_fleet(cells: Cells, inputs: Inputs = NO_INPUTS) -> Fleet:
    """The cells as tensors with these `inputs`, unless the threshold leaves no life to learn from."""
    options = cells.options
    lives = stated_lives(cells, options.life_column)
    if lives is None or options.threshold is not None:
        check_threshold(cells, options)
    fleet = to_fleet(cells, inputs=inputs)
    if options.threshold is not None and (fleet.life == fleet.cycle[:, 0]).all():
        first = cells.options.sign * float(fleet.initial.median())
        raise RulnetError(
            f"Every cell starts past the threshold {cells.options.threshold}: {cells.health} starts near {first:.4g}. "
            f"Check the threshold and its unit, and that it is {cells.options.direction} ({option('direction')})."
        )
    return fleet


def as_learnt_by(recipe: Recipe, cells: Cells) -> Cells:
    """The training cells, without stated lives if the recipe's model can only forecast the crossing of a threshold."""
    kind, options = Blueprint.of(recipe.model, recipe.seed).kind, cells.options
    if (lives := stated_lives(cells, options.life_column)) is None:
        check_threshold(cells, options)
        return cells
    if not kind.needs_threshold:
        if options.threshold is None and lives.isna().all():
            raise RulnetError(
                f"No training cell has a life in '{options.life_column}', so there is none to learn from."
            )
        return cells
    cannot = f"{kind.name} forecasts the crossing of a threshold, and cannot learn the lives in '{options.life_column}'"
    if options.threshold is None:
        raise RulnetError(f"{cannot}. Use {option('model', 'lstm')}, or give {option('threshold')}.")
    warnings.warn(f"{cannot}. They serve only to score it.", RulnetWarning, stacklevel=4)
    return replace(cells, options=replace(options, life_column=None))


def training_inputs(cells: Cells, recipe: Recipe) -> tuple[Inputs, Inputs]:
    """The inputs that these cells name or have by default, and those of them that the recipe's model reads."""
    blank = Blueprint.of(recipe.model, recipe.seed).build()
    inputs = choose_inputs(cells, blank.reads)
    if ignored := inputs.only(set(INPUT_KINDS).difference(blank.reads)):
        warnings.warn(f"{blank.name} ignores {ignored}: it reads no such input.", RulnetWarning, stacklevel=4)
    return inputs, inputs.only(blank.reads)


def announce_inputs(cells: Cells, fleet: Fleet, used: Inputs) -> None:
    """Say which inputs the model will read, and warn of any in `fleet` that gives the answer away."""
    if used:
        log.info("Beside %s, the model reads %s.", cells.health, used)
    for name in (name for name in leaking_inputs(fleet) if name not in used.stresses):
        column = used.expected_life_column if name == "expected_life" else name
        warnings.warn(
            f"The column '{column or name}' seems to give the answer away: the training cells' lives can be read off "
            "it. It is used all the same, so the scores may be far better than a new cell will get. Leave it out, "
            "unless it is known before a cell fails.",
            RulnetWarning,
            stacklevel=4,
        )


def fit_cells(
    cells: Cells,
    recipe: Recipe,
    watch: Watch | None = None,
    resume: bool = False,
    impedance: Tests | None = None,
    tested: tuple[Cells, Protocol] | None = None,
) -> Forecaster:
    """The work of `fit`, on cells that are read. It writes no checkpoint. Only the logs see the `tested` cells."""
    cells = without_copies(training_part(cells))
    mapped = None
    if impedance is not None:
        mapped = CapacityMap.fit(impedance, cells)
        cells = mapped.in_place_of(cells, impedance)
    cells = as_learnt_by(recipe, cells)
    inputs, used = training_inputs(cells, recipe)
    fleet = training_fleet(cells, used)
    announce_inputs(cells, fleet, used)
    if watch is not None and tested is not None and impedance is None and watch.monitoring.scores_fold():
        watch.held_out = as_held_out(*tested, used)
    as_forecaster = partial(_forecaster, cells, fleet, inputs, mapped, recipe.hardware.device)
    fitted = fit_model(fleet, recipe, watch.folder if watch else None, resume, watch, as_forecaster)
    model, validation = fitted.model, fitted.validation
    if model.most_cells is not None and len(fleet) > model.most_cells:
        log.info("Of %d cells, %s learned from the %d that teach most.", len(fleet), model.name, model.most_cells)
    if validation.calibration and validation.calibration.spans_shipped:
        warnings.warn(
            f"Too few lives have ended for {model.name} to know how they end, so its intervals are widened to hold "
            "those of the shipped weights. Train again as more cells fail.",
            RulnetWarning,
            stacklevel=3,
        )
    elif model.calibrate and model.validation_folds and recipe.validation_folds != 0 and not validation.metrics:
        warnings.warn(
            f"The intervals of {model.name} are not calibrated, and may be too narrow: that takes at least two "
            "training cells, of which one has failed.",
            RulnetWarning,
            stacklevel=3,
        )
    return as_forecaster(fitted)


def _forecaster(
    cells: Cells, offered: Fleet, inputs: Inputs, mapped: CapacityMap | None, device: str, fitted: Fitted
) -> Forecaster:
    return Forecaster(
        model=fitted.model,
        arguments=fitted.arguments,
        options=replace(cells.options, split_column=None),  # the cells that it forecasts need no split
        calibration=fitted.validation.calibration,
        training=_record(cells, offered, inputs.only(fitted.model.reads), fitted),
        device=device,
        capacity_map=mapped,
        inputs=inputs,
    )


def as_held_out(cells: Cells, protocol: Protocol, inputs: Inputs) -> HeldOut | None:
    """Test cells for the curves of a fit. Whatever is amiss with them is said later, when the model is scored."""
    with suppress(RulnetError), warnings.catch_warnings():
        warnings.simplefilter("ignore", RulnetWarning)
        truth = Truth.of(to_fleet(cells, inputs=inputs), stated_lives(cells, protocol.life_column))
        return HeldOut(truth, protocol.settled(truth))
    return None


def _record(cells: Cells, offered: Fleet, used: Inputs, fitted: Fitted) -> TrainingRecord:
    fleet = fitted.cells
    assert fleet is not None
    sizes = fleet.initial.abs()
    gains, method = _input_gains(fitted)
    return TrainingRecord(
        cells=list(fleet.names),
        cells_left_out=len(offered) - len(fleet),
        failed_cells=int(fleet.life.isfinite().sum()),
        readings=int(fleet.count.sum()),
        health=cells.health,
        initial_health=[float(sizes.min()), float(sizes.max())],
        median_initial_health=float(sizes.quantile(0.5)),
        rated_health=statistics.median(ratings) if (ratings := rated_health(cells).values()) else None,
        share_per_degree=float(offered.shares_per_degree.nanmedian().nan_to_num(0.0)),
        shortest_life=float(fleet.end_cycle.min()),
        inputs=used.to_plain(),
        input_gains=gains,
        input_gains_method=method,
        simulated=cells.simulated,
        data_sha256=fingerprint(fleet),
        optimizer=fitted.optimizer,
        validation=fitted.validation.metrics,
        environment=environment(),
    )


def _input_gains(fitted: Fitted) -> tuple[dict[str, float], str | None]:
    """Each input's gain, greatest first, and how it was measured."""
    for method, gains in (("validation", fitted.validation.input_gains), ("model", fitted.model.input_gains())):
        if gains:
            return dict(sorted(gains.items(), key=lambda item: -item[1])), method
    return {}, None


def pretrain(stream: Mapping[str, Any], recipe: Recipe, watch: Watch, resume: bool) -> Forecaster:
    """Fit on a stream of simulated batches. The result knows no fleet and no threshold."""
    as_forecaster = partial(_pretrained, recipe.hardware.device)
    return as_forecaster(fit_model(stream, recipe, watch.folder, resume, watch, as_forecaster))


def _pretrained(device: str, fitted: Fitted) -> Forecaster:
    return Forecaster(fitted.model, fitted.arguments, device=device)


def environment() -> dict[str, Any]:
    """What, beside the seed and the data, decides the last digits of a fit."""
    packages = {name: version(name) for name in ("torch", "lightning", "numpy", "scipy", "pandas")}
    return {"rulnet": __version__, "python": platform.python_version(), **packages, "threads": torch.get_num_threads()}
