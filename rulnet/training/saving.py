"""What Lightning saves during a fit: the state to resume from, and the models that `ModelCheckpoint` asks for."""

import copy
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Callback, Timer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from rulnet.models.base import Model
from rulnet.models.registry import restore
from rulnet.training.batches import Epochs, Numbered
from rulnet.training.resume import Run, model_state

#: Completes a model that has taken so many steps, and writes it to a path.
Keep = Callable[[Model, int, str], None]
_RESUME_STATE = "resume state"


class Files(TorchCheckpointIO):
    """Writes Lightning's checkpoints in rulnet's formats. One that a callback asks for is a model to forecast with."""

    def __init__(self, model: Model, run: Run | None, keep: Keep | None) -> None:
        super().__init__()
        self.model, self.run, self.keep = model, run, keep

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if self.run and storage_options == _RESUME_STATE:
            # Lightning's own count of its loops would skip or repeat the hooks of an epoch that was broken off.
            self.run.state = {key: value for key, value in checkpoint.items() if key != "loops"}
            self.run.save()
        elif self.keep and "global_step" in checkpoint:
            model = copy.deepcopy(self.model)
            restore(model, model_state(checkpoint))
            self.keep(model.eval(), checkpoint["global_step"], str(path))
        else:  # the weights, on their way back from a spawned process
            super().save_checkpoint(checkpoint, path, storage_options)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if self.run and self.run.state and str(path) == str(self.run.path):
            # Only the first machine need have the file. Spawned processes get these tensors in one shared memory,
            # where each would take its optimizer's step.
            return copy.deepcopy(self.run.state)
        return super().load_checkpoint(path, *args, **kwargs)


class SaveLast(Callback):
    """Saves as a step begins, when every hook of the one before has run. After SIGTERM it then ends the fit."""

    def __init__(self, run: Run | None, epochs: Epochs, seconds: float) -> None:
        self.run, self.epochs, self.seconds = run, epochs, seconds
        self.is_terminated = False

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        """Go on from the saved step, with the rest of its epoch."""
        step, loop = self.run.step if self.run else 0, trainer.fit_loop.epoch_loop
        epochs: Any = trainer.fit_loop.epoch_progress.current
        epochs.ready = epochs.started = epochs.processed = epochs.completed = self.epochs.of(step)
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
        loop.manual_optimization.optim_step_progress.total.completed = loop._batches_that_stepped = step

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Lightning's handler broadcasts at once, in the midst of whatever the processes are exchanging.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._note_sigterm)  # Lightning restores the one that it found

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Numbered, _: int) -> None:
        if batch.part or batch.step >= self.epochs.steps:
            return
        is_due = self.run is not None and time.monotonic() - self.run.saved_at >= self.seconds
        if _in_any_process(trainer, self.is_terminated or (is_due and trainer.is_global_zero)):
            self._save(trainer, batch.step)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.run:  # a fit that ran out of time has more to do, but not one that was stopped for its scores
            timers = [each for each in trainer.callbacks if isinstance(each, Timer)]  # type: ignore[attr-defined]
            is_late = any((left := timer.time_remaining()) is not None and left <= 0 for timer in timers)
            self.run.is_over = trainer.should_stop and not is_late
        self._save(trainer, min(trainer.global_step, self.epochs.steps))

    def _note_sigterm(self, *_: Any) -> None:
        self.is_terminated = True

    def _save(self, trainer: Trainer, step: int) -> None:
        if self.run:
            self.run.step = step
            trainer.save_checkpoint(self.run.path, weights_only=False, storage_options=_RESUME_STATE)
        if _in_any_process(trainer, self.is_terminated):
            for logger in trainer.loggers:  # which Lightning leaves undone in a spawned process
                logger.finalize("failed")
            raise SystemExit(128 + signal.SIGTERM)


def _in_any_process(trainer: Trainer, holds: bool) -> bool:
    return trainer.strategy.reduce_boolean_decision(holds, all=False)
