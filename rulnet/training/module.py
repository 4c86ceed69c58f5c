"""The one LightningModule."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import lightning
import torch
from torch import Tensor

from rulnet.errors import DivergedError, RulnetError
from rulnet.models.abilities import ClosedFormStepping, Sharding, linearises, steps_in_closed_form
from rulnet.models.base import Model
from rulnet.numerics.repeatable import repeatable
from rulnet.optim.closed_form import ClosedForm
from rulnet.optim.muon import Muon
from rulnet.training import rlm
from rulnet.training.settings import FIRST_ORDER

#: A look at the objective waits for the device, so a fit takes about so many, and at most so many steps apart.
_LOOKS, _MOST_STEPS_UNSEEN = 10, 25
#: On the CPU there is no device to wait for, and a fit of up to so many steps looks at each.
_SHORT_FIT = 100


class FitModule(lightning.LightningModule):
    """Steps any model with any of its optimizers. Each fit, EM and closed form too, is `Optimizer.step(closure)`."""

    def __init__(
        self,
        model: Model,
        settings: Mapping[str, Any],
        optimizer_state: dict[str, Any] | None,
        deterministic: bool = True,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.settings, self.optimizer_state = model, dict(settings), optimizer_state
        self.steps: int = settings["steps"]
        self.deterministic = deterministic
        self._measured: dict[str, Tensor | float] = {}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        settings = self.settings
        optimizer: torch.optim.Optimizer
        trained = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        trained = trained or [torch.nn.Parameter(torch.zeros((), device=self.device))]  # torch insists on one
        match settings["name"]:
            case "adam":
                optimizer = torch.optim.AdamW(trained, settings["lr"], weight_decay=settings["weight_decay"])
            case "muon":
                optimizer = Muon(trained, settings["lr"], settings["weight_decay"])
            case "lbfgs":
                optimizer = torch.optim.LBFGS(trained, max_iter=settings["iterations"], line_search_fn="strong_wolfe")
            case "rlm":
                own = {key: value for key, value in settings.items() if key not in ("name", "steps")}
                optimizer = rlm.build(self.model, **own)
            case _ if steps_in_closed_form(self.model):
                optimizer = ClosedForm(trained)
            case name:
                raise RulnetError(f"optimizer={name} needs a model with a `fit_step` method, not {self.model.name}.")
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # it was made there

    def training_step(self, numbered: Any) -> dict[str, Tensor | float]:
        """One step. It returns the objective and, where they apply, the learning rate and the gradient's norm."""
        self._measured = {}
        with repeatable(self.device, self.deterministic):  # a spawned process inherits no such setting
            objective = self._optimize(numbered.step, numbered.batch).detach()
        if self.trainer.world_size > 1:
            objective = objective / self.trainer.world_size
            torch.distributed.all_reduce(objective)  # Lightning's own reduction would wait for the device
        if self.looks_at(numbered.step):
            self._check(float(objective), numbered.step)
        return {"objective": objective, **self._measured}

    def looks_at(self, step: int) -> bool:
        """Whether this step waits for the device, to see that the fit has not diverged."""
        if self.device.type == "cpu" and self.steps <= _SHORT_FIT:
            return True
        return step % min(math.ceil(self.steps / _LOOKS), _MOST_STEPS_UNSEEN) == 0 or step == self.steps - 1

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Lightning calls this after each closure, once any scaling of the loss is undone."""
        limit = self.settings.get("clip_norm")
        if not (limit or self.loggers):
            return
        parameters = list(self.model.parameters())
        if gradients := [parameter.grad for parameter in parameters if parameter.grad is not None]:
            norm = torch.nn.utils.get_total_norm(gradients)
            self._measured.setdefault("gradient_norm", norm)  # a line search goes on to other points
            if limit:
                torch.nn.utils.clip_grads_with_norm_(parameters, limit, norm)

    def _optimize(self, step: int, batch: Any) -> Tensor:
        optimizer: Any = self.optimizers()
        if self.settings["name"] == "rlm":
            assert linearises(self.model)  # `rlm.build` has checked
            return rlm.step(optimizer, self.model, batch)
        if self.settings["name"] in FIRST_ORDER:
            self._measured["learning_rate"] = self._learning_rate(step)
            for group in optimizer.param_groups:
                group["lr"] = self._measured["learning_rate"]
        losses: list[Tensor] = []
        optimizer.step(closure=self._closure(optimizer, batch, losses))
        return torch.stack(losses).nan_to_num(torch.inf, torch.inf).min()  # a line search also tries worse points

    def _closure(self, optimizer: Any, batch: Any, losses: list[Tensor]) -> Callable[[], Tensor]:
        def by_formula() -> Tensor:
            cast(ClosedFormStepping, self.model).fit_step(batch)
            losses.append(self.model.objective(batch).detach())
            return losses[-1]

        def by_gradient() -> Tensor:
            optimizer.zero_grad()
            part, weight, processes = batch, 1.0, self.trainer.world_size
            if processes > 1:
                part, weight = cast(Sharding, self.model).shard(batch, self.global_rank, processes)
            loss = self.model.objective(part) * (weight * processes)  # DDP averages, and the shares must add
            if loss.requires_grad:
                self.manual_backward(loss)
            losses.append(loss.detach())
            return loss

        return by_formula if isinstance(optimizer.optimizer, ClosedForm) else by_gradient

    def _learning_rate(self, step: int) -> float:
        """A function of the step alone, so that there is no scheduler to save."""
        steps, peak = self.settings["steps"], self.settings["lr"]
        if self.settings["schedule"] == "constant":
            return peak
        return peak * min((step + 1) / (0.02 * steps), 1) * (1 + math.cos(math.pi * step / steps)) / 2

    def _check(self, value: float, step: int) -> None:
        if not math.isfinite(value):
            raise DivergedError(
                f"The fit of {self.model.name} diverged by step {step + 1}: its objective is {value}. "
                "Try another optimizer, or gentler settings such as a smaller optimizer.lr."
            )
        self.log("objective", value, prog_bar=True, logger=False, batch_size=1)
