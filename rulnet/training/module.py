"""The one LightningModule."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import lightning
import torch
from torch import Tensor

from rulnet.errors import DivergedError, RulnetError
from rulnet.models.abilities import linearises, steps_in_closed_form
from rulnet.models.base import Model
from rulnet.optim import RecursiveLM
from rulnet.optim.closed_form import ClosedForm
from rulnet.optim.muon import Muon
from rulnet.training import rlm
from rulnet.training.settings import FIRST_ORDER

_CHECK_EVERY = 25  # steps between looks at the objective, each of which waits for the device


class FitModule(lightning.LightningModule):
    """Steps any model with any of its optimizers. Each fit, EM and closed form too, is `Optimizer.step(closure)`."""

    def __init__(self, model: Model, settings: Mapping[str, Any], optimizer_state: dict[str, Any] | None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model, self.settings, self.optimizer_state = model, dict(settings), optimizer_state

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

    def training_step(self, numbered: Any) -> None:
        optimizer: Any = self.optimizers()
        step, name, last = numbered.step, self.settings["name"], self.settings["steps"] - 1
        if name == "rlm":
            assert linearises(self.model)  # `rlm.build` has checked
            loss = rlm.step(optimizer, self.model, numbered.batch)
        else:
            for group in optimizer.param_groups if name in FIRST_ORDER else ():
                group["lr"] = self._learning_rate(step)
            losses: list[Tensor] = []
            optimizer.step(closure=self._closure(optimizer, numbered.batch, losses))
            loss = torch.stack(losses).nan_to_num(torch.inf, torch.inf).min()  # a line search also tries worse points
        if step % _CHECK_EVERY == 0 or step == last or last < 4 * _CHECK_EVERY:
            self._report(loss, step, optimizer.optimizer)

    def _closure(self, optimizer: Any, batch: Any, losses: list[Tensor]) -> Callable[[], Tensor]:
        def by_formula() -> Tensor:
            self.model.fit_step(batch)
            losses.append(self.model.objective(batch).detach())
            return losses[-1]

        def by_gradient() -> Tensor:
            optimizer.zero_grad()
            part, weight, processes = batch, 1.0, self.trainer.world_size
            if processes > 1:
                part, weight = self.model.shard(batch, self.global_rank, processes)
            loss = self.model.objective(part) * (weight * processes)  # DDP averages, and the shares must add
            if loss.requires_grad:
                self.manual_backward(loss)
            if self.settings.get("clip_norm"):
                torch.nn.utils.clip_grad_norm_(self.model.parameters(), self.settings["clip_norm"])
            losses.append(loss.detach())
            return loss

        return by_formula if isinstance(optimizer.optimizer, ClosedForm) else by_gradient

    def _learning_rate(self, step: int) -> float:
        """A function of the step alone, so that there is no scheduler to save."""
        steps, peak = self.settings["steps"], self.settings["lr"]
        if self.settings["schedule"] == "constant":
            return peak
        return peak * min((step + 1) / (0.02 * steps), 1) * (1 + math.cos(math.pi * step / steps)) / 2

    def _report(self, loss: Tensor, step: int, optimizer: torch.optim.Optimizer) -> None:
        value = float(self.trainer.strategy.reduce(loss.clone(), reduce_op="mean"))
        if not math.isfinite(value):
            raise DivergedError(
                f"The fit of {self.model.name} diverged by step {step + 1}: its objective is {value}. "
                "Try another optimizer, or gentler settings such as a smaller optimizer.lr."
            )
        self.log("objective", value, prog_bar=True, logger=False, batch_size=1)
        if self.logger is not None:
            with torch.no_grad():
                scalars = {f"model/{key}": number for key, number in self.model.diagnostics().items()}
            own = optimizer.diagnostics() if isinstance(optimizer, RecursiveLM) else {}
            scalars |= {f"optimizer/{key}": number for key, number in own.items()}
            self.logger.log_metrics({"train/objective": value} | scalars, step)
