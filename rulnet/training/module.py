"""The one LightningModule."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import lightning
import torch
from torch import Tensor

from rulnet.errors import DivergedError
from rulnet.models.abilities import ClosedFormStepping, Sharding, linearises
from rulnet.models.base import Model
from rulnet.numerics.random import seed_globally
from rulnet.optim.closed_form import ClosedForm
from rulnet.training import rlm
from rulnet.training.batches import Numbered
from rulnet.training.optimizers import make_optimizer, make_scheduler
from rulnet.training.settings import is_first_order

#: A look at the objective waits for the device, so a fit takes about so many, and at most so many steps apart.
_LOOKS, _MOST_STEPS_UNSEEN = 10, 25
#: On the CPU there is no device to wait for, and a fit of up to so many steps looks at each.
_SHORT_FIT = 100


class FitModule(lightning.LightningModule):
    """Steps any model with any of its optimizers.

    Lightning itself steps a first-order optimizer. Any other fit, EM and closed form too, is `Optimizer.step(closure)`.

    Args:
        model: What is fitted.
        settings: The optimizer's.
        steps: The number that this fit is to take.
        score: Gives a model's scores on validation cells, if there are any.
        threads: Of each process, if not Lightning's choice.
    """

    def __init__(
        self,
        model: Model,
        settings: Mapping[str, Any],
        steps: int,
        score: Callable[[Model], dict[str, float]] | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = is_first_order(settings)
        self.model, self.settings, self.steps, self.score, self.threads = model, dict(settings), steps, score, threads
        self.parts: int = settings.get("accumulate", 1)
        #: The present step's objective and, where they apply, its learning rate and its gradient's norm.
        self.measured: dict[str, Tensor | float] = {}
        self._objectives: list[Tensor] = []  # of the steps of this epoch

    def setup(self, stage: str) -> None:
        if self.threads is not None:  # Lightning chooses anew in each process of several
            torch.set_num_threads(self.threads)

    def configure_optimizers(self) -> Any:
        optimizer = make_optimizer(self.model, self.settings, self.device)
        scheduler = make_scheduler(optimizer, self.settings)
        return optimizer if scheduler is None else {"optimizer": optimizer, "lr_scheduler": scheduler}

    def training_step(self, numbered: Numbered) -> dict[str, Any]:
        if numbered.part == 0:
            self.measured = {"objective": 0.0}
        if numbered.step >= self.steps:  # weight averaging is renewing a batch norm, and no old gradient may act
            self.zero_grad()
        self._seed(numbered)
        if self.automatic_optimization:
            self.measured["learning_rate"] = self.trainer.optimizers[0].param_groups[0]["lr"]
            loss = self._share_of_objective(numbered.batch)
        else:
            loss = self._optimize(numbered)
        objective = loss.detach() / (self.parts * self.trainer.world_size) + self.measured["objective"]
        self.measured["objective"] = objective
        if self.ends_step(numbered):
            if self.trainer.world_size > 1:
                torch.distributed.all_reduce(objective)  # Lightning's own reduction would wait for the device
            self._objectives.append(objective)
            if self.looks_at(numbered.step):
                self.log("objective", self._finite(objective), prog_bar=True, logger=False, batch_size=1)
        return {"loss": loss, "objective": objective}

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if loss.requires_grad:  # every weight may be fixed
            super().backward(loss, *args, **kwargs)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Lightning calls this after each closure, once any scaling of the loss is undone."""
        limit = self.settings.get("clip_norm")
        if not (limit or self.loggers):
            return
        parameters = list(self.model.parameters())
        if gradients := [parameter.grad for parameter in parameters if parameter.grad is not None]:
            norm = torch.nn.utils.get_total_norm(gradients)
            self.measured.setdefault("gradient_norm", norm)  # a line search goes on to other points
            if limit:
                torch.nn.utils.clip_grads_with_norm_(parameters, limit, norm)

    def validation_step(self, _: Any) -> None:
        """Forecasts that cannot be scored count as the worst."""
        assert self.score is not None
        with torch.enable_grad(), torch.autocast(self.device.type, enabled=False):
            scores = self.score(self.model)
        named = {f"held_out/{name}": value for name, value in ({"crps": math.inf} | scores).items()}
        self.log_dict(named, logger=False, batch_size=1, sync_dist=True)
        for logger in self.loggers if scores else ():
            logger.log_metrics(named, self.global_step - 1)

    def on_train_epoch_end(self) -> None:
        if self._objectives:
            mean, self._objectives = torch.stack(self._objectives).mean(), []
            self.log("objective", self._finite(mean), logger=False, sync_dist=True)

    def on_train_end(self) -> None:
        # These metrics are all that comes back from a spawned process, beside the weights.
        self.trainer.callback_metrics["steps"] = torch.tensor(min(self.global_step, self.steps))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["objectives"] = list(self._objectives)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._objectives = [value.to(self.trainer.strategy.root_device) for value in checkpoint["objectives"]]

    def ends_step(self, numbered: Numbered) -> bool:
        """Whether the optimizer steps after this batch. It does not in an epoch that a callback has added."""
        return numbered.part == self.parts - 1 and numbered.step < self.steps

    def looks_at(self, step: int) -> bool:
        """Whether this step waits for the device, to see that the fit has not diverged."""
        if self.device.type == "cpu" and self.steps <= _SHORT_FIT:
            return True
        return step % min(math.ceil(self.steps / _LOOKS), _MOST_STEPS_UNSEEN) == 0 or step == self.steps - 1

    def _seed(self, numbered: Numbered) -> None:
        """For dropout, and whatever else takes no generator."""
        seed_globally(self.model.seed, "step", numbered.step, numbered.part, self.global_rank, device=self.device)

    def _share_of_objective(self, batch: Any) -> Tensor:
        """This process's, scaled so that the mean over the processes is the whole batch's."""
        processes = self.trainer.world_size
        if processes == 1:
            return self.model.objective(batch)
        part, weight = cast(Sharding, self.model).shard(batch, self.global_rank, processes)
        return self.model.objective(part) * (weight * processes)

    def _optimize(self, numbered: Numbered) -> Tensor:
        optimizer: Any = self.optimizers()
        batch, losses = numbered.batch, []
        if self.settings["name"] == "rlm":
            assert linearises(self.model)  # `rlm.build` has checked
            return rlm.step(optimizer, self.model, batch)

        def by_formula() -> Tensor:
            cast(ClosedFormStepping, self.model).fit_step(batch)
            losses.append(self.model.objective(batch).detach())
            return losses[-1]

        def by_gradient() -> Tensor:
            optimizer.zero_grad()
            self._seed(numbered)  # a line search must see one function
            loss = self.model.objective(batch)
            self.manual_backward(loss)
            losses.append(loss.detach())
            return loss

        optimizer.step(closure=by_formula if isinstance(optimizer.optimizer, ClosedForm) else by_gradient)
        return torch.stack(losses).nan_to_num(torch.inf, torch.inf).min()  # a line search also tries worse points

    def _finite(self, objective: Tensor) -> float:
        if not math.isfinite(value := float(objective)):
            raise DivergedError(
                f"The fit of {self.model.name} diverged by step {self.global_step + self.automatic_optimization}: "
                f"its objective is {value}. Try another optimizer, or gentler settings such as a smaller optimizer.lr."
            )
        return value
