"""Lightning's callbacks in a fit: which cannot work, which need validation cells, and which change the weights."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

from lightning import Trainer
from lightning.pytorch import callbacks as theirs
from lightning.pytorch.callbacks import Callback

from rulnet.errors import RulnetError
from rulnet.training.settings import is_first_order

_AVERAGING = (theirs.StochasticWeightAveraging, theirs.WeightAveraging)
_SHAPING = (*_AVERAGING, theirs.EarlyStopping, theirs.ModelPruning, theirs.BaseFinetuning)
_UNUSABLE = {
    theirs.BatchSizeFinder: "a model makes its own batches. Sweep its setting for their size.",
    theirs.LearningRateFinder: "its trial steps would use up the fit's batches. Sweep optimizer.lr.",
    theirs.GradientAccumulationScheduler: "it would change the number of steps. Use optimizer.accumulate.",
    theirs.OnExceptionCheckpoint: "last.ckpt has that job. Go on from it with resume=true.",
    theirs.BasePredictionWriter: "a fit has no loop of predictions. Use `rulnet predict`.",
    theirs.BackboneFinetuning: "the model has no `backbone`. Subclass BaseFinetuning, and use `pl_module.model`.",
}


def check_callbacks(callbacks: Iterable[Any], settings: Mapping[str, Any]) -> None:
    """Refuse by name a callback that cannot work in a fit with this optimizer."""
    for callback in callbacks:
        name = type(callback).__name__
        if not isinstance(callback, Callback):
            raise RulnetError(f"A callback must be an instance of lightning.pytorch.Callback, and {callback!r} is not.")
        for kind, reason in _UNUSABLE.items():
            if isinstance(callback, kind):
                raise RulnetError(f"{name} cannot work here: {reason}")
        if isinstance(callback, _AVERAGING) and not is_first_order(settings):
            raise RulnetError(f"{name} cannot average the steps of {settings['name']}. Use optimizer=adam.")


def needs_validation_cells(callbacks: Iterable[Callback], settings: Mapping[str, Any]) -> bool:
    """Whether a callback or the scheduler monitors a held-out score."""
    monitored = [getattr(callback, "monitor", None) for callback in callbacks]
    monitored.append(settings.get("scheduler", {}).get("monitor"))
    return any(str(name).startswith("held_out/") for name in monitored)


def shaping(callbacks: Iterable[Callback]) -> list[Callback]:
    """Copies of those that change the weights, which a fit that stands in for the real one needs too."""
    return [copy.deepcopy(callback) for callback in callbacks if isinstance(callback, _SHAPING)]


class Guard(Callback):
    """Refuses what Lightning would let pass with a wrong result, or with none."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        for each in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(each, theirs.StochasticWeightAveraging) and not 0 < each.swa_start <= each.swa_end:
                raise RulnetError(
                    f"{type(each).__name__} would average the untrained weights: its swa_epoch_start must fall from "
                    f"the second epoch to the last, and this fit has {each.swa_end + 1}. Change it, or raise "
                    "optimizer.steps and optimizer.epochs."
                )

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        logged = {"objective", *trainer.callback_metrics}
        for each in trainer.callbacks:  # type: ignore[attr-defined]
            monitor = each.monitor if isinstance(each, theirs.EarlyStopping | theirs.ModelCheckpoint) else None
            if monitor not in (None, "step", "epoch", *logged):
                choices = ", ".join(sorted(logged | {"held_out/crps", "held_out/cover90"}))
                raise RulnetError(f"{type(each).__name__} monitors '{monitor}', which is not logged. Use {choices}.")


class BestStep(theirs.EarlyStopping):
    """Also notes the number of steps after which the validation cells' CRPS was least."""

    def __init__(self, patience: int, min_delta: float) -> None:
        super().__init__("held_out/crps", min_delta, patience, check_finite=False)
        self.best_steps: int | None = None

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        super().on_train_epoch_end(trainer, module)
        if self.wait_count == 0:
            self.best_steps = trainer.global_step
