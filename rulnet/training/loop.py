"""Running Lightning on one model."""

import logging
import re
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, TQDMProgressBar
from tqdm import tqdm

from rulnet.errors import DivergedError, RulnetError
from rulnet.fleet import Fleet
from rulnet.models.abilities import shards
from rulnet.models.base import Model
from rulnet.models.registry import Choice, restore
from rulnet.training.batches import Batches, Numbered
from rulnet.training.curves import curve_callbacks
from rulnet.training.module import FitModule
from rulnet.training.monitoring import Watch, next_watch
from rulnet.training.resume import Run
from rulnet.training.settings import FIRST_ORDER, Hardware, optimizer_settings
from rulnet.training.sources import BatchSource, as_source
from rulnet.training.strategy import trainer_arguments

_LIGHTNING_LOGS = ("lightning.pytorch", "lightning.fabric", "lightning_utilities")


def train(
    model: Model,
    source: BatchSource | Fleet,
    optimizer: Choice = "auto",
    hardware: Hardware | None = None,
    run: Run | None = None,
    *,
    watch: Watch | None = None,
    stop_at: int | None = None,
    callbacks: Sequence[Callback] = (),
) -> Model:
    """Fit `model` in place.

    Args:
        model: A new model.
        source: A fleet, or another source of batches.
        optimizer: Its name or settings.
        hardware: By default, one process on the CPU.
        run: Where the state is saved, and the step to go on from.
        watch: What is logged, and where.
        stop_at: The number of steps to take, if fewer than the optimizer's. The learning rate still follows all.
        callbacks: Further ones for Lightning.

    Returns:
        `model`, ready to forecast.
    """
    hardware, settings = hardware or Hardware(), optimizer_settings(model, optimizer)
    check_hardware(model, settings, hardware)
    watch = watch or next_watch(model.name, settings["name"])
    device = torch.device(hardware.device)
    model.to(device).train()
    source = as_source(source).to(device)
    source.prepare(model)
    if run and run.weights is not None:
        restore(model, run.weights)

    steps = range(run.step if run else 0, stop_at or settings["steps"])
    is_observed = bool(callbacks or (watch and watch.shows_steps(hardware)))
    # A launcher's processes wait for one another at each step, and none knows what the others log.
    if steps and (model.keeps_steps() or is_observed or hardware.cluster):
        with _contained(), torch.enable_grad():
            module = FitModule(model, settings, run.optimizer if run else None, hardware.deterministic)
            curves = curve_callbacks(watch, source.cells) if watch else []
            trainer = _trainer(hardware, run, watch, [*curves, *callbacks])
            trainer.fit(module, datamodule=Batches(model, source, steps, hardware.prefetches))
    model.to(device).eval()  # Lightning leaves it on the CPU
    if not all(bool(parameter.isfinite().all()) for parameter in model.parameters()):
        raise DivergedError(f"The fit of {model.name} diverged: its weights are not finite. Try gentler settings.")
    source.finish(model)
    return model


def check_hardware(model: Model, settings: Mapping[str, Any], hardware: Hardware) -> None:
    """Refuse a number of processes or a precision that this fit cannot have."""
    optimizer = settings["name"]
    # Only gradients can be averaged: EM and RLM would leave the processes apart, and L-BFGS would deadlock.
    if hardware.is_distributed and not (shards(model) and optimizer in FIRST_ORDER):
        adam_would_do = "adam" in model.optimizers and shards(model)
        cure = "Use optimizer=adam, or one process." if adam_would_do else "Use one process."
        raise RulnetError(f"A fit of {model.name} with {optimizer} cannot be split across processes. {cure}")
    if hardware.is_mixed and optimizer not in FIRST_ORDER:
        raise RulnetError(
            f"{hardware.precision} is too coarse for {optimizer}. Use optimizer=adam, or leave out trainer.precision."
        )
    if hardware.precision == "64-true" and any(weights.dtype != torch.float64 for weights in model.parameters()):
        raise RulnetError(f"{model.name} computes in float32, and cannot change. Leave out trainer.precision.")


def progress_bar(label: str, unit: str, total: int | None, shown: bool) -> tqdm:
    """On standard error. A log file gets a line only now and then."""
    pause = 0 if sys.stderr.isatty() else 10
    return tqdm(
        desc=label, unit=unit, total=total, leave=False, delay=pause, mininterval=pause or 0.2, disable=not shown
    )


def _trainer(hardware: Hardware, run: Run | None, watch: Watch | None, given: Sequence[Callback]) -> lightning.Trainer:
    callbacks = [_Hushed(), *given]
    loggers = []
    if watch:
        loggers = [make(save_dir=str(watch.folder)) for make in watch.monitoring.loggers]
        callbacks += [make() for make in watch.monitoring.callbacks]
    callbacks += [_SaveLast(run, hardware.checkpoint_seconds)] if run else []
    callbacks += [_Bar()] if hardware.progress else []
    folder = watch.folder if watch else None
    return lightning.Trainer(
        **trainer_arguments(hardware, folder),
        max_epochs=1,
        default_root_dir=folder,
        logger=loggers or False,
        callbacks=callbacks,
        enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        enable_model_summary=False,
        enable_progress_bar=hardware.progress,
        use_distributed_sampler=False,
        inference_mode=False,
    )


@contextmanager
def _contained() -> Iterator[None]:
    """Keep Lightning's chatter and its way of exiting from the caller's program."""
    levels = {name: logging.getLogger(name).level for name in _LIGHTNING_LOGS}
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings():
            _hush()
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise SystemExit(
            error.code or 128 + signal.SIGTERM
        ) from None  # Lightning would call a terminated run a success
    except torch.multiprocessing.ProcessRaisedException as error:
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.startswith("rulnet.errors."):
            raise (DivergedError if kind.endswith("DivergedError") else RulnetError)(message) from error
        if system := re.match(r"\[Errno (\d+)\] (.*)", message):
            raise OSError(int(system[1]), system[2]) from error
        raise
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        if on_interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)


def _hush() -> None:
    for name in _LIGHTNING_LOGS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning\.")


class _Hushed(Callback):
    """A spawned process inherits no filters. Unpickling this sets them, before Lightning has said anything."""

    def __init__(self, hush: bool = False) -> None:
        if hush:
            _hush()

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return _Hushed, (True,)


class _SaveLast(Callback):
    """Saves between steps only: the state inside a step is not one that an unbroken run would go on from."""

    def __init__(self, run: Run, seconds: float) -> None:
        self.run, self.seconds = run, seconds

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Numbered, _: int
    ) -> None:
        is_ending = trainer.is_last_batch or trainer.should_stop or trainer.received_sigterm
        due = is_ending or time.monotonic() - self.run.saved_at >= self.seconds
        if trainer.is_global_zero and due:
            self.run.step = batch.step + 1
            self.run.weights, self.run.optimizer = module.model.state_dict(), trainer.optimizers[0].state_dict()
            self.run.save()


class _Bar(TQDMProgressBar):
    """Lightning's bar, on standard error."""

    def init_train_tqdm(self) -> Any:
        return progress_bar("fitting", "step", None, self.is_enabled)

    def on_train_epoch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.train_progress_bar.total = self.total_train_batches

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.train_progress_bar.set_postfix(self.trainer.progress_bar_metrics, refresh=False)
        self.train_progress_bar.update()

    def on_train_epoch_end(self, *_: Any) -> None:
        self.train_progress_bar.close()
