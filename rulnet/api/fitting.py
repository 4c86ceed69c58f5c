"""`rulnet.fit`."""

import platform
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from rulnet import __version__
from rulnet.api.forecaster import Forecaster
from rulnet.api.reading import Source, as_cells
from rulnet.data.cells import Cells
from rulnet.data.impedance import CapacityMap, Tests
from rulnet.data.options import DataOptions
from rulnet.data.tensors import check_threshold, to_fleet
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.files import PathLike
from rulnet.fleet import Fleet
from rulnet.models.registry import DEFAULT_MODEL
from rulnet.training.fitting import Recipe, fingerprint, fit_model
from rulnet.training.settings import Choice, Hardware


def fit(
    cells: Source,
    model: Choice = DEFAULT_MODEL,
    *,
    optimizer: Choice = "auto",
    validation_folds: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    run_dir: PathLike | None = None,
    resume: bool = False,
    impedance: Tests | None = None,
    **options: Any,
) -> Forecaster:
    """Fit a model on every cell given, failed or censored.

    `model` and `optimizer` are names, or dictionaries of `name` and settings as in their configs. With a
    `run_dir`, model.ckpt, the logs and the state to `resume` from go there. With `impedance` tests of the same cells,
    the model learns from and forecasts R_E + R_CT, mapped to capacity. `options` are those of `read`.
    """
    if resume and run_dir is None:
        raise RulnetError("resume=True needs the run_dir of the interrupted fit.")
    recipe = Recipe(model, optimizer, validation_folds, seed, Hardware(device))
    folder = None if run_dir is None else Path(run_dir).expanduser()
    forecaster = fit_cells(as_cells(cells, DataOptions(), options), recipe, folder, resume, impedance)
    if folder is not None:
        forecaster.save(folder / "model.ckpt")
    return forecaster


def training_fleet(cells: Cells) -> Fleet:
    """The cells as tensors, unless the threshold leaves no life to learn from."""
    check_threshold(cells, cells.options)
    fleet = to_fleet(cells)
    if (fleet.life == fleet.cycle[:, 0]).all():
        first = cells.options.sign * float(fleet.initial.median())
        raise RulnetError(
            f"Every cell starts past the threshold {cells.options.threshold}: {cells.health} starts near {first:.4g}. "
            f"Check the threshold and its unit, and that it is {cells.options.direction} (data.direction)."
        )
    return fleet


def fit_cells(
    cells: Cells, recipe: Recipe, folder: Path | None = None, resume: bool = False, impedance: Tests | None = None
) -> Forecaster:
    mapped = None
    if impedance is not None:
        mapped = CapacityMap.fit(impedance, cells)
        cells = mapped.read(impedance, cells.options, cells.names)
    fleet = training_fleet(cells)
    fitted = fit_model(fleet, recipe, folder, resume)
    model, validation = fitted.model, fitted.validation
    if model.calibrate and model.validation_folds and recipe.validation_folds != 0 and not validation.metrics:
        warnings.warn(
            f"The intervals of {model.name} are not calibrated, and may be too narrow: that takes at least two "
            "training cells, of which one has failed.",
            RulnetWarning,
            stacklevel=3,
        )
    sizes = fleet.initial.abs()
    training = {
        "cells": list(fleet.names),
        "failed_cells": int(fleet.life.isfinite().sum()),
        "readings": int(fleet.count.sum()),
        "health": cells.health,
        "initial_health": [float(sizes.min()), float(sizes.max())],
        "simulated": cells.simulated,
        "data_sha256": fingerprint(fleet),
        "optimizer": fitted.optimizer,
        "validation": validation.metrics,
        "environment": environment(),
    }
    return Forecaster(
        model, fitted.arguments, cells.options, validation.calibration, training, recipe.hardware.device, mapped
    )


def pretrain(stream: Mapping[str, Any], recipe: Recipe, folder: Path, resume: bool) -> Forecaster:
    """Fit on a stream of simulated batches. The result knows no fleet and no threshold."""
    fitted = fit_model(stream, recipe, folder, resume)
    return Forecaster(fitted.model, fitted.arguments, device=recipe.hardware.device)


def environment() -> dict[str, Any]:
    """What, beside the seed and the data, decides the last digits of a fit."""
    packages = {name: version(name) for name in ("torch", "lightning", "numpy", "scipy", "pandas")}
    return {"rulnet": __version__, "python": platform.python_version(), **packages, "threads": torch.get_num_threads()}
