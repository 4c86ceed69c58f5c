"""The callbacks that log a fit's curves."""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from rulnet.errors import RulnetWarning
from rulnet.evaluation.held_out import HeldOut
from rulnet.fleet import Fleet
from rulnet.optim import RecursiveLM
from rulnet.training.batches import Numbered
from rulnet.training.monitoring import Checks, HeldOutChecks, Watch

_HISTOGRAM_BINS = 30
_HISTOGRAM_MARGIN = 1e-6  # of the values' size, beyond each end of their range
_LARGEST_SHOWN = 1e38  # a histogram leaves out what float32 cannot hold
_HISTOGRAM_DEPTH = 2  # parameters whose dotted names agree this far share a histogram


def curve_callbacks(watch: Watch, training: Fleet | None) -> list[Callback]:
    """All that `watch` asks to be logged of a fit on these `training` cells. Without them, nothing is scored."""
    monitoring = watch.monitoring
    if not watch.loggers:
        return []
    callbacks: list[Callback] = [StepCurves()]
    if monitoring.histograms:
        callbacks.append(Histograms(monitoring.histograms))
    if monitoring.held_out and watch.held_out and training is not None:
        callbacks.append(HeldOutCurves(monitoring.held_out, watch.held_out, training))
    return callbacks


def _log(trainer: Trainer, group: str, scalars: Mapping[str, float], step: int) -> None:
    for logger in trainer.loggers if scalars else ():
        logger.log_metrics({f"{group}/{name}": value for name, value in scalars.items()}, step)


def _is_due(when: Checks, trainer: Trainer, module: Any, batch: Numbered) -> bool:
    return trainer.is_global_zero and module.ends_step(batch) and when.is_due(batch.step, module.steps)


class StepCurves(Callback):
    """Logs what each step measures. The values stay on the device until the module has to wait for it anyway."""

    def __init__(self) -> None:
        self.waiting: dict[int, dict[str, Tensor | float]] = {}

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Numbered, _: int) -> None:
        if not (trainer.is_global_zero and module.ends_step(batch)):
            return
        self.waiting[batch.step] = module.measured
        if module.looks_at(batch.step):
            self._write(trainer)
            with torch.no_grad():
                _log(trainer, "model", module.model.diagnostics(), batch.step)
            if isinstance(optimizer := trainer.optimizers[0], RecursiveLM):
                _log(trainer, "optimizer", optimizer.diagnostics(), batch.step)

    def on_train_end(self, trainer: Trainer, _: Any) -> None:
        self._write(trainer)

    def on_save_checkpoint(self, trainer: Trainer, *_: Any) -> None:
        self._write(trainer)  # a resumed fit will not take these steps again

    def on_exception(self, trainer: Trainer, *_: Any) -> None:
        with suppress(OSError, RuntimeError):  # the disk or the device may be what failed
            self._write(trainer)

    def _write(self, trainer: Trainer) -> None:
        waiting, self.waiting = self.waiting, {}
        for step, values in waiting.items():
            _log(trainer, "train", {name: float(value) for name, value in values.items()}, step)


class Histograms(Callback):
    """The trained weights and their gradients, for each part of the model."""

    def __init__(self, when: Checks) -> None:
        self.when = when

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Numbered, _: int) -> None:
        boards = [logger.experiment for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        if not (boards and _is_due(self.when, trainer, module, batch)):
            return
        groups = defaultdict(list)
        for name, parameter in module.model.named_parameters():
            part = ".".join(name.split(".")[:_HISTOGRAM_DEPTH])
            if parameter.requires_grad:
                groups[f"weights/{part}"].append(parameter.detach().flatten())
            if parameter.grad is not None:
                groups[f"gradients/{part}"].append(parameter.grad.flatten())
        for tag, tensors in groups.items():
            values = torch.cat(tensors).double().cpu()
            values = values[values.abs() < _LARGEST_SHOWN]
            for board in boards if len(values) else ():
                board.add_histogram(tag, values, batch.step, bins=_bin_edges(values))


def _bin_edges(values: Tensor) -> Any:
    """Even bins. NumPy's own would raise on values that are all but equal, as those of a diverging fit can be."""
    low, high = float(values.min()), float(values.max())
    margin = _HISTOGRAM_MARGIN * (max(abs(low), abs(high)) or 1)
    return np.linspace(low - margin, high + margin, _HISTOGRAM_BINS + 1)


class HeldOutCurves(Callback):
    """Logs the scores on held-out cells. The fit learns nothing from them, and does not depend on them."""

    def __init__(self, settings: HeldOutChecks, held_out: HeldOut, training: Fleet) -> None:
        self.settings, self.held_out, self.training = settings, held_out, training
        self.has_failed = False

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Numbered, _: int) -> None:
        settings = self.settings
        if self.has_failed or not _is_due(settings, trainer, module, batch):
            return
        try:
            scores = self.held_out.scores(
                module.model, self.training.to(module.device), settings.cells, settings.references
            )
        except Exception as error:  # a user's model may not bear copying, and a curve is not worth its fit
            self.has_failed = True
            message = f"The held-out curves of {module.model.name} end at step {batch.step + 1}: {error}"
            warnings.warn(message, RulnetWarning, stacklevel=1)
        else:
            _log(trainer, "held_out", scores, batch.step)
