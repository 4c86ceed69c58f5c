"""Running Lightning on one model."""

import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from tqdm import tqdm

from rulnet.errors import DivergedError, RulnetError
from rulnet.evaluation.held_out import HeldOut
from rulnet.fleet import Fleet
from rulnet.models.abilities import shards
from rulnet.models.base import Model
from rulnet.models.registry import Choice, restore
from rulnet.numerics.random import seed_globally, sparing_global_state
from rulnet.numerics.repeatable import repeatable
from rulnet.training.batches import Batches, Epochs, Numbered
from rulnet.training.callbacks import Guard, check_callbacks, needs_validation_cells
from rulnet.training.contained import Hushed, contained, pass_on_sigterm
from rulnet.training.curves import curve_callbacks
from rulnet.training.module import FitModule
from rulnet.training.monitoring import Watch, next_watch
from rulnet.training.resume import Run, model_state
from rulnet.training.saving import Files, Keep, SaveLast
from rulnet.training.settings import EPOCHS, Hardware, is_first_order, optimizer_settings
from rulnet.training.sources import BatchSource, FleetSource, as_source
from rulnet.training.strategy import trainer_arguments


def train(
    model: Model,
    source: BatchSource | Fleet,
    optimizer: Choice = "auto",
    hardware: Hardware | None = None,
    **others: Any,
) -> Model:
    """`model`, fitted in place with this `optimizer`, by default on one process of the CPU. See `take_steps`."""
    take_steps(model, as_source(source, model), optimizer_settings(model, optimizer), hardware or Hardware(), **others)
    return model


def take_steps(
    model: Model,
    source: BatchSource,
    settings: Mapping[str, Any],
    hardware: Hardware,
    *,
    run: Run | None = None,
    watch: Watch | None = None,
    stop_at: int | None = None,
    callbacks: Sequence[Callback] = (),
    keep: Keep | None = None,
) -> int:
    """Fit `model` in place, and leave it ready to forecast.

    Args:
        model: A new model.
        source: Its batches.
        settings: All of the optimizer's.
        hardware: Where and how to compute.
        run: Where the state is saved, and the step to go on from.
        watch: The loggers and the user's callbacks.
        stop_at: The number of steps to take, if fewer than the optimizer's. The learning rate still follows all.
        callbacks: Further ones for Lightning.
        keep: Writes the models that a `ModelCheckpoint` asks for.

    Returns:
        The number of steps that the weights have behind them.
    """
    watch = watch or next_watch(model.name, settings["name"]) or Watch(None)
    callbacks = [*watch.callbacks, *callbacks]
    check_hardware(model, settings, hardware)
    check_callbacks(callbacks, settings)
    device, steps = torch.device(hardware.device), stop_at or settings["steps"]
    whole = source = source.to(device)
    score = None
    if steps and needs_validation_cells(callbacks, settings):
        kept, validation = HeldOut.split_from(whole.cells, model.seed)
        source, score = FleetSource(kept), partial(validation.scores, training=kept)

    with sparing_global_state(device), repeatable(device, hardware.deterministic):
        seed_globally(model.seed, "prepare", device=device)
        source.prepare(model.to(device).train())
        first = run.step if run else 0
        if run and run.state is not None:
            restore(model, model_state(run.state))
            steps = first if run.is_over else steps
        # A launcher's processes wait for one another at each step, and none knows what the others log.
        is_observed = bool(callbacks or watch.loggers or hardware.profiler or hardware.cluster)
        if first < steps and (model.keeps_steps() or is_observed):
            epochs = Epochs(steps, min(settings.get("epochs", EPOCHS), steps))
            module = FitModule(model, settings, steps, score, hardware.threads)
            batches = Batches(model, source, epochs, first, module.parts, hardware.prefetches)
            curves = curve_callbacks(watch, None if score else source.cells)
            has_checkpoints = any(isinstance(callback, Checkpoint) for callback in callbacks)
            files = Files(model, run, partial(_finish_and_keep, whole, keep) if keep and has_checkpoints else None)
            callbacks = [*curves, *callbacks, SaveLast(run, epochs, hardware.checkpoint_seconds)]
            with contained(), torch.enable_grad():
                trainer = _trainer(module, epochs, hardware, watch, callbacks, files)
                pass_on_sigterm(trainer)
                trainer.fit(module, datamodule=batches, ckpt_path=run.path if run and run.state else None)
            steps = int(trainer.callback_metrics["steps"])
        model.to(device).eval()  # Lightning leaves it on the CPU
        if not all(bool(parameter.isfinite().all()) for parameter in model.parameters()):
            raise DivergedError(f"The fit of {model.name} diverged: its weights are not finite. Try gentler settings.")
        _finish(whole, model)
    return steps


def _finish(source: BatchSource, model: Model) -> None:
    seed_globally(model.seed, "finish", device=source.cells.device if source.cells else None)
    source.finish(model)


def _finish_and_keep(source: BatchSource, keep: Keep, model: Model, steps: int, path: str) -> None:
    _finish(source, model)
    keep(model, steps, path)


def check_hardware(model: Model, settings: Mapping[str, Any], hardware: Hardware) -> None:
    """Refuse a number of processes or a precision that this fit cannot have."""
    optimizer = settings["name"]
    # Only gradients can be averaged: EM and RLM would leave the processes apart, and L-BFGS would deadlock.
    if hardware.is_distributed and not (shards(model) and is_first_order(settings)):
        adam_would_do = "adam" in model.optimizers and shards(model)
        cure = "Use optimizer=adam, or one process." if adam_would_do else "Use one process."
        raise RulnetError(f"A fit of {model.name} with {optimizer} cannot be split across processes. {cure}")
    if hardware.is_mixed and not is_first_order(settings):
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


def _trainer(
    module: FitModule, epochs: Epochs, hardware: Hardware, watch: Watch, given: Sequence[Callback], files: Files
) -> lightning.Trainer:
    callbacks = [Hushed(), *given, Guard()]
    if hardware.progress and not any(isinstance(callback, ProgressBar) for callback in given):
        callbacks.append(_Bar())
    arguments = trainer_arguments(hardware, watch.folder)
    arguments["plugins"].append(files)
    return lightning.Trainer(
        **arguments,
        max_epochs=epochs.count,
        reload_dataloaders_every_n_epochs=1,  # their lengths differ
        accumulate_grad_batches=module.parts,
        limit_val_batches=1 if module.score else 0,
        num_sanity_val_steps=0,
        default_root_dir=watch.folder,
        logger=list(watch.loggers) or False,
        log_every_n_steps=1,
        callbacks=callbacks,
        enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
        enable_model_summary=False,
        enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
        use_distributed_sampler=False,
        inference_mode=False,
    )


class _Bar(ProgressBar):
    """One bar for the whole fit, on standard error."""

    is_shown = True

    def disable(self) -> None:
        self.is_shown = False

    def enable(self) -> None:
        self.is_shown = True

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.bar = progress_bar("fitting", "step", module.steps - trainer.global_step, self.is_shown)

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, _: Any, batch: Numbered, __: int) -> None:
        if module.ends_step(batch):
            self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()
